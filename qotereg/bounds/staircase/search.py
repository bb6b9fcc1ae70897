"""Compiled loops over rows: least masses, and the search for where they cross a limit.

The search runs over the k * k differences without listing them. It keeps the least
difference that may pass and the least that is known to pass, until the two meet.
Interpolation only chooses where to look next, so the answer is exact.
"""

import numpy as np

from qotereg.bounds.staircase.corners import (
    edges_of,
    find_corners,
    middle_difference,
    quadrant_mass,
    tail_mass,
    unrestricted_mass,
)
from qotereg.bounds.staircase.covering import (
    DEPTH,
    OLD_DEPTH,
    PRIORITY,
    REAL_ROWS,
    SCRATCH_WIDTH,
    WHOLE_ROWS,
    covering_mass,
)
from qotereg.bounds.staircase.reductions import QUADRANT, STOCHASTIC, TAIL, UNRESTRICTED
from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.compiled import kernel, subroutine


@subroutine
def _closed_form_mass(
    reduction: int, u: Floats, w: Floats, n: int, k: int, real: Floats, whole: Ints
) -> float:
    if reduction == UNRESTRICTED:
        return unrestricted_mass(u, w, n, k)
    if reduction == QUADRANT:
        return quadrant_mass(u, w, n, k, real[0])
    return tail_mass(u, w, n, k, real, whole[0], real[PRIORITY][:0])


@subroutine
def _stochastic_mass(
    u: Floats, w: Floats, n: int, k: int, warm: bool, real: Floats, whole: Ints
) -> tuple[float, float]:
    """Return the least masses under SI and TM; ``warm`` starts from the last basis."""
    tail = tail_mass(u, w, n, k, real, whole[0], real[PRIORITY])
    if tail == 0.0:
        return 0.0, 0.0
    if warm:
        for s in range(1, n + 1):
            real[PRIORITY, s] = real[OLD_DEPTH, int(u[s] + k - w[s])]
    mass = covering_mass(u, w, n, k, real, whole)
    # Corners move as t does, so depths are remembered by place along the diagonal.
    s = 1
    for place in range(2 * k + 1):
        if s < n and 2 * (place - k) > u[s] - w[s] + u[s + 1] - w[s + 1]:
            s += 1
        real[OLD_DEPTH, place] = whole[DEPTH, s]
    return mass, tail


@subroutine
def _closed_form_search(
    reduction: int,
    a: Floats,
    b: Floats,
    edges: Floats,
    limit: float,
    low: float,
    high: float,
    u: Floats,
    w: Floats,
    real: Floats,
    whole: Ints,
) -> float:
    """Return the least difference from low on with mass <= limit, or else high."""
    over = under = np.nan
    turn = 0
    while low < high:
        turn += 1
        t = low + (high - low) * over / (over + under)
        if turn % 4 == 0 or not low <= t < high:
            t = middle_difference(a, b, low, high)
        n, below, above = find_corners(a, b, edges, t, u, w)
        mass = _closed_form_mass(reduction, u, w, n, len(a), real, whole)
        if mass <= limit:
            high, under = below, limit - mass
        else:
            low, over = above, mass - limit
    return high


@subroutine
def _stochastic_search(
    a: Floats,
    b: Floats,
    edges: Floats,
    limit: float,
    low: float,
    high: float,
    u: Floats,
    w: Floats,
    real: Floats,
    whole: Ints,
) -> float:
    """Search under SI, from the bound under TM.

    The mass under SI exceeds that under TM by a small amount that changes slowly, so
    the cheap search under TM, less that amount, predicts the answer closely.
    """
    # A literal argument would make numba compile a second copy of its callee.
    t, turn, warm, tail_code = low, 0, bool(np.bool_(False)), int(np.int64(TAIL))
    while low < high:
        turn += 1
        n, below, above = find_corners(a, b, edges, t, u, w)
        mass, tail = _stochastic_mass(u, w, n, len(a), warm, real, whole)
        warm = tail > 0.0
        if np.isnan(mass):
            return np.nan
        if mass <= limit:
            high = below
        else:
            low = above
        if turn > 6 and turn % 2:
            t = middle_difference(a, b, low, high)
        else:
            allowed = limit - (mass - tail)
            t = _closed_form_search(
                tail_code, a, b, edges, allowed, low, high, u, w, real, whole
            )
            t = min(t, np.nextafter(high, -np.inf))
    return high


@kernel
def _solve_rows(
    reduction: int,
    searching: bool,
    first: Floats,
    second: Floats,
    all_edges: Floats,
    are_equal: bool,
    given: Floats,
    out: Floats,
    u: Floats,
    w: Floats,
    real: Floats,
    whole: Ints,
) -> None:
    k = first.shape[1]
    for row in range(len(out)):
        a, b, edges = first[row], second[row], all_edges[0 if are_equal else row]
        if not searching:
            n = find_corners(a, b, edges, given[row], u, w)[0]
            if reduction == STOCHASTIC:
                mass = _stochastic_mass(u, w, n, k, searching, real, whole)[0]
            else:
                mass = _closed_form_mass(reduction, u, w, n, k, real, whole)
            out[row] = mass / k
            continue
        limit = given[row] * k
        # On equal atoms, Makarov's formula is the unrestricted answer, and starts the rest.
        t, shift = a[0] - b[k - 1], int(limit) if are_equal else k
        for j in range(shift, k):
            t = max(t, a[j - shift] - b[j])
        high = a[k - 1] - b[0]
        if reduction != UNRESTRICTED or not are_equal:
            t = _closed_form_search(
                reduction, a, b, edges, limit, t, high, u, w, real, whole
            )
        if reduction == STOCHASTIC:
            t = _stochastic_search(a, b, edges, limit, t, high, u, w, real, whole)
        out[row] = t


def solve_rows(
    reduction: int, searching: bool, a: Atoms, b: Atoms, given: Floats
) -> Floats:
    """Solve one problem for each row of a and b. NaN marks a failed certificate.

    If ``searching``, find the least t at which the least probability of
    ``a - b > t`` is at most ``given``. Otherwise find that probability at t = ``given``.
    """
    width = SCRATCH_WIDTH * (a.size + 2)
    out = np.empty(len(a))
    u, w = np.zeros((2, width))
    real = np.zeros((REAL_ROWS, width))
    whole = np.zeros((WHOLE_ROWS, width), dtype=np.int64)
    # One memory layout means one compilation.
    first, second, edges, given = (
        np.require(x, float, ["C", "W"])
        for x in (a.values, b.values, edges_of(a, b), given)
    )
    _solve_rows(
        reduction,
        searching,
        first,
        second,
        edges,
        a.cdf is None,
        given,
        out,
        u,
        w,
        real,
        whole,
    )
    return out
