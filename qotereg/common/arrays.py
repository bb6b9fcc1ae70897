"""Array types, and small array routines that several layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# Chosen: the relative error that a few floating-point operations can leave behind.
ROUNDING = 4 * float(np.finfo(float).eps)
# Chosen: rows are hashed in blocks of this many, so that no copy of the whole is made.
_HASHED_AT_ONCE = 8192
# Chosen, for privacy: this many values at each end of a column are moved in to the next.
_OUTER_ROWS = 5


def distinct_rows(*blocks: np.ndarray) -> tuple[Ints, Ints]:
    """Return the position of each distinct row, and each row's place among them.

    The blocks are matrices or vectors, read as if they stood side by side. The order
    of the distinct rows does not depend on the order in which they came.
    """
    matrices = [block if block.ndim == 2 else block[:, None] for block in blocks]
    # Sorting one hash a row is far quicker than sorting the rows, and copies nothing.
    hashes = np.zeros(len(matrices[0]), dtype=np.uint64)
    for start in range(0, len(hashes), _HASHED_AT_ONCE):
        rows = slice(start, start + _HASHED_AT_ONCE)
        hashes[rows] = _row_hashes(np.hstack([matrix[rows] for matrix in matrices]))
    _, first, place = np.unique(hashes, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[place] != np.arange(len(place)))
    if all(np.array_equal(m[repeats], m[first[place[repeats]]]) for m in matrices):
        return first, place
    _, first, place = np.unique(np.hstack(matrices), True, True, axis=0)
    return first, place.ravel()


def _row_hashes(matrix: Floats) -> NDArray[np.uint64]:
    """Return a 64-bit hash of each row: the sum of its entries' bits, each mixed by an odd
    multiplier.

    `distinct_rows` checks for collisions, so the hash need only make them rare.
    """
    # Adding zero turns -0.0 into 0.0, so that equal rows have equal bits.
    bits = (matrix + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    bits *= np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype="u8") | 1
    bits ^= bits >> np.uint64(29)
    return bits.sum(axis=1)


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return min{v : F(v) >= level} for each level, where F is the weighted cdf.

    Each level is lowered by one part in 1e12, so that rounding cannot carry it past a tie.
    """
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    places = np.searchsorted(cumulative, levels * cumulative[-1] * (1 - 1e-12))
    return values[order][np.minimum(places, len(values) - 1)]


def typical_spread(values: Floats) -> float:
    """Return the median of the nonzero distances from the median, or 1 if there are none.

    Unlike the usual median absolute deviation, it stays positive when most values are tied.
    """
    distances = np.abs(values - np.median(values))
    distances = distances[distances > 0]
    return float(np.median(distances)) if len(distances) else 1.0


def weighted_mean(values: np.ndarray, weights: Floats) -> float:
    """Return the mean, or NaN if there is nobody to average over."""
    total = weights.sum()
    return (
        float(times_or_zero(weights, values).sum() / total) + 0.0 if total else np.nan
    )


def times_or_zero(weights: Floats, values: np.ndarray) -> Floats:
    """Multiply, counting no weight on an infinite value as zero."""
    return np.multiply(weights, values, out=np.zeros(weights.shape), where=weights != 0)


def spread_out(rows: Ints, order_by: Floats, most: int) -> Ints:
    """Return at most so many rows, evenly spaced in the order of some values."""
    ordered = rows[np.argsort(order_by[rows], kind="stable")]
    return ordered[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def quantile_places(cdf: Floats, levels: Floats, margin: float = 1e-7) -> Ints:
    """Return the position of each level's quantile among each row's atoms.

    That is the count of j with cdf[j] + margin < level, for sorted levels. A count does not
    depend on the order of the cdf, so one that crosses is in effect sorted. The margin lets a
    fitted probability that should equal a level, but for a logit's ridge penalty, reach it.
    """
    rows, k = len(cdf), len(levels)
    reached = np.searchsorted(levels, cdf + margin, side="right")
    cells = reached + (k + 1) * np.arange(rows)[:, None]
    counts = np.bincount(cells.ravel(), minlength=rows * (k + 1))
    return np.cumsum(counts.reshape(rows, k + 1), axis=1)[:, :k]


def two_valued(columns: Floats) -> Bools:
    """Mark the columns that take at most two values."""
    return np.all(
        (columns == columns.min(axis=0)) | (columns == columns.max(axis=0)), axis=0
    )


def coarsened(inputs: Floats) -> Floats:
    """Return the columns winsorized and rounded, so that no knot or cut is one person's value.

    A column's step is the largest power of ten that is at most a fifth of its standard deviation.
    """
    ordered, outer = np.sort(inputs, axis=0), min(_OUTER_ROWS, len(inputs) // 2)
    inner = inputs.clip(ordered[outer], ordered[-1 - outer])
    spread = inner.std(axis=0)
    step = 10 ** np.floor(np.log10(np.where(spread > 0, spread, 1.0) / 5))
    return np.round(inner / step) * step
