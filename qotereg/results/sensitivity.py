"""Sensitivity to the dependence assumption and to hidden confounding, as users hold them."""

from functools import cached_property

import numpy as np
import pandas as pd

from qotereg.checks.findings import warn_of
from qotereg.common.arrays import weighted_mean
from qotereg.common.errors import muted
from qotereg.data.frames import Table
from qotereg.fit.confounding import GAMMAS, GammaScan
from qotereg.fit.covariate_gammas import covariate_gammas
from qotereg.fit.fit import Fit
from qotereg.fit.sensitivity import CORRELATIONS, GaussianScan, Ladder
from qotereg.inference.cross_fit.robustness import CLAIMS, Robustness
from qotereg.inference.cross_fit.shares import COLUMNS
from qotereg.inference.figures import Inference
from qotereg.report import wording
from qotereg.report.confounding import Survival, plot_confounding, summarize_confounding
from qotereg.report.estimates import assumed, required
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.report.sensitivity import (
    plot_sensitivity,
    summarize_ladder,
)


class Sensitivity(Summarized):
    """The results under other assumptions, from `QoTEResults.sensitivity`.

    Attributes
    ----------
    table : DataFrame
        A row for each of none, PQD, TM, SI and RI: the mean bounds, the share of each
        status, the share treated, and both regrets.
    bounds : DataFrame
        Each row's bounds under each assumption.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300), 0.25)
    >>> varied = res.sensitivity()
    >>> varied.table.index.tolist()
    ['none', 'PQD', 'TM', 'SI', 'RI']
    >>> figure = varied.plot()
    """

    def __init__(self, fit: Fit, newdata: Table | None = None) -> None:
        people = fit.people(newdata, weighted=True).keeping(fit.study.needed)
        ladder = Ladder.of(fit, people, fit.estimates if newdata is None else None)
        self._fit, self._people, self._ladder = fit, people, ladder
        if newdata is not None:
            warn_of(fit.findings_on(ladder.rungs["none"]), fit.provenance)
        self.table = pd.DataFrame(ladder.overviews()).T.rename_axis(
            wording.averaged_over(fit, None if newdata is None else ladder.population)
        )
        sides = {
            n: people.table(lower=r.lower, upper=r.upper)
            for n, r in ladder.rungs.items()
        }
        self.bounds = pd.concat(sides, axis=1)

    @cached_property
    def _scan(self) -> GaussianScan:
        return GaussianScan.of(self._fit, self._people)

    @cached_property
    def people(self) -> pd.DataFrame:
        """Each row's weakest assumption, and its decisions under Gaussian copulas.

        ``weakest``: the first assumption under which the sign is not ambiguous.
        ``decision_at_1``: the decision at correlation 1. ``turning_rho``: the correlation, to
        within 0.005, at which that first turns as the correlation falls; missing if it never
        does. ``turns``: how often it turns between 1 and -1, in steps of 0.05.

        The correlations are scanned when this is first read, which takes a while.
        """
        return self._people.table(
            weakest=self._ladder.weakest(),
            decision_at_1=self._scan.decisions[0],
            turning_rho=self._scan.turning_rho,
            turns=np.abs(np.diff(self._scan.decisions, axis=0)).sum(axis=0),
        )

    def summary(self, gaussian: bool = False) -> Summary:
        """Return the ladder of assumptions as a table. ``gaussian`` adds a note on `people`."""
        return summarize_ladder(
            self._fit, self._ladder, self.table, self._scan if gaussian else None
        )

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw the bounds, statuses and regret down the ladder, and the scan, on four axes."""
        label = wording.criterion_label(self._fit.problem)
        shares = [
            weighted_mean(row, self._ladder.weights) for row in self._scan.decisions
        ]
        return plot_sensitivity(self.table, CORRELATIONS, np.array(shares), label, ax)


class ConfoundingSensitivity(Summarized):
    """The results under hidden confounding, from ``sensitivity(vary="gamma")``.

    Attributes
    ----------
    table : DataFrame
        A row for each gamma from 1 to 10: the mean bounds, the share of each status, the
        share treated, both regrets, and the share whose decision has ``turned``.
    people : DataFrame
        For each row, ``status_at_1`` and ``decision_at_1``, without hidden confounding.
        ``turning_gamma``: where that decision first turns. ``ambiguous_gamma``: where the
        bounds first straddle zero. Each is at most 2% too high, and is missing if that has
        not happened by 10.
    bounds : DataFrame
        Each row's bounds at each gamma.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300), grid=20)
    >>> hidden = res.sensitivity(vary="gamma")
    >>> hidden.robustness.index.tolist()
    ['mean_gain', 'benefit', 'harm']
    >>> list(hidden.people)
    ['status_at_1', 'decision_at_1', 'turning_gamma', 'ambiguous_gamma']
    >>> figure = hidden.plot()
    """

    def __init__(
        self, inference: Inference, newdata: Table | None, alpha: float
    ) -> None:
        fit, self._inference, self._alpha = (
            inference.fit.treatments[0],
            inference,
            alpha,
        )
        people = fit.people(newdata, weighted=True)
        scan = GammaScan.of(fit, people)
        self._fit, self._scan, start = fit, scan, scan.intervals[0]
        self.table = pd.DataFrame(scan.overviews(), pd.Index(GAMMAS, name="gamma"))
        self.table["turned"] = scan.shares_turned()
        self.people = people.table(
            status_at_1=start.status(),
            decision_at_1=start.deterministic().astype(int),
            turning_gamma=scan.turning,
            ambiguous_gamma=scan.ambiguous,
        )
        sides = [
            people.table(lower=one.lower, upper=one.upper) for one in scan.intervals
        ]
        self.bounds = pd.concat(sides, axis=1, keys=GAMMAS)

    @cached_property
    def _claims(self) -> Robustness:
        crossed = required(self._inference, "A robustness value")
        assumed(self._inference, "none")
        return Robustness(crossed.without_predictors, self._alpha)

    @cached_property
    def robustness(self) -> pd.Series:
        """The largest gamma at which each claim's confidence limit still excludes zero.

        The claims are that the ``mean_gain`` is not zero, and that some people ``benefit`` or
        suffer ``harm``, with no assumption on dependence. They are about the sample's population,
        whatever ``newdata`` is. A value is missing if the claim is not shown even at 1. 100 means
        at least
        that.
        """
        return pd.Series(
            {claim: self._claims.value(claim) for claim in CLAIMS}, name="gamma"
        )

    @cached_property
    def limits(self) -> pd.DataFrame:
        """Each claim's bounds and limits at each gamma, in the columns of `QoTEResults.harm`."""
        index = pd.MultiIndex.from_product([CLAIMS, GAMMAS], names=["claim", "gamma"])
        return pd.DataFrame(
            [self._claims.row(*one) for one in index], index, [*COLUMNS]
        )

    @cached_property
    def covariates(self) -> pd.Series:
        """The gamma of each covariate and control, as if it had been left out, from the strongest.

        It is the factor by which that variable moves the odds of treatment, given the others. 95%
        of people are within it. Noise alone puts it a little above 1.
        """
        return covariate_gammas(self._fit)

    @property
    def _survival(self) -> Survival | None:
        if self._inference.crossed is None:
            return None
        return Survival(self.robustness, self.limits, self.covariates, self._alpha)

    def summary(self) -> Summary:
        """Return the robustness values, the covariates' gammas, and the results at each gamma."""
        findings = self._fit.recorded + self._inference.findings("none")
        with muted():  # The notes say what the warnings would.
            survival = self._survival
        return summarize_confounding(
            self._fit, self._scan, self.table, survival, findings
        )

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw the claims' limits and people's statuses against gamma, on three axes."""
        return plot_confounding(
            self.table, self._survival, wording.short_gain(self._fit.provenance), ax
        )
