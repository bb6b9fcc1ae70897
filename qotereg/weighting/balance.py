"""Weights that adjust for what assignment depended on besides the formula's covariates x.

Treatment is taken to be as good as random given x and the controls z. A row in arm d is weighted by

    factor = P(D = d | x) / P(D = d | x, z),

after Firpo (2007). By Bayes' rule that is f(z | x) / f(z | x, D = d). So it gives the arm the
controls of everyone with the same x, and its outcomes the distribution of Y_d given x. Only the
denominator must be right. The numerator is a function of x, which leaves that conditional
distribution as it is, and keeps the factors near 1.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Floats
from qotereg.common.variance import independent_terms
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import (
    fitted_log_odds,
    treatment_log_odds,
    with_squares,
)


def is_adjusted(sample: Sample) -> bool:
    """Tell whether there are weights to apply: for controls, or a stated score that varies."""
    if sample.propensity is not None:
        return bool(np.ptp(sample.propensity))
    return sample.controls is not None and bool(np.ptp(sample.controls, axis=0).any())


def own_arm_probabilities(sample: Sample, log_odds: Floats) -> Floats:
    """Return e for a treated row and 1 - e for an untreated one, where e = expit(log_odds)."""
    return expit(np.where(sample.treated, log_odds, -log_odds))


def effective_size(counts: Floats, factors: Floats) -> float:
    """Return (Σ counts factors)² / Σ counts factors², the effective size of Kish (1965).

    Each row is ``counts`` observations, which all have the weight ``factors``.
    """
    return float((counts @ factors) ** 2 / (counts @ factors**2))


def balanced(sample: Sample) -> Sample:
    """Return the sample with its weights multiplied by the module's factors.

    ``full`` are the log odds of treatment given x and z. As P(D = 1 | x) = E[P(D = 1 | x, z) | x],
    ``given_x`` comes from a logit of those probabilities on x and its squares. Any ``inclusion`` is
    one more factor.
    """
    included = (
        sample if sample.inclusion is None else weighted_by(sample, sample.inclusion)
    )
    if not is_adjusted(sample):
        return included
    full = treatment_log_odds(sample)
    given_x = fitted_log_odds(with_squares(sample), expit(full), included.weights)
    factors = own_arm_probabilities(sample, given_x) / own_arm_probabilities(
        sample, full
    )
    return replace(weighted_by(included, factors), adjusted_odds=np.exp(full))


def weighted_by(sample: Sample, factors: Floats) -> Sample:
    """Return the sample with its weights multiplied by some factors.

    Each arm's ``counts`` are scaled to add up to its effective size under them.
    """
    counts = sample.counts * factors
    for arm in (sample.treated, ~sample.treated):
        counts[arm] *= (
            effective_size(sample.counts[arm], factors[arm]) / counts[arm].sum()
        )
    return replace(sample, weights=sample.weights * factors, counts=counts)


def standardized_differences(
    sample: Sample, columns: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Return the gap between the arms' weighted means of each column, and its standard error.

    With shares the ``weights`` scaled to add up to 1 in each arm, and mean_d = Σ shares column,

        gap = (mean_1 - mean_0) / spread,        spread = √((var_1 + var_0) / 2),

    as in Rosenbaum and Rubin (1985). The arms' variances are taken before any adjustment; if both
    are 0, the spread is the whole column's. A row's influence is ±shares (column - mean_d), and the
    error is the root of the sum of squares over independent units, over the spread. It takes the
    weights and the spread as known. A constant column gets zeros.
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
