"""Boosted trees against scikit-learn's."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from qotereg.common.threads import limit_threads
from qotereg.marginals.auto.boosting import Trees, boost
from qotereg.marginals.auto.learner import Training


def binned_sample(seed, rows=700):
    rng = np.random.default_rng(seed)
    bins = rng.integers(0, [64, 64, 2, 5, 1], (rows, 5)).astype(np.uint8)
    y = (bins[:, 0] > 20) * bins[:, 2] + np.sin(bins[:, 1] / 9) + rng.normal(size=rows)
    return bins, y, rng.exponential(size=rows)


@pytest.mark.parametrize("rows", [15, 45, 700])
@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4], [3, 1], [4]])
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_is_scikit_learns(seed, columns, rows):
    bins, y, weights = binned_sample(seed, 2 * rows)
    used = np.arange(rows) * 2
    ours = Trees.grown(bins, y, weights, used, np.tile(columns, (23, 1)), 0.5)
    inputs = bins[used][:, columns]
    theirs = DecisionTreeRegressor(max_leaf_nodes=12, min_samples_leaf=10)
    theirs.fit(inputs, y[used], weights[used])
    np.testing.assert_allclose(ours.at(bins[used]), theirs.predict(inputs) / 2)


def test_a_sum_of_trees_adds_their_leaves():
    bins, y, weights = binned_sample(0)
    trees = [
        Trees.grown(bins, y, weights, np.arange(700), np.full((nodes, 1), column))
        for column, nodes in enumerate([23, 3, 9, 1, 5])
    ]
    np.testing.assert_allclose(
        Trees.sum_of(trees, 2.0).at(1.0 * bins), 2 * sum(t.at(bins) for t in trees)
    )


def test_rows_without_weight_do_not_move_a_tree():
    bins, y, weights = binned_sample(1)
    weights[bins[:, 0] < 30] = 0
    allowed = np.tile(np.arange(5), (23, 1))
    fits = [
        Trees.grown(bins, outcome, weights, np.arange(700), allowed).at(bins)
        for outcome in (y, np.where(weights > 0, y, 1e6))
    ]
    assert np.isfinite(fits).all()
    np.testing.assert_array_equal(*fits)


def test_threads_do_not_change_the_fit_and_the_folds_average_to_it():
    bins, y, weights = binned_sample(2)
    fold, fits = np.arange(700) % 4, []
    folds = Training(fold, fold != np.arange(4)[:, None], None)
    for threads in (1, 3):
        with limit_threads(threads):
            (mean,), by_fold = boost(
                bins, np.tile(y[:, None], 4), weights, folds, np.ones(5), 0
            )
        fits.append(by_fold)
    np.testing.assert_array_equal(*fits)
    np.testing.assert_allclose(mean.at(bins), by_fold.mean(axis=1), atol=1e-12)
