"""Warnings about new rows that lie beyond what the sample can speak for."""

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.blocks import map_rows
from qotereg.common.errors import warn
from qotereg.data.study import Study
from qotereg.marginals.fitted import Marginals

# Far outside is past the sample's range by this share of that range.
_FAR = 0.5
_MOSTLY_CLIPPED = 0.25
_MASS_POINT = 0.01


def warn_if_out_of_reach(study: Study, marginals: Marginals, X: Floats) -> None:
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
    elif clipped := mostly_clipped(study, marginals, X):
        warn(
            f"For {clipped:,} of {len(X):,} new rows, much of an arm's fitted distribution "
            f"lies beyond any observed {study.outcome} and was clipped. Their bounds are too "
            "narrow, and pulled toward zero. Do not rely on rows at the edge of the sample."
        )


def mostly_clipped(study: Study, marginals: Marginals, X: Floats) -> int:
    """Count the rows in which over a quarter of an arm's quantiles were clipped."""
    if not marginals.clips or not hasattr(marginals.fitted, "predict"):
        return 0
    # At a true cap or floor, clipping is the right thing to do.
    low, high = (
        sign * np.inf
        if np.sum(study.y == end) > max(1, _MASS_POINT * len(study.y))
        else end + sign * marginals.rounding
        for end, sign in ((marginals.observed[0], -1), (marginals.observed[-1], 1))
    )

    def share_clipped(rows: slice) -> Floats:
        raw = np.array(marginals.raw(X[rows]))
        return np.mean((raw < low) | (raw > high), axis=2).max(axis=0)

    return int(
        np.sum(map_rows(share_clipped, len(X), "Checking rows") > _MOSTLY_CLIPPED)
    )
