"""The staircase of a pair of quantile grids, and its closed-form least masses.

The event ``a - b > t`` is the region above a staircase in the square of ranks.
Everything here counts in atoms of average mass, so the square is k by k and holds mass k. Corner
s = 1..n is the rectangle ``u[s]`` wide and ``w[s]`` high, with u[0] = w[n+1] = 0.
Every coupling gives it a mass of at least ``u[s] + w[s] - k``.

The least mass of the region is called M. docs/method/sharpness.md proves each formula for it.

The compiled routines take their arrays as `flat` gives them. Their work space is one block,
``real``, in which each offset below starts a row of LENGTH entries: ``real[U + s]`` reads as u[s].
Fixed offsets let the compiler address everything from one register. Memory that a small grid does
not reach is never touched.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.compiled import subroutine
from qotereg.common.grids import MAX_GRID

# Derived: a row holds up to four numbers for each of MAX_GRID + 2 corners, and the rest is
# spare. The odd margin keeps the rows from competing for the same lines of the cache.
LENGTH = 5 * (MAX_GRID + 2) + 30
# The first rows of ``real``, with one number for each corner. `covering` has the others.
U = 0 * LENGTH  # the corner's width
W = 1 * LENGTH  # its height
AREA = 2 * LENGTH  # the sum of u[r] (w[r] - w[r+1]) over the corners r up to it
DENSITY = 3 * LENGTH  # under TM its least mean density; under PQD its best chain
PRIORITY = 4 * LENGTH  # how deep to nest it in the first basis
OLD_DEPTH = 5 * LENGTH  # the last basis's depth, for each place along the diagonal
STEP = OLD_DEPTH + LENGTH - 1  # one number: how far t moves for a unit of mass


def edges_of(a: Atoms, b: Atoms) -> Floats:
    """Return each row's edges for `find_corners`, or one set for all if masses are equal."""
    if a.cdf is None:
        return np.tile(np.arange(a.size + 1.0), (1, 2, 1))
    return a.size * np.stack([a.edges, b.edges], axis=1)


@subroutine
def find_corners(
    a: Floats, b: Floats, k: int, edges: Floats, t: float, u: Floats, w: Floats
) -> tuple[int, float, float]:
    """Fill u and w. Return n and the differences nearest t: at or below, and above.

    Let m(j) count the atoms of a with a - b[j] <= t. There is a corner at the last j of each
    value of m below k. Its width is the mass of b up to atom j, and its height the mass of a from
    atom m on. ``edges`` holds the mass below each atom of a, and then of b.
    """
    below, above = -np.inf, np.inf
    n = m = 0
    u[0] = 0.0
    for j in range(k):
        previous = m
        while m < k and a[m] - b[j] <= t:
            m += 1
        if m > 0 and a[m - 1] - b[j] > below:
            below = a[m - 1] - b[j]
        if m == k:
            break
        if a[m] - b[j] < above:
            above = a[m] - b[j]
        if n == 0 or m > previous:
            n += 1
        u[n] = edges[k + j + 2]
        w[n] = k - edges[m]
    w[n + 1] = 0.0
    return n, below, above


@subroutine
def middle_difference(a: Floats, b: Floats, k: int, low: float, high: float) -> float:
    """Return a difference a[i] - b[j] in [low, high) at which to bisect.

    It is the median of those in the column j that has the most of them. Going by rank and not by
    value keeps outliers from slowing the search.
    """
    first = last = widest = 0
    middle = low
    for j in range(k):
        while first < k and a[first] - b[j] < low:
            first += 1
        while last < k and a[last] - b[j] < high:
            last += 1
        if last - first > widest or (last - first == widest > 0 and 2 * j <= k):
            widest, middle = last - first, a[(first + last - 1) // 2] - b[j]
    return middle


@subroutine
def unrestricted_mass(u: Floats, w: Floats, n: int, k: int) -> float:
    """Return Makarov's least mass over all couplings: max(0, max of u[s] + w[s] - k)."""
    mass = 0.0
    for s in range(1, n + 1):
        mass = max(mass, u[s] + w[s] - k)
    return mass


@subroutine
def quadrant_mass(u: Floats, w: Floats, n: int, k: int, real: Floats) -> float:
    """Return the least mass under PQD: the value of the best chain of corners.

    The best chain that ends at corner s has the value

        D[s] = u[s] + w[s] - k + max(0, max over p < s of D[p] - u[p] w[s] / k),

    since PQD limits the overlap of two rectangles to its mass under independence. A corner with
    u + w <= k adds nothing to a chain, and is skipped. D is kept in DENSITY.
    """
    mass = 0.0
    for s in range(1, n + 1):
        real[DENSITY + s] = 0.0
        if u[s] + w[s] <= k:
            continue
        earlier, height = 0.0, w[s] / k
        for p in range(1, s):
            earlier = max(earlier, real[DENSITY + p] - u[p] * height)
        real[DENSITY + s] = u[s] + w[s] - k + earlier
        mass = max(mass, real[DENSITY + s])
    return mass


@subroutine
def tail_mass(
    u: Floats, w: Floats, n: int, k: int, real: Floats, stack: Ints, ranks: bool
) -> float:
    """Return the least mass under TM, in one pass.

    Corner s needs the mean density rho[s] = max(u[s] + w[s] - k, 0) / (u[s] w[s]). The mass is
    the integral, over levels, of the least cost of a set that holds every corner with rho above
    the level. Each such corner costs u[s] w[s]. Taking all the corners between two neighbours
    p < q as well, and taking off the overlaps, adds

        bridge(p, q) = AREA[q-1] - AREA[p] - u[p] w[p+1],

    with AREA the running sum of u[s] (w[s] - w[s+1]). That is done if it is negative. p and q
    are neighbours from the ``floor``, the largest rho between them, up to the ``ceiling``, the
    smaller of their own. So

        M = sum of max(u + w - k, 0) + sum over p < q of (ceiling - floor) min(bridge, 0).

    A stack of falling densities yields every pair whose ceiling is not below its floor.

    It fills AREA, and if it ``ranks``, PRIORITY with the density that each corner ends up with.
    """
    mass = 0.0
    top = 0
    real[AREA] = 0.0
    for q in range(1, n + 1):
        real[AREA + q] = real[AREA + q - 1] + u[q] * (w[q] - w[q + 1])
        needed = max(u[q] + w[q] - k, 0.0)
        real[DENSITY + q] = needed / (u[q] * w[q])
        if ranks:
            real[PRIORITY + q] = real[DENSITY + q]
        if needed == 0.0:
            continue
        mass += needed
        floor = 0.0
        while top:
            p = stack[top - 1]
            ceiling = min(real[DENSITY + p], real[DENSITY + q])
            bridge = real[AREA + q - 1] - real[AREA + p] - u[p] * w[p + 1]
            if bridge < 0.0:
                mass += (ceiling - floor) * bridge
                if ranks:
                    for s in range(p + 1, q):
                        real[PRIORITY + s] = ceiling
            if real[DENSITY + p] > real[DENSITY + q]:
                break
            floor = ceiling
            top -= 1
        stack[top] = q
        top += 1
    return mass
