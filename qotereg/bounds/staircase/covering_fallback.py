"""The covering LP of SI in cvxopt, for a solve that the compiled code cannot certify.

It solves the dual, adding violated spans a round at a time, so that it also works on
grids that are far too large for the copula LP.
"""

import numpy as np

from qotereg.bounds.staircase.region import corners_of
from qotereg.common import convex
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.errors import SolverError

# Chosen: it only ends a search that has stalled, which then raises.
_MAX_ROUNDS = 200
# Chosen to match `covering.CERTIFIED_TO`. If no span is charged more than this share
# above its cost, the dual's value is within that share of the optimum.
_DUAL_TOLERANCE = 1e-10


def cover_by_cvxopt(a: Atoms, b: Atoms, t: float) -> tuple[float, Floats]:
    """Return the least P(a - b > t) under SI, and the cheapest cover's value at each corner.

    The span of corners i..j has the hinge h(s) = max(u[s] - u[i-1], 0) max(w[s] - w[j+1], 0)
    and costs the sum over its corners of (u[s] - u[i-1]) (w[s] - w[s+1]). The dual is

        max sum y[s] (u[s] + w[s] - k)   with y >= 0 and sum y[s] h(s) <= cost for each span.

    It starts from the spans of one corner. Each round adds the most violated span for
    every first corner and for every last one. The dual's multipliers are the cover's weights.
    """
    k = a.size
    u, w = (k * sides for sides in corners_of(a, b, t))
    needs, n = u + w - k, len(u)
    if not np.any(needs > 0):
        return 0.0, np.zeros(n)
    # Row i holds the widths for spans that start at i, and the heights for those
    # that end there.
    widths = np.maximum(u - np.append(0.0, u[:-1])[:, None], 0.0)
    heights = np.maximum(w - np.append(w[1:], 0.0)[:, None], 0.0)
    costs = np.cumsum(widths * (w - np.append(w[1:], 0.0)), axis=1)
    costs[costs == 0] = np.inf
    chosen = np.eye(n, dtype=bool)
    for _ in range(_MAX_ROUNDS):
        first, last = np.nonzero(chosen)
        hinges = widths[first] * heights[last] / costs[first, last, None]
        dual = convex.minimize(
            -needs,
            np.vstack([hinges, -np.eye(n)]),
            np.append(np.ones(len(hinges)), np.zeros(n)),
            exact=True,
        )
        charged = np.where(chosen, 0.0, (widths * dual.x) @ heights.T / costs)
        if charged.max() <= 1 + _DUAL_TOLERANCE:
            weights = np.maximum(dual.multipliers[: len(hinges)], 0.0)
            return -dual.value / k, weights @ hinges / k
        worst = charged.argmax(axis=1)
        chosen[np.arange(n), worst] |= charged[np.arange(n), worst] > 1
        worst = charged.argmax(axis=0)
        chosen[worst, np.arange(n)] |= charged[worst, np.arange(n)] > 1
    raise SolverError(
        "The SI bound could not be verified, so no result is given. Try a smaller "
        "grid=, or assume='TM', whose bounds contain it and are nearly as tight."
    )
