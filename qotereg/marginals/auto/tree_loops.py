"""The compiled loops of boosting: to grow a least-squares tree on bins, and to add up trees.

Splitting a node's rows into those with the sums (S_left, W_left) and (S_right, W_right), where
S = sum w y and W = sum w, lowers the weighted sum of squares by

    gain = W_left W_right / (W_left + W_right) * (S_left / W_left - S_right / W_right)².

The leaf with the largest gain is split next (Friedman, Hastie and Tibshirani, 2000). The sums
for every cut of a column are read from its histogram (Ke et al., 2017).
"""

import numpy as np
from numpy.typing import NDArray

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import flat, kernel, subroutine

# Each bin of a histogram holds S, W and the number of rows.
_SUM, _WEIGHT, _COUNT = range(3)
# Chosen: so many rows descend a tree together, and stay in the processor's cache meanwhile.
_ROWS_AT_ONCE = 64


@subroutine
def _best_split(
    bins: NDArray[np.uint8],
    y: Floats,
    weights: Floats,
    rows: Ints,
    allowed: Ints,
    fewest_rows: int,
    histograms: Floats,
) -> tuple[float, int, int, float]:
    """Return the best split's gain, column and last bin on the left, and the rows' mean of y.

    The gain is 0 if no split leaves ``fewest_rows`` on each side.
    """
    total = weight = 0.0
    for row in rows:
        total += weights[row] * y[row]
        weight += weights[row]
    best, best_column, best_bin = 0.0, 0, 0
    mean = total / weight if weight > 0 else 0.0
    if len(rows) < 2 * fewest_rows:
        return best, best_column, best_bin, mean
    cells, columns, size = flat(histograms, 0), flat(allowed, 0), histograms.shape[1]
    for cell in range(histograms.size):
        cells[cell] = 0.0
    for row in rows:
        of_row, w = flat(bins, row * bins.shape[1]), weights[row]
        weighted = w * y[row]
        for place in range(len(allowed)):
            cell = 3 * (place * size + of_row[columns[place]])
            cells[cell + _SUM] += weighted
            cells[cell + _WEIGHT] += w
            cells[cell + _COUNT] += 1.0
    for place in range(len(allowed)):
        left_total = left_weight = left_count = 0.0
        for last in range(size):
            cell = 3 * (place * size + last)
            left_total += cells[cell + _SUM]
            left_weight += cells[cell + _WEIGHT]
            left_count += cells[cell + _COUNT]
            if len(rows) - left_count < fewest_rows:
                break
            right_weight = weight - left_weight
            # A side whose weight is only rounding error has no mean.
            if (
                left_count < fewest_rows
                or min(left_weight, right_weight) <= 1e-9 * weight
            ):
                continue
            excess = left_total - left_weight * mean
            gain = excess**2 * weight / (left_weight * right_weight)
            if gain > best:
                best, best_column, best_bin = gain, columns[place], last
    return best, best_column, best_bin, mean


@kernel
def grow_tree(
    bins: NDArray[np.uint8],
    y: Floats,
    weights: Floats,
    rows: Ints,
    allowed: Ints,
    most_bins: int,
    fewest_rows: int,
) -> tuple[Ints, Ints, Floats, Floats]:
    """Grow a tree on ``rows``, which it reorders. Return its children, columns, cuts and means.

    They are as `Trees` holds them. There are at most ``len(allowed)`` nodes, and node k may split
    only on the columns ``allowed[k]``.
    """
    most = len(allowed)
    children, columns = np.zeros((most, 2), np.int64), np.empty(most, np.int64)
    cuts, means, gains = np.empty(most), np.empty(most), np.empty(most)
    histograms = np.empty((allowed.shape[1], most_bins, 3))
    # Node k holds rows[starts[k]:stops[k]]. Its gain becomes 0 once it is split.
    starts, stops = np.empty(most, np.int64), np.empty(most, np.int64)
    starts[0], stops[0] = 0, len(rows)
    scored, nodes = 0, 1
    while True:
        is_full = nodes + 2 > most
        for node in range(scored, nodes):
            gains[node], columns[node], cuts[node], means[node] = _best_split(
                bins,
                y,
                weights,
                rows[starts[node] : stops[node]],
                allowed[node],
                len(rows) if is_full else fewest_rows,
                histograms,
            )
        scored, parent = nodes, 0
        for node in range(nodes):
            if gains[node] > gains[parent]:
                parent = node
        if is_full or not gains[parent] > 0:
            return children[:nodes], columns[:nodes], cuts[:nodes], means[:nodes]
        middle = starts[parent]
        for place in range(starts[parent], stops[parent]):
            row = rows[place]
            rows[place], rows[middle] = rows[middle], row
            middle += bins[row, columns[parent]] <= cuts[parent]
        starts[nodes], stops[nodes] = starts[parent], middle
        starts[nodes + 1], stops[nodes + 1] = middle, stops[parent]
        children[parent, 0], children[parent, 1] = nodes, nodes + 1
        gains[parent] = 0.0
        nodes += 2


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
    width, at = X.shape[1], np.empty(_ROWS_AT_ONCE, np.int64)
    child_of, column_of, cut_of = flat(children, 0), flat(columns, 0), flat(cuts, 0)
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
