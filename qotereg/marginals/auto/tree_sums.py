"""The compiled sum of many regression trees."""

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import kernel


@kernel
def add_leaves(
    X: Floats,
    roots: Ints,
    children: Ints,
    columns: Ints,
    cuts: Floats,
    values: Floats,
    out: Floats,
) -> None:
    """Add each row's leaf in each tree. A node whose children do not follow it is a leaf."""
    for row in range(len(X)):
        for node in roots:
            while True:
                child = children[node, int(X[row, columns[node]] > cuts[node])]
                if child <= node:
                    break
                node = child
            out[row] += values[node]
