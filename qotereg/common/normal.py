"""The normal density, and the bivariate normal distribution function."""

import numpy as np
from scipy.special import ndtr, owens_t

from qotereg.common.arrays import Floats


def density(x: Floats) -> Floats:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def bivariate_cdf(x: Floats, y: Floats, rho: float | Floats) -> Floats:
    """Return P(X <= x, Y <= y) for finite x and y, by Owen's formula, which divides by them."""
    x, y = (np.where(z == 0, 1e-15, z) for z in (x, y))
    scale = np.sqrt(1 - rho**2)
    first, second = (
        ndtr(g) / 2 - owens_t(g, (h - rho * g) / (g * scale))
        for g, h in ((x, y), (y, x))
    )
    return first + second - 0.5 * (x * y < 0)
