"""Smoothing of fitted quantiles across their levels, before they are scored.

Sample quantiles are rough, and thresholds that follow that roughness loosen the bounds. The
smoothed quantiles are just another fit that has not seen the scored outcomes, so what `scores`
proves for any fitted marginals holds for them.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.linear import row_products
from qotereg.marginals.fitted import midpoint_levels

# Chosen: the kernel's standard deviation, in normal scores. It spans about a fifth of the levels
# on each side of the median, so it keeps a distribution's skew.
_BANDWIDTH = 0.5
# Chosen, as the usual reach of noise: a quantile may move by this many standard errors.
_STANDARD_ERRORS = 2.0


@lru_cache(maxsize=2)
def _local_linear(grid: int) -> Floats:
    """Return the matrix S for which q @ S is the local linear regression of quantiles q on z.

    z = Φ⁻¹(levels) are the normal scores. With gaps[i, j] = z[i] - z[j], a Gaussian kernel K of the
    gaps, and s_r[j] = Σ_i K[i, j] gaps[i, j]^r,

        S[i, j] ∝ K[i, j] (s_2[j] - gaps[i, j] s_1[j]),

    and each column adds up to 1 (Fan and Gijbels, 1996). It reproduces any straight line in z, so
    it leaves a normal distribution as it is.
    """
    z = ndtri(midpoint_levels(grid))
    gaps = z[:, None] - z
    kernel = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
    weights = kernel * (
        np.sum(kernel * gaps**2, axis=0) - gaps * np.sum(kernel * gaps, axis=0)
    )
    return weights / weights.sum(axis=0)


def smoothed(atoms: Atoms, rows: float) -> Atoms:
    """Return each row's k quantiles, smoothed within the sampling noise of an arm of ``rows``.

    The true level of a sample p-quantile has the standard error √(p (1 - p) / rows). So the
    smoothed quantile is kept between the fitted ones that lie

        leeway = floor(_STANDARD_ERRORS k √(p (1 - p) / rows))

    places below and above it. A quantile that ties with a neighbour marks a mass point, and stays.
    So does every value of a discrete outcome, and an infinite one. The result is sorted.
    """
    levels, values = midpoint_levels(atoms.size), atoms.values
    leeway = (
        _STANDARD_ERRORS * atoms.size * np.sqrt(levels * (1 - levels) / rows)
    ).astype(int)
    if atoms.cdf is not None or not leeway.any():
        return atoms
    if (is_infinite := np.isinf(values)).any():
        finite = np.where(is_infinite, np.nan, values)
        ends = (np.nan_to_num(f.reduce(finite, 1))[:, None] for f in (np.fmin, np.fmax))
        inner = smoothed(Atoms(values.clip(*ends)), rows).values
        return Atoms(np.where(is_infinite, values, inner))
    low, high = (
        values[:, (np.arange(atoms.size) + side * leeway).clip(0, atoms.size - 1)]
        for side in (-1, 1)
    )
    center = values[:, [atoms.size // 2]]
    moved = np.clip(
        center + row_products(values - center, _local_linear(atoms.size)), low, high
    )
    is_tied = np.pad(np.diff(values) == 0, ((0, 0), (1, 1)))
    return Atoms(np.sort(np.where(is_tied[:, 1:] | is_tied[:, :-1], values, moved)))
