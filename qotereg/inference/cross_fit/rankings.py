"""Nested rules for `certification` to test, from the safest people to the most people.

A ranking is fitted to no tested row. So a poor one makes the certified group smaller, and does not
affect the test's level.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import (
    Floats,
    Ints,
    coarsened,
    two_valued,
    weighted_mean,
    weighted_quantiles,
)
from qotereg.marginals.auto.indices import ConditionalMeans
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.folds import assign_folds, thinned
from qotereg.marginals.protocol import Sample
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.tree import Node
from qotereg.rules.learned import HarmIndex, RuleModel

# Chosen: the tested groups grow in steps of half a percent of the people.
_SHARES = np.arange(1, 201) / 200
# Chosen, for time: the index is fitted to at most about this many rows.
_SUMMARIZED_ROWS = 20_000
# Chosen: splines serve as the index if they leave less than this share of the target's variance
# unexplained, out of fold. Otherwise it is boosted.
_UNEXPLAINED = 0.02
# Chosen, for time: the folds by which that is judged.
_FOLDS = 3
# Chosen: a probability is kept this far from 0 and 1, so that its probit is within ±3.1.
_LEAST_PROBABILITY = 1e-3
# Derived: a treated leaf's index is a probability, so any cutoff above 1 takes in all of them.
_LARGEST_LEAF_CUTOFF = 2.0
# Derived: the index of a leaf that the tree does not treat must be above every cutoff.
_UNTREATED_LEAF = 3.0


@dataclass(frozen=True)
class Ranking:
    """Each row's ``index``, and the rule ``model(cutoff)`` that treats where index < cutoff.

    ``arms`` are those that the rule gives, where it treats. No cutoff may exceed ``most``.
    """

    index: Floats
    arms: Ints
    model: Callable[[float], RuleModel]
    most: float = np.inf

    def cutoffs(self, weights: Floats) -> Floats:
        """Return rising cutoffs that take in each of the _SHARES of the people.

        Each lies midway between that weighted quantile of the index and the index's next value.
        """
        values = np.append(np.unique(self.index), np.inf)
        places = np.searchsorted(
            values, weighted_quantiles(self.index, weights, _SHARES)
        )
        return np.unique(
            np.minimum((values[places] + values[places + 1]) / 2, self.most)
        )


def within(model: RuleModel, inputs: Floats, harm: Floats, weights: Floats) -> Ranking:
    """Return a ranking of the people whom a learned rule treats; no cutoff adds anyone else.

    A linear or kernel rule treats where f(x) > 0. Its index is -f(x), with cutoffs up to 0. A
    tree's index is the weighted mean in the row's leaf of its arm's ``harm``, treatments by rows.
    """
    if isinstance(function := model, DecisionFunction):
        return Ranking(
            -function(inputs),
            np.ones(len(inputs), dtype=int),
            lambda cutoff: replace(function, intercept=function.intercept + cutoff),
            0.0,
        )
    tree = model if isinstance(model, Node) else Node()
    leaves, treats = tree.leaves(inputs), tree.decide(inputs)
    arms = np.maximum(treats, 1).astype(int)
    harm = harm[arms - 1, np.arange(len(arms))]
    ranks = np.array(
        [
            weighted_mean(harm[leaf], weights[leaf])
            if treats[leaf].any()
            else _UNTREATED_LEAF
            for leaf in leaves
        ]
    )
    return Ranking(
        ranks @ np.array(leaves),
        arms,
        lambda cutoff: tree.treating(iter(ranks < cutoff)),
        _LARGEST_LEAF_CUTOFF,
    )


def by_harm(
    sample: Sample, inputs: Floats, lower: Floats, upper: Floats, seed: int
) -> Ranking:
    """Return a ranking of everyone by a regression of their fitted bounds on harm.

    The rule then needs no marginals, so it can be saved without anyone's outcome. With ``lower``
    and ``upper`` the bounds on P(Y1 < Y0 | x), the regression's target is

        target = Φ⁻¹((upper + lower upper⁴) / 2).

    This is chosen to be easy to fit. If treatment shifts a standard normal outcome by δ, then under
    no assumption (lower, upper) is (0, 2 Φ(-δ/2)) for δ > 0, and (2 Φ(-δ/2) - 1, 1) for δ < 0. In
    both cases the target is -δ/2, a straight line. The factor upper⁴, whose power is simply chosen,
    lets the lower bound count only where the upper is near 1 and no longer tells people apart.

    The bounds are treatments by rows. Of several, a person gets the one whose index is lowest.
    """
    probability = (upper + lower * upper**4) / 2
    targets = ndtri(probability.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    if not (np.ptp(targets, axis=1).any() and np.ptp(inputs, axis=0).any()):
        safest = Node(int(targets.mean(axis=1).argmin()) + 1)
        return Ranking(
            np.zeros(len(inputs)), safest.decide(inputs), lambda cutoff: safest
        )
    indices = [_fitted_index(sample, inputs, target, seed) for target in targets]
    values = np.array([index(inputs) for index in indices])

    def model(cutoff: float) -> RuleModel:
        return (
            Node(True)
            if cutoff == np.inf and len(indices) == 1
            else HarmIndex(indices, cutoff)
        )

    return Ranking(values.min(axis=0), values.argmin(axis=0) + 1, model)


def _fitted_index(
    sample: Sample, inputs: Floats, target: Floats, seed: int
) -> Predictor:
    """Return the regression of the target on the coarsened inputs, with both arms pooled.

    It is on splines if they fit closely, and boosted otherwise. It has no kernel, whose centres
    would be people's rows.
    """
    is_dummy = two_valued(inputs)
    groups = np.where(is_dummy, np.arange(len(is_dummy)), -1)
    inputs = np.where(is_dummy, inputs, coarsened(inputs))
    pooled = replace(
        sample,
        X=inputs,
        y=target,
        groups=groups,
        treated=np.zeros_like(sample.treated),
        clusters=None,
        data=None,
    )
    pooled = pooled.take(pooled.weights > 0)
    pooled = pooled.take(thinned(pooled, _SUMMARIZED_ROWS, seed))
    regressions = ConditionalMeans(
        pooled,
        assign_folds(pooled, _FOLDS, seed),
        pooled.y,
        True,
        None,
        seed,
        centres=0,
    )
    is_close = np.var(pooled.y - regressions.splines.held_out) < _UNEXPLAINED * np.var(
        pooled.y
    )
    return (regressions.splines if is_close else regressions.boosted).arms[0]
