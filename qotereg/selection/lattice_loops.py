"""Compiled loops that merge sorted grids, and round a distribution back onto a grid."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.compiled import flat, kernel

# Chosen: a cdf this near a level has reached it. That is above a fitted probability's error.
_LEVEL_MARGIN = 1e-7
# Chosen: a smaller share of a cell is rounding error, and does not make its mean infinite.
_NEGLIGIBLE_SHARE = 1e-6


@kernel
def merge(
    first: Floats, second: Floats, rounding: float, values: Floats, cdfs: Floats
) -> None:
    """Put each row's atoms of both grids in order, in all but the outer places of ``values``.

    ``cdfs`` receives each grid's share of atoms at or below each value. The grids are sorted, and
    have k columns each, unless the second has none.
    """
    k, size = first.shape[1], second.shape[1]
    for row in range(len(first)):
        a, b = flat(first, row * k), flat(second, row * size)
        i, j = k, size
        above, tied_i, tied_j = np.nan, k, size
        for place in range(k + size, 0, -1):
            is_first = j == 0 or (i > 0 and a[i - 1] > b[j - 1])
            values[row, place] = value = a[i - 1] if is_first else b[j - 1]
            # Atoms that are tied, up to rounding, all have the cdf of the last of them.
            if not value >= above - rounding:
                above, tied_i, tied_j = value, i, j
            cdfs[0, row, place], cdfs[1, row, place] = tied_i / k, tied_j / k
            i, j = i - is_first, j - (not is_first)


@kernel
def find_quantiles(values: Floats, cdf: Floats, levels: Floats, out: Floats) -> None:
    """Put in ``out`` each row's Q(level): the first atom whose cdf reaches it, or else the last."""
    last = values.shape[1] - 1
    for row in range(len(out)):
        place = 0
        for cell in range(len(levels)):
            while place < last and cdf[row, place] + _LEVEL_MARGIN < levels[cell]:
                place += 1
            out[row, cell] = values[row, place]


@kernel
def find_means(values: Floats, cdf: Floats, edges: Floats, out: Floats) -> None:
    """Put in ``out`` each row's means of Q between the edges. The outer atoms pass 0 and 1."""
    last = values.shape[1] - 1
    for row in range(len(out)):
        place = 0
        for cell in range(len(edges) - 1):
            low, high = edges[cell], edges[cell + 1]
            while place < last and cdf[row, place] < low:
                place += 1
            width, total, base = high - low, 0.0, np.nan
            while True:
                top = high if place == last else min(cdf[row, place], high)
                value = values[row, place]
                if np.isfinite(value):
                    base = value if np.isnan(base) else base  # This saves digits.
                    total += (top - low) * (value - base)
                elif top - low > _NEGLIGIBLE_SHARE * width:
                    total += value
                if top >= high:
                    break
                low, place = max(top, low), place + 1
            out[row, cell] = total if np.isinf(total) else base + total / width
