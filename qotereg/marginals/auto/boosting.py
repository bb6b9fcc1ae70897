"""Gradient boosting of another learner's residuals, with the treatment as a column.

Two fits are blended. With start_d the other learner's model of arm d,

    pooled(x, d) = start_d(x) + trees(x, d),    grown on both arms' residuals,
    separate(x, d) = mean_d + trees_d(x),       grown on arm d alone,
    f(x, d) = (1 - share) pooled + share separate.

Each set of trees is least-squares boosting (Friedman, 2001), and is the mean of the models that
were grown without each fold. The number of trees and the share minimize the out-of-fold error,
so that error is slightly optimistic.

scikit-learn grows the trees. They are then kept as plain arrays, so that a saved result
does not depend on any library's version.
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

# Chosen: each batch's number of trees and learning rate. The first is short and fast, so that
# little time is lost where trees do not help.
_BATCHES = ((6, 0.2), (34, 0.15), (60, 0.12))
# Chosen: another batch is grown only if the last cut the out-of-fold error by this share.
_LEAST_BATCH_GAIN = 0.003
# Chosen: and only if its last trees came within this factor of the least error so far.
_NEAR_BEST = 1.001
# Chosen: trees are kept only if they cut that error by this share. Less is likely to be luck.
_LEAST_TOTAL_GAIN = 2 * _LEAST_BATCH_GAIN
# Chosen: the quantile levels of the cuts between a column's 64 bins. Finer bins take longer.
_CUT_LEVELS = np.arange(1, 64) / 64
# Chosen: the leaves of a tree. More allow deeper interactions, and fit more noise.
_MOST_LEAVES = 12
# Chosen: the fewest rows in a leaf, with the same trade.
_FEWEST_LEAF_ROWS = 10
# Chosen: the share of the columns that a split may use, which makes the trees differ.
_COLUMN_SHARE = 0.4


@dataclass(frozen=True)
class Trees:
    """A sum of trees, with all their nodes in one list.

    A row moves from a node to ``children[node, 1]`` if x[columns[node]] > cuts[node], and else to
    ``children[node, 0]``. A leaf has the children 0, and adds ``values[node]``.
    """

    roots: Ints
    children: Ints
    columns: Ints
    cuts: Floats
    values: Floats

    @classmethod
    def of(cls, grown: list[Any], factor: float = 1.0) -> "Trees":
        """Return ``factor`` times the sum of scikit-learn's trees, without its constant term."""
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
        """Return ``factor`` times trees that were grown on bins, as trees of the raw columns.

        A split between bins b and b + 1 of a column becomes one at ``cuts[column, b]``.
        """
        between = self.cuts.clip(0, len(_CUT_LEVELS)).astype(int)
        return replace(
            self, cuts=cuts[self.columns, between], values=factor * self.values
        )

    def at(self, inputs: Floats) -> Floats:
        """Return the sum of the trees at each row."""
        from qotereg.marginals.auto.tree_sums import add_leaves

        # Compiled code does not check its reads.
        if self.columns.max() >= inputs.shape[1]:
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
    """One arm's model: share * start(x) + offset + the sum of the trees at (x, arm).

    This ``share`` is the pooled fit's. The trees and the offset are already scaled.
    """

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
    """Replace each value by its bin, in place. Return the bins, and the cuts by column.

    Bin b holds cuts[b - 1] < x <= cuts[b]. A cut is midway between two values: every two if
    there are few, and else those at the _CUT_LEVELS. Binning once serves every fold.
    """
    cuts = np.full((inputs.shape[1], len(_CUT_LEVELS) + 1), np.inf)
    for column_cuts, column in zip(cuts, inputs.T, strict=True):
        values = np.unique(column)
        places = np.arange(len(values) - 1)
        if len(places) > len(_CUT_LEVELS):
            quantiles = np.quantile(column, _CUT_LEVELS, method="lower")
            places = np.unique(np.searchsorted(values, quantiles))
            places = places[places < len(values) - 1]
        column_cuts[: len(places)] = (values[places] + values[places + 1]) / 2
        column[:] = np.searchsorted(column_cuts, column)
    return inputs, cuts


def boost(
    sample: Sample, y: Floats, weights: Floats, start: Learned, seed: int
) -> Learned:
    """Return the blend of the pooled and the separate fits, or ``start`` if trees do not help it.

    The two err differently where an arm is thin. With gap = separate - pooled out of fold,

        share = sum w gap (y - pooled) / sum w gap², held in [0, 1],

    which minimizes the blend's out-of-fold squared error (stacking).
    """
    arm = arm_numbers(sample)
    fold = start.fold
    bins, cuts = _binned(np.column_stack([sample.X, arm]))
    pooled_trees, pooled = _boost_by_fold(
        bins, y[:, None] - start.by_fold, weights, fold, seed
    )
    if not pooled_trees:
        return start
    pooled += start.by_fold
    means = np.bincount(arm, weights * y) / np.bincount(arm, weights)
    separate = np.empty_like(pooled)
    separate_trees = []
    for number, mean in enumerate(means):
        rows = arm == number
        centered = np.repeat(y[rows, None] - mean, pooled.shape[1], axis=1)
        trees, fitted = _boost_by_fold(
            bins[rows], centered, weights[rows], fold[rows], seed
        )
        separate[rows] = mean + fitted
        separate_trees.append(trees)
    held_out = np.arange(len(y)), fold
    gap = (separate - pooled)[held_out]
    slope = (weights * gap) @ (y - pooled[held_out]) / (weights @ gap**2 + 1e-300)
    share = float(np.clip(slope, 0.0, 1.0))
    arms: list[Predictor] = [
        Boosted(
            start.arms[number],
            1 - share,
            float(share * means[number]),
            number,
            [t.scaled(1 - share, cuts) for t in pooled_trees]
            + [t.scaled(share, cuts) for t in trees],
        )
        for number, trees in enumerate(separate_trees)
    ]
    return Learned(arms, pooled + share * (separate - pooled), fold)


def _boost_by_fold(
    bins: Floats, targets: Floats, weights: Floats, fold: Ints, seed: int
) -> tuple[list[Trees], Floats]:
    """Boost ``targets[:, k]`` without fold k, for each k, while that helps out of fold.

    Return the mean of the folds' models, in a list that is empty if trees do not help, and each
    model's fit at every row. ``losses[t]`` is the out-of-fold mean squared error after t trees,
    over that after none. Every fold keeps the number of trees that makes it least.
    """
    weights = weights / weights.sum()
    held_out = targets[np.arange(len(fold)), fold]
    unit = np.sqrt(weights @ held_out**2) or 1.0
    residuals = targets / unit
    losses = [1.0]
    grown: list[list[Any]] = [[] for _ in residuals.T]
    most_trees = len(grown) * sum(size for size, _ in _BATCHES)
    with progress(most_trees, "Boosting", "tree") as advance:
        for size, rate in _BATCHES:
            batch_losses = np.zeros(size)
            for k, trees in enumerate(grown):
                tested = fold == k
                trees += _grow(
                    bins[~tested],
                    residuals[~tested, k],
                    weights[~tested],
                    size,
                    rate,
                    seed + len(trees),
                )
                batch = Trees.of(trees[-size:])
                errors = residuals[tested, k]
                inputs = bins[tested]
                for place in range(size):
                    tree = replace(batch, roots=batch.roots[place : place + 1])
                    errors -= tree.at(inputs)
                    batch_losses[place] += weights[tested] @ errors**2
                residuals[:, k] -= batch.at(bins)
                advance(size)
            needed = min(losses) * (1 - _LEAST_BATCH_GAIN)
            losses += batch_losses.tolist()
            last_quarter = batch_losses[-1 - size // 4 :]
            if last_quarter.min() > min(_NEAR_BEST * min(losses), needed):
                break
    if min(losses) > 1 - _LEAST_TOTAL_GAIN:
        return [], np.zeros(targets.shape)
    kept = [trees[: np.argmin(losses)] for trees in grown]
    mean = Trees.of([tree for trees in kept for tree in trees], unit / len(kept))
    return [mean], np.column_stack([Trees.of(trees, unit).at(bins) for trees in kept])


def _grow(
    bins: Floats, y: Floats, weights: Floats, size: int, rate: float, seed: int
) -> list[Any]:
    """Return ``size`` of scikit-learn's trees, which fit y less its mean.

    Their form is private, so our reading is checked: it must differ from scikit-learn's own
    predictions by a constant.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        learning_rate=rate,
        max_iter=size,
        max_leaf_nodes=_MOST_LEAVES,
        min_samples_leaf=_FEWEST_LEAF_ROWS,
        max_features=_COLUMN_SHARE,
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
