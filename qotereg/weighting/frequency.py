"""What the user's weights mean. It is decided here, once, and passed down in the `Sample`."""

from dataclasses import replace

import numpy as np

from qotereg.marginals.protocol import Sample, effective_rows


def with_weight_kind(sample: Sample, frequency: bool) -> Sample:
    """Return the sample with the ``counts`` and the ``weight_kind`` that ``frequency=`` implies.

    Sampling weights are scaled to add up to (Σw)² / Σw², the effective size of Kish (1965). No
    estimator can then mistake them for repeated rows.
    """
    if frequency:
        return replace(sample, weight_kind="counts", tallies=sample.weights)
    weights = sample.weights / sample.weights.max()
    weights *= weights.sum() / np.sum(weights**2)
    return replace(sample, weights=weights, counts=weights)


def effective_people(sample: Sample) -> float:
    """Return the whole sample's effective size, (Σw)² / Σw² over its people (Kish, 1965)."""
    return float(effective_rows(sample, np.zeros(len(sample.y), dtype=int))[0])
