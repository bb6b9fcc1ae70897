"""The normal density, and the bivariate normal distribution function."""

import numpy as np
from scipy.special import ndtr, owens_t

from qotereg.common.arrays import Floats


def density(x: Floats) -> Floats:
    """Return the standard normal density, exp(-x^2 / 2) / sqrt(2 pi)."""
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def bivariate_cdf(x: Floats, y: Floats, rho: float | Floats) -> Floats:
    """Return P(X <= x, Y <= y) for standard normals of correlation rho, and finite x and y.

    With Owen's T function and s = sqrt(1 - rho^2), it is

        Phi(x) / 2 - T(x, (y - rho x) / (x s)) + Phi(y) / 2 - T(y, (x - rho y) / (y s)) - d,

    where d is 1/2 if x and y differ in sign, and else 0 (Owen 1956, "Tables for computing
    bivariate normal probabilities"). A zero is moved to 1e-15, since the formula divides by
    it.
    """
    x, y = (np.where(z == 0, 1e-15, z) for z in (x, y))
    scale = np.sqrt(1 - rho**2)
    first, second = (
        ndtr(g) / 2 - owens_t(g, (h - rho * g) / (g * scale))
        for g, h in ((x, y), (y, x))
    )
    return first + second - 0.5 * (x * y < 0)
