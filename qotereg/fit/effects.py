"""Bounds for any rows, from fitted marginals and a problem.

A person's gain from treatment is

    gain = sign * (Y1 - Y0) - cost,

with sign = 1 if a higher outcome is better, and -1 if a lower one is. The marginals give the
distributions of Y1 and of Y0 at covariates x, or bounds on them. The dependence assumption
gives the copulas that may join them. The criterion maps a joint law to a number Q(x), by
default the tau-quantile of the gain. Over the joint laws that are allowed,

    lower = inf Q(x),    upper = sup Q(x).

`qotereg.bounds` solves these two problems, and says when it does so exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qotereg.bounds.dependence import Dependence, needed_mass
from qotereg.bounds.welfare.criterion import Criterion
from qotereg.bounds.welfare.mean import MeanGain
from qotereg.common.arrays import Bools, Floats, distinct_rows
from qotereg.common.errors import warn
from qotereg.common.grids import Grids
from qotereg.common.parallel import map_rows
from qotereg.fit.problem import TIES, Problem, least_grid
from qotereg.marginals.fitted import Marginals
from qotereg.policy.decisions import Interval

# The built-in rules: those that are learned from the bounds, and then the constant ones.
LEARNED_RULES = ("deterministic", "stochastic", "maximin", "qte", "ate")
RULE_NAMES = (*LEARNED_RULES, "all", "none")


@dataclass(frozen=True)
class Estimates:
    """One value for each row. A row that is refuted is NaN throughout.

    ``lower`` and ``upper`` bound the criterion. With A = sign * Y1 - cost and B = sign * Y0, the
    QTE is the tau-quantile of A less that of B, and the ATE is E[A] - E[B], all given x. Neither
    depends on the copula, so their two ends differ only if the marginals are bounded.

    ``empty`` is 1 where the criterion's group has nobody in it. ``contradicted`` is 1 where the
    marginals contradict the dependence assumption, and ``misfit`` says by how much, or is NaN.
    ``leaning`` is as `Effects.leaning` has it.
    """

    lower: Floats
    upper: Floats
    qte_lower: Floats
    qte_upper: Floats
    ate_lower: Floats
    ate_upper: Floats
    empty: Floats
    group_share: Floats  # how much the row counts in the population's welfare
    contradicted: Floats
    misfit: Floats
    leaning: Floats

    @property
    def refuted(self) -> Bools:
        return np.isnan(self.lower)

    @property
    def interval(self) -> Interval:
        return Interval(self.lower, self.upper, self.leaning)

    @property
    def qte(self) -> Interval:
        return Interval(self.qte_lower, self.qte_upper, self.leaning)

    @property
    def ate(self) -> Interval:
        return Interval(self.ate_lower, self.ate_upper, self.leaning)

    def status(self, effect: str = "") -> np.ndarray:
        """Return each row's status by the criterion, or by the "qte" or the "ate"."""
        return np.where(self.refuted, "refuted", self.interval_of(effect).status())

    def interval_of(self, effect: str) -> Interval:
        return {"": self.interval, "qte": self.qte, "ate": self.ate}[effect]

    def take(self, rows: np.ndarray) -> "Estimates":
        return Estimates(*(getattr(self, field.name)[rows] for field in fields(self)))

    def decisions(self) -> dict[str, Floats]:
        """Return each built-in rule's probability of treating each row.

        With U⁺ = max(upper, 0) and L⁻ = max(-lower, 0), "deterministic" is 1{U⁺ > L⁻}, and
        "stochastic" is U⁺ / (U⁺ + L⁻). "maximin" is 1{lower >= 0 and upper > 0}. "qte" and "ate"
        are the deterministic rule on those effects' bounds. ``leaning`` decides where a rule is
        indifferent.
        """
        interval = self.interval
        rules: dict[str, ArrayLike] = {
            "deterministic": interval.deterministic(),
            "stochastic": interval.stochastic(),
            "maximin": interval.maximin(),
            "qte": self.qte.deterministic(),
            "ate": self.ate.deterministic(),
            "all": 1.0,
            "none": 0.0,
        }
        return {name: np.where(self.refuted, np.nan, p) for name, p in rules.items()}


@dataclass(frozen=True, eq=False)
class Effects:
    """A problem with its fitted marginals, which together bound any row."""

    problem: Problem
    marginals: Marginals

    @cached_property
    def dependence(self) -> Dependence:
        return self.problem.dependence.solver_for(self.marginals)

    @cached_property
    def criterion(self) -> Criterion:
        rounding, smeared = self.marginals.rounding, self.marginals.smears_cells
        trend = self.problem.sign * self.marginals.trend
        return replace(
            self.problem.criterion,
            rounding=rounding,
            smeared_cells=smeared,
            trend=trend,
        )

    def asking(self, **changes: Any) -> "Effects":
        """Return the effects of the same marginals under other options."""
        problem = self.problem.changed(grid=self.problem.grid, **changes)
        if not problem.has_marginals_of(self.problem):
            raise ValueError(
                f"{problem.selection.name!r} needs marginals of its own. Fit it with update()."
            )
        return Effects(problem, self.marginals)

    def seconds_per_row(self, grid: int | None = None) -> float:
        return self.criterion.seconds_per_row(
            self.dependence, grid or self.problem.grid
        )

    def grids(self, X: Floats, cost: Floats) -> Grids:
        """Return the rows' two distributions, as `as_gains` has them."""
        find = (
            self.marginals.grids
            if self.criterion.is_mean
            else self.marginals.quick_grids
        )
        return self.as_gains(find(X), cost)

    def as_gains(self, grids: Grids, cost: Floats) -> Grids:
        """Return the grids of sign * Y1 - cost and of sign * Y0, whose difference is the gain."""
        sign = self.problem.sign
        if cost.any():
            snap = self.marginals.snap
            grids = grids.with_treated(lambda q1: snap(q1 - sign * cost[:, None]))
        return grids if sign > 0 else grids.negated()

    def over_rows(
        self,
        work: Callable[[Grids, Floats], list[np.ndarray]],
        columns: int,
        X: Floats,
        cost: Floats,
        points: Floats | None = None,
        seconds_per_row: float = 0.0,
    ) -> Floats:
        """Return the values of ``work(grids, points)``, in the shape (columns, rows).

        A refuted row gets NaN. Rows are solved in blocks, and equal rows only once.
        """
        points = np.zeros(len(X)) if points is None else points
        first, place = distinct_rows(X, cost, points)

        def solve(block: slice) -> Floats:
            rows = first[block]
            grids = self.grids(X[rows], cost[rows])
            values, valid = np.full((len(rows), columns), np.nan), ~grids.refuted
            if valid.any():
                grids = grids if valid.all() else grids.take(valid)
                values[valid] = np.column_stack(work(grids, points[rows][valid]))
            return values

        return map_rows(
            solve, len(first), "Bounds", seconds_per_row, self.problem.is_thread_safe
        )[place].T

    def estimates(self, X: Floats, cost: Floats) -> Estimates:
        columns, seconds = len(fields(Estimates)), self.seconds_per_row()
        return Estimates(
            *self.over_rows(self.estimate, columns, X, cost, None, seconds)
        )

    def grid_needed(self, stretch: float) -> int | None:
        """Return the `least_grid`, or None if this one is as fine."""
        needed = least_grid(self.criterion, stretch)
        return needed if needed > self.problem.grid else None

    @property
    def lacks_grid(self) -> int | None:
        """The grid that the bounds themselves need, if they depend on a coarser one."""
        if self.marginals.is_exact:
            return None
        return self.grid_needed(self.problem.selection.tail_stretch)

    def warn_of_false_signs(
        self, X: Floats, cost: Floats, estimates: Estimates
    ) -> None:
        """Warn of the rows where an inner approximation and the sharp bounds differ in status."""
        if self.dependence.is_sharp:
            return
        sharp = self.asking(method="auto").estimates(X, cost)
        if wrong := int(np.sum(sharp.status() != estimates.status())):
            warn(
                f"method={self.problem.options.method!r} gives bounds that are too narrow, "
                f"and for {wrong:,} of {len(X):,} rows a status that the assumption does not "
                "support. Use method='auto'."
            )

    def estimate(self, grids: Grids, unused: Floats | None = None) -> list[np.ndarray]:
        """Return the fields of `Estimates` for grids that are not refuted."""
        lower, upper, empty = self.welfare_bounds(grids, self.dependence)
        qte = self.marginals.quantile_effects(grids, needed_mass(self.problem.tau))
        means = self._mean_gains(grids)
        effects = [*map(self.marginals.without_noise, qte), *means]
        shares, checks = (
            self.criterion.group_shares(grids),
            self.dependence.check(grids),
        )
        return [
            lower,
            upper,
            *effects,
            empty,
            shares,
            *checks,
            self.leaning(grids, means),
        ]

    def _mean_gains(self, grids: Grids) -> list[Floats]:
        """Return the two bounds on the mean gain. They differ only for bounded marginals."""
        mean_gain = MeanGain(self.problem.tau, trend=self.criterion.trend)
        return [
            *map(self.marginals.without_noise, mean_gain.bounds(self.dependence, grids))
        ]

    def leaning(self, grids: Grids, means: list[Floats] | None = None) -> Floats:
        """Return what decides a tie: 1 under ties="treat", -1 under "withhold", or the mean gain.

        If that is only bounded, it is U - L of its bounds, and just their sign if it is infinite.
        ``means`` are those bounds, if they are already known.
        """
        if (ties := self.problem.options.ties) != "mean":
            return np.full(len(grids), TIES[ties])
        lower, upper = means or self._mean_gains(grids)
        score = Interval(lower, upper, np.zeros(len(grids))).score
        return np.nan_to_num(score, posinf=1.0, neginf=-1.0)

    def interval(self, grids: Grids, dependence: Dependence) -> Interval:
        """Return the criterion's bounds under any dependence."""
        lower, upper, _ = self.welfare_bounds(grids, dependence)
        return Interval(lower, upper, self.leaning(grids))

    def welfare_bounds(self, grids: Grids, dependence: Dependence) -> list[np.ndarray]:
        """Return the criterion's two bounds, and where they are zero for an empty group."""
        bounds = self.criterion.bounds(dependence, grids)
        empty = np.isnan(bounds[0])
        known = [np.where(empty, 0.0, bound) for bound in bounds]
        if self.criterion.in_outcome_units:
            known = [self.marginals.without_noise(bound) for bound in known]
        return [*known, empty]

    def cdf_bounds(
        self, X: Floats, cost: Floats, t: Floats, strict: bool = False
    ) -> Floats:
        """Return the two rows of bounds on P(gain <= t), or if ``strict``, on P(gain < t)."""
        seconds = self.dependence.seconds_per_point(self.problem.grid)
        return self.over_rows(
            partial(self.cdf_of, strict=strict), 2, X, cost, t, seconds
        )

    def cdf_of(self, grids: Grids, t: Floats, strict: bool = False) -> list[np.ndarray]:
        """Return `cdf_bounds` for grids, where a gain within rounding error of t is t."""
        rounding = -self.marginals.rounding if strict else self.marginals.rounding
        return list(self.dependence.cdf_bounds(grids, t + rounding, strict=strict))
