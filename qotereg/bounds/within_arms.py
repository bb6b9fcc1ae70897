"""Bounds found among the treated and among the untreated, and mixed by their shares.

They assume nothing about dependence, and so hold under every assumption.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.grids import Pair, Split
from qotereg.common.threads import in_threads

Bounds = tuple[Floats, Floats]


def narrowed(bounds: Bounds, others: Iterable[Bounds]) -> Bounds:
    """Intersect bounds. Where noise leaves nothing in common, the first are kept."""
    lower, upper = bounds
    for low, high in others:
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    is_empty = lower > upper + 1e-12 * np.where(np.isfinite(upper), np.abs(upper), 0.0)
    return (
        np.where(is_empty, bounds[0], np.minimum(lower, upper)),
        np.where(is_empty, bounds[1], upper),
    )


def quantile_bounds(split: Split, level: float) -> Bounds:
    """Bound the least effect whose cumulative probability reaches the level."""
    reached, left = (
        split.band.least_reaching(level),
        split.band.least_reaching(1 - level),
    )
    lower = _solve(True, [arm.worst for arm in split.arms], split.share, 1 - reached)
    upper = _solve(True, [arm.best[::-1] for arm in split.arms], split.share, 1 - left)
    return np.where(reached > 0, lower, -np.inf), np.where(
        left > 0, 0.0 - upper, np.inf
    )


def least_mass(split: Split, pairs: Sequence[Pair], t: Floats) -> Floats:
    """Return each row's least P(a - b > t), given a and b in each arm."""
    mass = _solve(False, pairs, split.share, t)
    return split.band.moved(mass[:, None], -1)[:, 0]


def _solve(
    searching: bool, pairs: Sequence[Pair], share: Floats, given: Floats
) -> Floats:
    from qotereg.bounds.staircase.corners import edges_of
    from qotereg.bounds.staircase.two_arms import solve_rows

    out, shares = np.empty(len(share)), np.column_stack([1 - share, share])

    def solve(rows: slice) -> None:
        taken = [(a.take(rows), b.take(rows)) for a, b in pairs]
        values = np.stack([np.stack([a.values, b.values], 1) for a, b in taken], 1)
        edges = np.stack([edges_of(a, b) for a, b in taken], 1)
        arrays = (
            np.require(x, float, ["C", "W"])
            for x in (values, edges, shares[rows], given[rows])
        )
        values, edges, weights, points = arrays
        corners = np.zeros((2, values.shape[3] + 2))
        solve_rows(searching, values, edges, weights, points, out[rows], corners)

    in_threads(solve, len(out))
    return out
