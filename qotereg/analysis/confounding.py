"""How the answers depend on hidden confounding."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qotereg.analysis.effects import Effects
from qotereg.analysis.estimands import Population, Scores
from qotereg.analysis.fit import Fit
from qotereg.common.arrays import (
    Bools,
    Floats,
    distinct_rows,
    weighted_mean,
    weighted_quantiles,
)
from qotereg.common.blocks import map_rows
from qotereg.common.errors import muted
from qotereg.common.findings import Finding, warning
from qotereg.common.grids import ample_grid
from qotereg.data.people import People
from qotereg.policy.decisions import Interval
from qotereg.selection.confounded import ConfoundedMarginals, Unwidened

GAMMAS = np.array([1, 1.1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 10.0])
_BISECTIONS = 5


@dataclass(frozen=True)
class GammaScan:
    """The bounds at each of GAMMAS, and for each row the gamma at which something changes.

    That is NaN if nothing has changed by the last.
    """

    intervals: list[Interval]
    weights: Floats
    treat_ties: bool
    turning: Floats
    ambiguous: Floats
    findings: list[Finding]

    @classmethod
    def of(cls, fit: Fit, people: People) -> "GammaScan":
        effects, marginals = _confounded(fit)
        first, place = distinct_rows(people.X, people.cost)

        def scan(block: slice) -> Floats:
            rows = first[block]
            return _scan(
                effects, marginals.unwidened(people.X[rows]), people.cost[rows]
            )

        if not len(first):
            raise ValueError("newdata has no complete row.")
        turning, ambiguous, *ends = map_rows(
            scan, len(first), "Gammas", is_thread_safe=effects.problem.is_thread_safe
        )[place].T
        intervals = list(map(Interval, ends[::2], ends[1::2]))
        return cls(
            intervals,
            people.weights,
            fit.problem.treat_ties,
            turning,
            ambiguous,
            _coarseness(effects, ambiguous),
        )

    def scores(self) -> list[Scores]:
        return [
            Population(one, self.weights, np.ones(len(self.weights))).scores(
                {
                    "deterministic": one.deterministic(self.treat_ties),
                    "stochastic": one.stochastic(self.treat_ties),
                }
            )
            for one in self.intervals
        ]

    def shares_turned(self) -> Floats:
        return np.array(
            [weighted_mean(self.turning <= gamma, self.weights) for gamma in GAMMAS]
        )

    def share_held_by_ties(self) -> float:
        """Return the share whose sign survives the last gamma with a bound of exactly zero."""
        last = self.intervals[-1]
        return weighted_mean((last.lower == 0) | (last.upper == 0), self.weights)

    def sign_lost(self, status: str) -> tuple[float, float] | None:
        """Return the share with a status at gamma = 1, and the median gamma that takes it."""
        rows = (self.intervals[0].status() == status) & (self.weights > 0)
        if not rows.any():
            return None
        gammas = np.nan_to_num(self.ambiguous[rows], nan=np.inf)
        median = weighted_quantiles(gammas, self.weights[rows], np.array([0.5]))[0]
        return weighted_mean(rows, self.weights), float(median)


def _coarseness(effects: Effects, ambiguous: Floats) -> list[Finding]:
    """Doubt a sign that survives only where the grid has stopped widening the bounds."""
    grid, needed = effects.problem.grid, effects.grid_needed(GAMMAS[-1])
    if effects.marginals.is_exact or needed is None:
        return []
    reach = max(GAMMAS[-1] * grid / needed, 1.0)
    if np.all(ambiguous <= reach):
        return []
    return [warning("gamma_beyond_grid", reach=reach, needed=ample_grid(needed))]


def _confounded(fit: Fit) -> tuple[Effects, ConfoundedMarginals]:
    fit.problem.selection.require_unconfounded(
        "The analysis of hidden confounding, at gamma = 1,"
    )
    problem = fit.problem.changed(selection="confounded", gamma=1.0, method="auto")
    marginals = fit.marginals
    if not isinstance(marginals, ConfoundedMarginals):
        with muted():
            marginals = ConfoundedMarginals.around(
                marginals, problem.estimator, fit.balanced, 1.0
            )
    return Effects(problem, replace(marginals, gamma=1.0)), marginals


def _scan(effects: Effects, parts: Unwidened, cost: Floats) -> Floats:
    everyone = np.arange(len(cost))

    def bounds(rows: np.ndarray, gamma: Floats) -> Interval:
        grids = parts.take(rows).at(gamma, effects.criterion.is_mean)
        found = effects.welfare_bounds(
            effects.as_gains(grids, cost[rows]), effects.dependence
        )
        return Interval(*found[:2])

    intervals = [bounds(everyone, np.full(len(cost), gamma)) for gamma in GAMMAS]
    decided = intervals[0].deterministic(effects.problem.treat_ties)

    def first_gamma(happens: Callable[[Interval, np.ndarray], Bools]) -> Floats:
        has = np.array([happens(interval, everyone) for interval in intervals])
        place, found = has.argmax(axis=0), np.where(has[0], 1.0, np.nan)
        rows = np.flatnonzero(place)
        low, high = GAMMAS[place[rows] - 1], GAMMAS[place[rows]]
        for _ in range(_BISECTIONS if len(rows) else 0):
            middle = np.sqrt(low * high)
            is_past = happens(bounds(rows, middle), rows)
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        found[rows] = high
        return found

    turning = first_gamma(
        lambda one, rows: one.deterministic(effects.problem.treat_ties) != decided[rows]
    )
    ambiguous = first_gamma(lambda one, rows: (one.lower < 0) & (one.upper > 0))
    ends = [end for one in intervals for end in (one.lower, one.upper)]
    return np.column_stack([turning, ambiguous, *ends])
