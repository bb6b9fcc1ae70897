"""The numbers of a fit, as labelled frames."""

from typing import Any

import numpy as np
import pandas as pd

from qotereg.analysis.effects import Estimates
from qotereg.analysis.fit import Fit
from qotereg.analysis.scoring import score
from qotereg.common.arguments import choose_name, is_number
from qotereg.common.arrays import Floats
from qotereg.common.blocks import map_rows
from qotereg.data.columns import clean_numbers
from qotereg.data.frames import per_row
from qotereg.data.people import People
from qotereg.marginals.roy import RoyFit


def prediction_table(fit: Fit, people: People, found: Estimates) -> pd.DataFrame:
    chances = found.decisions(fit.question.treat_ties)
    decision = chances["deterministic"]
    columns = {
        "lower": found.lower,
        "upper": found.upper,
        "status": found.status(),
        "decision": decision if found.refuted.any() else decision.astype(int),
        "prob": chances["stochastic"],
        "qte": found.qte_lower,
        "ate": found.ate_lower,
    }
    if fit.setup.kind.only_bounds:
        columns |= {name: np.full(len(decision), np.nan) for name in ("qte", "ate")}
        for name in ("qte_lower", "qte_upper", "ate_lower", "ate_upper"):
            columns[name] = getattr(found, name)
    if fit.effects.criterion.may_be_empty:
        columns["empty"] = found.empty == 1
    if fit.assumption.contradiction:
        columns["contradicted"] = found.contradicted == 1
    if fit.effects.dependence.has_misfit:
        columns["misfit"] = found.misfit
    return people.table(**columns)


class EstimateViews:
    """The part of `QoTEResults` that returns numbers."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._fit.study.y)

    @property
    def tau(self) -> float:
        """The quantile level."""
        return self._fit.question.tau

    @property
    def assume(self) -> str:
        """The name of the dependence assumption."""
        fit = self._fit
        return (
            fit.setup.selection if fit.setup.kind.joint_model else fit.question.assume
        )

    @property
    def levels(self) -> Floats:
        """The levels of the quantile grid, (i - 1/2) / grid."""
        return self._fit.marginals.levels.copy()

    @property
    def bounds(self) -> pd.DataFrame:
        """Each row's ``lower`` and ``upper`` bound, with the index of the rows used."""
        found = self._fit.estimates
        return self._fit.people().table(lower=found.lower, upper=found.upper)

    @property
    def decisions(self) -> pd.DataFrame:
        """Each row's chance of treatment under each rule in `rules`."""
        fit = self._fit
        return fit.people().table(**fit.estimates.decisions(fit.question.treat_ties))

    @property
    def rules(self) -> pd.DataFrame:
        """The share treated, welfare bounds and maximum regret of each built-in rule.

        The rules are "deterministic" and "stochastic" minimax regret, "maximin",
        "qte" and "ate" (treat where that effect is positive), "all" and "none".
        """
        fit = self._fit
        chances = fit.estimates.decisions(fit.question.treat_ties)
        scored = {
            name: score(fit.estimates, p, fit.weights) for name, p in chances.items()
        }
        return pd.DataFrame(scored).T

    @property
    def regret(self) -> pd.Series:
        """The regret bounds of Theorem 4.1: "deterministic" and "stochastic"."""
        return self.rules["max_regret"][["deterministic", "stochastic"]].rename(
            "regret"
        )

    @property
    def params(self) -> Any:
        """The coefficients of the marginals.

        Under quantile regression, a frame with a row for each arm ("treated" or
        "untreated") and level, before sorting and clipping. Under a Roy model, a
        series.
        """
        fit, fitted = self._fit, self._fit.marginals.fitted
        if isinstance(fitted, RoyFit):
            return pd.Series(
                fitted.params, pd.MultiIndex.from_tuples(fitted.labels), copy=True
            )
        if not hasattr(getattr(fitted, "treated", None), "params"):
            raise NoCoefficientsError(
                "These marginals have no coefficients by level. Use quantiles(), or fit "
                "with marginals='quantreg' and no selection=."
            )
        arms = {
            arm: pd.DataFrame(
                getattr(fitted, arm).params, self.levels, fit.study.design.names
            )
            for arm in ("treated", "untreated")
        }
        return pd.concat(arms, names=["arm", "level"])

    @property
    def bse(self) -> pd.Series:
        """The standard errors of a Roy model's `params`."""
        fitted = self._fit.marginals.fitted
        if not isinstance(fitted, RoyFit):
            raise NoCoefficientsError(
                "Only the Roy models have standard errors of coefficients. For the "
                "bounds, use bootstrap()."
            )
        return pd.Series(fitted.errors, self.params.index, copy=True)

    def predict(self, newdata: Any = None) -> pd.DataFrame:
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
            cost. A row with a missing covariate is missing throughout.

            Where the marginals are only bounded, ``qte`` and ``ate`` are missing and
            have ``_lower`` and ``_upper`` columns, and the status may be "refuted".
            Some assumptions and criteria add ``empty``, ``contradicted`` or ``misfit``.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate()
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, tau=0.25, assume="SI")
        >>> res.predict({"age": [30, 85], "aps1": [90, 20]})["status"].tolist()
        ['treat', 'withhold']
        """
        return prediction_table(self._fit, *self._fit.answers(newdata))

    def quantiles(
        self, newdata: Any = None, side: str | None = None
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
        if side is None and fit.setup.kind.only_bounds:
            raise ValueError(
                f"Under selection={fit.setup.selection!r} the quantiles are only bounded. "
                "Ask for side='lower' or side='upper'."
            )
        upper = choose_name("side", side or "lower", ("lower", "upper")) == "upper"

        def block(rows: slice) -> Floats:
            grids = fit.marginals.grids(people.X[rows])
            pairs = (grids.best, grids.worst) if upper else (grids.worst, grids.best)
            return np.stack([pairs[0][0], pairs[1][1]], axis=1)

        found = map_rows(block, len(people.X), "Quantiles")
        q1, q0 = (
            np.full((len(people.index), fit.setup.grid), np.nan) for _ in range(2)
        )
        q1[people.complete], q0[people.complete] = found[:, 0], found[:, 1]
        return q1, q0

    def cdf_bounds(self, t: Any, newdata: Any = None) -> pd.DataFrame:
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

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.cdf_bounds(1000, {"age": [50]})
           lower  upper
        0    1.0    1.0
        """
        return self._cdf_bounds(t, newdata, strict=False)

    def harm_bounds(self, newdata: Any = None) -> pd.DataFrame:
        """Bound the share of people like each row whom treatment leaves worse off.

        Parameters
        ----------
        newdata : table, optional
            The default is the sample.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` of P(gain < 0 | x), where the gain is net of cost.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> list(res.harm_bounds())
        ['lower', 'upper']
        """
        return self._cdf_bounds(0.0, newdata, strict=True)

    def _cdf_bounds(self, t: Any, newdata: Any, strict: bool) -> pd.DataFrame:
        people = self._fit.people(newdata)
        if is_number(t):
            points = np.full(len(people.index), float(t))
        elif isinstance(t, str):
            raise ValueError(f"t must be numbers. For a column, pass df[{t!r}].")
        else:
            column = per_row(t, pd.DataFrame(index=people.index), "t")
            points = clean_numbers(column, "t").to_numpy()
        if np.isnan(points).any():
            raise ValueError("t is missing. Give a number, or one for each row.")
        points = points[people.complete]
        lower, upper = self._fit.effects.cdf_bounds(
            people.X, people.cost, points, strict
        )
        return people.table(lower=lower, upper=upper)


class NoCoefficientsError(AttributeError, ValueError):
    """The fit has no such table. As an AttributeError, it lets hasattr work."""
