"""What the user's weights mean. It is decided here, once, and passed down in the `Sample`."""

from dataclasses import replace
from enum import StrEnum
from typing import cast

import numpy as np

from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.marginals.protocol import MAX_SUPPORT, Sample

# These three make the guess of `_looks_like_counts`, and are fixed by the released defaults.
# Chosen: the rows of a table of counts hold at least this many people on average.
_LEAST_MEAN_COUNT = 2
# Chosen: its distinct outcomes are at most this share of its rows, as they recur in each cell.
_MOST_OUTCOMES = 0.75
# Chosen: its distinct covariates are at most this share, as each cell has a row for both arms.
_MOST_CELLS = 0.5


class WeightKind(StrEnum):
    """How many people a row with weight w is. Every estimate and average weights it by w."""

    # One, drawn with a probability in proportion to 1 / w.
    SAMPLING = "sampling"
    # w independent people.
    COUNTS = "counts"
    # Guessed from whole weights: w for bandwidths and leaves, and one for standard errors.
    WHOLE = "whole"


def weight_kind(sample: Sample, frequency: bool | None) -> WeightKind:
    """Return what ``frequency=`` says of the weights, or if it is None, the guess."""
    if frequency is not None:
        return WeightKind.COUNTS if frequency else WeightKind.SAMPLING
    if np.any(sample.weights % 1):
        return WeightKind.SAMPLING
    return WeightKind.COUNTS if _looks_like_counts(sample) else WeightKind.WHOLE


def with_weight_kind(sample: Sample, frequency: bool | None) -> Sample:
    """Return the sample with the ``counts`` and the ``weight_kind`` that its weights imply."""
    kind = weight_kind(sample, frequency)
    weights = counts = sample.weights
    if kind == WeightKind.SAMPLING:
        counts = _at_effective_size(weights)
        if frequency is not None:
            weights = counts  # No estimator can then mistake them for repeated rows.
    tallies = weights if kind == WeightKind.COUNTS else None
    return replace(
        sample, weights=weights, counts=counts, weight_kind=kind, tallies=tallies
    )


def _at_effective_size(weights: Floats) -> Floats:
    """Return the weights, scaled to add up to (Σw)² / Σw², the effective size of Kish (1965)."""
    return weights * weights.sum() / np.sum(weights**2)


def _looks_like_counts(sample: Sample) -> bool:
    """Tell whether whole weights seem to be a table of counts, and not survey weights.

    A table has no clusters, and few distinct outcomes and covariates. Yet no two of its rows agree
    in covariates, outcome, arm and instrument, as survey rows with so few values would.
    """
    rows = len(sample.y)
    if (
        sample.clusters is not None
        or sample.weights.mean() < _LEAST_MEAN_COUNT
        or len(np.unique(sample.y)) > min(MAX_SUPPORT, _MOST_OUTCOMES * rows)
    ):
        return False
    group = 2.0 * np.unique(sample.instrument, return_inverse=True)[1] + sample.treated
    cells = (
        [] if sample.cohorts is None else [sample.cohorts, cast(Ints, sample.periods)]
    )
    tallies = len(
        distinct_rows(sample.X, sample.y, group + sample.is_seen / 2, *cells)[0]
    )
    return tallies == rows and len(distinct_rows(sample.X)[0]) <= _MOST_CELLS * rows
