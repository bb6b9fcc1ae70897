"""The test of the weights of ``controls=``, and the trees that join the logit if it fails.

A logit that passes is left alone, so the weights are a plain logit's wherever that will do.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Ints
from qotereg.common.findings import Finding, measurement
from qotereg.marginals.folds import split_tallies, with_tallies_whole
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import treatment_log_odds
from qotereg.weighting.propensity_test import by_regressions

# Chosen, for memory: a table of counts is expanded to at most about this many rows.
_MOST_PEOPLE = 200_000


def has_estimated_weights(sample: Sample) -> bool:
    """Tell whether the weights of controls come from a logit, and not from a stated score."""
    return sample.controls is not None and sample.propensity is None


def with_stack(sample: Sample) -> tuple[Sample, list[Finding]]:
    """Return the sample, with `PropensityTest.columns` as ``stacked`` if its logit fails.

    The finding "weights_test" has the test's gap, in standard deviations of the outcome.
    """
    if not has_estimated_weights(sample):
        return sample, []
    people = replace(sample, data=None)
    source: Ints = np.arange(len(sample.y))
    if sample.is_tallied:  # A fold must be able to split a tally.
        people, source = split_tallies(people, sample.people, _MOST_PEOPLE)
    e = expit(treatment_log_odds(sample))[source]
    test = by_regressions(with_tallies_whole(people), e, 0)
    if failed := test.findings():
        means = [np.bincount(source, c) / np.bincount(source) for c in test.columns.T]
        sample = replace(sample, stacked=np.column_stack(means))
    gap = test.gap / (people.y[people.is_seen].std() or 1.0)
    return sample, [measurement("weights_test", gap, is_stacked=bool(failed)), *failed]
