"""Where the compiled solvers keep things: offsets into two flat blocks, ``real`` and ``whole``.

Fixed offsets let the compiler address everything from two registers. Memory that a small
grid does not reach is never touched.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.grids import MAX_GRID

# The odd margin keeps the rows from competing for the same lines of the cache.
LENGTH = 5 * (MAX_GRID + 2) + 30

U, W, AREA, DENSITY, PRIORITY, OLD_DEPTH, DUAL, WEIGHT, PIVOT, FACTOR, NEED, COLUMN = (
    range(0, 12 * LENGTH, LENGTH)
)
# These hold four numbers for each corner or depth, side by side.
ROW, SUMS, MORE_SUMS, AS_LEFT, AS_RIGHT = range(12 * LENGTH, 17 * LENGTH, LENGTH)
# The same as AS_RIGHT, for the fences of one span, a row for each of the four.
FENCE_0, FENCE_1, FENCE_2, FENCE_3 = range(17 * LENGTH, 21 * LENGTH, LENGTH)
# One number: how far t moves for a unit of mass.
STEP = OLD_DEPTH + LENGTH - 1

STACK, DEPTH, TIGHT, LEFT, RIGHT, SPAN_DEPTH, PIVOT_ROW, PENDING = range(
    0, 8 * LENGTH, LENGTH
)
OPEN_AT, PENDING_BASE, OWN, OWN_BASE, FENCES, FENCE_END, TARGET, SOURCE = range(
    8 * LENGTH, 16 * LENGTH, LENGTH
)


def new_scratch() -> tuple[Floats, Ints]:
    return np.empty(21 * LENGTH), np.empty(16 * LENGTH, dtype=np.int64)
