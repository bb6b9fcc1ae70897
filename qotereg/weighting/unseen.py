"""Weights that make the outcomes which were seen stand for everyone's.

If an outcome is seen with the probability P(seen | x, controls, arm, outcome), then weighting each
one that is by the inverse gives the distribution of them all (Horvitz and Thompson, 1952). They are
weights of the fit. In the population's averages, every row keeps its own.

`censoring` and `missing_at_random` each estimate that probability.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from qotereg.common.arrays import Floats, Ints, weighted_mean
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm

# An outcome is rarely seen if its probability is below this. Chosen, as the usual rule of thumb
# for inverse-probability weights: it then stands for over ten people.
RARELY = 0.1
# Chosen: the share of people who may be so without a warning, as for overlap of the arms.
_MOST_RARELY_SEEN = 0.05
# Chosen: the probability at which a score is switched off, and the share that may have less.
_NEVER, _MOST_NEVER_SEEN = 0.01, 0.01


@dataclass(frozen=True, eq=False)
class Loss:
    """A fitted model of which outcomes are lost. Pairs of arms have the treated first.

    ``weights`` are the inverse probabilities, and 0 for an unseen outcome. ``least`` is each row's
    least probability of being seen, whatever its outcome, as arms by rows. ``is_adjusted`` tells
    for each arm whether its model has covariates.
    """

    weights: Floats
    least: Floats
    is_adjusted: tuple[bool, bool]

    def outcome_weights(self, rows: Ints, atoms: Floats, masses: Floats) -> Floats:
        """Return weights on each row's own outcome, and then on the atoms of its fitted law.

        They add up to 1. The weighted mean of any function f is the doubly robust score of E[f(Y)]
        (Robins, Rotnitzky and Zhao, 1994). Its mean is right if this model is, or the fitted law.
        Here it is

            weight f(y) + (1 - weight) E_fitted[f(Y)].
        """
        own = self.weights[rows, None]
        return np.hstack([own, (1 - own) * masses])

    def findings(self, sample: Sample) -> list[Finding]:
        """Return the largest weight, and the share of people who are RARELY seen in an arm.

        The first is a warning if it was cut off at `weight_limit`. The second is if it is large, or
        if even a small share are all but never seen.
        """
        least = self.least.min(axis=0)
        share, never = (
            weighted_mean(least < p, sample.weights) for p in (RARELY, _NEVER)
        )
        is_many = share > _MOST_RARELY_SEEN or never > _MOST_NEVER_SEEN
        is_cut = np.any(self.weights >= weight_limit(sample) * (1 - 1e-9))
        return [
            measurement("largest_weight", self.weights.max(), is_cut, WARNING),
            measurement("rarely_seen", share, is_many, WARNING, below=RARELY),
        ]


def weight_limit(sample: Sample) -> Floats:
    """Return the greatest weight that each row may have: its arm's mean weight times √n.

    n counts the arm's seen outcomes. Cutting weights off there keeps one row from deciding a fit,
    and its bias vanishes as n grows (Ionides, 2008).
    """
    people = np.bincount(sample.treated, sample.people, 2)
    seen = np.maximum(np.bincount(sample.treated, sample.people * sample.is_seen, 2), 1)
    return (people / np.sqrt(seen))[sample.treated.astype(int)]


def unseen_shares(sample: Sample) -> list[float]:
    """Return the weighted share of unseen outcomes in each arm, the untreated first."""
    return [
        weighted_mean(~sample.is_seen[arm], sample.weights[arm])
        for arm in (~sample.treated, sample.treated)
    ]


def loss_columns(sample: Sample) -> Floats:
    """Return all that a loss may depend on: the covariates, controls and any stated score."""
    columns = as_one_arm(sample).X
    if sample.propensity is None:
        return columns
    return np.column_stack([columns, logit(sample.propensity)])
