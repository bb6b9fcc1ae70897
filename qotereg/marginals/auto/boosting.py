"""Gradient boosting of what another learner leaves, with the treatment as a column.

scikit-learn grows the trees. They are then kept as plain arrays, so that a saved result
does not depend on any library's version. The model is the mean of the folds' models.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import SolverError
from qotereg.common.progress import progress
from qotereg.marginals.auto.learner import Learned, Predictor, arm_numbers
from qotereg.marginals.protocol import Sample

# Trees and their learning rate. A batch is grown only if the last still helped out of fold.
_BATCHES = ((6, 0.2), (44, 0.1), (100, 0.08))
_WORTHWHILE = 0.003
_CUT_LEVELS = np.arange(1, 64) / 64


@dataclass(frozen=True)
class Trees:
    """The nodes of all trees in one list."""

    roots: Ints
    children: Ints
    columns: Ints
    cuts: Floats
    values: Floats

    @classmethod
    def of(cls, grown: list[Any], factor: float = 1.0) -> "Trees":
        nodes = [tree.nodes for (tree,) in grown]
        sizes = [len(tree) for tree in nodes]
        roots, flat = np.cumsum([0, *sizes[:-1]]), np.concatenate(nodes)
        children = np.column_stack([flat["left"], flat["right"]]) + np.repeat(roots, sizes)[:, None]
        children[flat["is_leaf"] == 1] = 0
        cuts, columns = flat["num_threshold"].copy(), flat["feature_idx"].astype(int)
        return cls(roots, children, columns, cuts, factor * flat["value"])

    def at(self, inputs: Floats) -> Floats:
        from qotereg.marginals.auto.tree_sums import add_leaves

        out, nodes = np.zeros(len(inputs)), (self.roots, self.children, self.columns)
        whole = (np.require(x, np.int64, ["C", "W"]) for x in nodes)
        real = (np.require(x, float, ["C", "W"]) for x in (self.cuts, self.values))
        add_leaves(np.require(inputs, float, ["C", "W"]), *whole, *real, out)
        return out


@dataclass(frozen=True)
class Boosted:
    """One arm's model. The trees see the covariates, and then the arm."""

    start: Predictor
    arm: int
    trees: Trees

    def __call__(self, X: Floats) -> Floats:
        return self.start(X) + self.trees.at(np.column_stack([X, np.full(len(X), self.arm)]))


def _binned(inputs: Floats) -> tuple[Floats, Floats]:
    """Return each value's bin, and the cuts by column. Binning once serves every fold."""
    cuts = np.zeros((inputs.shape[1], len(_CUT_LEVELS) + 1))
    for own, column in zip(cuts, inputs.T, strict=True):
        values = np.unique(column)
        places = np.arange(len(values) - 1)
        if len(places) > len(_CUT_LEVELS):
            places = np.unique(np.searchsorted(values, np.quantile(column, _CUT_LEVELS, method="lower")))
            places = places[places < len(values) - 1]
        own[: len(places)], own[len(places) :] = (values[places] + values[places + 1]) / 2, np.inf
        column[:] = np.searchsorted(own, column)
    return inputs, cuts


def boost(sample: Sample, y: Floats, weights: Floats, start: Learned, seed: int) -> Learned:
    """Return the learner with trees added, as many as help out of fold; perhaps none."""
    bins, cuts = _binned(np.column_stack([sample.X, arm_numbers(sample)]))
    weights, fold = weights / weights.mean(), start.fold
    unit = np.sqrt(np.mean(weights * (y - start.held_out) ** 2)) or 1.0
    left = (y[:, None] - start.by_fold) / unit
    grown: list[list[Any]] = [[] for _ in left.T]
    losses = [float(weights @ (y - start.held_out) ** 2 / unit**2)]
    with progress(len(grown) * sum(size for size, _ in _BATCHES), "Boosting", "tree") as advance:
        for size, rate in _BATCHES:
            added = np.zeros(size)
            for held, trees in enumerate(grown):
                out = fold == held
                trees += _grow(bins[~out], left[~out, held], weights[~out], size, rate, seed + len(trees))
                new, errors, inputs = Trees.of(trees[-size:]), left[out, held], bins[out]
                for place in range(size):
                    errors -= replace(new, roots=new.roots[place : place + 1]).at(inputs)
                    added[place] += weights[out] @ errors**2
                left[:, held] -= new.at(bins)
                advance(size)
            enough = min(losses) * (1 - _WORTHWHILE)
            losses += added.tolist()
            if added[-1 - size // 4 :].min() > min(1.001 * min(losses), enough):
                break
    if min(losses) > (1 - 2 * _WORTHWHILE) * losses[0]:
        return start
    kept = [trees[: np.argmin(losses)] for trees in grown]
    by_fold = np.column_stack([Trees.of(own, unit).at(bins) for own in kept])
    mean = Trees.of([tree for own in kept for tree in own], unit / len(kept))
    mean = replace(mean, cuts=cuts[mean.columns, mean.cuts.clip(0, len(_CUT_LEVELS)).astype(int)])
    arms: list[Predictor] = [Boosted(own, arm, mean) for arm, own in enumerate(start.arms)]
    return Learned(arms, start.by_fold + by_fold, fold)


def _grow(bins: Floats, y: Floats, weights: Floats, size: int, rate: float, seed: int) -> list[Any]:
    """Return scikit-learn's trees. Their form is private, so their reading is checked."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        learning_rate=rate,
        max_iter=size,
        max_leaf_nodes=12,
        min_samples_leaf=10,
        max_features=0.5,
        early_stopping=False,
        random_state=seed,
    ).fit(bins, y, sample_weight=weights if np.ptp(weights) else None)
    with suppress(AttributeError, ValueError, TypeError):
        if np.ptp(Trees.of(model._predictors).at(bins[:50]) - model.predict(bins[:50])) < 1e-9:
            return list(model._predictors)
    raise SolverError(
        "This version of scikit-learn keeps its boosted trees in a form that qotereg cannot "
        "read, so no result is given. Upgrade qotereg, or install an earlier scikit-learn."
    )
