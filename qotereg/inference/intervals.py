"""Bootstrap confidence limits for a pair of bounds, from their estimates and replicates.

With q(p) the p-quantile of the replicates, ``draws``, the METHODS give the lower limit of a lower
bound as

    percentile    q(tail)
    basic         2 estimate - q(1 - tail)
    normal        estimate + Φ⁻¹(tail) sd(draws)
    envelope      min(percentile, basic)
    corrected     min(percentile, basic - max(mean(draws) - estimate, 0)).

The first three are the usual ones (Davison and Hinkley, 1997, chapter 5). An upper bound's upper
limit is minus the lower limit of its negative.

A bound is a maximum or a minimum, which has no derivative where candidates tie, and there the
bootstrap is not consistent (Fang and Santos, 2019). So no method is proved to cover. Their coverage
is measured by benchmarks/coverage.py, on which "corrected" was chosen as the default, and is
reported in docs/validation/limits.md.

Replicates run down the first axis. They are NaN where a row was refuted, and those are left out.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import Floats

# Chosen: a rank that is whole but for rounding error, as 200 * 0.025 may be, counts as whole.
_RANK_TOLERANCE = 1e-9
# Derived: so many halvings narrow a bracket of alpha / 2 to about the precision of a float.
_BISECTIONS = 50

# A method takes the estimate, the draws and the tail, and returns the lower limit.
LowerLimit = Callable[[Floats, Floats, Floats], Floats]


def _quantile(draws: Floats, level: Floats) -> Floats:
    """Return the replicates' quantile at each column's level, as an order statistic.

    Among ``count`` replicates it is the one of the rank

        from_end = floor((count + 1) min(level, 1 - level))

    from the nearer end, so rounding widens an interval. If that is 0, there are too few replicates.
    The result is then the outermost one, or mean + Φ⁻¹(level) sd if that is further out.
    """
    count, is_low = np.sum(~np.isnan(draws), axis=0), level <= 0.5
    from_end = np.floor((count + 1) * np.minimum(level, 1 - level) + _RANK_TOLERANCE)
    place = np.where(is_low, from_end - 1, count - from_end)
    place = place.clip(0, (count - 1).clip(0)).astype(int)
    (order_statistic,) = np.take_along_axis(np.sort(draws, axis=0), place[None], axis=0)
    normal = _mean(draws) + ndtri(level) * standard_error(draws)
    further = np.where(
        is_low, np.fmin(order_statistic, normal), np.fmax(order_statistic, normal)
    )
    return np.where(from_end < 1, further, order_statistic)


def _mean(draws: Floats) -> Floats:
    """Return the mean of the finite replicates, or NaN if there are none."""
    return np.ma.filled(np.ma.masked_invalid(draws).mean(axis=0), np.nan)


def standard_error(draws: Floats) -> Floats:
    """Return the replicates' standard deviation, which is infinite if any of them is."""
    finite = np.ma.masked_invalid(draws)
    spread = np.ma.filled(finite.std(axis=0, ddof=1), np.nan)
    return np.where(np.isinf(draws).any(axis=0), np.inf, spread)


def _percentile(estimate: Floats, draws: Floats, tail: Floats) -> Floats:
    return _quantile(draws, tail)


def _basic(estimate: Floats, draws: Floats, tail: Floats) -> Floats:
    return 2 * estimate - _quantile(draws, 1 - tail)


def _normal(estimate: Floats, draws: Floats, tail: Floats) -> Floats:
    return estimate + ndtri(tail) * standard_error(draws)


def _envelope(estimate: Floats, draws: Floats, tail: Floats) -> Floats:
    return np.minimum(_percentile(estimate, draws, tail), _basic(estimate, draws, tail))


def _corrected(estimate: Floats, draws: Floats, tail: Floats) -> Floats:
    """Return the envelope's limit, with the basic one moved out by the estimated bias again.

    A lower bound is the largest of many noisy candidates, so it is biased up. If they tie, that
    bias is some b in proportion to their noise. A replicate adds as much variance again, so its
    bias is √2 b, and

        mean(draws) - estimate ≈ (√2 - 1) b = 0.41 b.

    The basic limit takes that off once, and this takes it off twice, or 0.83 b. That is a heuristic
    for the worst case; with one clear best candidate, b is near 0. The percentile limit is kept
    where it is lower, as it is the one that holds at a mass point.
    """
    further = _basic(estimate, draws, tail) - np.maximum(_mean(draws) - estimate, 0.0)
    return np.minimum(_percentile(estimate, draws, tail), further)


METHODS: dict[str, LowerLimit] = {
    "corrected": _corrected,
    "envelope": _envelope,
    "percentile": _percentile,
    "basic": _basic,
    "normal": _normal,
}


def limits(
    bounds: Floats, draws: Floats, alpha: float, method: LowerLimit, for_point: bool
) -> Floats:
    """Return limits around bounds of shape (2, n), from draws of shape (reps, 2, n).

    With tail = alpha / 2 on each side, they aim to cover the whole identified set with probability
    1 - alpha, by Bonferroni's inequality. If ``for_point``, they aim to cover any one point of it,
    with the tail of `_imbens_manski_tail`.

    The interval always contains the estimated bounds. A limit is infinite if its bound is, or if
    the replicates cannot give one.
    """
    with np.errstate(invalid="ignore"):
        tail = np.full(bounds.shape[1], alpha / 2)
        if for_point:
            tail = _imbens_manski_tail(bounds, standard_error(draws), alpha)
        ends = np.array(
            [
                sign * method(sign * bounds[side], sign * draws[:, side], tail)
                for side, sign in enumerate((1, -1))
            ]
        )
    unknown = np.isnan(ends) | np.isinf(bounds)
    ends = np.where(unknown, np.array([[-np.inf], [np.inf]]), ends)
    return (
        np.array([np.minimum(ends[0], bounds[0]), np.maximum(ends[1], bounds[1])]) + 0.0
    )


def _imbens_manski_tail(bounds: Floats, errors: Floats, alpha: float) -> Floats:
    """Return each side's tail for an interval that covers one point of the identified set.

    Let ratio be the set's width over the larger of its ends' standard errors. The critical value C
    of Imbens and Manski (2004) solves Φ(C + ratio) - Φ(-C) = 1 - alpha. With tail = Φ(-C), that is

        tail + Φ(Φ⁻¹(tail) - ratio) = alpha:

    a point at one end is missed on its own side, or on the far side. The left side rises with the
    tail, so bisection finds it. It is alpha / 2 for a point, and rises to alpha for a wide set. An
    undefined ratio counts as 0, which gives the widest interval.
    """
    width, error = bounds[1] - bounds[0], errors.max(axis=0)
    ratio = np.divide(width, error, out=np.zeros(len(width)), where=error > 0)
    ratio = np.nan_to_num(ratio, nan=0.0)
    low, high = np.full(len(width), alpha / 2), np.full(len(width), alpha)
    for _ in range(_BISECTIONS):
        tail = (low + high) / 2
        misses = tail + ndtr(ndtri(tail) - ratio) > alpha
        low, high = np.where(misses, low, tail), np.where(misses, tail, high)
    return np.minimum(low, 0.5)
