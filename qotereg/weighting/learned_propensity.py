"""A flexible propensity score, for weighting the residuals of cross-fitted scores.

It is a logit on the shrunken splines and products of "auto". In a randomized study they
shrink to almost nothing, so many covariates cost little.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from qotereg.common.arrays import Floats, Ints, two_valued
from qotereg.common.linear import Scaling
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import Sample

_MOST_STEPS = 8
_SETTLED = 0.15
_LOG_ODDS_LIMIT = 8.0
_LEAST_CURVATURE = 0.02


def learned_propensity(sample: Sample, fold: Ints) -> Floats:
    """Return each row's probability of treatment: as known, or fitted without its fold.

    With controls it is fitted to all rows and the controls are not shrunk. The marginals
    ignore them, so only these weights adjust for them, and must balance them fully.
    """
    if sample.propensity is not None:
        return sample.propensity
    treated = sample.treated.astype(float)
    weights = sample.weights
    controls = sample.controls
    share = np.average(treated, weights=weights)
    pooled = _as_one_arm(sample)
    if not np.ptp(pooled.X, axis=0).any():
        return np.full(len(fold), share)
    learner = SplineLearner.for_outcome(pooled, fold, treated, false_rate=0.01)
    index = np.full(len(fold), logit(share))
    for _ in range(_MOST_STEPS):
        fitted = expit(index)
        # A floor slows the steps where an arm is rare, and leaves their limit as it is.
        curvature = np.maximum(
            fitted * (1 - fitted), _LEAST_CURVATURE * share * (1 - share)
        )
        working = index + (treated - fitted) / curvature, weights * curvature
        before = index
        index = learner.fitted(*working).clip(-_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT)
        if np.average((index - before) ** 2, weights=weights) < _SETTLED**2:
            break
    if controls is None:
        index = learner.learn(*working).held_out
    else:
        columns = np.column_stack([np.ones(len(index)), index, controls])
        columns = Scaling.of(columns, weights)(columns)
        index = columns @ fit_logit(columns, treated, weights)
    return expit(index.clip(-_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT))


def _as_one_arm(sample: Sample) -> Sample:
    """Return the sample with its controls among the covariates, and its arms ignored."""
    pooled = replace(sample, treated=np.zeros_like(sample.treated), data=None)
    if (controls := sample.controls) is None:
        return pooled
    is_dummy = two_valued(controls)
    groups = np.where(is_dummy, sample.groups.max() + 1 + np.arange(len(is_dummy)), -1)
    return replace(
        pooled,
        X=np.hstack([sample.X, controls]),
        groups=np.append(sample.groups, groups),
    )
