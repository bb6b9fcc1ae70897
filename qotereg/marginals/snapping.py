"""The compiled search for fitted values that are within rounding error of an outcome."""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import flat, kernel

# Cited: the multiplier of Knuth's MMIX generator. It spreads a bucket's number over a word's bits.
_MIXER = 0x5851F42D4C957F2D
# Chosen: the values handled at a time, few enough for the scratch arrays to stay in the cache.
_CHUNK = 512


def snap(
    values: Floats, observed: Floats, marks: Ints, rounding: float, is_marking: bool
) -> None:
    """Move values onto the sorted outcomes, in place; or else mark the buckets that they are in.

    ``marks`` is a Bloom filter, in a power of two of words. A bucket has four bits of one word.
    That spares all but about one value in a thousand a search, which would miss the cache.
    """
    _snap(values, observed, marks, rounding, is_marking, np.empty(2 * _CHUNK, np.int64))


@kernel
def _snap(
    values: Floats,
    observed: Floats,
    marks: Ints,
    rounding: float,
    is_marking: bool,
    scratch: Ints,
) -> None:
    """Do `snap`'s work, a chunk at a time.

    A value's bucket is int(value / (16 rounding)). Its hash picks a word of the filter and four
    bits. A value is searched for only if all four are set. It then moves to the least outcome
    within ``rounding`` of it, if there is one. A repeat of the last value reuses that search.
    """
    outcomes, words = flat(observed, 0), flat(marks, 0)
    places, bits = flat(scratch, 0), flat(scratch, _CHUNK)
    scale, mask = 1 / (16 * rounding), len(marks) - 1
    last = moved = np.nan
    for start in range(0, len(values), _CHUNK):
        chunk, count = flat(values, start), min(_CHUNK, len(values) - start)
        for i in range(count):
            bucket = chunk[i] * scale
            mixed = int(bucket if abs(bucket) < 1e18 else 0.0) * _MIXER
            places[i] = mixed >> 16 & mask
            bits[i] = (
                1 << (mixed >> 40 & 63)
                | 1 << (mixed >> 46 & 63)
                | 1 << (mixed >> 52 & 63)
                | 1 << (mixed >> 58 & 63)
            )
        # In a loop of their own, many reads of a large filter wait for memory at once.
        for i in range(count):
            bits[i] &= ~words[places[i]]
        for i in range(count):
            if is_marking:
                words[places[i]] |= bits[i]
            elif not bits[i]:
                if chunk[i] != last:
                    last = moved = chunk[i]
                    low, high = 0, len(observed) - 1
                    while low < high:
                        middle = (low + high) >> 1
                        if outcomes[middle] < last - rounding:
                            low = middle + 1
                        else:
                            high = middle
                    if abs(outcomes[low] - last) <= rounding:
                        moved = outcomes[low]
                chunk[i] = moved
