"""The compiled searches for the best tree of depth 2: exact, or on binned columns.

For a root variable, rows join one side in order. A segment tree for each child
variable keeps the largest and smallest running sum of their scores, so the best child
split follows in O(log n) after each row. All pairs of variables take O(p² n log n).

One pass over the rows tabulates a pair of columns, and the table gives every pair of cuts.
All pairs take O(p² (n + bins²)).
"""

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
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


@kernel
def list_options(
    orders: Ints,
    codes: Ints,
    is_in: Bools,
    gains: Floats,
    costs: Floats,
    sizes: Floats,
    limits: Floats,
    out: Floats,
) -> int:
    """Write the leaves and splits that some rows could have into ``out``, and return how many.

    Each is its gain, its cost, its feature or -1 for a leaf, its last low bin, and its two arms. It
    is listed if cost <= capacity and gain - price cost >= floor, and each part has the least size.
    """
    least, capacity, price, floor, tie = (
        limits[0],
        limits[1],
        limits[2],
        limits[3],
        limits[4],
    )
    arms, count, whole = gains.shape[1], 0, 0.0
    total, below = np.zeros((2, arms)), np.zeros((2, arms))
    for row in range(len(sizes)):
        if is_in[row]:
            whole += sizes[row]
            for a in range(arms):
                total[0, a] += gains[row, a]
                total[1, a] += costs[row, a]
    for a in range(arms):
        gain, cost = total[0, a] - tie * (a > 0), total[1, a]
        if cost <= capacity and gain - price * cost >= floor:
            count = _listed(out, count, gain, cost, -1, 0, a, a)
    for feature in range(len(orders)):
        below[:], size, last = 0.0, 0.0, -1
        for row in orders[feature]:
            if not is_in[row]:
                continue
            if codes[feature, row] != last and size >= least and whole - size >= least:
                for a in range(arms):
                    for b in range(arms):
                        gain = (
                            below[0, a]
                            + (total[0, b] - below[0, b])
                            - tie * (feature + 2)
                        )
                        cost = below[1, a] + (total[1, b] - below[1, b])
                        if a != b and cost <= capacity and gain - price * cost >= floor:
                            count = _listed(out, count, gain, cost, feature, last, a, b)
            size, last = size + sizes[row], codes[feature, row]
            for a in range(arms):
                below[0, a] += gains[row, a]
                below[1, a] += costs[row, a]
    return count


@subroutine
def _listed(
    out: Floats,
    count: int,
    gain: float,
    cost: float,
    feature: int,
    cut: int,
    a: int,
    b: int,
) -> int:
    out[count, 0], out[count, 1], out[count, 2] = gain, cost, feature
    out[count, 3], out[count, 4], out[count, 5] = cut, a, b
    return count + 1
