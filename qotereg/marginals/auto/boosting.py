"""Least-squares boosting of trees (Friedman, 2001), for `flexible`.

The result is the mean of the models that were grown without each fold. The number of trees
minimizes the out-of-fold error, so that error is slightly optimistic.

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
from qotereg.marginals.auto.learner import Training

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


def binned(inputs: Floats) -> tuple[Bins, Floats]:
    """Return each value's bin, and the cuts by column.

    Bin b holds cuts[b - 1] < x <= cuts[b]. A cut is midway between two values: every two if
    there are few, and else those at the _CUT_LEVELS. Binning once serves every fold.
    """
    cuts = np.full((inputs.shape[1], len(_CUT_LEVELS) + 1), np.inf)
    bins = np.empty(inputs.shape, np.uint8)
    for column_cuts, column, own in zip(cuts, inputs.T, bins.T, strict=True):
        values = np.unique(column)
        places = np.arange(len(values) - 1)
        if len(places) > len(_CUT_LEVELS):
            quantiles = np.quantile(column, _CUT_LEVELS, method="lower")
            places = np.unique(np.searchsorted(values, quantiles))
            places = places[places < len(values) - 1]
        column_cuts[: len(places)] = (values[places] + values[places + 1]) / 2
        own[:] = np.searchsorted(column_cuts, column)
    return bins, cuts


def boost(
    bins: Bins,
    targets: Floats,
    weights: Floats,
    folds: Training,
    relevance: Floats,
    seed: int,
) -> tuple[list[Trees], Floats]:
    """Boost ``targets[:, k]`` without fold k, for each k, while that helps out of fold.

    Return the mean of the folds' models, in a list that is empty if trees do not help, and each
    model's fit at every row. ``losses[t]`` is the out-of-fold mean squared error after t trees,
    over that after none. Every fold keeps the number of trees that makes it least.
    """
    weights, fold = weights / weights.sum(), folds.fold
    held_out = targets[np.arange(len(fold)), fold]
    unit = np.sqrt(weights @ held_out**2) or 1.0
    boosters = [
        _Booster(bins, target / unit, weights, folds.trains[k], fold == k, [seed, k])
        for k, target in enumerate(targets.T)
    ]
    losses = [1.0]
    most_trees = len(boosters) * sum(size for size, _ in _BATCHES)
    with progress(most_trees, "Boosting", "tree") as advance:
        for size, rate in _BATCHES:
            batch_losses = np.zeros(size)
            add_batch = partial(
                _Booster.add_trees, size=size, rate=rate, relevance=relevance
            )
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
    """Least-squares boosting of y, on the ``trained`` rows."""

    def __init__(
        self,
        bins: Bins,
        y: Floats,
        weights: Floats,
        trained: Bools,
        tested: Bools,
        seed: list[int],
    ) -> None:
        self.bins, self.y, self.weights = bins, y, weights
        self.trained, self.tested = np.flatnonzero(trained), np.flatnonzero(tested)
        self.residuals = y.copy()
        self.trees: list[Trees] = []
        # Folds draw different columns, so that the mean of their models is the smoother.
        self._rng = np.random.default_rng(seed)

    def add_trees(self, size: int, rate: float, relevance: Floats) -> Floats:
        """Add trees, and return the tested rows' weighted sum of squares after each.

        A split may use √p of the p columns, which are drawn in proportion to their ``relevance``.
        A pattern that no single split shows is then met by chance, even among many columns.
        """
        shape = size, 2 * _MOST_LEAVES - 1, len(relevance)
        waits = self._rng.exponential(size=shape) / relevance
        drawn = np.argsort(waits)[..., : ceil(np.sqrt(len(relevance)))]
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
