"""Compiled least masses for a population of two groups, each under any coupling."""

import numpy as np

from qotereg.bounds.staircase.corners import (
    find_corners,
    middle_difference,
    unrestricted_mass,
)
from qotereg.common.arrays import Floats
from qotereg.common.compiled import flat, kernel


@kernel
def solve_rows(
    searching: bool,
    values: Floats,
    edges: Floats,
    shares: Floats,
    given: Floats,
    out: Floats,
    corners: Floats,
) -> None:
    """Find the least P(a - b > t) at t = ``given``, or the least t at which it is at most that.

    The least probability is the sum over the two groups of share * Makarov's least mass. The
    search interpolates between the ends of its bracket, and bisects at every third look.

    ``values[row, group]`` holds a and b, and ``edges[row, group]`` their edges. A single row
    of edges serves for all. A search looks no lower than the value that ``out`` comes with.
    """
    k, u, w = values.shape[3], flat(corners, 0), flat(corners, corners.shape[1])
    for row in range(len(out)):
        arms, row_edges = values[row], edges[row % len(edges)]
        low = min(arms[0, 0, 0] - arms[0, 1, -1], arms[1, 0, 0] - arms[1, 1, -1])
        high = max(arms[0, 0, -1] - arms[0, 1, 0], arms[1, 0, -1] - arms[1, 1, 0])
        low = max(low, out[row])
        t = low if searching else given[row]
        turn = 0
        mass = 0.0
        # How far the mass was above the target at low, and below it at high.
        excess = slack = np.nan
        while low < high or not searching:
            # Interpolation only chooses where to look, so the answer is exact.
            if turn:
                t = low + (high - low) * excess / (excess + slack)
                if turn % 3 == 0 or not low <= t < high:
                    start = 2 * k * (turn % 2)
                    a, b = flat(arms, start), flat(arms, start + k)
                    t = middle_difference(a, b, k, low, high)
            turn += 1
            mass, below, above = 0.0, -np.inf, np.inf
            for group in range(2):
                a, b = flat(arms, 2 * k * group), flat(arms, 2 * k * group + k)
                group_edges = flat(row_edges, (2 * k + 2) * group)
                n, under, over = find_corners(a, b, k, group_edges, t, u, w)
                mass += shares[row, group] * unrestricted_mass(u, w, n, k) / k
                below, above = max(below, under), min(above, over)
            if not searching:
                break
            if mass <= given[row]:
                high, slack = below, given[row] - mass
            else:
                low, excess = above, mass - given[row]
        out[row] = max(high, out[row]) if searching else mass
