"""Nested rules, from the one that treats the safest people to the largest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qotereg.analysis.certificate import HarmIndex
from qotereg.common.arrays import Floats, two_valued, weighted_mean, weighted_quantiles
from qotereg.marginals.auto.indices import ConditionalMeans
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.folds import assign_folds, thinned
from qotereg.marginals.protocol import Sample
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.protocol import RuleModel
from qotereg.policy.tree import Node

_SHARES = np.arange(1, 201) / 200
_SUMMARIZED_ROWS = 20_000
_UNEXPLAINED = 0.02
_OUTER_ROWS = 5


@dataclass(frozen=True)
class Ranking:
    """``model(cutoff)`` treats the rows whose index is below it. None above ``most`` is allowed."""

    index: Floats
    model: Callable[[float], RuleModel]
    most: float = np.inf

    def cutoffs(self, weights: Floats) -> Floats:
        """Return rising cutoffs, each midway between two values of the index."""
        values = np.append(np.unique(self.index), np.inf)
        places = np.searchsorted(
            values, weighted_quantiles(self.index, weights, _SHARES)
        )
        return np.unique(
            np.minimum((values[places] + values[places + 1]) / 2, self.most)
        )


def within(model: RuleModel, inputs: Floats, harm: Floats, weights: Floats) -> Ranking:
    """Rank the people that a learned rule treats."""
    if isinstance(function := model, DecisionFunction):
        return Ranking(
            -function(inputs),
            lambda cutoff: replace(function, intercept=function.intercept + cutoff),
            0.0,
        )
    tree = model if isinstance(model, Node) else Node()
    leaves, treats = tree.leaves(inputs), tree.decide(inputs)
    # A leaf that is not treated ranks above any share harmed.
    ranks = np.array(
        [
            weighted_mean(harm[leaf], weights[leaf]) if treats[leaf].any() else 3.0
            for leaf in leaves
        ]
    )
    return Ranking(
        ranks @ np.array(leaves),
        lambda cutoff: tree.treating(iter(ranks < cutoff)),
        2.0,
    )


def by_harm(
    sample: Sample, inputs: Floats, lower: Floats, upper: Floats, seed: int
) -> Ranking:
    """Rank everyone by a smooth summary of the fitted upper bound on harm.

    The rule then needs no marginals, so it can be saved without anyone's outcome. The test
    is of this summary, so its errors cost size and never validity.
    """
    # Where the upper bound nears 1 the lower takes over, so that a shift gives a straight line.
    target = ndtri(((upper + lower * upper**4) / 2).clip(1e-3, 1 - 1e-3))
    if not (np.ptp(target) and np.ptp(inputs, axis=0).any()):
        return Ranking(np.zeros(len(target)), lambda cutoff: Node(True))
    index = _summary(sample, inputs, target, seed)
    return Ranking(
        index(inputs),
        lambda cutoff: HarmIndex(index, cutoff) if cutoff < np.inf else Node(True),
    )


def _summary(sample: Sample, inputs: Floats, target: Floats, seed: int) -> Predictor:
    is_dummy = two_valued(inputs)
    groups = np.where(is_dummy, np.arange(len(is_dummy)), -1)
    inputs = np.where(is_dummy, inputs, _coarsened(inputs))
    pooled = replace(
        sample,
        X=inputs,
        y=target,
        groups=groups,
        treated=np.zeros_like(sample.treated),
        clusters=None,
        data=None,
    )
    pooled = pooled.take(thinned(pooled, _SUMMARIZED_ROWS, seed))
    regressions = ConditionalMeans(
        pooled, assign_folds(pooled, 3, seed), pooled.y, True, None, seed
    )
    is_close = np.var(pooled.y - regressions.splines.held_out) < _UNEXPLAINED * np.var(
        pooled.y
    )
    return (regressions.splines if is_close else regressions.boosted).arms[0]


def _coarsened(inputs: Floats) -> Floats:
    """Round the columns and draw in their extremes, so that no knot or cut is someone's value."""
    ordered, outer = np.sort(inputs, axis=0), min(_OUTER_ROWS, len(inputs) // 2)
    inner = inputs.clip(ordered[outer], ordered[-1 - outer])
    spread = inner.std(axis=0)
    step = 10 ** np.floor(np.log10(np.where(spread > 0, spread, 1.0) / 5))
    return np.round(inner / step) * step
