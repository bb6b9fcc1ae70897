"""The compiled search for fitted values that are within rounding error of an outcome."""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import flat, kernel

# An odd multiplier spreads a bucket's number over all the bits of a word.
_MIXER = 0x5851F42D4C957F2D


@kernel
def snap(
    values: Floats, observed: Floats, marks: Ints, rounding: float, is_marking: bool
) -> None:
    """Move values onto the sorted outcomes, in place; or else mark the buckets that they are in.

    ``marks`` is a Bloom filter, in a power of two of words. A bucket has four bits of one word.
    That spares all but about one value in a thousand a search, which would miss the cache.
    """
    found, outcomes, words = flat(values, 0), flat(observed, 0), flat(marks, 0)
    scale, mask = 1 / (16 * rounding), len(marks) - 1
    last = moved = np.nan
    for i in range(len(values)):
        if found[i] != last:
            last = moved = found[i]
            mixed = (int(last * scale) if abs(last * scale) < 1e18 else 0) * _MIXER
            word, bits = mixed >> 16 & mask, 0
            for shift in range(40, 64, 6):
                bits |= 1 << (mixed >> shift & 63)
            if is_marking:
                words[word] |= bits
            elif words[word] & bits == bits:
                low, high = 0, len(observed) - 1
                while low < high:
                    middle = (low + high) >> 1
                    if outcomes[middle] < last - rounding:
                        low = middle + 1
                    else:
                        high = middle
                if abs(outcomes[low] - last) <= rounding:
                    moved = outcomes[low]
        found[i] = moved
