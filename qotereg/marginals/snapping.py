"""The compiled search for fitted values that are within rounding error of an outcome."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.compiled import flat, kernel


@kernel
def snap(
    values: Floats,
    observed: Floats,
    marks: np.ndarray,
    rounding: float,
    is_marking: bool,
) -> None:
    """Move values onto the sorted outcomes, in place; or else mark the buckets that they are in.

    ``marks`` is a filter with a bit for each bucket, in a power of two of bytes. It spares
    most values a search.
    """
    found, outcomes, bits = flat(values, 0), flat(observed, 0), flat(marks, 0)
    scale, mask = 1 / (16 * rounding), 8 * len(marks) - 1
    last = moved = np.nan
    for i in range(len(values)):
        if found[i] != last:
            last = moved = found[i]
            bucket = int(last * scale) & mask if abs(last * scale) < 1e18 else 0
            if is_marking:
                bits[bucket >> 3] |= 1 << (bucket & 7)
            elif bits[bucket >> 3] >> (bucket & 7) & 1:
                low, high = 0, len(observed) - 1
                while low < high:
                    middle = (low + high) >> 1
                    low, high = (
                        (middle + 1, high)
                        if outcomes[middle] < last - rounding
                        else (low, middle)
                    )
                if abs(outcomes[low] - last) <= rounding:
                    moved = outcomes[low]
        found[i] = moved
