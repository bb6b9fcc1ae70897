"""The test of the weights of ``controls=``, and the trees that join the logit if it fails.

A logit that passes is left alone, so the weights are a plain logit's wherever that will do.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.marginals.folds import split_tallies
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm, treatment_log_odds
from qotereg.weighting.stacking import Trees, with_repeats_clustered

# Chosen, for memory: a table of counts is expanded to at most about this many rows.
_MOST_PEOPLE = 200_000


def has_estimated_weights(sample: Sample) -> bool:
    """Tell whether the weights of controls come from a logit, and not from a stated score."""
    return sample.controls is not None and sample.propensity is None


def with_stack(sample: Sample) -> tuple[Sample, list[Finding]]:
    """Return the sample, with `Trees.columns` as ``stacked`` if its logit fails their test.

    The finding "weights_test" has their gap, in standard deviations of the outcome.
    """
    if not has_estimated_weights(sample):
        return sample, []
    people = replace(sample, data=None)
    source: Ints = np.arange(len(sample.y))
    if sample.is_tallied:  # A fold must be able to split a tally.
        people, source = split_tallies(people, sample.people, _MOST_PEOPLE)
    e = expit(treatment_log_odds(sample))[source]
    trees = Trees.grow(with_repeats_clustered(people), e, _linear_residuals(people), 0)
    if failed := trees.findings():
        means = [np.bincount(source, c) / np.bincount(source) for c in trees.columns.T]
        sample = replace(sample, stacked=np.column_stack(means))
    gap = trees.gap / (people.y[people.is_seen].std() or 1.0)
    return sample, [measurement("weights_test", gap, is_stacked=bool(failed)), *failed]


def _linear_residuals(sample: Sample) -> Floats:
    """Return the outcome's least-squares residuals on the covariates and controls, by arm.

    An unseen outcome gets zero.
    """
    X = np.column_stack([np.ones(len(sample.y)), as_one_arm(sample).X])
    X, residuals = Scaling.of(X)(X), sample.y * sample.is_seen
    for arm in (sample.treated & sample.is_seen, ~sample.treated & sample.is_seen):
        roots = np.sqrt(sample.weights[arm])
        slopes = np.linalg.lstsq(X[arm] * roots[:, None], sample.y[arm] * roots, 1e-10)[
            0
        ]
        residuals[arm] -= X[arm] @ slopes
    return residuals * (np.abs(residuals).max() > 1e-9 * np.abs(sample.y).max())
