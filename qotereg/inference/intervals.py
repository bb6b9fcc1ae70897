"""Confidence limits from an estimate and its replicates.

Replicates run down the first axis, and may be NaN where a row was refuted.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import Floats

LowerLimit = Callable[[Floats, Floats, Floats], Floats]


def _quantile(draws: Floats, level: Floats) -> Floats:
    """Return order statistic (reps + 1) * level, rounded toward the nearer end.

    Past the last replicate, a normal tail takes over where it reaches further.
    """
    count, is_low = np.sum(~np.isnan(draws), axis=0), level <= 0.5
    from_end = np.floor((count + 1) * np.minimum(level, 1 - level) + 1e-9)
    place = np.where(is_low, from_end - 1, count - from_end)
    place = place.clip(0, (count - 1).clip(0)).astype(int)
    (found,) = np.take_along_axis(np.sort(draws, axis=0), place[None], axis=0)
    normal = _mean(draws) + ndtri(level) * standard_error(draws)
    further = np.where(is_low, np.fmin(found, normal), np.fmax(found, normal))
    return np.where(from_end < 1, further, found)


def _mean(draws: Floats) -> Floats:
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
    """The envelope, with the basic limit moved out by the inward bias once more.

    A bound is the best of many noisy candidates. Where those nearly tie, replicates
    have √2 times the noise, so they show only √2 - 1 of the bias: under half of it.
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

    They cover the whole identified set, or if ``for_point``, any one point of it.
    """
    with np.errstate(invalid="ignore"):
        tail = np.full(bounds.shape[1], alpha / 2)
        if for_point:
            tail = _imbens_manski_tail(bounds, standard_error(draws), alpha)
        found = np.array(
            [
                sign * method(sign * bounds[side], sign * draws[:, side], tail)
                for side, sign in enumerate((1, -1))
            ]
        )
    # Nothing narrower than the estimate is claimed, and nothing finite about infinity.
    unknown = np.isnan(found) | np.isinf(bounds)
    found = np.where(unknown, np.array([[-np.inf], [np.inf]]), found)
    return (
        np.array([np.minimum(found[0], bounds[0]), np.maximum(found[1], bounds[1])])
        + 0.0
    )


def _imbens_manski_tail(bounds: Floats, errors: Floats, alpha: float) -> Floats:
    """Return each side's tail: alpha / 2 for a point, rising to alpha for a wide set."""
    width, error = bounds[1] - bounds[0], errors.max(axis=0)
    ratio = np.divide(width, error, out=np.zeros(len(width)), where=error > 0)
    ratio = np.nan_to_num(ratio, nan=0.0)
    low, high = np.full(len(width), alpha / 2), np.full(len(width), alpha)
    for _ in range(50):
        tail = (low + high) / 2
        misses = tail + ndtr(ndtri(tail) - ratio) > alpha
        low, high = np.where(misses, low, tail), np.where(misses, tail, high)
    return np.minimum(low, 0.5)
