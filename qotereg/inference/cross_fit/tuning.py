"""A tree's depth and leaf size, chosen by the outcomes that each fold holds out.

The fitted bounds are a function of the covariates, so a tree can always match them better, even
where they are noise. Only outcomes can tell. Each candidate is learned without each fold, and its
decisions there are scored in two ways: by the mean gain, and by the midpoint of the bounds, whose
sign is the minimax-regret decision. Either can vary where the other does not.

A candidate counts if, by either score, it is shown to beat a lottery of its own size. If none
does, the rule is a constant. Otherwise the simplest is chosen that is within one standard error of
the best (Breiman, Friedman, Olshen and Stone, 1984).
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import cast

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.inference.cross_fit.audit import at_random, paired_difference
from qotereg.inference.cross_fit.cross_fitting import (
    CrossFitting,
    Split,
    bound_score_obstacle,
)
from qotereg.inference.cross_fit.folds import trained_without
from qotereg.inference.cross_fit.means import Mean, uniform_tail
from qotereg.inference.cross_fit.relearning import out_of_fold
from qotereg.inference.cross_fit.scores import Score
from qotereg.inference.cross_fit.welfare import Decisions
from qotereg.policy.arms import for_certain
from qotereg.rules.learned import LearnedRule, RuleSettings

# Chosen: the depths that are searched exactly.
_DEPTHS = (1, 2)
# The least leaves that are tried, as shares of an even split's. Chosen: 25% and 6% of the people
# at depth 1, and half of those at depth 2.
_LEAF_SHARES = (1 / 2, 1 / 8)
# Chosen, by convention: the chance that any candidate counts, if the effect is the same for all.
_LEVEL = 0.05
# Chosen, for time: the candidates are searched on so many quantiles of each column.
_BINS = 32


def candidates_for(
    settings: RuleSettings, given: Collection[str], size: float
) -> list[RuleSettings]:
    """Return the settings to choose from, the simplest first. ``size`` is everyone's."""
    chosen = tuple(name for name in ("depth", "min_leaf") if name not in given)
    candidates = []
    for depth in _DEPTHS if "depth" in chosen else [settings.depth]:
        leaves = [max(math.ceil(share * size / 2**depth), 1) for share in _LEAF_SHARES]
        for min_leaf in leaves if "min_leaf" in chosen else [settings.min_leaf]:
            candidates.append(
                replace(settings, depth=depth, min_leaf=min_leaf, chosen=chosen)
            )
    return candidates


def cross_validated(
    crossed: CrossFitting, rule: LearnedRule, candidates: list[RuleSettings]
) -> RuleSettings:
    """Return the candidate that the module's rule chooses, or one of depth 0."""
    split, subjects = crossed.without_predictors.splits[0], crossed.subjects
    inputs, weights = (
        subjects.inputs_of(rule),
        subjects.weights(np.arange(len(split.fold))),
    )
    scores, decided = _scores(crossed, split), []
    for settings in candidates:
        quick = (
            settings if rule.labels else replace(settings, bins=settings.bins or _BINS)
        )
        models = [
            trained_without(quick, inputs, split.folds, held)
            for held in range(split.folds[0].count)
        ]
        decided.append(
            for_certain(out_of_fold(models, inputs, split.fold), len(split.folds))
        )

    def advantage(own: Floats, other: Decisions, each: list[Score]) -> Mean:
        difference = paired_difference(
            split, own, other, [(score, score) for score in each]
        )
        return split.everyone.mean(cast(Score, difference), jump=0.0)

    counted = list(range(len(candidates)))
    if "depth" in candidates[0].chosen:
        lotteries = [at_random(own, weights, split.fold) for own in decided]
        over_lottery = [
            [
                advantage(own, Decisions(lottery, lottery, is_lottery=True), each)
                for each in scores
            ]
            for own, lottery in zip(decided, lotteries, strict=True)
        ]
        tail = uniform_tail(
            [mean for means in over_lottery for mean in means], _LEVEL, crossed.seed
        )
        counted = [
            j for j in counted if any(mean.least(tail) > 0 for mean in over_lottery[j])
        ]
    if not counted:
        return replace(candidates[0], depth=0)

    def shortfall(j: int, other: int) -> Mean:
        return advantage(decided[other], Decisions(decided[j], decided[j]), scores[0])

    best = min(counted, key=lambda j: shortfall(j, counted[0]).value)
    gaps = ((j, shortfall(j, best)) for j in counted)
    return candidates[next(j for j, gap in gaps if gap.value <= gap.std_error)]


def _scores(crossed: CrossFitting, split: Split) -> list[list[Score]]:
    """Return each treatment's scores of the bounds' midpoint, and then of the mean gain.

    The first are left out if there are none, or if ties loosen them.
    """
    scores = [[scorer.gain for scorer in split.of_shares]]
    if bound_score_obstacle(crossed.fit):
        return scores
    bounds, count = split.bound_scores(crossed.assumption()), len(split.folds)
    if bounds.has_ties:
        return scores
    lower, upper = bounds.scores[:count], bounds.scores[count:]
    return [
        [(low + high).times(0.5, 0.5) for low, high in zip(lower, upper, strict=True)],
        *scores,
    ]
