"""The copulas that give a staircase region its least mass (docs/method/sharpness.md).

A copula is written as e(u, w): the probability of being in the lowest share u of b and
the highest share w of a. The region is the union of the rectangles [0, u[s]] by
[0, w[s]], to which every copula gives at least g[s] = u[s] + w[s] - 1.

Each construction returns e on the `grid_lines` of the corners, widths by heights.
`cell_masses` interpolates bilinearly between the lines, which keeps PQD, TM and SI.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms

# Chosen: some tens of roundings of a probability. A corner that lies less than this above
# its neighbours' chord counts as convex. What that lets through is verified afterwards.
_CONVEXITY_TOLERANCE = 1e-14


def grid_lines(sides: Floats) -> Floats:
    """Return the corners' widths, or their heights, in rising order with 0 and 1."""
    return np.unique(np.concatenate([[0.0], sides, [1.0]]))


def cell_masses(e: Floats, u: Floats, w: Floats, a: Atoms, b: Atoms) -> Floats:
    """Return the joint masses, a's atoms by b's, of a copula given on the corners' lines.

    Within a cell of those lines the two ranks are independent, so a pair of atoms has
    the cell's density times the product of its two masses.
    """
    across, up = grid_lines(u), grid_lines(w)
    density = np.diff(np.diff(e, axis=0), axis=1) / np.outer(
        np.diff(across), np.diff(up)
    )
    cell_of_b = np.searchsorted(across[1:-1], b.edges[:-1], side="right")
    cell_of_a = np.searchsorted(up[1:-1], 1 - a.edges[1:], side="right")
    return density[np.ix_(cell_of_b, cell_of_a)].T * np.outer(a.masses, b.masses)


def unrestricted_copula(u: Floats, w: Floats) -> Floats:
    """Return a copula with the least mass of all, M = max(0, max g).

    It shifts the ranks cyclically: the lowest share M of b meets the highest share M of
    a, and the rest are paired in order, outside the region. That is `_two_parts` with
    A(u) = min(u, M) and B(w) = max(M - w, 0).
    """
    least_mass = np.max(u + w - 1, initial=0.0)
    across, up = grid_lines(u), grid_lines(w)
    A = np.minimum(across, least_mass)
    B = np.maximum(least_mass - up, 0.0)
    return _two_parts(across, up, A, B)


def quadrant_copula(u: Floats, w: Floats) -> Floats:
    """Return a PQD copula with the least mass, which is the value of the best chain.

    The best chain of corners that ends at s has the value

        D[s] = g[s] + max(0, max over r < s of D[r] - u[r] w[s]).

    The copula is `_two_parts` with

        A(x) = max(0, max over r of D[r] - max(u[r] - x, 0)),
        B(y) = max(0, max over r of D[r] - u[r] y).
    """
    D = u + w - 1
    for s in range(1, len(u)):
        D[s] += max(0.0, np.max(D[:s] - u[:s] * w[s]))
    across, up = grid_lines(u), grid_lines(w)
    A = np.max(D - np.maximum(u - across[:, None], 0.0), axis=1, initial=0.0)
    B = np.max(D - u * up[:, None], axis=1, initial=0.0)
    return _two_parts(across, up, A, B)


def _two_parts(across: Floats, up: Floats, A: Floats, B: Floats) -> Floats:
    """Return e = max(A - B, 0) + max(u + w - 1 - A + B, 0), given A(u) and B(w).

    Each term pairs ranks in increasing order. Only the first puts mass in the region.
    """
    inside = A[:, None] - B
    outside = across[:, None] + up - 1 - inside
    return np.maximum(inside, 0.0) + np.maximum(outside, 0.0)


def tail_copula(u: Floats, w: Floats) -> Floats:
    """Return a TM copula with the least mass.

    With r the `_cheapest_densities`, corner s falls short of independence by
    d[s] = (1 - r[s]) u[s] w[s]. The copula is the least of the 2 by 2 checkerboards that
    do so at one corner each:

        e(x, y) = x y - max over s of d[s] tent(x; u[s]) tent(y; w[s]).
    """
    across, up = grid_lines(u), grid_lines(w)
    d = (1 - _cheapest_densities(u, w)) * u * w
    shortfall = np.zeros((len(across), len(up)))
    for s in np.flatnonzero((d > 0) & (u < 1) & (w < 1)):
        checkerboard = np.outer(d[s] * _tent(across, u[s]), _tent(up, w[s]))
        np.maximum(shortfall, checkerboard, out=shortfall)
    return np.outer(across, up) - shortfall


def _tent(points: Floats, peak: float) -> Floats:
    """Return the broken line that is 0 at 0 and at 1, and 1 at the peak."""
    return np.minimum(points / peak, (1 - points) / (1 - peak))


def _cheapest_densities(u: Floats, w: Floats) -> Floats:
    """Return the mean density r[s] of each rectangle, where the mass under TM is least.

    r minimizes sum r[s] u[s] w[s] - sum min(r[s], r[s+1]) u[s] w[s+1], subject to
    r >= rho = max(g, 0) / (u w). At each level, the corners with rho at or above it must
    reach it. So do all those between two such neighbours p < q, if that costs less:

        sum over p < s < q of u[s] (w[s] - w[s+1])  <  u[p] w[p+1].
    """
    rho = np.clip((u + w - 1) / (u * w), 0.0, 1.0)
    next_w = np.append(w[1:], 0.0)
    area = np.cumsum(u * (w - next_w))
    r = rho.copy()
    for level in np.unique(rho[rho > 0]):
        required = np.flatnonzero(rho >= level)
        p, q = required[:-1], required[1:]
        is_bridged = area[q - 1] - area[p] < u[p] * next_w[p]
        between = slice(required[0], required[-1])
        r[between] = np.maximum(r[between], level * np.repeat(is_bridged, q - p))
    return r


def stochastic_copula(u: Floats, w: Floats, cover: Floats) -> Floats:
    """Return an SI copula whose mass is at most the cost of a cover.

    ``cover`` holds the values at the corners of a feasible point of the covering LP. The
    optimal one gives the least mass.

    Start from the corners inside the square, and take the `_glued_fits` through their
    values. Drop the corners at which that function is not convex along its row or its
    column, and fit again until there are none. Convexity holds at every other node by
    construction, and a dropped corner ends below its value.
    """
    values = np.maximum(cover, np.maximum(u + w - 1, 0.0))
    kept = np.flatnonzero((u < 1) & (w < 1))
    while True:
        across, up = grid_lines(u[kept]), grid_lines(w[kept])
        e = _glued_fits(u[kept], w[kept], values[kept])
        # Widths rise and heights fall, so the corners are the nodes of the antidiagonal.
        along_u = np.diagonal(_above_chord(e, across)[:, -2:0:-1])
        along_w = np.diagonal(_above_chord(e.T, up)[::-1, 1:-1])
        is_convex = np.maximum(along_u, along_w) <= _CONVEXITY_TOLERANCE
        if is_convex.all():
            break
        kept = kept[is_convex]
    return (
        _interpolation(grid_lines(u), across) @ e @ _interpolation(grid_lines(w), up).T
    )


def _above_chord(e: Floats, lines: Floats) -> Floats:
    """Return how far each inner row of e lies above the chord of its two neighbours."""
    share = ((lines[1:-1] - lines[:-2]) / (lines[2:] - lines[:-2]))[:, None]
    return e[1:-1] - ((1 - share) * e[:-2] + share * e[2:])


def _interpolation(points: Floats, lines: Floats) -> Floats:
    """Return the matrix that interpolates linearly from the lines to the points."""
    return np.column_stack([np.interp(points, lines, at) for at in np.eye(len(lines))])


def _glued_fits(u: Floats, w: Floats, values: Floats) -> Floats:
    """Return a function with a copula's margins and the given values at the corners.

    On the region it is F, the `_hinge_fit` to the values. Beyond the corners it is
    x + y - 1 + G(1 - x, 1 - y), where G is the fit to values - g in the square turned by
    180 degrees. No corner may lie on the square's edge.
    """
    across, up = grid_lines(u), grid_lines(w)
    F = _hinge_fit(u, w, values, across, up)
    turned_values = np.maximum(values - (u + w - 1), 0.0)
    G = _hinge_fit(1 - u[::-1], 1 - w[::-1], turned_values[::-1], 1 - across, 1 - up)
    nodes = np.arange(len(across))
    in_region = nodes[:, None] + nodes < len(nodes)
    return np.where(in_region, F, across[:, None] + up - 1 + G)


def _hinge_fit(
    u: Floats, w: Floats, values: Floats, across: Floats, up: Floats
) -> Floats:
    """Return a sum of hinges through the corners' values, at the points across by up.

    The hinge of the run of corners i..j is max(x - u[i-1], 0) max(y - w[j+1], 0), with
    zero for a side that does not exist. Starting from the run of all corners, add the
    largest multiple of its hinge that passes no value. That fits one corner exactly, and
    the runs on either side of it are treated in the same way.

    On the region, no function that is convex in each argument, zero on the axes and at
    most the values exceeds the result.
    """
    previous_u, next_w = np.append(0.0, u[:-1]), np.append(w[1:], 0.0)
    residuals = values.copy()
    # Each corner is fitted by one hinge, which these describe.
    weights, lefts, bottoms = np.zeros((3, len(u)))
    runs = [(0, len(u))]
    while runs:
        start, stop = runs.pop()
        if start == stop:
            continue
        left, bottom = previous_u[start], next_w[stop - 1]
        hinge = (u[start:stop] - left) * (w[start:stop] - bottom)
        ratios = residuals[start:stop] / hinge
        s = start + int(ratios.argmin())
        weights[s], lefts[s], bottoms[s] = max(ratios.min(), 0.0), left, bottom
        residuals[start:stop] -= weights[s] * hinge
        runs += [(start, s), (s + 1, stop)]
    widths = np.maximum(across[:, None] - lefts, 0.0)
    heights = np.maximum(up[:, None] - bottoms, 0.0)
    return (widths * weights) @ heights.T
