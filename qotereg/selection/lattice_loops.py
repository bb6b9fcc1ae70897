"""Compiled loops that merge sorted grids, and round a distribution back onto a grid."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.compiled import flat, kernel, subroutine


@subroutine
def _merge_row(
    a: Floats,
    k: int,
    b: Floats,
    size: int,
    rounding: float,
    values: Floats,
    own: Floats,
    other: Floats,
) -> None:
    i, j = k, size
    above, tied_i, tied_j = np.nan, k, size
    for place in range(k + size, 0, -1):
        is_first = j == 0 or (i > 0 and a[i - 1] > b[j - 1])
        values[place] = value = a[i - 1] if is_first else b[j - 1]
        # Atoms that are tied, up to rounding, all have the cdf of the last of them.
        if not value >= above - rounding:
            above, tied_i, tied_j = value, i, j
        own[place], other[place] = tied_i, tied_j
        i, j = i - is_first, j - (not is_first)
    for place in range(1, k + size + 1):
        own[place] /= k
        other[place] /= k


@subroutine
def _round_row(
    as_means: bool,
    values: Floats,
    cdf: Floats,
    last: int,
    levels: Floats,
    k: int,
    out: Floats,
) -> None:
    place = 0
    for cell in range(k):
        low = levels[cell]
        while place < last and cdf[place] + (0.0 if as_means else 1e-7) < low:
            place += 1
        out[cell] = values[place]
        if not as_means:
            continue
        high, total, base = levels[cell + 1], 0.0, np.nan
        width = high - low
        while True:
            top = high if place == last else min(cdf[place], high)
            value = values[place]
            if np.isfinite(value):
                base = value if np.isnan(base) else base  # This saves digits.
                total += (top - low) * (value - base)
            elif top - low > 1e-6 * width:
                total += value
            if top >= high:
                break
            low, place = max(top, low), place + 1
        out[cell] = total if np.isinf(total) else base + total / width


@kernel
def merge(
    first: Floats, second: Floats, rounding: float, values: Floats, cdfs: Floats
) -> None:
    """Put both grids' atoms in order, between two outer places, with each grid's cdf there."""
    (rows, k), size, width = first.shape, second.shape[1], values.shape[1]
    for row in range(rows):
        a, b = flat(first, row * k), flat(second, row * size)
        own, other = flat(cdfs, row * width), flat(cdfs, (rows + row) * width)
        _merge_row(a, k, b, size, rounding, flat(values, row * width), own, other)


@kernel
def round_rows(
    as_means: bool, values: Floats, cdf: Floats, levels: Floats, out: Floats
) -> None:
    """Find the quantiles at the levels, or else the means between them, from rising cdfs.

    The outer atoms extend past 0 and 1. A share of a cell under a millionth is rounding
    error, and does not make its mean infinite.
    """
    (rows, k), width, at = out.shape, values.shape[1], flat(levels, 0)
    for row in range(rows):
        atoms, reached = flat(values, row * width), flat(cdf, row * width)
        _round_row(as_means, atoms, reached, width - 1, at, k, flat(out, row * k))


@kernel
def mix_rows(
    as_means: bool,
    first: Floats,
    second: Floats,
    shares: Floats,
    noises: Floats,
    rounding: float,
    levels: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Merge, mix, widen and round a row at a time, so that the work stays in the cache.

    ``scratch`` has rows for the merged atoms and both cdfs, whose outer places come filled.
    """
    (rows, k), width, at = out.shape, scratch.shape[1], flat(levels, 0)
    values, cdf, other = (
        flat(scratch, 0),
        flat(scratch, width),
        flat(scratch, 2 * width),
    )
    for row in range(rows):
        a, b, share, noise = (
            flat(first, row * k),
            flat(second, row * k),
            shares[row],
            noises[row],
        )
        _merge_row(a, k, b, k, rounding, values, cdf, other)
        for place in range(1, width - 1):
            p = min(max(share * cdf[place] + (1 - share) * other[place], 0.0), 1.0)
            cdf[place] = min(max(p + noise * np.sqrt(p * (1 - p)), 0.0), 1.0)
        _round_row(as_means, values, cdf, width - 1, at, k, flat(out, row * k))
