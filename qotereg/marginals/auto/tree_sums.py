"""The compiled sum of many regression trees."""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import flat, kernel

# Chosen: so many rows descend a tree together, and stay in the processor's cache meanwhile.
_ROWS_AT_ONCE = 64


@kernel
def add_leaves(
    X: np.ndarray,
    roots: Ints,
    children: Ints,
    columns: Ints,
    cuts: Floats,
    values: Floats,
    out: Floats,
) -> None:
    """Add each row's leaf in each tree. A node whose children do not follow it is a leaf.

    Rows take each step together, and those at a leaf stay there. That is faster than to follow
    one row at a time, since the processor cannot guess where a row will stop.
    """
    width, nodes = X.shape[1], np.empty(_ROWS_AT_ONCE, np.int64)
    at, child_of = flat(nodes, 0), flat(children, 0)
    column_of, cut_of = flat(columns, 0), flat(cuts, 0)
    for start in range(0, len(X), _ROWS_AT_ONCE):
        block, size = flat(X, start * width), min(_ROWS_AT_ONCE, len(X) - start)
        for root in roots:
            for row in range(size):
                at[row] = root
            moved = 1
            while moved:
                moved = 0
                for row in range(size):
                    node = at[row]
                    is_right = block[row * width + column_of[node]] > cut_of[node]
                    at[row] = max(node, child_of[2 * node + is_right])
                    moved += at[row] - node
            for row in range(size):
                out[start + row] += values[at[row]]
