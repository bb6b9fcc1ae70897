"""The numbers of cross-fitted results, as labelled frames."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import check_share
from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.data.frames import PerRow
from qotereg.fit.fit_findings import all_findings
from qotereg.inference.cross_fit.audit import AUDITED, Audit
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.gain_quantile import QUANTILE_COLUMNS, gain_quantile
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.harm_overview import HarmOverview
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, GainEvent
from qotereg.inference.cross_fit.shares import COLUMNS, distribution, gain_axis, shares
from qotereg.report import cross_fit as report
from qotereg.report.findings import findings_frame, warn_of
from qotereg.report.selection import described
from qotereg.results.rule import Rule, unwrapped

# The most values of t that cdf() takes. Chosen: enough for a smooth curve. Each needs its own
# scores for every row.
_MOST_POINTS = 200


class ShareViews:
    """The part of `CrossFitResults` that returns numbers."""

    def __init__(self, crossed: CrossFitting) -> None:
        self._crossed = crossed
        self._warn_of(crossed.findings)

    def _warn_of(self, findings: Sequence[Finding]) -> None:
        warn_of(findings, self._crossed.fit.provenance)

    @property
    def findings(self) -> pd.DataFrame:
        """The findings of the fit, and those on its cross-fitting. See `QoTEResults.findings`."""
        fit, concerns = self._crossed.fit, HarmOverview.of_folds(self._crossed).concerns
        own = all_findings(fit)
        return findings_frame(
            [f for f in concerns if f not in own] + own, fit.provenance
        )

    @property
    def assume(self) -> str:
        """The strongest of "none", "PQD", "TM" and "SI" that the fit's assumption implies."""
        return self._crossed.assumption()

    def _read(
        self, by: PerRow | None, alpha: float, assume: str | None
    ) -> tuple[Grouping, str, float]:
        """Return the checked grouping, assumption and alpha, and warn of any doubtful group."""
        alpha, name = check_share("alpha", alpha), self._assumption(assume)
        grouping = Grouping.of(self._crossed, by)
        self._warn_of(grouping.findings(name))
        return grouping, name, alpha

    def _assumption(self, assume: str | None) -> str:
        """Return the assumption to use, and warn if it newly relies on a doubtful outcome model."""
        name = self._crossed.assumption(assume)
        if self.assume == "none":  # Otherwise this was said at the start.
            self._warn_of(self._crossed.model_findings(name))
        return name

    def _frame(
        self,
        values: ArrayLike,
        index: pd.Index,
        assume: str,
        columns: Sequence[str] = COLUMNS,
        is_of_shares: bool = True,
    ) -> pd.DataFrame:
        """Return a frame whose columns' name gives the assumption, and whom it averages over."""
        label = f"assume {report.assumption_label(self._crossed.fit, assume)}"
        if is_of_shares and (widened := self._crossed.widened):
            label += f", {report.given(widened.formula)}"
        if who := described(self._crossed.fit):
            label += f"; {who}"
        frame = pd.DataFrame(values, index, pd.Index(columns, name=label))
        frame.attrs["assume"] = assume
        return frame

    def _shares(
        self, event: GainEvent, by: PerRow | None, alpha: float, assume: str | None
    ) -> pd.DataFrame:
        grouping, assume, alpha = self._read(by, alpha, assume)
        estimates = shares(grouping, [event], assume, alpha, self._crossed.seed)
        return self._frame(estimates[:, 0], _labels(grouping), assume)

    def harm(
        self,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Bound the share of people whom treatment leaves worse off, P(gain < 0).

        Parameters
        ----------
        by : str or array_like, optional
            A column that was fixed before treatment, or the treatment itself; or "status",
            for each row's status by the fit without its fold.
        alpha : float, default 0.05
        assume : {"none", "PQD", "TM", "SI"}, optional
            The default is `assume`. Another needs no new fit.

        Returns
        -------
        DataFrame
            A row for each group, or the one row "all". ``lower`` and ``upper`` are the
            estimated bounds, ``lower_se`` and ``upper_se`` their standard errors, and
            ``ci_lower`` and ``ci_upper`` the interval.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ sex", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> res.cross_fit().harm(by="sex").shape
        (2, 6)
        """
        return self._shares(HARM, by, alpha, assume)

    def benefit(
        self,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Bound the share of people whom treatment leaves better off, P(gain > 0). See `harm`."""
        return self._shares(BENEFIT, by, alpha, assume)

    def cdf(
        self,
        t: ArrayLike | None = None,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Bound the share of people whose gain is at most t.

        Parameters
        ----------
        t : float or array_like, optional
            With several, the intervals are a uniform band: in each group they hold all at
            once. The default is about 40 that span the plausible gains.
        by, alpha, assume
            As in `harm`.

        Returns
        -------
        DataFrame
            The columns of `harm`. With several t, they are in the index, sorted.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> res.cross_fit().cdf([-5, 0, 5])["ci_upper"].is_monotonic_increasing
        True
        """
        points = gain_axis(self._crossed.splits[0]) if t is None else _read_points(t)
        grouping, assume, alpha = self._read(by, alpha, assume)
        estimates = distribution(grouping, points, assume, alpha, self._crossed.seed)
        index = _labels(grouping)
        if t is None or np.ndim(t):
            axis = pd.Index(points, name="t")
            index = axis if by is None else pd.MultiIndex.from_product([index, axis])
        return self._frame(estimates.reshape(-1, len(COLUMNS)), index, assume)

    def quantile(
        self,
        tau: float | None = None,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Bound the population's QoTE: the tau-quantile of everyone's gains together.

        That is not the mean of each person's conditional quantile, which `QoTEResults` gives.

        Parameters
        ----------
        tau : float, optional
            The default is the fit's.
        by, alpha, assume
            As in `harm`.

        Returns
        -------
        DataFrame
            ``lower``, ``upper``, ``ci_lower`` and ``ci_upper``. An end that the data cannot
            bound is infinite.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> list(res.cross_fit().quantile(0.5))
        ['lower', 'upper', 'ci_lower', 'ci_upper']
        """
        tau = self._crossed.fit.problem.tau if tau is None else check_share("tau", tau)
        grouping, assume, alpha = self._read(by, alpha, assume)
        rows = [
            gain_quantile(groups, tau, assume, alpha)
            for groups in grouping.groups.values()
        ]
        return self._frame(rows, _labels(grouping), assume, QUANTILE_COLUMNS)

    def evaluate(
        self,
        rule: Rule | float | PerRow = "deterministic",
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Audit a rule on outcomes that it has not seen.

        Parameters
        ----------
        rule : Rule, str, number or array_like, default "deterministic"
            Anything that `QoTEResults.evaluate` takes. Built-in rules, and what
            ``learn_rule``, ``certify_rule`` and ``allocate`` gave for the same results, are
            learned again without each fold. So the audit is of the method, and not of
            one rule's own cuts. Anything else is held fixed, and the table says so.
        alpha, assume
            As in `harm`.

        Returns
        -------
        DataFrame
            The columns of `harm`, and these rows. ``share_treated``.
            ``harmed_among_treated``. ``correctly_assigned``: treated and not harmed, or
            untreated and not helped (Cui and Han, Theorem 2.1). ``mean_gain``, over
            everyone, counting zero for the untreated. ``mean_gain_among_treated``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> audit = res.cross_fit().evaluate(res.allocate(budget=0.3))
        >>> round(float(audit.loc["share_treated", "lower"]), 2)
        0.3
        """
        alpha, name = check_share("alpha", alpha), self._assumption(assume)
        audit = Audit.of(self._crossed, unwrapped(rule))
        self._warn_of(audit.findings(name))
        return self._rule_frame(audit, audit.table(name, alpha), AUDITED, name)

    def _rule_frame(
        self,
        audit: Audit,
        values: Floats,
        rows: Sequence[str],
        assume: str,
        columns: Sequence[str] = COLUMNS,
    ) -> pd.DataFrame:
        """Return a frame that also says whether the rule was learned again in each fold."""
        how = "rule held fixed" if audit.is_fixed else "rule learned out of fold"
        frame = self._frame(
            values, pd.Index(rows, name=how), assume, columns, columns == COLUMNS
        )
        frame.attrs["held_fixed"] = audit.is_fixed
        return frame


def _labels(grouping: Grouping) -> pd.Index:
    labels: list[Hashable] = list(grouping.groups)
    return pd.Index(labels, name=grouping.name, tupleize_cols=False)


def _read_points(t: ArrayLike) -> Floats:
    """Return the distinct values of t, checked and sorted."""
    points = np.ravel(t)
    if (
        points.dtype.kind not in "iuf"
        or not 0 < len(points) <= _MOST_POINTS
        or not np.isfinite(points).all()
    ):
        raise ValueError(
            f"t must be a finite number, or up to {_MOST_POINTS} of them, in the outcome's units. "
            "A column to group by goes in by=."
        )
    return np.unique(points.astype(float))
