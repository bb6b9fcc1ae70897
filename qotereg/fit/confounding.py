"""How the answers depend on hidden confounding.

The model is Tan's (2006): hidden causes move anyone's odds of treatment by a factor of at most
gamma. If G is an outcome's distribution function in the arm that shows it, then in the other
arm it lies

    from max(G / gamma, 1 - gamma (1 - G)) to min(gamma G, 1 - (1 - G) / gamma).

With controls, G is first reweighted to the other arm's controls. gamma = 1 is no confounding.
The limits part as gamma grows, so each row's bounds can only widen. Nothing here allows for
sampling error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import (
    Bools,
    Floats,
    distinct_rows,
    weighted_mean,
    weighted_quantiles,
)
from qotereg.common.errors import muted
from qotereg.common.grids import MAX_GRID, ample_grid
from qotereg.common.parallel import map_rows
from qotereg.data.people import People
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.fit.population import Population
from qotereg.fit.problem import grid_too_coarse
from qotereg.policy.arms import Box
from qotereg.policy.decisions import Interval
from qotereg.selection.confounded import ConfoundedMarginals, Unwidened

# The gammas that are scanned. Chosen: round numbers, closest together near 1.
GAMMAS = np.array([1, 1.1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 10.0])
# Chosen: five leave a factor of (10 / 6) ** (1 / 32), under 2%, of the widest step in GAMMAS.
_BISECTIONS = 5


@dataclass(frozen=True)
class GammaScan:
    """The bounds at each of GAMMAS, and for each row two gammas at which its answer changes.

    ``turning`` is the least at which the deterministic decision differs from that at 1, and
    ``ambiguous`` is the least at which lower < 0 < upper. Each is NaN if the scan finds none.
    """

    intervals: list[Interval]
    weights: Floats
    turning: Floats
    ambiguous: Floats

    @classmethod
    def of(cls, fit: Fit, people: People) -> "GammaScan":
        """Return the scan for these people. Equal rows are solved once."""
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
        intervals = list(map(Interval, ends[::3], ends[1::3], ends[2::3]))
        return cls(
            intervals,
            people.weights,
            turning,
            ambiguous,
        )

    def overviews(self) -> list[dict[str, float]]:
        """Return `Population.overview` at each gamma.

        Every criterion that allows bounded marginals has group shares of 1.
        """
        shares = np.ones((1, len(self.weights)))
        return [
            Population(Box.of([one]), self.weights, shares).overview()
            for one in self.intervals
        ]

    def shares_turned(self) -> Floats:
        """Return the weighted share with ``turning`` <= gamma, for each of GAMMAS."""
        return np.array(
            [weighted_mean(self.turning <= gamma, self.weights) for gamma in GAMMAS]
        )

    def share_held_by_ties(self) -> float:
        """Return the weighted share with a bound of exactly zero at the last gamma."""
        last = self.intervals[-1]
        return weighted_mean((last.lower == 0) | (last.upper == 0), self.weights)

    def sign_lost(self, status: str) -> tuple[float, float] | None:
        """Return the share with a status at gamma = 1, and their median ``ambiguous`` gamma.

        The median is infinite if over half keep their sign. Return None if nobody has
        that status.
        """
        rows = (self.intervals[0].status() == status) & (self.weights > 0)
        if not rows.any():
            return None
        gammas = np.nan_to_num(self.ambiguous[rows], nan=np.inf)
        median = weighted_quantiles(gammas, self.weights[rows], np.array([0.5]))[0]
        return weighted_mean(rows, self.weights), float(median)


def _confounded(fit: Fit) -> tuple[Effects, ConfoundedMarginals]:
    """Return the fit's effects under this model at gamma = 1, and the marginals to widen.

    They are fitted again if the last of GAMMAS needs a finer grid.
    """
    fit.problem.selection.require_unconfounded(
        "The analysis of hidden confounding, at gamma = 1,"
    )
    problem, marginals = fit.problem, fit.marginals
    if not marginals.is_exact and (needed := fit.effects.grid_needed(GAMMAS[-1])):
        if needed > MAX_GRID:
            widest = fit.problem.changed(selection="confounded", gamma=GAMMAS[-1])
            raise ValueError(grid_too_coarse(widest, needed))
        problem = fit.for_refits(grid=ample_grid(needed))
        with muted():
            marginals = problem.fit_balanced(fit.balanced)
    problem = problem.changed(
        selection="confounded", gamma=1.0, method="auto", grid=problem.grid
    )
    if not isinstance(marginals, ConfoundedMarginals):
        with muted():
            marginals = ConfoundedMarginals.around(
                marginals, problem.estimator, fit.balanced.seen_rows(), 1.0
            )
    return Effects(problem, replace(marginals, gamma=1.0)), marginals


def _scan(effects: Effects, parts: Unwidened, cost: Floats) -> Floats:
    """Return columns of ``turning``, ``ambiguous``, and then the `Interval` at each of GAMMAS.

    An event's gamma is bracketed by the first of GAMMAS at which it holds and the one before. The
    bracket is bisected on the log scale, and its upper end is returned, which is under 2% too
    high. Ambiguity lasts once it begins, so its least gamma is found. A decision can turn back,
    so a turn that is undone between two of GAMMAS may be missed.
    """
    everyone = np.arange(len(cost))
    with_means = effects.criterion.is_mean or effects.problem.options.ties == "mean"

    def bounds(rows: np.ndarray, gamma: Floats) -> Interval:
        grids = parts.take(rows).at(gamma, with_means)
        return effects.interval(effects.as_gains(grids, cost[rows]), effects.dependence)

    intervals = [bounds(everyone, np.full(len(cost), gamma)) for gamma in GAMMAS]
    decided = intervals[0].deterministic()

    def first_gamma(happens: Callable[[Interval, np.ndarray], Bools]) -> Floats:
        has_happened = np.array([happens(interval, everyone) for interval in intervals])
        place, least_gamma = (
            has_happened.argmax(axis=0),
            np.where(has_happened[0], 1.0, np.nan),
        )
        rows = np.flatnonzero(place)
        low, high = GAMMAS[place[rows] - 1], GAMMAS[place[rows]]
        for _ in range(_BISECTIONS if len(rows) else 0):
            middle = np.sqrt(low * high)
            is_past = happens(bounds(rows, middle), rows)
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        least_gamma[rows] = high
        return least_gamma

    turning = first_gamma(lambda one, rows: one.deterministic() != decided[rows])
    ambiguous = first_gamma(lambda one, rows: (one.lower < 0) & (one.upper > 0))
    ends = [end for one in intervals for end in (one.lower, one.upper, one.leaning)]
    return np.column_stack([turning, ambiguous, *ends])
