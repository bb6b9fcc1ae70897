"""The compiled inner loop of the kernel estimator. Its memory is O(n)."""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import kernel


@kernel
def local_quantiles(
    columns: Floats,
    groups: Ints,
    penalty: float,
    weights: Floats,
    per_person: Floats,
    levels: Floats,
    y: Floats,
    counts: Ints,
    points: Floats,
    places: Ints,
    means: Floats,
    cdf: Floats,
    neighbours: Floats,
    scratch: Floats,
) -> None:
    """Find, for each point, the rows at which the kernel weights reach each level.

    The rows are in order of y. Row i has the weight K_i = weights_i exp(-distance_i), where

        distance_i = sum over continuous columns of (column_i - point)² / 2
                     + penalty * (the number of groups in which row i differs).

    The columns are in bandwidths, and those of one group are next to each other. With
    F_i = (K_0 + ... + K_i) / sum K, the outputs are

    - ``places``: the least i with F_i >= each level;
    - ``means``: the mean of that quantile function over each level's cell of ranks;
    - ``cdf``: the share of the weight in the first ``counts`` rows;
    - ``neighbours``: Kish's effective number of people, (sum K)² / sum (K² per_person), where
      ``per_person`` is 1 / m for a tally of m people, each of whom has the weight K / m.
    """
    p, n = columns.shape
    distance, differs = scratch[0], scratch[1]
    for row in range(len(points)):
        for i in range(n):
            distance[i] = differs[i] = 0.0
        for c in range(p):
            at, column = points[row, c], columns[c]
            if groups[c] < 0:
                for i in range(n):
                    distance[i] += 0.5 * (column[i] - at) ** 2
                continue
            for i in range(n):
                differs[i] = penalty if column[i] != at else differs[i]
            if c == p - 1 or groups[c + 1] != groups[c]:
                for i in range(n):
                    distance[i] += differs[i]
                    differs[i] = 0.0
        # Measuring from the nearest row keeps the weights from all underflowing.
        nearest = np.inf
        for i in range(n):
            nearest = min(nearest, distance[i])
        # The running sum of the weights overwrites the distances.
        cumulative = distance
        total = squares = 0.0
        for i in range(n):
            weight = weights[i] * np.exp(nearest - distance[i])
            total += weight
            squares += weight * weight * per_person[i]
            cumulative[i] = total
        neighbours[row] = total * total / squares
        i = 0
        for place in range(len(levels)):
            while i < n - 1 and cumulative[i] < levels[place] * total * (1 - 1e-12):
                i += 1
            places[row, place] = i
        for place in range(len(counts)):
            cdf[row, place] = (
                cumulative[counts[place] - 1] / total if counts[place] else 0.0
            )
        i, done, width = 0, 0.0, total / len(levels)
        for place in range(len(levels)):
            edge, inside = (place + 1) * width, 0.0
            while i < n - 1 and cumulative[i] < edge:
                inside += y[i] * (cumulative[i] - done)
                done = cumulative[i]
                i += 1
            means[row, place] = (inside + y[i] * (edge - done)) / width
            done = edge
