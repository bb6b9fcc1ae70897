"""Warnings about new rows that lie beyond what the sample can speak for."""

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.data.study import Study
from qotereg.marginals.estimated import FEW_NEIGHBOURS
from qotereg.marginals.fitted import Marginals

# Far outside is past the sample's range by this share of that range. Chosen: a new sample
# often passes the old range a little, and a mistake of units passes it by far.
_FAR = 0.5


def warn_of_extrapolation(study: Study, marginals: Marginals, X: Floats) -> None:
    """Warn of new rows that are far outside the sample, or else of those that are much clipped.

    For a column whose range in the sample is [low, high], far outside is below
    low - _FAR (high - low), or above high + _FAR (high - low). Each column is checked alone, so
    a new combination of ordinary values passes.
    """
    if not len(X):
        return
    seen = study.design.matrix
    low, high = seen.min(axis=0), seen.max(axis=0)
    far = np.abs(X - (low + high) / 2) > (0.5 + _FAR) * (high - low)
    if far.any():
        names = np.array(study.design.names)[far.any(axis=0)]
        warn(
            f"{far.any(axis=1).sum():,} of {len(X):,} new rows lie far outside the sample's "
            f"range of {listing(names)}. Their bounds are extrapolated, and may be far too "
            "narrow. Check the units, or leave those rows out."
        )
    elif clipped := marginals.count_mostly_clipped(study.y, X):
        warn(
            f"For {clipped:,} of {len(X):,} new rows, much of an arm's fitted distribution "
            f"lies beyond any observed {study.outcome} and was clipped. Their bounds are too "
            "narrow, and pulled toward zero. Do not rely on rows at the edge of the sample."
        )


def warn_of_few_neighbours(marginals: Marginals, X: Floats) -> None:
    neighbours = marginals.neighbours(X) if len(X) else None
    if neighbours is not None and (few := int(np.sum(neighbours < FEW_NEIGHBOURS))):
        warn(
            f"For {few:,} of {len(X):,} new rows, an arm's estimate rests on fewer than "
            f"{FEW_NEIGHBOURS} neighbours, and as few as {neighbours.min():.1f}. Their bounds "
            "are noisy and too narrow. A larger Kernel(bandwidth=) helps."
        )
