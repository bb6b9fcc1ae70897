"""Takes the roughness of sample quantiles out of fitted ones, before they are scored.

Thresholds that chase that roughness loosen the bounds.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.linear import row_products
from qotereg.marginals.fitted import midpoint_levels

_BANDWIDTH = 0.5
_STANDARD_ERRORS = 2.0


@lru_cache(maxsize=2)
def _local_linear(grid: int) -> Floats:
    """Return the smoother along normal scores, which leaves a normal distribution as it is."""
    z = ndtri(midpoint_levels(grid))
    gaps = z[:, None] - z
    kernel = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
    weights = kernel * (
        np.sum(kernel * gaps**2, axis=0) - gaps * np.sum(kernel * gaps, axis=0)
    )
    return weights / weights.sum(axis=0)


def smoothed(atoms: Atoms, rows: float) -> Atoms:
    """Move no quantile further than the noise of so many rows could, and no tied one at all."""
    levels, values = midpoint_levels(atoms.size), atoms.values
    noise = (
        _STANDARD_ERRORS * atoms.size * np.sqrt(levels * (1 - levels) / rows)
    ).astype(int)
    if atoms.cdf is not None or not noise.any():
        return atoms
    low, high = (
        values[:, (np.arange(atoms.size) + side * noise).clip(0, atoms.size - 1)]
        for side in (-1, 1)
    )
    center = values[:, [atoms.size // 2]]
    moved = np.clip(
        center + row_products(values - center, _local_linear(atoms.size)), low, high
    )
    is_tied = np.pad(np.diff(values) == 0, ((0, 0), (1, 1)))
    return Atoms(np.sort(np.where(is_tied[:, 1:] | is_tied[:, :-1], values, moved)))
