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
_BATCHES = ((6, 0.2), (34, 0.15), (60, 0.12))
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
        children = (
            np.column_stack([flat["left"], flat["right"]])
            + np.repeat(roots, sizes)[:, None]
        )
        children[flat["is_leaf"] == 1] = 0
        cuts, columns = flat["num_threshold"].copy(), flat["feature_idx"].astype(int)
        return cls(roots, children, columns, cuts, factor * flat["value"])

    def scaled(self, factor: float, cuts: Floats) -> "Trees":
        """Return a multiple of trees that were grown on bins, with these cuts between the bins."""
        between = self.cuts.clip(0, len(_CUT_LEVELS)).astype(int)
        return replace(
            self, cuts=cuts[self.columns, between], values=factor * self.values
        )

    def at(self, inputs: Floats) -> Floats:
        from qotereg.marginals.auto.tree_sums import add_leaves

        if (
            self.columns.max() >= inputs.shape[1]
        ):  # Compiled code does not check its reads.
            raise ValueError("The trees were grown on other columns.")
        out = np.zeros(len(inputs))
        roots, children, columns = (
            np.require(x, np.int64, ["C", "W"])
            for x in (self.roots, self.children, self.columns)
        )
        inputs, cuts, values = (
            np.require(x, float, ["C", "W"]) for x in (inputs, self.cuts, self.values)
        )
        add_leaves(inputs, roots, children, columns, cuts, values, out)
        return out


@dataclass(frozen=True)
class Boosted:
    """One arm's model. The trees see the covariates, and then the arm."""

    start: Predictor
    share: float
    offset: float
    arm: int
    trees: list[Trees]

    def __call__(self, X: Floats) -> Floats:
        inputs = np.column_stack([X, np.full(len(X), self.arm)])
        return sum(
            (t.at(inputs) for t in self.trees), self.share * self.start(X) + self.offset
        )


def _binned(inputs: Floats) -> tuple[Floats, Floats]:
    """Return each value's bin, and the cuts by column. Binning once serves every fold."""
    cuts = np.zeros((inputs.shape[1], len(_CUT_LEVELS) + 1))
    for own, column in zip(cuts, inputs.T, strict=True):
        values = np.unique(column)
        places = np.arange(len(values) - 1)
        if len(places) > len(_CUT_LEVELS):
            places = np.unique(
                np.searchsorted(
                    values, np.quantile(column, _CUT_LEVELS, method="lower")
                )
            )
            places = places[places < len(values) - 1]
        own[: len(places)], own[len(places) :] = (
            (values[places] + values[places + 1]) / 2,
            np.inf,
        )
        column[:] = np.searchsorted(own, column)
    return inputs, cuts


def boost(
    sample: Sample, y: Floats, weights: Floats, start: Learned, seed: int
) -> Learned:
    """Mend a learner with trees, and blend it with trees grown on each arm alone.

    The two err differently where an arm is thin. If the first trees do not help out of
    fold, the learner is returned as it was.
    """
    arm, fold = arm_numbers(sample), start.fold
    bins, cuts = _binned(np.column_stack([sample.X, arm]))
    mending, pooled = _trees(bins, y[:, None] - start.by_fold, weights, fold, seed)
    if not mending:
        return start
    pooled += start.by_fold
    means = np.bincount(arm, weights * y) / np.bincount(arm, weights)
    apart, own_trees = np.empty_like(pooled), []
    for rows, mean in ((arm == own, mean) for own, mean in enumerate(means)):
        left = np.repeat(y[rows, None] - mean, pooled.shape[1], axis=1)
        trees, fitted = _trees(bins[rows], left, weights[rows], fold[rows], seed)
        apart[rows] = mean + fitted
        own_trees.append(trees)
    own_fold = np.arange(len(y)), fold
    gap = (apart - pooled)[own_fold]
    best = (weights * gap) @ (y - pooled[own_fold]) / (weights @ gap**2 + 1e-300)
    share = float(np.clip(best, 0.0, 1.0))
    arms: list[Predictor] = [
        Boosted(
            start.arms[own],
            1 - share,
            float(share * means[own]),
            own,
            [t.scaled(1 - share, cuts) for t in mending]
            + [t.scaled(share, cuts) for t in trees],
        )
        for own, trees in enumerate(own_trees)
    ]
    return Learned(arms, pooled + share * (apart - pooled), fold)


def _trees(
    bins: Floats, errors: Floats, weights: Floats, fold: Ints, seed: int
) -> tuple[list[Trees], Floats]:
    """Boost each column of errors without its fold, for as long as that helps in the fold.

    Return the mean of the folds' models, or nothing, and each one's fit.
    """
    weights, held_out = weights / weights.sum(), errors[np.arange(len(fold)), fold]
    unit = np.sqrt(weights @ held_out**2) or 1.0
    left, losses = errors / unit, [1.0]
    grown: list[list[Any]] = [[] for _ in left.T]
    with progress(
        len(grown) * sum(size for size, _ in _BATCHES), "Boosting", "tree"
    ) as advance:
        for size, rate in _BATCHES:
            added = np.zeros(size)
            for held, trees in enumerate(grown):
                out = fold == held
                trees += _grow(
                    bins[~out],
                    left[~out, held],
                    weights[~out],
                    size,
                    rate,
                    seed + len(trees),
                )
                new = Trees.of(trees[-size:])
                missed = left[out, held]
                inputs = bins[out]
                for place in range(size):
                    missed -= replace(new, roots=new.roots[place : place + 1]).at(
                        inputs
                    )
                    added[place] += weights[out] @ missed**2
                left[:, held] -= new.at(bins)
                advance(size)
            enough = min(losses) * (1 - _WORTHWHILE)
            losses += added.tolist()
            if added[-1 - size // 4 :].min() > min(1.001 * min(losses), enough):
                break
    if min(losses) > 1 - 2 * _WORTHWHILE:
        return [], np.zeros(errors.shape)
    kept = [trees[: np.argmin(losses)] for trees in grown]
    mean = Trees.of([tree for own in kept for tree in own], unit / len(kept))
    return [mean], np.column_stack([Trees.of(own, unit).at(bins) for own in kept])


def _grow(
    bins: Floats, y: Floats, weights: Floats, size: int, rate: float, seed: int
) -> list[Any]:
    """Return scikit-learn's trees. Their form is private, so their reading is checked."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        learning_rate=rate,
        max_iter=size,
        max_leaf_nodes=12,
        min_samples_leaf=10,
        max_features=0.4,
        early_stopping=False,
        random_state=seed,
    ).fit(bins, y, sample_weight=weights / weights.mean() if np.ptp(weights) else None)
    with suppress(AttributeError, ValueError, TypeError):
        if (
            np.ptp(Trees.of(model._predictors).at(bins[:50]) - model.predict(bins[:50]))
            < 1e-9
        ):
            return list(model._predictors)
    raise SolverError(
        "This version of scikit-learn keeps its boosted trees in a form that qotereg cannot "
        "read, so no result is given. Upgrade qotereg, or install an earlier scikit-learn."
    )
