"""Gradient boosting of another learner's residuals, with the treatment as a column.

Two fits are blended. With start_d the other learner's model of arm d,

    pooled(x, d) = start_d(x) + trees(x, d),    grown on both arms' residuals,
    separate(x, d) = mean_d + trees_d(x),       grown on arm d alone,
    f(x, d) = (1 - share) pooled + share separate.

Each set of trees is least-squares boosting (Friedman, 2001), and is the mean of the models that
were grown without each fold. The number of trees and the share minimize the out-of-fold error,
so that error is slightly optimistic.

The trees are kept as plain arrays, so that a saved result does not depend on any library.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
from numpy.typing import NDArray

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.progress import progress
from qotereg.common.threads import in_order, thread_count
from qotereg.marginals.auto.learner import Learned, Predictor, arm_numbers
from qotereg.marginals.protocol import Sample

Bins = NDArray[np.uint8]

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
    def grown(
        cls,
        bins: Bins,
        y: Floats,
        weights: Floats,
        rows: Ints,
        allowed: Ints,
        factor: float = 1.0,
    ) -> "Trees":
        """Return ``factor`` times the least-squares tree of y on these rows.

        It has at most ``len(allowed)`` nodes, and node k may split on the columns ``allowed[k]``.
        """
        from qotereg.marginals.auto.tree_loops import grow_tree

        rows, allowed = rows.astype(np.int64), np.ascontiguousarray(allowed, np.int64)
        children, columns, cuts, means = grow_tree(
            bins, y, weights, rows, allowed, len(_CUT_LEVELS) + 1, _FEWEST_LEAF_ROWS
        )
        return cls(np.zeros(1, np.int64), children, columns, cuts, factor * means)

    @classmethod
    def sum_of(cls, trees: list["Trees"], factor: float = 1.0) -> "Trees":
        """Return ``factor`` times the sum of single trees."""
        sizes = [len(tree.values) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        children = np.vstack([tree.children for tree in trees])
        return cls(
            roots,
            np.where(children > 0, children + np.repeat(roots, sizes)[:, None], 0),
            np.concatenate([tree.columns for tree in trees]),
            np.concatenate([tree.cuts for tree in trees]),
            factor * np.concatenate([tree.values for tree in trees]),
        )

    def scaled(self, factor: float, cuts: Floats) -> "Trees":
        """Return ``factor`` times trees that were grown on bins, as trees of the raw columns.

        A split between bins b and b + 1 of a column becomes one at ``cuts[column, b]``.
        """
        between = self.cuts.astype(int)
        return replace(
            self, cuts=cuts[self.columns, between], values=factor * self.values
        )

    def at(self, inputs: Floats | Bins) -> Floats:
        """Return the sum of the trees at each row."""
        from qotereg.marginals.auto.tree_loops import add_leaves

        # Compiled code does not check its reads.
        if self.columns.max() >= inputs.shape[1]:
            raise ValueError("The trees were grown on other columns.")
        out = np.zeros(len(inputs))
        roots, children, columns = (
            np.require(x, np.int64, ["C", "W"])
            for x in (self.roots, self.children, self.columns)
        )
        cuts, values = (
            np.require(x, float, ["C", "W"]) for x in (self.cuts, self.values)
        )
        kind = np.uint8 if inputs.dtype == np.uint8 else float
        inputs = np.require(inputs, kind, ["C", "W"])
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


def _binned(inputs: Floats) -> tuple[Bins, Floats]:
    """Return each value's bin, and the cuts by column.

    Bin b holds cuts[b - 1] < x <= cuts[b]. A cut is midway between two values: every two if
    there are few, and else those at the _CUT_LEVELS. Binning once serves every fold.
    """
    cuts = np.full((inputs.shape[1], len(_CUT_LEVELS) + 1), np.inf)
    bins = np.empty(inputs.shape, np.uint8)
    for column_cuts, column, binned in zip(cuts, inputs.T, bins.T, strict=True):
        values = np.unique(column)
        places = np.arange(len(values) - 1)
        if len(places) > len(_CUT_LEVELS):
            quantiles = np.quantile(column, _CUT_LEVELS, method="lower")
            places = np.unique(np.searchsorted(values, quantiles))
            places = places[places < len(values) - 1]
        column_cuts[: len(places)] = (values[places] + values[places + 1]) / 2
        binned[:] = np.searchsorted(column_cuts, column)
    return bins, cuts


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
    bins: Bins, targets: Floats, weights: Floats, fold: Ints, seed: int
) -> tuple[list[Trees], Floats]:
    """Boost ``targets[:, k]`` without fold k, for each k, while that helps out of fold.

    Return the mean of the folds' models, in a list that is empty if trees do not help, and each
    model's fit at every row. ``losses[t]`` is the out-of-fold mean squared error after t trees,
    over that after none. Every fold keeps the number of trees that makes it least.
    """
    weights = weights / weights.sum()
    held_out = targets[np.arange(len(fold)), fold]
    unit = np.sqrt(weights @ held_out**2) or 1.0
    boosters = [
        _Booster(bins, target / unit, weights, fold == k, [seed, k])
        for k, target in enumerate(targets.T)
    ]
    losses = [1.0]
    most_trees = len(boosters) * sum(size for size, _ in _BATCHES)
    with progress(most_trees, "Boosting", "tree") as advance:
        for size, rate in _BATCHES:
            batch_losses = np.zeros(size)
            add_batch = partial(_Booster.add_trees, size=size, rate=rate)
            for of_fold in in_order(add_batch, boosters, thread_count()):
                batch_losses += of_fold
                advance(size)
            needed = min(losses) * (1 - _LEAST_BATCH_GAIN)
            losses += batch_losses.tolist()
            last_quarter = batch_losses[-1 - size // 4 :]
            if last_quarter.min() > min(_NEAR_BEST * min(losses), needed):
                break
    if min(losses) > 1 - _LEAST_TOTAL_GAIN:
        return [], np.zeros(targets.shape)
    count = int(np.argmin(losses))
    kept = [tree for booster in boosters for tree in booster.trees[:count]]
    fits = np.column_stack([booster.fit_of_first(count) for booster in boosters])
    return [Trees.sum_of(kept, unit / len(boosters))], unit * fits


class _Booster:
    """Least-squares boosting of y, on all but the ``tested`` rows."""

    def __init__(
        self, bins: Bins, y: Floats, weights: Floats, tested: Bools, seed: list[int]
    ) -> None:
        self.bins, self.y, self.weights = bins, y, weights
        self.trained, self.tested = np.flatnonzero(~tested), np.flatnonzero(tested)
        self.residuals = y.copy()
        self.trees: list[Trees] = []
        # Folds draw different columns, so that the mean of their models is the smoother.
        self._rng = np.random.default_rng(seed)

    def add_trees(self, size: int, rate: float) -> Floats:
        """Add trees, and return the tested rows' weighted sum of squares after each."""
        width = self.bins.shape[1]
        every = np.broadcast_to(np.arange(width), (size, 2 * _MOST_LEAVES - 1, width))
        drawn = self._rng.permuted(every, axis=2)[..., : ceil(_COLUMN_SHARE * width)]
        losses = np.empty(size)
        for place, allowed in enumerate(drawn):
            tree = Trees.grown(
                self.bins, self.residuals, self.weights, self.trained, allowed, rate
            )
            self.trees.append(tree)
            self.residuals -= tree.at(self.bins)
            losses[place] = self.weights[self.tested] @ self.residuals[self.tested] ** 2
        return losses

    def fit_of_first(self, count: int) -> Floats:
        """Return the sum of the first ``count`` trees at every row."""
        fit = self.y - self.residuals
        later = self.trees[count:]
        return fit - Trees.sum_of(later).at(self.bins) if later else fit
