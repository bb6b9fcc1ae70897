"""The compiled search for a tree of depth 2 on binned columns.

One pass over the rows tabulates a pair of columns, and the table gives every pair of cuts.
All pairs take O(p² (n + bins²)).
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.compiled import kernel


@kernel
def best_sides(
    root: np.ndarray,
    children: np.ndarray,
    scores: Floats,
    sizes: Floats,
    least: float,
    table: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    """Set ``out[child, side, cut]`` to the most that a side of the root's cut can gain.

    The side may split once on that child. With T its total score, and S the score below one of
    the child's cuts, it gains max(0, T, S, T - S). A cut must leave both parts a size of at
    least ``least``. A side that is itself smaller keeps the value that ``out`` came with.

    ``table`` and ``sums`` are work space. The first holds the score and the size in each pair
    of bins. The second sums it over the low side, the high side and both.
    """
    bins = len(table)
    for child in range(len(children)):
        table[:], sums[:] = 0.0, 0.0
        for i in range(len(root)):
            table[root[i], children[child, i], 0] += scores[i]
            table[root[i], children[child, i], 1] += sizes[i]
        for cut in range(bins):
            for cell in range(bins):
                sums[2, cell, 0] += table[cut, cell, 0]
                sums[2, cell, 1] += table[cut, cell, 1]
        for cut in range(bins - 1):
            for cell in range(bins):
                for part in range(2):
                    sums[0, cell, part] += table[cut, cell, part]
                    sums[1, cell, part] = sums[2, cell, part] - sums[0, cell, part]
            for side in range(2):
                total = size = below = size_below = 0.0
                for cell in range(bins):
                    total += sums[side, cell, 0]
                    size += sums[side, cell, 1]
                if size < least:
                    continue
                best = max(total, 0.0)
                for cell in range(bins - 1):
                    below += sums[side, cell, 0]
                    size_below += sums[side, cell, 1]
                    if size_below >= least and size - size_below >= least:
                        best = max(best, below, total - below)
                out[child, side, cut] = best
