"""Compiled loops that merge sorted grids, and round a distribution back onto a grid."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.compiled import kernel


@kernel
def merge(
    first: Floats, second: Floats, rounding: float, values: Floats, cdfs: Floats
) -> None:
    """Put both grids' atoms in order, between two outer places, with each grid's cdf there."""
    k, size = first.shape[1], second.shape[1]
    for row in range(len(first)):
        i, j = k, size
        above, own, other = np.nan, 1.0, 1.0
        for place in range(k + size, 0, -1):
            is_first = j == 0 or (i > 0 and first[row, i - 1] > second[row, j - 1])
            value = first[row, i - 1] if is_first else second[row, j - 1]
            # Atoms that are tied, up to rounding, all have the cdf of the last of them.
            if not value >= above - rounding:
                above, own, other = value, i / k, j / k
            values[row, place], cdfs[0, row, place], cdfs[1, row, place] = (
                value,
                own,
                other,
            )
            i, j = i - is_first, j - (not is_first)


@kernel
def round_rows(
    as_means: bool, values: Floats, cdf: Floats, levels: Floats, out: Floats
) -> None:
    """Find the quantiles at the levels, or else the means between them, from rising cdfs.

    The outer atoms extend past 0 and 1. A share of a cell under a millionth is rounding
    error, and does not make its mean infinite.
    """
    last = values.shape[1] - 1
    for row in range(len(out)):
        place = 0
        for cell in range(out.shape[1]):
            low = levels[cell]
            while place < last and cdf[row, place] + (0.0 if as_means else 1e-7) < low:
                place += 1
            out[row, cell] = values[row, place]
            if not as_means:
                continue
            high, total, base = levels[cell + 1], 0.0, np.nan
            width = high - low
            while True:
                top = high if place == last else min(cdf[row, place], high)
                value = values[row, place]
                if np.isfinite(value):
                    base = value if np.isnan(base) else base  # This saves digits.
                    total += (top - low) * (value - base)
                elif top - low > 1e-6 * width:
                    total += value
                if top >= high:
                    break
                low, place = max(top, low), place + 1
            out[row, cell] = total if np.isinf(total) else base + total / width
