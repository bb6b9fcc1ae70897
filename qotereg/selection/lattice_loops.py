"""Compiled loops that merge sorted grids, and round a distribution back onto a grid."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.compiled import flat, kernel, subroutine

# Chosen: a cdf this near a level has reached it. That is above a fitted probability's error.
_LEVEL_MARGIN = 1e-7
# Chosen: a smaller share of a cell is rounding error, and does not make its mean infinite.
_NEGLIGIBLE_SHARE = 1e-6


@subroutine
def _merge_row(
    a: Floats,
    k: int,
    b: Floats,
    size: int,
    rounding: float,
    values: Floats,
    cdf_a: Floats,
    cdf_b: Floats,
) -> None:
    """Merge the k sorted atoms of a with the ``size`` of b, into ``values[1 : k + size + 1]``.

    ``cdf_a`` receives the number of a's atoms at or below each value, over k, and ``cdf_b`` the
    same for b. ``size`` is k, or 0 if there is no second grid.
    """
    i, j = k, size
    above, tied_i, tied_j = np.nan, k, size
    for place in range(k + size, 0, -1):
        is_first = j == 0 or (i > 0 and a[i - 1] > b[j - 1])
        values[place] = value = a[i - 1] if is_first else b[j - 1]
        # Atoms that are tied, up to rounding, all have the cdf of the last of them.
        if not value >= above - rounding:
            above, tied_i, tied_j = value, i, j
        cdf_a[place], cdf_b[place] = tied_i, tied_j
        i, j = i - is_first, j - (not is_first)
    for place in range(1, k + size + 1):
        cdf_a[place] /= k
        cdf_b[place] /= k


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
    """Round one distribution, with the atoms ``values[: last + 1]``, to k numbers.

    Let Q(u) be the first atom whose cdf reaches u, or else the last. ``out[j]`` receives
    Q(levels[j]), or if ``as_means`` the mean of Q from levels[j] to levels[j + 1].
    """
    place = 0
    for cell in range(k):
        low = levels[cell]
        while place < last and cdf[place] + (0.0 if as_means else _LEVEL_MARGIN) < low:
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
            elif top - low > _NEGLIGIBLE_SHARE * width:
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
        cdf_a, cdf_b = flat(cdfs, row * width), flat(cdfs, (rows + row) * width)
        _merge_row(a, k, b, size, rounding, flat(values, row * width), cdf_a, cdf_b)


@kernel
def round_rows(
    as_means: bool, values: Floats, cdf: Floats, levels: Floats, out: Floats
) -> None:
    """Find the quantiles at the levels, or else the means between them, from rising cdfs.

    The outer atoms extend past 0 and 1.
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

    With p = share F_first + (1 - share) F_second, the cdf is p + noise sqrt(p (1 - p)), held in
    [0, 1]. ``scratch`` has rows for the merged atoms and both cdfs, whose outer places come filled.
    """
    (rows, k), width, at = out.shape, scratch.shape[1], flat(levels, 0)
    values, cdf, cdf_b = (
        flat(scratch, 0),
        flat(scratch, width),
        flat(scratch, 2 * width),
    )
    for row in range(rows):
        a, b = flat(first, row * k), flat(second, row * k)
        share = shares[row]
        noise = noises[row]
        _merge_row(a, k, b, k, rounding, values, cdf, cdf_b)
        for place in range(1, width - 1):
            p = min(max(share * cdf[place] + (1 - share) * cdf_b[place], 0.0), 1.0)
            cdf[place] = min(max(p + noise * np.sqrt(p * (1 - p)), 0.0), 1.0)
        _round_row(as_means, values, cdf, width - 1, at, k, flat(out, row * k))
