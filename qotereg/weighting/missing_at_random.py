"""The probability s = P(seen | x, controls, arm) of an outcome that is missing at random.

The assumption is that being seen is independent of the outcome given those (Rubin, 1976). The data
cannot refute it. s is estimated as the propensity score is, by `treatment_model`.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Bools, Floats, Ints, weighted_mean
from qotereg.marginals.auto.basis import Additive
from qotereg.marginals.folds import with_tallies_whole
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import (
    LOG_ODDS_LIMIT,
    as_one_arm,
    at_rows,
    fitted_log_odds,
    spline_logit,
    stand_ins,
    unless_flat,
)
from qotereg.weighting.unseen import Loss, loss_columns, weight_limit


def of_being_seen(sample: Sample, arm: Bools) -> Sample:
    """Return an arm's rows with being seen as the treatment, for any model of that to fit."""
    own = sample.take(arm, with_data=False)
    return replace(own, treated=own.is_seen, seen=None, propensity=None)


def _lossy_arms(sample: Sample) -> tuple[Bools, Sample, Bools]:
    """Tell which arms lose outcomes, the treated first. Return their pooled rows, and mark them."""
    has_losses = np.array(
        [not sample.is_seen[sample.treated == d].all() for d in (1, 0)]
    )
    rows = np.where(sample.treated, *has_losses)
    pooled = replace(as_one_arm(sample), treated=sample.treated & has_losses.all())
    return has_losses, pooled.take(rows), rows


def seen_log_odds(sample: Sample) -> tuple[Floats, list[Additive]]:
    """Return the additive log odds of s, rows by arms with the treated first, and their models.

    The `spline_logit` pools the arms, which differ only where the data show it. In an arm that has
    lost no outcome, s is 1.
    """
    has_losses, part, _ = _lossy_arms(sample)
    log_odds, part = (
        np.full((len(sample.y), 2), np.inf),
        with_tallies_whole(stand_ins(part)[0]),
    )
    if not has_losses.any():
        return log_odds, []
    learner, working = spline_logit(
        part, np.zeros(len(part.y), int), part.is_seen.astype(float)
    )
    models, X = learner.arm_models(*working), as_one_arm(sample).X
    fitted = np.column_stack([at_rows(model, X) for model in models])
    log_odds[:, has_losses] = fitted.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
    return log_odds, models


def missing_at_random(sample: Sample) -> Loss:
    """Return s by the sample's model, or else by `seen_log_odds`.

    The marginals ignore the controls and any stated score, so the weights must balance those. A
    last logit in each arm therefore adds them again.
    """
    log_odds = sample.seen_log_odds
    log_odds = (seen_log_odds(sample)[0] if log_odds is None else log_odds).T.copy()
    more = loss_columns(sample)[:, sample.X.shape[1] :]
    for of_arm, arm in zip(log_odds, (sample.treated, ~sample.treated), strict=True):
        if sample.is_seen[arm].all():
            of_arm[:] = np.inf
        elif more.size or not np.ptp(of_arm):
            columns = np.column_stack([unless_flat(of_arm), more])
            of_arm[:] = fitted_log_odds(columns, sample.is_seen, sample.weights, arm)
    s = expit(log_odds.clip(-LOG_ODDS_LIMIT))
    weights = np.minimum(
        sample.is_seen / np.where(sample.treated, *s), weight_limit(sample)
    )
    return Loss(weights, s, (bool(np.ptp(s[0])), bool(np.ptp(s[1]))))


def held_out_probabilities(sample: Sample, fold: Ints) -> Floats:
    """Return s in each arm, the treated first, by the additive logit without each row's fold."""
    arms = (sample.treated, ~sample.treated)
    shares = [weighted_mean(sample.is_seen[arm], sample.weights[arm]) for arm in arms]
    probabilities = np.repeat(np.array(shares)[:, None], len(fold), axis=1)
    has_losses, part, rows = _lossy_arms(sample)
    X = as_one_arm(sample).X
    if not (has_losses.any() and np.ptp(X, axis=0).any()):
        return probabilities
    learner, working = spline_logit(part, fold[rows], part.is_seen.astype(float))
    if rows.all():
        log_odds = learner.held_out_by_arm(*working)
    else:
        learned = learner.learn(*working)
        log_odds = learned.arms[0](X)[None]
        log_odds[0, rows] = learned.held_out
    probabilities[has_losses] = expit(log_odds.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT))
    return probabilities
