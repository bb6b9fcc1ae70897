"""Predictions by trees that did not see the row, for `stacking` and `propensity_test`.

Two kinds of tree find different patterns. Extremely randomized trees (Geurts, Ernst and Wehenkel,
2006) split at random, and so can find a product of variables that have no effect alone. A
regression tree (Breiman, Friedman, Olshen and Stone, 1984) takes the best split, and so finds a few
thresholds among many covariates.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import Scaling
from qotereg.common.threads import in_order, thread_count
from qotereg.marginals.folds import assign_folds, thinned
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm

# Chosen: the folds of the trees, as many as cross_fit() has by default.
_FOLDS = 5
# Tuned for power, on "factors" and "triple" in benchmarks/observational.py: the number of
# randomized trees, and the fewest rows in a leaf.
_TREES, _LEAF_ROWS = 10, 3
# Tuned for power, on "corner" and "ring" there: the regression tree's most leaves, and the fewest
# rows in one.
_MOST_LEAVES, _REGRESSION_LEAF_ROWS = 16, 10
# Chosen, for time: half of the rows train the trees, or the nearer of these two numbers.
_TRAINING_ROWS = (3000, 30_000)
# Chosen, for time: the most columns that a random split tries.
_MOST_COLUMNS = 30


def by_randomized_trees(sample: Sample, targets: Floats, seed: int) -> Floats:
    """Return the `_held_out` predictions of some extremely randomized trees."""
    from sklearn.tree import ExtraTreeRegressor

    def new_tree(columns: int, tree_seed: int) -> ExtraTreeRegressor:
        return ExtraTreeRegressor(
            min_samples_leaf=_LEAF_ROWS,
            max_features=min(columns, _MOST_COLUMNS),
            random_state=tree_seed,
        )

    return _held_out(new_tree, _TREES, sample, targets, seed)


def by_regression_tree(sample: Sample, targets: Floats, seed: int) -> Floats:
    """Return the `_held_out` predictions of one small regression tree."""
    from sklearn.tree import DecisionTreeRegressor

    def new_tree(_: int, tree_seed: int) -> DecisionTreeRegressor:
        return DecisionTreeRegressor(
            min_samples_leaf=_REGRESSION_LEAF_ROWS,
            max_leaf_nodes=_MOST_LEAVES,
            random_state=tree_seed,
        )

    return _held_out(new_tree, 1, sample, targets, seed)


def _held_out(
    new_tree: Callable[[int, int], Any],
    count: int,
    sample: Sample,
    targets: Floats,
    seed: int,
) -> Floats:
    """Return each row's predictions of some columns: the mean of trees fitted without its fold.

    The columns share the splits, which helps to find what predicts them all: a confounder.
    ``new_tree`` takes the number of covariates and a seed.
    """
    X, predicted = as_one_arm(sample).X, np.zeros(targets.shape)
    if not np.ptp(X, axis=0).any():
        return predicted
    X = Scaling.of(X)(X).astype(np.float32)  # The trees work in single precision.
    spreads = np.where(np.ptp(targets, axis=0) > 0, targets.std(axis=0), 1.0)
    scaled = rounded(targets / spreads)
    fold: Ints = assign_folds(sample, _FOLDS, seed)
    trains = thinned(sample, int(np.clip(len(X) // 2, *_TRAINING_ROWS)), seed)

    seeds = np.random.RandomState(seed % 2**32).randint(2**31 - 1, size=count)

    # scikit-learn's forests and checks of input change the warning filters, which threads share.
    def predict_fold(held: int) -> None:
        if not (rows := trains & (fold != held)).any():
            return
        known, outcomes, new = X[rows], scaled[rows], X[fold == held]
        total = np.zeros((len(new), targets.shape[1]))
        for tree_seed in seeds:
            tree = new_tree(X.shape[1], tree_seed)
            tree.fit(known, outcomes, check_input=False)
            total += tree.predict(new, check_input=False).reshape(total.shape)
        predicted[fold == held] = total / count

    list(in_order(predict_fold, np.unique(fold), thread_count()))
    return predicted * spreads


def rounded(standardized: Floats) -> Floats:
    """Return columns to five decimals, so that rounding error in them decides nothing."""
    return np.round(standardized * 2**16) / 2**16
