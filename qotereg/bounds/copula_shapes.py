"""Each assumption as linear inequalities on a copula.

Given the grid points 0 = u_0 < ... < u_r = 1, a shape returns a matrix A such that
``A @ C(u, v) >= 0`` at every v. The same holds with the arguments swapped.

The LP drops grid lines that cannot matter. So a shape must survive both dropping a
line, and adding one by linear interpolation.
"""

from collections.abc import Callable

import numpy as np

from qotereg.common.arrays import Floats

Shape = Callable[[Floats], Floats]


def any_shape(u: Floats) -> Floats:
    """No inequality: every copula is allowed."""
    return np.empty((0, len(u)))


def above_independence(u: Floats) -> Floats:
    """C(u, v) >= u v, where v is C(1, v)."""
    at = np.eye(len(u))
    return (at - u[:, None] * at[-1])[1:-1]


def monotone_tails(u: Floats) -> Floats:
    """P(V <= v | U <= u) and P(V <= v | U > u) do not rise with u."""
    at = np.eye(len(u))
    given_below = at[1:] / u[1:, None]
    given_above = (at[-1] - at[:-1]) / (1 - u[:-1, None])
    return -np.vstack([np.diff(given_below, axis=0), np.diff(given_above, axis=0)])


def concave(u: Floats) -> Floats:
    """The slope of C, which is P(V <= v | U = u), does not rise with u."""
    slopes = np.diff(np.eye(len(u)), axis=0) / np.diff(u)[:, None]
    return -np.diff(slopes, axis=0)


# Each of these classes has a copula that lies below all its others, and one above.
WITH_EXTREMES = frozenset({any_shape, above_independence, monotone_tails, concave})
