"""A sensitivity analysis, as users hold it."""

from functools import cached_property

import numpy as np
import pandas as pd

from qotereg.common.arrays import weighted_mean
from qotereg.data.frames import Table
from qotereg.fit.fit import Fit
from qotereg.fit.sensitivity import CORRELATIONS, GaussianScan, Ladder
from qotereg.report import sensitivity as report
from qotereg.report import wording
from qotereg.report.findings import warn_of
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.report.plots.sensitivity import plot_sensitivity
from qotereg.report.selection import averaged_over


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
        self.table = pd.DataFrame(
            {name: report.scores_row(s) for name, s in ladder.scores.items()}
        ).T.rename_axis(
            averaged_over(fit, None if newdata is None else ladder.population)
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
        return report.summarize(
            self._fit, self._ladder, self.table, self._scan if gaussian else None
        )

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw the bounds, statuses and regret down the ladder, and the scan, on four axes."""
        label = wording.criterion_label(self._fit.problem)
        shares = [
            weighted_mean(row, self._ladder.weights) for row in self._scan.decisions
        ]
        return plot_sensitivity(self.table, CORRELATIONS, np.array(shares), label, ax)
