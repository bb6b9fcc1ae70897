"""The compiled search for the best tree of depth 2.

For a root variable, rows join one side in order. A segment tree for each child
variable keeps the largest and smallest running sum of their scores, so the best child
split follows in O(log n) after each row. All pairs of variables take O(p² n log n).
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import kernel, subroutine

# The columns of a segment tree. A node stands for a run of the child variable's values.
SUM = 0  # the sum of the scores in the run
SIZE = 1  # the sum of the sizes
HIGH = 2  # the largest sum of scores over a first part of the run
LOW = 3  # and the smallest


@subroutine
def _add(tree: Floats, node: int, score: float, size: float) -> None:
    """Add a row to a leaf, and update the nodes above it.

    A first part of a node's run ends in its left half or its right, so
    HIGH = max(HIGH[left], SUM[left] + HIGH[right]), and likewise for LOW.
    """
    tree[node, SUM] += score
    tree[node, SIZE] += size
    tree[node, HIGH] = tree[node, LOW] = tree[node, SUM]
    while node > 1:
        node //= 2
        left, right = 2 * node, 2 * node + 1
        before = tree[left, SUM]
        tree[node, SUM] = before + tree[right, SUM]
        tree[node, SIZE] += size
        tree[node, HIGH] = max(tree[left, HIGH], before + tree[right, HIGH])
        tree[node, LOW] = min(tree[left, LOW], before + tree[right, LOW])


@subroutine
def _first_reaching(tree: Floats, leaves: int, size: float) -> tuple[int, float]:
    """Return the first leaf at which the sizes add up to this, and the sum before it."""
    node, before = 1, 0.0
    while node < leaves:
        node *= 2
        if tree[node, SIZE] < size:
            size -= tree[node, SIZE]
            before += tree[node, SUM]
            node += 1
    return node, before


@subroutine
def _best_split(tree: Floats, leaves: int, least: float, slack: float) -> float:
    """Return the most that treating one side of a cut can gain, or minus infinity.

    With S the sum of the scores below a cut, that is max(max S, total - min S), over the cuts
    that leave each side a size of at least ``least``. Those cuts are a run of leaves, which is
    covered by O(log n) nodes from its two ends.
    """
    total, size = tree[1, SUM], tree[1, SIZE]
    if size < 2 * (least - slack):
        return -np.inf
    start, before = _first_reaching(tree, leaves, least - slack)
    stop = _first_reaching(tree, leaves, size - least + slack)[0]
    high, low, later_high, later_low = -np.inf, np.inf, -np.inf, np.inf
    while start < stop:
        if start % 2:
            high = max(high, before + tree[start, HIGH])
            low = min(low, before + tree[start, LOW])
            before += tree[start, SUM]
            start += 1
        if stop % 2:
            stop -= 1
            later_high = max(tree[stop, HIGH], tree[stop, SUM] + later_high)
            later_low = min(tree[stop, LOW], tree[stop, SUM] + later_low)
        start //= 2
        stop //= 2
    return max(high, before + later_high, total - min(low, before + later_low))


@kernel
def sweep(
    order: Ints,
    ends: Ints,
    ranks: Ints,
    scores: Floats,
    sizes: Floats,
    least: float,
    slack: float,
    tree: Floats,
    best: Floats,
) -> None:
    """Raise ``best[c]`` to the best split, by ``ranks``, of the first ``ends[c]`` rows.

    ``tree`` must be zero, with two rows for each of a power of two of ranks.
    """
    leaves, done = len(tree) // 2, 0
    for cut in range(len(ends)):
        while done < ends[cut]:
            row = order[done]
            _add(tree, leaves + ranks[row], scores[row], sizes[row])
            done += 1
        # The limit on leaf size can only lower what the root of the tree promises.
        if max(tree[1, HIGH], tree[1, SUM] - tree[1, LOW]) > best[cut]:
            best[cut] = max(best[cut], _best_split(tree, leaves, least, slack))
