"""Array types, and small array routines that several layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# Relative error that a few floating-point operations can leave behind.
ROUNDING = 4 * float(np.finfo(float).eps)


def distinct_rows(matrix: Floats) -> tuple[Ints, Ints]:
    """Return the position of each distinct row, and each row's place among them."""
    rows, columns = matrix.shape
    if rows == 0 or columns == 0:
        return np.arange(min(rows, 1)), np.zeros(rows, dtype=np.intp)
    # Adding zero turns -0.0 into 0.0, so that equal rows have equal bytes.
    packed = np.ascontiguousarray(matrix + 0.0).view(f"V{8 * columns}").ravel()
    _, first, place = np.unique(packed, return_index=True, return_inverse=True)
    return first, place.ravel()


def weighted_quantiles(values: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return the least value whose share of the weight reaches each level."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    places = np.searchsorted(cumulative, levels * cumulative[-1] * (1 - 1e-12))
    return values[order][np.minimum(places, len(values) - 1)]


def typical_spread(values: Floats) -> float:
    """Return a scale that neither outliers nor a large mass point distort."""
    distances = np.abs(values - np.median(values))
    distances = distances[distances > 0]
    return float(np.median(distances)) if len(distances) else 1.0
