"""The compiled distribution of effects under one known copula."""

import numpy as np

from qotereg.bounds.staircase.corners import middle_difference
from qotereg.common.arrays import Floats
from qotereg.common.compiled import flat, kernel, subroutine


@subroutine
def _cdf(masses: Floats, a: Floats, b: Floats, t: float) -> tuple[float, float, float]:
    """Return P(a - b <= t), and the differences nearest t: at or below, and above."""
    probability = 0.0
    below, above = -np.inf, np.inf
    m = 0
    for j in range(len(b)):
        while m < len(a) and a[m] - b[j] <= t:
            m += 1
        probability += masses[j, m]
        if m > 0:
            below = max(below, a[m - 1] - b[j])
        if m < len(a):
            above = min(above, a[m] - b[j])
    return probability, below, above


@kernel
def solve_rows(
    searching: bool,
    copulas: Floats,
    first: Floats,
    second: Floats,
    given: Floats,
    out: Floats,
) -> None:
    """Find each row's quantile at the given level, or else its cdf at the given point.

    ``copulas[row, j, m]`` is the mass of atom j of b together with the first m atoms of
    a. A single row of it serves for all. The cdf at t is the sum of those masses over j,
    with m the number of atoms that have a - b[j] <= t. A quantile is found by bisection over
    the differences.
    """
    for row in range(len(out)):
        a, b, masses = first[row], second[row], copulas[row % len(copulas)]
        if not searching:
            out[row] = _cdf(masses, a, b, given[row])[0]
            continue
        low, high = a[0] - b[-1], a[-1] - b[0]
        while low < high:
            t = middle_difference(flat(a, 0), flat(b, 0), len(a), low, high)
            probability, below, above = _cdf(masses, a, b, t)
            if probability >= given[row]:
                high = below
            else:
                low = above
        out[row] = high
