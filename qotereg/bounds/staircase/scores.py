"""Each row's least M = P(a - b > t), and the first-order correction from one outcome.

M is a function of the corners' widths u and heights w. Corner s gets a threshold c[s] such
that u[s] is the fitted P(b <= c[s]) and w[s] the fitted P(a > c[s] + t). For an outcome y,

    residual = sum of dM/dw[s] (1{y > c[s] + t} - w[s])    if y is a draw of a,
    residual = sum of dM/du[s] (1{y <= c[s]} - u[s])       if y is a draw of b.

Its mean is the first-order change in M from the fitted probabilities to the true ones. The
caller divides it by the probability of y's arm and adds M, which gives the one-step score
(docs/method/limits.md).

Where outcomes may be unseen, each indicator is replaced by its weighted mean over y and the atoms
of y's own arm.
"""

import numpy as np

from qotereg.bounds.staircase.corners import edges_of, find_corners
from qotereg.bounds.staircase.region import QUADRANT, UNRESTRICTED
from qotereg.bounds.staircase.slopes import (
    quadrant_slopes,
    tail_slopes,
    unrestricted_slopes,
)
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.compiled import flat, kernel, subroutine


@subroutine
def _find_thresholds(a: Floats, b: Floats, t: float, thresholds: Floats) -> None:
    """Give each corner of `find_corners` a threshold c.

    For the corner at atom j of b and atom m of a, any c from b[j] to below
    min(b[j+1], a[m] - t) gives the corner's width and height. This takes the midpoint.
    """
    k = len(a)
    n = m = 0
    for j in range(k):
        previous = m
        while m < k and a[m] - b[j] <= t:
            m += 1
        if m == k:
            break
        if n == 0 or m > previous:
            n += 1
        high = min(b[j + 1], a[m] - t) if j + 1 < k else a[m] - t
        thresholds[n] = b[j] + (high - b[j]) / 2


@subroutine
def _weights_up_to(
    atoms: Floats, weights: Floats, thresholds: Floats, t: float, n: int, out: Floats
) -> None:
    """Give each corner the total of ``weights[1:]`` over the atoms up to its threshold plus t."""
    j, total = 0, 0.0
    for s in range(1, n + 1):
        while j < len(atoms) and atoms[j] <= thresholds[s] + t:
            j += 1
            total += weights[j]
        out[s] = total


@kernel
def _score_rows(
    reduction: int,
    first: Floats,
    second: Floats,
    all_edges: Floats,
    t: float,
    y: Floats,
    in_first: Bools,
    weights: Floats,
    blend: float,
    out: Floats,
    real: Floats,
    whole: Ints,
) -> None:
    """Write each row's M to ``out[0]`` and its residual to ``out[1]``, as probabilities.

    ``first`` and ``second`` hold the atoms of a and b. ``real`` and ``whole`` are work space.
    """
    k = first.shape[1]
    u, w, du, dw, thresholds = real[4], real[5], real[6], real[7], real[8]
    of_atoms = real[9]
    for row in range(len(y)):
        a, b, edges = first[row], second[row], all_edges[min(row, len(all_edges) - 1)]
        n = find_corners(
            flat(a, 0), flat(b, 0), k, flat(edges, 0), t, flat(u, 0), flat(w, 0)
        )[0]
        for s in range(n + 2):
            du[s] = dw[s] = 0.0
        if reduction == UNRESTRICTED:
            mass = unrestricted_slopes(u, w, n, k, blend * k, du, dw)
        elif reduction == QUADRANT:
            mass = quadrant_slopes(u, w, n, k, real[0], whole, du, dw)
        else:
            mass = tail_slopes(u, w, n, k, real, whole, du, dw)
        residual = 0.0
        if mass > 0.0:
            _find_thresholds(a, b, t, thresholds)
            shift, own = t if in_first[row] else 0.0, 1.0
            if len(weights):
                own, atoms = weights[row, 0], a if in_first[row] else b
                _weights_up_to(atoms, weights[row], thresholds, shift, n, of_atoms)
            for s in range(1, n + 1):
                below = own * (y[row] <= thresholds[s] + shift) + of_atoms[s]
                if in_first[row]:
                    residual += dw[s] * (1 - below - w[s] / k)
                else:
                    residual += du[s] * (below - u[s] / k)
        out[0, row], out[1, row] = mass / k, residual


def score_rows(
    reduction: int,
    a: Atoms,
    b: Atoms,
    t: float,
    y: Floats,
    in_first: Bools,
    blend: float = 0.0,
    weights: Floats | None = None,
) -> Floats:
    """Return a row of masses and one of residuals. SI gets those of TM, which it implies.

    ``y`` is a draw of a where ``in_first``, and of b elsewhere. With no assumption, corners
    within the probability ``blend`` of the best are mixed. Each row of ``weights`` adds up to 1,
    and has that of y and then those of its arm's atoms.
    """
    out, width = np.empty((2, len(a))), a.size + 2
    first, second, edges, y = (
        np.require(x, float, ["C", "W"])
        for x in (a.values, b.values, edges_of(a, b), y)
    )
    scratch = np.zeros((10, width)), np.zeros(width, dtype=np.int64)
    in_first = np.require(in_first, bool, ["C", "W"])
    _score_rows(
        reduction,
        first,
        second,
        edges,
        float(t),
        y,
        in_first,
        np.require(np.empty((0, 0)) if weights is None else weights, float, ["C", "W"]),
        float(blend),
        out,
        *scratch,
    )
    return out
