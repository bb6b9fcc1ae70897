"""The covering LP of SI in cvxopt, for a solve that the compiled code cannot certify.

It solves the dual, adding violated spans a round at a time, so that it also works on
grids that are far too large for the copula LP.
"""

import numpy as np

from qotereg.common import convex
from qotereg.common.atoms import Atoms
from qotereg.common.errors import SolverError

_MAX_ROUNDS = 200


def covering_mass_by_cvxopt(a: Atoms, b: Atoms, t: float) -> float:
    """Return the least P(a - b > t) under SI."""
    k = a.size
    heights = np.append(np.sum(a.values[:, None] - b.values > t, axis=0), 0)
    corners = np.flatnonzero(heights[:-1] > heights[1:])
    u, w = k * b.edges[corners + 1], k * (1 - a.edges[k - heights[corners]])
    needs, n = u + w - k, len(corners)
    if not np.any(needs > 0):
        return 0.0
    # Row i holds the widths for spans that start at i, and the heights for those
    # that end there.
    widths = np.maximum(u - np.append(0.0, u[:-1])[:, None], 0.0)
    tops = np.maximum(w - np.append(w[1:], 0.0)[:, None], 0.0)
    costs = np.cumsum(widths * (w - np.append(w[1:], 0.0)), axis=1)
    costs[costs == 0] = np.inf
    chosen = np.eye(n, dtype=bool)
    for _ in range(_MAX_ROUNDS):
        first, last = np.nonzero(chosen)
        spans = widths[first] * tops[last] / costs[first, last, None]
        found = convex.minimize(
            -needs,
            np.vstack([spans, -np.eye(n)]),
            np.append(np.ones(len(spans)), np.zeros(n)),
            exact=True,
        )
        used = np.where(chosen, 0.0, (widths * found.x) @ tops.T / costs)
        if used.max() <= 1 + 1e-10:
            return -found.value / k
        worst = used.argmax(axis=1)
        chosen[np.arange(n), worst] |= used[np.arange(n), worst] > 1
        worst = used.argmax(axis=0)
        chosen[worst, np.arange(n)] |= used[worst, np.arange(n)] > 1
    raise SolverError(
        "The SI bound could not be verified, so no result is given. Try a smaller "
        "grid=, or assume='TM', whose bounds contain it and are nearly as tight."
    )
