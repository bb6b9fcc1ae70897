"""Weights that adjust for what assignment depended on besides the formula's covariates.

A row in arm d is weighted by P(d | x) / P(d | x and the controls), after Firpo (2007).
Each arm then stands for everyone who has the same x.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Floats
from qotereg.common.variance import independent_terms
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import QuadraticLogit, treatment_log_odds


def is_adjusted(sample: Sample) -> bool:
    if sample.propensity is not None:
        return bool(np.ptp(sample.propensity))
    return sample.controls is not None


def own_arm_probabilities(sample: Sample, log_odds: Floats) -> Floats:
    return expit(np.where(sample.treated, log_odds, -log_odds))


def effective_size(counts: Floats, factors: Floats) -> float:
    """Return Kish's effective size of counted rows, once these factors weight them."""
    return float((counts @ factors) ** 2 / (counts @ factors**2))


def balanced(sample: Sample) -> Sample:
    """Return the sample with those weights."""
    if not is_adjusted(sample):
        return sample
    full = treatment_log_odds(sample)
    given_x = QuadraticLogit.fit(sample, expit(full), None).log_odds(sample.X, None)
    factors = own_arm_probabilities(sample, given_x) / own_arm_probabilities(
        sample, full
    )
    counts = sample.counts * factors
    for arm in (sample.treated, ~sample.treated):
        counts[arm] *= (
            effective_size(sample.counts[arm], factors[arm]) / counts[arm].sum()
        )
    return replace(
        sample,
        weights=sample.weights * factors,
        counts=counts,
        adjusted_odds=np.exp(full.clip(-30, 30)),
    )


def standardized_differences(
    sample: Sample, columns: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Return the gap between the arms' weighted means of each column, and its standard error.

    Both are in standard deviations of the column, taken before any adjustment.
    """
    gaps, errors = np.zeros((2, columns.shape[1]))
    for place in np.flatnonzero(np.ptp(columns, axis=0)):
        column, variance, influence = columns[:, place], 0.0, np.zeros(len(weights))
        for sign, arm in ((1, sample.treated), (-1, ~sample.treated)):
            own, shares = column[arm], weights[arm] / weights[arm].sum()
            gaps[place] += sign * shares @ own
            influence[arm] = sign * shares * (own - shares @ own)
            plain = sample.weights[arm] / sample.weights[arm].sum()
            variance += plain @ (own - plain @ own) ** 2 / 2
        spread = np.sqrt(variance) or column.std()
        gaps[place] /= spread
        errors[place] = (
            np.linalg.norm(independent_terms(influence, sample.clusters, sample.people))
            / spread
        )
    return gaps, errors
