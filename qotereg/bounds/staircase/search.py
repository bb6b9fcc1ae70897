"""Compiled loops over rows: least masses, and the search for where they cross a limit.

The search runs over the k * k differences without listing them. It keeps the least
difference that may pass and the least that is known to pass, until the two meet.
Interpolation only chooses where to look next, so the answer is exact.
"""

import numpy as np

from qotereg.bounds.staircase.corners import (
    OLD_DEPTH,
    PRIORITY,
    STEP,
    U,
    W,
    edges_of,
    find_corners,
    middle_difference,
    quadrant_mass,
    tail_mass,
    unrestricted_mass,
)
from qotereg.bounds.staircase.covering import (
    COLUMN,
    DEPTH,
    FAILED,
    PASSED,
    covering_mass,
    new_scratch,
)
from qotereg.bounds.staircase.region import (
    QUADRANT,
    STOCHASTIC,
    UNRESTRICTED,
    corners_of,
)
from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.compiled import flat, kernel, subroutine


@subroutine
def _closed_form_search(
    reduction: int,
    a: Floats,
    b: Floats,
    k: int,
    edges: Floats,
    limit: float,
    low: float,
    high: float,
    t: float,
    u: Floats,
    w: Floats,
    real: Floats,
    whole: Ints,
) -> float:
    """Return the least difference from low on with mass <= limit, or else high.

    The mass is that of the reduction's closed form; under SI it is TM's. It falls as t rises, so
    each look moves low or high to the nearest difference. The first look is at t, and the next
    are secant steps. From the fifth on, every other one bisects, in case those stall.

    If the limit is NaN, it returns the mass at t.
    """
    turn, last_t, last_mass = 0, np.nan, np.nan
    while low < high or np.isnan(limit):
        if not np.isnan(limit):
            if turn > 3 and turn % 2 == 0:
                t = middle_difference(a, b, k, low, high)
            t = min(t, np.nextafter(high, -np.inf)) if t > low else low
        n, below, above = find_corners(a, b, k, edges, t, u, w)
        if reduction == UNRESTRICTED:
            mass = unrestricted_mass(u, w, n, k)
        elif reduction == QUADRANT:
            mass = quadrant_mass(u, w, n, k, real)
        else:
            mass = tail_mass(u, w, n, k, real, whole, reduction < 0)
        if np.isnan(limit):
            return mass
        if mass <= limit:
            high = below
        else:
            low = above
        # The secant's slope is kept from one search to the next.
        if 0.0 < (t - last_t) / (last_mass - mass) < np.inf:
            real[STEP] = (t - last_t) / (last_mass - mass)
        turn += 1
        last_t, last_mass = t, mass
        t += (mass - limit) * real[STEP]
    return high


@subroutine
def _remember(a: Floats, b: Floats, k: int, t: float, whole: Ints) -> None:
    """Keep the staircase at the answer t, which passes, and the one just below, which fails."""
    up_to = under = 0
    for j in range(k):
        while up_to < k and a[up_to] - b[j] <= t:
            up_to += 1
        while under < k and a[under] - b[j] < t:
            under += 1
        whole[PASSED + j], whole[FAILED + j] = up_to, under


@subroutine
def _bracket(a: Floats, b: Floats, k: int, whole: Ints) -> tuple[float, float]:
    """Return two differences between which the answer lies, by the staircases that were kept.

    On equal atoms the mass depends on the region alone, and grows with it. So t passes if its
    region lies within one that passed, and fails if it holds one that failed. For a shift and a
    stretch of the last row, the two meet.
    """
    low, high = np.inf, -np.inf
    for j in range(k):
        if whole[FAILED + j] < k:
            low = min(low, a[whole[FAILED + j]] - b[j])
        if whole[PASSED + j] > 0:
            high = max(high, a[whole[PASSED + j] - 1] - b[j])
    return low, high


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
    reals: Floats,
    wholes: Ints,
) -> None:
    """Write to ``out`` what `solve_rows` returns.

    On equal atoms, the search starts from Makarov's answer under no assumption, which is the
    largest a[j - shift] - b[j] with shift = floor(limit). No assumption has a lower one.

    Under SI, the mass exceeds that under TM by a small gap that changes slowly. So the cheap
    search under TM, less the last gap, predicts the answer closely, and the covering LP is solved
    only there. The gap and the basis carry over from one row to the next.
    """
    k = first.shape[1]
    real, whole = flat(reals, 0), flat(wholes, 0)
    u, w = flat(reals, U), flat(reals, W)
    gap = 0.0
    is_warm = is_kept = False
    offset = real[STEP] = 0.0
    for row in range(len(out)):
        a, b = flat(first, row * k), flat(second, row * k)
        edges = flat(all_edges, 0 if are_equal else row * (2 * k + 2))
        limit, low, high = np.nan, given[row], np.inf
        if searching:
            limit, low, high = given[row] * k, a[0] - b[k - 1], a[k - 1] - b[0]
            # On equal atoms, Makarov's formula is the unrestricted answer, and starts the rest.
            shift = int(limit) if are_equal else k
            for j in range(shift, k):
                low = max(low, a[j - shift] - b[j])
            high = low if reduction == UNRESTRICTED and are_equal else high
        turn, start, t = 0, low, low + offset if searching else low
        if is_kept and low < high and given[row] == given[row - 1]:
            least, most = _bracket(a, b, k, whole)
            low, high = max(low, least), min(high, most)
        while low < high or not searching:
            if searching or reduction != STOCHASTIC:
                aim = limit - gap if reduction == STOCHASTIC else limit
                t = _closed_form_search(
                    reduction, a, b, k, edges, aim, low, high, t, u, w, real, whole
                )
            if reduction != STOCHASTIC:
                high = t
                break
            turn += 1
            if searching and turn > 6 and turn % 2:
                t = middle_difference(a, b, k, low, high)
            elif searching:
                t = min(t, np.nextafter(high, -np.inf))
            n, below, above = find_corners(a, b, k, edges, t, u, w)
            mass = tail = tail_mass(u, w, n, k, real, whole, not is_warm)
            if tail > 0.0:
                for s in range(1, n + 1 if is_warm else 0):
                    real[PRIORITY + s] = real[OLD_DEPTH + int(u[s] + k - w[s])]
                # The lowest candidate needs only a cover that is cheap enough, and not the best.
                mass = covering_mass(n, k, limit, t <= low, real, whole)
                # Corners move as t does, so depths are remembered by place along the diagonal.
                s, is_warm = 1, searching
                for place in range(2 * k + 1 if searching else 0):
                    if s < n and 2 * (place - k) > u[s] - w[s] + u[s + 1] - w[s + 1]:
                        s += 1
                    real[OLD_DEPTH + place] = whole[DEPTH + s]
            if np.isnan(mass) or not searching:
                high, gap, is_warm = mass, 0.0, False
                break
            gap = mass - tail
            if mass <= limit:
                high = below
            else:
                low = above
        out[row] = high if searching else high / k
        offset = high - start
        is_kept = (
            searching and are_equal and reduction != UNRESTRICTED and np.isfinite(high)
        )
        if is_kept:
            _remember(a, b, k, high, whole)


def solve_rows(
    reduction: int,
    searching: bool,
    a: Atoms,
    b: Atoms,
    given: Floats,
    scratch: tuple[Floats, Ints] | None = None,
) -> Floats:
    """Solve one problem for each row of a and b. NaN marks a failed certificate.

    If ``searching``, find the least t at which the least probability of
    ``a - b > t`` is at most ``given``. Otherwise find that probability at t = ``given``.
    Pass a ``scratch`` of your own to read what the solver leaves in it.
    """
    out = np.empty(len(a))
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
        *(scratch or new_scratch()),
    )
    return out


def solve_cover(a: Atoms, b: Atoms, t: float) -> Floats | None:
    """Return the cheapest cover's value at each corner of a - b > t, as a probability.

    a and b are one row each, of any two sizes. None marks a failed certificate. The
    certificate leaves the cover that it has checked in COLUMN, where it is read.
    """
    k, n = max(a.size, b.size), len(corners_of(a, b, t)[0])
    first, second = (
        Atoms(arm.values[None], None if arm.cdf is None else arm.cdf[None])
        for arm in (a, b)
    )
    if a.cdf is not None:
        first, second = first.padded(k), second.padded(k)
    real, whole = new_scratch()
    cover = real[COLUMN + 1 : COLUMN + n + 1]
    cover[:] = 0.0  # Where no corner needs mass, no LP is solved.
    mass = solve_rows(STOCHASTIC, False, first, second, np.array([t]), (real, whole))
    return None if np.isnan(mass[0]) else cover / k
