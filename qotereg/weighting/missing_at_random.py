"""The probability s = P(seen | x, controls, arm) of an outcome that is missing at random.

The assumption is that being seen is independent of the outcome given those (Rubin, 1976). The data
cannot refute it. s is estimated as the propensity score is: by a quick logit for the fit's weights,
and by a more flexible one, out of fold, for the scores.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from qotereg.common.arrays import Bools, Floats, Ints, weighted_mean
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import (
    LOG_ODDS_LIMIT,
    QuadraticLogit,
    as_one_arm,
    spline_logit,
)
from qotereg.weighting.stacking import association, stacked_log_odds
from qotereg.weighting.unseen import LEVEL, Loss, loss_columns, weight_limit


def of_being_seen(sample: Sample, arm: Bools) -> Sample:
    """Return an arm's rows with being seen as the treatment, for any model of that to fit."""
    own = sample.take(arm, with_data=False)
    return replace(own, treated=own.is_seen, seen=None, propensity=None)


def _in_own_arm(sample: Sample, probabilities: Floats) -> Floats:
    return np.where(sample.treated, probabilities[0], probabilities[1])


def _as_loss(sample: Sample, probabilities: Floats, own: Floats) -> Loss:
    first, second = (bool(np.ptp(of_arm)) for of_arm in probabilities)
    return Loss(
        np.minimum(sample.is_seen / own, weight_limit(sample)),
        probabilities,
        (first, second),
    )


def missing_at_random(sample: Sample) -> Loss:
    """Return s from a `QuadraticLogit` in each arm.

    It is the arm's plain share if there are no controls, and Wald's test finds that neither the
    covariates nor their squares predict being seen.
    """
    more = loss_columns(sample)[:, sample.X.shape[1] :]
    probabilities = np.empty((2, len(sample.y)))
    for place, arm in enumerate((sample.treated, ~sample.treated)):
        own = of_being_seen(sample, arm)
        probabilities[place] = share = weighted_mean(own.treated, own.weights)
        if own.treated.all():
            continue
        squares = (own.X - own.X.mean(axis=0))[:, own.groups < 0] ** 2
        p_values = (
            association(own, np.full(len(own.y), share), columns)[0]
            for columns in (np.hstack([own.X, more[arm]]), squares)
        )
        if sample.controls is not None or any(p < LEVEL for p in p_values):
            model = QuadraticLogit.fit(
                own, own.treated, more[arm] if more.size else None
            )
            log_odds = model.log_odds(sample.X, more)
            probabilities[place] = expit(log_odds.clip(-LOG_ODDS_LIMIT))
    return _as_loss(sample, probabilities, _in_own_arm(sample, probabilities))


def held_out_probabilities(sample: Sample, fold: Ints) -> Floats:
    """Return s in each arm, the treated first, by a logit on splines without each row's fold.

    The logit pools the arms, which differ only where the data show it. An arm that has lost no
    outcome gets 1, and is left out of the pool.
    """
    arms = (sample.treated, ~sample.treated)
    shares = [weighted_mean(sample.is_seen[arm], sample.weights[arm]) for arm in arms]
    probabilities = np.repeat(np.array(shares)[:, None], len(fold), axis=1)
    has_losses = np.array([not sample.is_seen[arm].all() for arm in arms])
    pooled = as_one_arm(sample)
    if not (has_losses.any() and np.ptp(pooled.X, axis=0).any()):
        return probabilities
    rows = np.where(sample.treated, *has_losses)
    part = replace(pooled, treated=sample.treated & has_losses.all()).take(rows)
    learner, working = spline_logit(part, fold[rows], part.is_seen.astype(float))
    if rows.all():
        log_odds = learner.held_out_by_arm(*working)
    else:
        learned = learner.learn(*working)
        log_odds = learned.arms[0](pooled.X)[None]
        log_odds[0, rows] = learned.held_out
    probabilities[has_losses] = expit(log_odds.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT))
    return probabilities


def cross_fitted_loss(sample: Sample, fold: Ints) -> Loss:
    """Return s from `held_out_probabilities`, for the scores.

    The marginals ignore the controls and any stated score, so the weights must balance those. A
    last logit in each arm therefore adds them again.
    """
    probabilities = held_out_probabilities(sample, fold)
    own = _in_own_arm(sample, probabilities)
    more = loss_columns(sample)[:, sample.X.shape[1] :]
    for arm in (sample.treated, ~sample.treated):
        if more.size and not sample.is_seen[arm].all():
            part = of_being_seen(sample, arm)
            own[arm] = expit(stacked_log_odds(part, logit(own[arm]), more[arm]))
    return _as_loss(sample, probabilities, own)
