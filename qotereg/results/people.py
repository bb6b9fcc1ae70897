"""Each person's bounds and decisions, as labelled frames."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import choose_name, is_number
from qotereg.common.arrays import Floats
from qotereg.common.parallel import map_rows
from qotereg.data.columns import clean_numbers
from qotereg.data.frames import PerRow, Table, per_row
from qotereg.data.people import People
from qotereg.fit.effects import Estimates
from qotereg.fit.fit import Fit
from qotereg.inference.bootstrap import bootstrap
from qotereg.inference.cross_fit.cross_fitting import bound_score_obstacle
from qotereg.report.estimates import candidates_of
from qotereg.results.base import Results
from qotereg.results.bootstrap import BootstrapResults, PredictionResults
from qotereg.results.rule import unwrapped
from qotereg.results.rules import RuleLike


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


class PeopleViews(Results[Fit]):
    """The part of `QoTEResults` that is about each person."""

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
        These are estimates, the status too. `get_prediction` gives their intervals.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate()
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, tau=0.25, assume="SI")
        >>> res.predict({"age": [30, 85], "aps1": [90, 20]})["status"].tolist()
        ['treat', 'withhold']
        """
        candidates = candidates_of(self._fit, newdata, weighted=False)
        return prediction_table(self._fit, candidates.people, candidates.estimates[0])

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
        population, with an interval, use `cdf` and not their mean.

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
        zero where nobody is harmed. For the population's share, use `harm`.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> list(res.harm_bounds())
        ['lower', 'upper']
        """
        people = self._fit.people(newdata)
        lower, upper = self._fit.effects.cdf_bounds(
            people.X, people.cost, np.zeros(len(people.X)), strict=True
        )
        return people.table(lower=lower, upper=upper)

    def bootstrap(
        self,
        reps: int = 200,
        seed: int = 0,
        cluster: PerRow | None = None,
        newdata: Table | None = None,
        n_jobs: int | None = None,
        *,
        rules: Mapping[str, RuleLike] | None = None,
    ) -> BootstrapResults:
        """Resample the data, and fit everything again, for confidence intervals.

        It is for each person's bounds. Where welfare and regret have no cross-fitted limits, as
        under most selection models and criteria, it has intervals for those too.

        Parameters
        ----------
        reps : int, default 200
        seed : int, default 0
            A seed gives the same result for any ``n_jobs``.
        cluster : str or array_like, optional
            Resample these groups whole. The default is the fit's ``cluster``.
        newdata : table, optional
            People whose own bounds are wanted. The default is the sample, unless the population
            has figures.
        n_jobs : int, optional
            joblib's number of workers; -1 for all cores. ``joblib.parallel_config``
            chooses the backend, Dask's included.
        rules : dict, optional
            More rules for the population, by name: anything that `evaluate` takes. Their decisions
            are held fixed.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ 1", "rhc", qotereg.datasets.simulate(500), grid=20)
        >>> boot = res.bootstrap(reps=40, seed=1)
        >>> boot.reps, boot.n_failed
        (40, 0)
        """
        if not isinstance(rules, Mapping | None):
            raise ValueError(
                "rules= must be a dict of names and rules, as in {'tree': rule}."
            )
        fit, fixed = (
            self._fit,
            {str(name): unwrapped(rule) for name, rule in (rules or {}).items()},
        )
        has_scores = not bound_score_obstacle(fit)
        if fixed and has_scores:
            raise ValueError(
                "These rules have cross-fitted limits. Leave rules= out, and call evaluate(rule)."
            )
        people = (
            candidates_of(fit, newdata, False).people
            if has_scores or newdata is not None
            else None
        )
        return BootstrapResults(
            bootstrap(fit, reps, seed, cluster, people, n_jobs, fixed, not has_scores)
        )

    def get_prediction(
        self,
        newdata: Table | None = None,
        *,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> PredictionResults:
        """Return each person's bounds and decision, with a confidence interval.

        The intervals are those of `bootstrap`, which has the parameters' meanings. They are too
        short if the effect has a step that the formula lacks, even with "auto".

        Returns
        -------
        PredictionResults

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500), grid=20)
        >>> row = res.get_prediction({"age": 60}, reps=40).summary_frame(alpha=0.1).iloc[0]
        >>> bool(row["ci_lower"] < row["lower"] <= row["upper"] < row["ci_upper"])
        True
        """
        people = candidates_of(self._fit, newdata, weighted=False).people
        replicates = bootstrap(self._fit, reps, seed, None, people, n_jobs, {}, False)
        predicted = prediction_table(replicates.fit, people, replicates.estimate.people)
        return PredictionResults(predicted, BootstrapResults(replicates))
