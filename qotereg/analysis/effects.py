"""Bounds for any rows, from fitted marginals and a question."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from qotereg.analysis.options import Question
from qotereg.bounds.assumptions import find_assumption, find_dependence
from qotereg.bounds.dependence import Dependence, mean_effect, rank_of
from qotereg.bounds.welfare.criteria import find_criterion
from qotereg.bounds.welfare.criterion import Criterion
from qotereg.common.arrays import Bools, Floats, distinct_rows
from qotereg.common.blocks import map_rows
from qotereg.common.grids import Grids
from qotereg.common.storable import storable
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.selection import Setup
from qotereg.policy.decisions import Interval


@storable("estimates")
@dataclass(frozen=True)
class Estimates:
    """One value for each row. A row whose marginal bounds cross is NaN throughout."""

    lower: Floats
    upper: Floats
    qte_lower: Floats
    qte_upper: Floats
    ate_lower: Floats
    ate_upper: Floats
    empty: Floats
    contradicted: Floats
    misfit: Floats

    @property
    def refuted(self) -> Bools:
        return np.isnan(self.lower)

    @property
    def interval(self) -> Interval:
        return Interval(self.lower, self.upper)

    def status(self, effect: str = "") -> np.ndarray:
        """Return each row's status by the criterion, or by the "qte" or the "ate"."""
        prefix = f"{effect}_" if effect else ""
        interval = Interval(
            getattr(self, f"{prefix}lower"), getattr(self, f"{prefix}upper")
        )
        return np.where(self.refuted, "refuted", interval.status())

    def take(self, rows: np.ndarray) -> "Estimates":
        return Estimates(*(getattr(self, field.name)[rows] for field in fields(self)))

    def decisions(self, treat_ties: bool) -> dict[str, Floats]:
        """Return each built-in rule's chance of treating each row."""
        interval = self.interval
        chances: dict[str, Any] = {
            "deterministic": interval.deterministic(treat_ties),
            "stochastic": interval.stochastic(treat_ties),
            "maximin": interval.maximin(treat_ties),
            "qte": Interval(self.qte_lower, self.qte_upper).deterministic(treat_ties),
            "ate": Interval(self.ate_lower, self.ate_upper).deterministic(treat_ties),
            "all": 1.0,
            "none": 0.0,
        }
        return {name: np.where(self.refuted, np.nan, p) for name, p in chances.items()}


@dataclass(frozen=True, eq=False)
class Effects:
    """Works through rows in blocks, and solves equal rows once."""

    marginals: Marginals
    setup: Setup
    question: Question

    @cached_property
    def dependence(self) -> Dependence:
        if self.setup.kind.joint_model:
            return find_dependence(
                "Gaussian", "auto", self.marginals.fitted.correlation
            )
        asked = self.question
        return find_dependence(asked.assume, asked.method, asked.rho, asked.degree)

    @cached_property
    def criterion(self) -> Criterion:
        asked = self.question
        found = find_criterion(
            asked.welfare, asked.tau, asked.threshold, self.setup.sign, asked.treat_ties
        )
        return replace(found, rounding=self.marginals.rounding)

    @property
    def is_median_only(self) -> bool:
        return find_assumption(self.question.assume).median_only

    def grids(self, X: Floats, cost: Floats) -> Grids:
        """Return the grids net of cost, and turned so that q1 - q0 is a gain."""
        grids, sign = self.marginals.grids(X), self.setup.sign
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
        """Return the columns that ``work(grids, points)`` gives; NaN where refuted."""
        points = np.zeros(len(X)) if points is None else points
        first, place = distinct_rows(X, cost, points)

        def solve(block: slice) -> Floats:
            rows = first[block]
            grids = self.grids(X[rows], cost[rows])
            found, valid = np.full((len(rows), columns), np.nan), ~grids.refuted
            if valid.any():
                grids = grids if valid.all() else grids.take(valid)
                found[valid] = np.column_stack(work(grids, points[rows][valid]))
            return found

        return map_rows(solve, len(first), "Bounds", seconds_per_row)[place].T

    def estimates(self, X: Floats, cost: Floats) -> Estimates:
        seconds = self.criterion.seconds_per_row(self.dependence, self.setup.grid)
        columns = len(fields(Estimates))
        return Estimates(
            *self.over_rows(self.estimate, columns, X, cost, None, seconds)
        )

    def estimate(self, grids: Grids, unused: Floats | None = None) -> list[np.ndarray]:
        """Return the fields of `Estimates` for grids that are not refuted."""
        lower, upper, empty = self.welfare_bounds(grids, self.dependence)
        rank = rank_of(self.question.tau, grids.size)
        sides = (grids.worst, grids.best)
        qte = [self._without_noise(q1[:, rank] - q0[:, rank]) for q1, q0 in sides]
        ate = [self._without_noise(mean_effect(q1, q0)) for q1, q0 in sides]
        return [lower, upper, *qte, *ate, empty, *self.dependence.check(grids)]

    def welfare_bounds(self, grids: Grids, dependence: Dependence) -> list[np.ndarray]:
        """Return the criterion's two bounds, and where they are zero for an empty group."""
        bounds = self.criterion.bounds(dependence, grids)
        empty = np.isnan(bounds[0])
        known = [np.where(empty, 0.0, bound) for bound in bounds]
        if self.criterion.in_outcome_units:
            known = [self._without_noise(bound) for bound in known]
        return [*known, empty]

    def _without_noise(self, gain: Floats) -> Floats:
        """Two arms that agree up to rounding error must give a gain of zero."""
        return np.where(np.abs(gain) <= self.marginals.rounding, 0.0, gain)

    def cdf_bounds(
        self, X: Floats, cost: Floats, t: Floats, strict: bool = False
    ) -> Floats:
        """Return the two rows of bounds on P(gain <= t), or on P(gain < t)."""

        def work(grids: Grids, points: Floats) -> list[np.ndarray]:
            return self.cdf_of(grids, points, strict)

        seconds = self.dependence.seconds_per_point(self.setup.grid)
        return self.over_rows(work, 2, X, cost, t, seconds)

    def cdf_of(self, grids: Grids, t: Floats, strict: bool = False) -> list[np.ndarray]:
        margin = -self.marginals.rounding if strict else self.marginals.rounding
        return list(self.dependence.cdf_bounds(grids, t + margin, strict))
