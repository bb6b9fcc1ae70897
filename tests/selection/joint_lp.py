"""The reference for bounded marginals: an LP over Y1, Y0 and the treatment."""

from itertools import product

import numpy as np
from scipy.optimize import linprog


def joint_range(counts, payoff, selection):
    """Return the least and greatest mean of payoff[y1, y0], given counts[z, d, y].

    A person's type is the two outcomes, and the treatment taken at each value of z.
    """
    strata, _, size = counts.shape
    y1, y0, *taken = np.array(
        list(product(range(size), range(size), *[(0, 1)] * strata))
    ).T
    equal, shares, below = [], [], [np.zeros(len(y1))]
    for z, d in enumerate(taken):
        seen = counts[z] / counts[z].sum()
        for arm, y in product((0, 1), range(size)):
            equal.append((d == arm) & (np.where(d, y1, y0) == y))
            shares.append(seen[arm, y])
        p = seen[1].sum()
        for y in range(size):
            if selection in ("SD(i)", "both"):
                below += [(own <= y) * ((1 - p) * d - p * (1 - d)) for own in (y1, y0)]
            if selection in ("SD(ii)", "both"):
                below += [(d == arm) * (1.0 * (y1 <= y) - (y0 <= y)) for arm in (0, 1)]
    found = [
        linprog(sign * payoff[y1, y0], below, np.zeros(len(below)), equal, shares)
        for sign in (1.0, -1.0)
    ]
    assert all(one.success for one in found)
    return found[0].fun, -found[1].fun
