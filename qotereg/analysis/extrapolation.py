"""Warnings about new rows that lie beyond what the sample can speak for."""

import numpy as np
from scipy.special import bdtrc

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.data.study import Study
from qotereg.marginals.estimated import FEW_NEIGHBOURS
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Sample

# Far outside is past the sample's range by this share of that range. Chosen: a new sample
# often passes the old range a little, and a mistake of units passes it by far.
_FAR = 0.5
# A row is piled up if over this share of an arm's quantiles are at one end of its outcomes.
# Chosen: its median is then there.
_MOSTLY = 0.5
# Tuned on samples of 500 with three normal covariates, as in tests/data/test_piled_up.py: up to
# about this share of rows from the sample's own population are piled up,
_USUALLY_PILED = 0.01
# and hardly any of them has over this share of its quantiles at the end.
_WHOLLY = 0.95
# Chosen: the usual level of a test.
_LEVEL = 0.05


def warn_of_extrapolation(
    study: Study, sample: Sample, marginals: Marginals, X: Floats
) -> None:
    """Warn of new rows that are far outside the sample, or else much clipped, or else piled up.

    For a column whose range in the sample is [low, high], far outside is below
    low - _FAR (high - low), or above high + _FAR (high - low). Each column is checked alone, so
    a new combination of ordinary values passes, and is left to the other two checks.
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
    elif clipped := marginals.count_mostly_clipped(sample.y, X):
        warn(
            f"For {clipped:,} of {len(X):,} new rows, much of an arm's fitted distribution "
            f"lies beyond any observed {study.outcome} and was clipped. Their bounds are too "
            "narrow, and pulled toward zero. Do not rely on rows at the edge of the sample."
        )
    elif piled := _count_piled_up(marginals.share_at_end(sample, X)):
        warn(
            f"For {piled:,} of {len(X):,} new rows, most of an arm's fitted distribution piles "
            f"up at the highest or lowest {study.outcome} observed, which the estimator cannot "
            "go beyond. Unless that is a true limit, their bounds are too narrow, and may be "
            "far off. Do not rely on rows at the edge of the sample."
        )


def _count_piled_up(shares: Floats) -> int:
    """Count the rows with a share over _MOSTLY, or return 0 if chance explains them.

    Among many ordinary rows, a few are at the sample's edge. So the count k of n is given only
    if a share is over _WHOLLY, or P(Binomial(n, _USUALLY_PILED) >= k) < _LEVEL.
    """
    count = int(np.sum(shares > _MOSTLY))
    is_unusual = count and bdtrc(count - 1, len(shares), _USUALLY_PILED) < _LEVEL
    return count if is_unusual or shares.max() > _WHOLLY else 0


def warn_of_few_neighbours(marginals: Marginals, X: Floats) -> None:
    neighbours = marginals.neighbours(X) if len(X) else None
    if neighbours is not None and (few := int(np.sum(neighbours < FEW_NEIGHBOURS))):
        warn(
            f"For {few:,} of {len(X):,} new rows, an arm's estimate rests on fewer than "
            f"{FEW_NEIGHBOURS} neighbours, and as few as {neighbours.min():.1f}. Their bounds "
            "are noisy and too narrow. A larger Kernel(bandwidth=) helps."
        )
