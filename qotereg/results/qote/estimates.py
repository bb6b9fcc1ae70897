"""The numbers of a fit, as labelled frames."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import choose_name, is_number
from qotereg.common.arrays import Floats
from qotereg.common.blocks import map_rows
from qotereg.data.columns import clean_numbers
from qotereg.data.frames import Table, per_row
from qotereg.data.people import People
from qotereg.fit.effects import Estimates
from qotereg.fit.fit import Fit
from qotereg.fit.fit_findings import all_findings
from qotereg.report.findings import findings_frame, warn_of
from qotereg.report.selection import averaged_over


def prediction_table(fit: Fit, people: People, estimates: Estimates) -> pd.DataFrame:
    """Return the frame that `QoTEResults.predict` describes, from these people's estimates."""
    rules = estimates.decisions()
    decision = rules["deterministic"]
    columns = {
        "lower": estimates.lower,
        "upper": estimates.upper,
        "status": estimates.status(),
    }
    columns["decision"] = decision if estimates.refuted.any() else decision.astype(int)
    columns["prob"] = rules["stochastic"]
    columns |= fit.problem.selection.effect_columns(
        qte=(estimates.qte_lower, estimates.qte_upper),
        ate=(estimates.ate_lower, estimates.ate_upper),
    )
    if fit.problem.criterion.may_be_empty:
        columns["empty"] = estimates.empty == 1
    if fit.problem.dependence.assumption.contradiction:
        columns["contradicted"] = estimates.contradicted == 1
    if fit.effects.dependence.has_misfit:
        columns["misfit"] = estimates.misfit
    return people.table(**columns)


class EstimateViews:
    """The part of `QoTEResults` that returns numbers."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def nobs(self) -> int:
        """The number of rows used, as in `bounds`. A tally of many people is one row."""
        return len(self._fit.study.y)

    @property
    def tau(self) -> float:
        """The quantile level."""
        return self._fit.problem.tau

    @property
    def assume(self) -> str:
        """The name of the dependence assumption."""
        return self._fit.problem.dependence.name

    @property
    def findings(self) -> pd.DataFrame:
        """What the checks of the data and of the fit have found.

        A row for each finding, by name, with the gravest first. ``severity`` is "warning",
        "note", or "info" for a measurement that gives no concern. ``text`` says it in words,
        and ``values`` is a dict of its figures. Programs should read the name and the values:
        the words may change. ``cross_fit().findings`` adds what only cross-fitting shows.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(500)
        >>> df.loc[::50, "age"] = None
        >>> missing = qotereg.qote_policy("y ~ age", "rhc", df).findings.loc["missing"]
        >>> missing["severity"], missing["values"]["rows"]
        ('note', 10)
        """
        return findings_frame(all_findings(self._fit), self._fit.provenance)

    @property
    def levels(self) -> Floats:
        """The levels of the quantile grid, (i - 1/2) / grid."""
        return self._fit.marginals.levels.copy()

    @property
    def bounds(self) -> pd.DataFrame:
        """Each row's ``lower`` and ``upper`` bound, with the index of the rows used."""
        estimates = self._fit.estimates
        return self._fit.people().table(lower=estimates.lower, upper=estimates.upper)

    @property
    def decisions(self) -> pd.DataFrame:
        """Each row's probability of treatment under each rule in `rules`."""
        fit = self._fit
        return fit.people().table(**fit.estimates.decisions())

    @property
    def rules(self) -> pd.DataFrame:
        """The share treated, welfare bounds and maximum regret of each built-in rule.

        The rules are "deterministic" and "stochastic" minimax regret, "maximin",
        "qte" and "ate" (treat where that effect is positive), "all" and "none".
        The figures come from the fitted bounds, and are optimistic: report those of
        ``cross_fit().welfare()``. If rows are refuted, the index's name says that
        these figures leave them out.
        """
        return pd.DataFrame(self._fit.scores.rules).T.rename_axis(
            averaged_over(self._fit)
        )

    @property
    def regret(self) -> pd.Series:
        """The maximum regret of the "deterministic" and the "stochastic" minimax-regret rule.

        With U = max(upper, 0) and L = max(-lower, 0), these are the weighted means of
        min(U, L) and of U L / (U + L): the bounds of Cui and Han's Theorem 4.1. A criterion
        that is a mean over a group also weights each row by its share in that group.

        They take the fitted bounds for the true ones, and are optimistic: with many covariates,
        by as much as half. Report ``cross_fit().welfare()``.
        """
        return self.rules.loc[["deterministic", "stochastic"], "max_regret"].rename(
            "regret"
        )

    def predict(self, newdata: Table | None = None) -> pd.DataFrame:
        """Return the bounds and the decisions for each row.

        Parameters
        ----------
        newdata : table, optional
            Rows with the formula's columns. The default is the sample.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``. ``status``: "treat", "withhold", "ambiguous" (the
            bounds straddle zero) or "indifferent" (both are zero). ``decision`` and
            ``prob``: the deterministic and the stochastic minimax-regret rule. ``qte``
            and ``ate``: the quantile and the average treatment effect, as gains net of
            cost. A row is missing throughout if it lacks a covariate, is far outside the
            sample, or is like those that the fit left out.

            Where the marginals are only bounded, ``qte`` and ``ate`` are missing and
            have ``_lower`` and ``_upper`` columns, and the status may be "refuted".
            Some assumptions and criteria add ``empty``, ``contradicted`` or ``misfit``.

        Notes
        -----
        These are estimates, the status too. `bootstrap` gives intervals for a person, and
        `cross_fit` for shares of the population.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate()
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, tau=0.25, assume="SI")
        >>> res.predict({"age": [30, 85], "aps1": [90, 20]})["status"].tolist()
        ['treat', 'withhold']
        """
        people, estimates = self._fit.answers(newdata)
        if newdata is not None:
            self._warn_about(estimates)
        return prediction_table(self._fit, people, estimates)

    def _warn_about(self, estimates: Estimates) -> None:
        warn_of(self._fit.findings_on(estimates), self._fit.provenance)

    def quantiles(
        self, newdata: Table | None = None, side: str | None = None
    ) -> tuple[Floats, Floats]:
        """Return the quantile grids of the treated and the untreated outcome.

        Parameters
        ----------
        newdata : table, optional
            The default is the sample.
        side : {"lower", "upper"}, optional
            Which bound to return, where the marginals are only bounded.

        Returns
        -------
        q1, q0 : ndarray of shape (rows, grid)
            Sorted quantiles at `levels`, in the outcome's own units and before any cost.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> q1, q0 = res.quantiles()
        >>> q1.shape
        (300, 100)
        """
        fit, people = self._fit, self._fit.people(newdata, with_cost=False)
        fit.problem.selection.require_outcomes()
        if side is None:
            remedy = "Ask for side='lower' or side='upper'."
            fit.problem.selection.require_identified("No side= was given", remedy)
        upper = choose_name("side", side or "lower", ("lower", "upper")) == "upper"

        def block(rows: slice) -> Floats:
            grids = fit.marginals.quantiles(people.X[rows])
            # The worst case pairs Y1's lower bound with Y0's upper, and the best case the reverse.
            pairs = (grids.best, grids.worst) if upper else (grids.worst, grids.best)
            both_arms = np.stack([pairs[0][0].values, pairs[1][1].values], axis=1)
            # A fit saved by an earlier release keeps the crossed limits of its refuted rows.
            if not fit.marginals.is_loose:
                both_arms[grids.refuted] = np.nan
            return both_arms

        quantiles = map_rows(block, len(people.X), "Quantiles")
        q1, q0 = (
            np.full((len(people.index), fit.problem.grid), np.nan) for _ in range(2)
        )
        q1[people.complete], q0[people.complete] = quantiles[:, 0], quantiles[:, 1]
        return q1, q0

    def cdf_bounds(self, t: ArrayLike, newdata: Table | None = None) -> pd.DataFrame:
        """Bound the share of people like each row whose gain is at most t.

        Parameters
        ----------
        t : float or array_like
            One number, or one for each row.
        newdata : table, optional
            The default is the sample.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` of P(gain <= t | x).

        Notes
        -----
        Noise in the marginals makes these too narrow on average. For a share of the
        population, with an interval, use ``cross_fit().cdf(t)`` and not their mean.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.cdf_bounds(1000, {"age": [50]})
           lower  upper
        0    1.0    1.0
        """
        people = self._fit.people(newdata)
        if is_number(t):
            points = np.full(len(people.index), t, dtype=float)
        elif isinstance(t, str):
            raise ValueError(f"t must be numbers. For a column, pass df[{t!r}].")
        else:
            column = per_row(t, people.frame, "t")
            points = clean_numbers(column, "t").to_numpy()
        if np.isnan(points).any():
            raise ValueError("t is missing. Give a number, or one for each row.")
        lower, upper = self._fit.effects.cdf_bounds(
            people.X, people.cost, points[people.complete]
        )
        return people.table(lower=lower, upper=upper)

    def harm_bounds(self, newdata: Table | None = None) -> pd.DataFrame:
        """Bound the share of people like each row whom treatment leaves worse off.

        Parameters
        ----------
        newdata : table, optional
            The default is the sample.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` of P(gain < 0 | x), where the gain is net of cost.

        Notes
        -----
        Noise in the marginals looks like harm, so the mean of ``lower`` can be far above
        zero where nobody is harmed. For the population's share, use ``cross_fit().harm()``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> list(res.harm_bounds())
        ['lower', 'upper']
        """
        people = self._fit.people(newdata)
        lower, upper = self._fit.effects.harm_bounds(people.X, people.cost)
        return people.table(lower=lower, upper=upper)
