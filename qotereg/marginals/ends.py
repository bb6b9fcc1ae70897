"""Fitted distributions that pile up where the observed outcomes end.

Distribution regression, kernels and forests give probability to observed outcomes only, and
most others are clipped to their range. For a row whose outcomes would lie beyond them, the
probability gathers on the last few. Its bounds then describe the sample's extremes, and not it.
"""

from collections.abc import Sequence

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.parallel import map_rows
from qotereg.marginals.empirical import CellQuantiles
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.mass_points import CLIPPING_IS_EXPECTED
from qotereg.marginals.protocol import ArmFit, Sample

# An end is the outermost outcome, and any others within this share of the weight. Chosen: just
# over the 0.35% beyond the last threshold of "auto", among which it cannot tell rows apart.
_OUTERMOST = 0.005
# Fewer people than this at an end are no sign of a cap. Chosen: a few often share the greatest
# value of a count by chance.
_FEWEST_AT_CAP = 10


def open_ends(sample: Sample, groups: Sequence[Bools]) -> list[Floats]:
    """Return the outcomes at the low and at the high end of each group of rows, but for true caps.

    An end is a true cap or floor if `_is_shared` in the group, or in the sample if it ends there
    too. So is a least outcome of zero, and each value of a binary outcome. A group's end also
    has the sample's, to which quantiles may be clipped.
    """
    ends: list[Floats] = []
    if len(np.unique(sample.y)) <= 2:
        return ends
    for sign in (-1, 1):
        y = sign * sample.y
        is_capped = _is_shared(y, sample.people) or (sign < 0 and y.max() == 0)
        for rows in filter(np.any, groups):
            own = y[rows]
            if is_capped and own.max() == y.max():
                continue
            end = [] if is_capped else [y.max()]
            if not _is_shared(own, sample.people[rows]):
                values, place = np.unique(own, return_inverse=True)
                at_or_above = np.bincount(place, sample.weights[rows])[::-1].cumsum()
                count = np.sum(at_or_above <= _OUTERMOST * at_or_above[-1])
                end.extend(values[-max(count, 1) :])
            ends.append(sign * np.array(end))
    return ends


def _is_shared(y: Floats, people: Floats) -> bool:
    """Tell whether enough people have the greatest value for it to be a cap."""
    count = people[y == y.max()].sum()
    return bool(count >= _FEWEST_AT_CAP and count > CLIPPING_IS_EXPECTED * people.sum())


def at_an_end(
    marginals: Marginals, arm: ArmFit, ends: list[Floats], X: Floats
) -> Floats:
    """Return each row's share of quantiles at an end, or 0 if that end lacks their median.

    A quantile between two observed outcomes does not count: that estimator is not confined to
    them. Nor does a cell's own empirical distribution, which extrapolates nothing.
    """
    if not (ends and len(X)) or isinstance(arm, CellQuantiles):
        return np.zeros(len(X))
    low, high = marginals.observed[[0, -1]] if marginals.clips else (-np.inf, np.inf)

    def share_at_end(rows: slice) -> Floats:
        grid = np.clip(arm.quantiles(X[rows]), low, high)
        middle = np.partition(grid, grid.shape[1] // 2, axis=1)[:, grid.shape[1] // 2]
        near, shares = np.isin(middle, np.concatenate(ends)), np.zeros(len(grid))
        shares[near] = np.max([np.isin(grid[near], end).mean(1) for end in ends], 0)
        return shares

    return map_rows(share_at_end, len(X), "Checking rows")
