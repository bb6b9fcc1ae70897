"""Bounds found among the treated and among the untreated, and mixed by their shares.

With p the share treated, and M0 and M1 Makarov's least P(Y1 - Y0 > t) in each arm,

    P(Y1 - Y0 > t) >= (1 - p) M0 + p M1.

This assumes nothing about dependence, and so holds under every assumption.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.grids import Pair, Split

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


def quantile_bounds(splits: Sequence[Split], level: float, known: Bounds) -> Bounds:
    """Narrow bounds on the least effect whose cumulative probability reaches the level.

    The lower bound is the least t at which 1 - ((1 - p) M0 + p M1) reaches the level, once
    the split's band has raised it. The upper bound is minus the same for Y0 - Y1, at one less
    the level. A split whose band alone reaches the level says nothing.
    """
    lower, negated = known[0], 0.0 - known[1]
    for split in splits:
        reached, left = (split.band.least_reaching(u) for u in (level, 1 - level))
        worst = [arm.worst for arm in split.arms]
        best = [arm.best[::-1] for arm in split.arms]
        lower = np.where(
            reached > 0, _solve(worst, split.share, 1 - reached, lower), lower
        )
        negated = np.where(
            left > 0, _solve(best, split.share, 1 - left, negated), negated
        )
    return narrowed(known, [(lower, 0.0 - negated)])


def least_mass(split: Split, pairs: Sequence[Pair], t: Floats) -> Floats:
    """Return each row's least P(a - b > t), given a and b in each arm."""
    mass = _solve(pairs, split.share, t, None)
    return split.band.moved(mass[:, None], -1)[:, 0]


def _solve(
    pairs: Sequence[Pair], share: Floats, given: Floats, floor: Floats | None
) -> Floats:
    """Return the mixed least mass at t = ``given``, or search for t if there is a ``floor``.

    The search gives the least t, from the floor on, whose mass is at most ``given``.
    """
    from qotereg.bounds.staircase.corners import edges_of
    from qotereg.bounds.staircase.two_arms import solve_rows

    values = np.stack([atoms.values for pair in pairs for atoms in pair], 1)
    values = values.reshape(len(share), 2, 2, values.shape[-1])
    edges = np.stack([edges_of(a, b) for a, b in pairs], 1)
    values, edges = np.ascontiguousarray(values), np.ascontiguousarray(edges)
    shares, given = np.column_stack([1 - share, share]), np.array(given, dtype=float)
    out = np.zeros(len(share)) if floor is None else np.array(floor)
    solve_rows(
        floor is not None,
        values,
        edges,
        shares,
        given,
        out,
        np.zeros((2, values.shape[3] + 2)),
    )
    return out
