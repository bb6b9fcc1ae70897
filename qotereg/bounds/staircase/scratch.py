"""Where the compiled solvers keep things: offsets into two flat blocks, ``real`` and ``whole``.

Each offset starts a row of LENGTH entries, so ``real[U + s]`` reads as u[s]. Fixed offsets
let the compiler address everything from two registers. Memory that a small grid does not
reach is never touched. `corners` and `covering` define the terms.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.grids import MAX_GRID

# Derived: a row holds up to four numbers for each of MAX_GRID + 2 corners, and the rest is
# spare. The odd margin keeps the rows from competing for the same lines of the cache.
LENGTH = 5 * (MAX_GRID + 2) + 30

# Rows of ``real``, with one number for each corner unless stated.
U = 0 * LENGTH  # the corner's width
W = 1 * LENGTH  # its height
AREA = 2 * LENGTH  # the sum of u[r] (w[r] - w[r+1]) over the corners r up to it
DENSITY = 3 * LENGTH  # under TM its least mean density; under PQD its best chain
PRIORITY = 4 * LENGTH  # how deep to nest it in the first basis
OLD_DEPTH = 5 * LENGTH  # the last basis's depth, for each place along the diagonal
DUAL = 6 * LENGTH  # the dual value of its constraint
WEIGHT = 7 * LENGTH  # for each span, its weight in the cover
PIVOT = 8 * LENGTH  # for each span, one over its pivot
FACTOR = 9 * LENGTH  # for each step of the elimination, its multiplier
NEED = 10 * LENGTH  # the constraint's right side, after elimination
COLUMN = 11 * LENGTH  # the entering column; once certified, the cover's value
# These hold four numbers side by side.
ROW = 12 * LENGTH  # for each corner, (uw, u, w, 1) after elimination
SUMS = 13 * LENGTH  # for each depth, a running sum against (uw, u, w, 1)
MORE_SUMS = 14 * LENGTH  # the same for the direction of a pivot
AS_LEFT = (
    15 * LENGTH
)  # for each corner, its part in the price of a span that starts there
AS_RIGHT = 16 * LENGTH  # and of one that ends there
# Pricing gathers these for the endpoints of one span. The check of the dual later reuses the
# first three for each left end's rate, charge and cost.
ENDPOINT_0 = 17 * LENGTH  # AS_RIGHT's first number
ENDPOINT_1 = 18 * LENGTH  # its second
ENDPOINT_2 = 19 * LENGTH  # its third
ENDPOINT_3 = 20 * LENGTH  # the height
# One number: how far t moves for a unit of mass.
STEP = OLD_DEPTH + LENGTH - 1

# Rows of ``whole``.
STACK = 0 * LENGTH  # the stack of `corners.tail_mass`
DEPTH = 1 * LENGTH  # for each corner, how many spans of the basis hold it
TIGHT = 2 * LENGTH  # for each corner, whether its constraint binds
LEFT = 3 * LENGTH  # for each span, the corner just before it
RIGHT = 4 * LENGTH  # and the one just after it
SPAN_DEPTH = 5 * LENGTH  # its depth
PIVOT_ROW = 6 * LENGTH  # the corner whose row is its pivot
PENDING = 7 * LENGTH  # a stack of the tight corners that are not yet pivots
OPEN_AT = 8 * LENGTH  # for each depth, the left end of the span that is open
PENDING_BASE = 9 * LENGTH  # and where its part of PENDING starts
DIRECT = (
    10 * LENGTH
)  # a stack of the corners that an open span holds, and no child does
DIRECT_BASE = 11 * LENGTH  # for each depth, where its part of DIRECT starts
ENDPOINTS = 12 * LENGTH  # every span's endpoints, one list after another
ENDPOINTS_STOP = 13 * LENGTH  # for each span, where its list stops
TARGET = 14 * LENGTH  # for each step of the elimination, the row that is changed
SOURCE = 15 * LENGTH  # and the pivot row that is subtracted from it


def new_scratch() -> tuple[Floats, Ints]:
    """Return the two blocks, not initialized."""
    return np.empty(21 * LENGTH), np.empty(16 * LENGTH, dtype=np.int64)
