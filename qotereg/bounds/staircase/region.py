"""The staircase as Python sees it: the codes of its reductions, and one row's corners.

Importing this needs no numba.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms

UNRESTRICTED = 0  # no assumption
QUADRANT = 1  # PQD, positive quadrant dependence
TAIL = 2  # TM, tail monotonicity
STOCHASTIC = 3  # SI, stochastic increasingness


def corners_of(a: Atoms, b: Atoms, t: float) -> tuple[Floats, Floats]:
    """Return the widths u, rising, and the heights w, falling, of the event a - b > t.

    The event is a union of rectangles in the square of ranks. Rectangle s pairs the
    lowest share u[s] of b with the highest share w[s] of a, and lies in no other.
    They are the corners of `corners.find_corners`, divided by k and counted from 0.
    """
    atoms_above = np.append(np.sum(a.values[:, None] - b.values > t, axis=0), 0)
    columns = np.flatnonzero(atoms_above[:-1] > atoms_above[1:])
    return b.edges[columns + 1], 1 - a.edges[a.size - atoms_above[columns]]
