"""Quantile regression forests in each arm (Meinshausen, 2006).

Let leaf_t(x) be the training rows that share x's leaf in tree t of T. With row weights w,

    a_i(x) = (1 / T) Σ_t w_i 1{i in leaf_t(x)} / Σ_{j in leaf_t(x)} w_j,
    F(y | x) = Σ_i a_i(x) 1{y_i <= y},    Q(u | x) = min{y : F(y | x) >= u}.

The trees split on the outcome's rank, where Meinshausen's split on the outcome. So they seek
shifts in location, and may miss a change in spread alone. The same rows choose the splits and
fill the leaves.

scikit-learn grows the trees. They are then kept as plain arrays, so that a saved
result does not depend on any library's version, and so that weights count in leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from qotereg.common.arguments import check_count
from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.atoms import cell_means
from qotereg.common.linear import Scaling
from qotereg.common.threads import thread_count
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import Sample, cdf_at, cell_edges

# Whole weights become repeated rows if they add up to at most this. Chosen, to limit memory.
_MOST_REPEATED_ROWS = 1_000_000
# The default leaf has at least so many rows. Chosen: a distribution needs more than a mean does.
_LEAST_DEFAULT_LEAF = 10


@dataclass(frozen=True)
class ForestFit:
    """The nodes of all trees in one list, and the training rows in order of outcome.

    At a node, a row goes to children[node, 1] if its scaled value in columns[node] is above
    cuts[node], and otherwise to children[node, 0]. A leaf is its own child.
    """

    scaling: Scaling
    roots: Ints
    children: Ints
    columns: Ints
    cuts: Floats
    X: Floats
    y: Floats
    weights: Floats
    levels: Floats

    def _leaves(self, X: Floats) -> sparse.csr_matrix:
        """Return a matrix of rows by nodes, with a 1 at the row's leaf in each tree."""
        points, rows = self.scaling(X).astype(np.float32), np.arange(len(X))[:, None]
        nodes = np.tile(self.roots, (len(X), 1))
        for _ in range(len(self.cuts)):
            right = points[rows, self.columns[nodes]] > self.cuts[nodes]
            nodes, before = self.children[nodes, right.astype(int)], nodes
            if np.array_equal(nodes, before):
                break
        starts = np.arange(len(X) + 1) * len(self.roots)
        return sparse.csr_matrix(
            (np.ones(nodes.size), nodes.ravel(), starts), (len(X), len(self.cuts))
        )

    @cached_property
    def _shares(self) -> sparse.csr_matrix:
        """A matrix of nodes by training rows: w_i / Σ w_j over the rows j of i's leaf."""
        members = self._leaves(self.X).T @ sparse.diags(self.weights)
        totals = np.asarray(members.sum(axis=1)).ravel()
        return (sparse.diags(1 / np.where(totals > 0, totals, 1.0)) @ members).tocsr()

    def _neighbours(self, X: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield, for each row x, the sorted outcomes with a_i(x) > 0, and a_i's running sum."""
        near = self._leaves(X) @ self._shares
        near.sort_indices()  # The training rows are in order of outcome.
        for row in range(len(X)):
            part = slice(near.indptr[row], near.indptr[row + 1])
            reached = np.cumsum(near.data[part])
            yield self.y[near.indices[part]], reached / reached[-1]

    def quantiles(self, X: Floats) -> Floats:
        return self.cells(X)[0]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        """Return Q(u | x) at the k levels, and the mean of Q over each k-th of the ranks."""
        first, place = distinct_rows(X)
        grids, means = np.empty((2, len(first), len(self.levels)))
        edges = cell_edges(self.levels)
        for row, (y, cdf) in enumerate(self._neighbours(X[first])):
            grids[row] = y[np.searchsorted(cdf, self.levels * (1 - 1e-12))]
            means[row] = cell_means(y, cdf[None], edges)[0]
        return grids[place], means[place]

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return np.array([cdf_at(support, y, cdf) for y, cdf in self._neighbours(X)])


@dataclass(frozen=True)
class Forest(ArmByArm):
    """A quantile regression forest in each arm.

    Parameters
    ----------
    trees : int, default 200
    min_leaf : int, optional
        The fewest rows in a leaf. The default is the square root of the arm's size,
        and at least 10: a whole distribution needs larger leaves than a mean does.
    seed : int, default 0

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> forest = qotereg.Forest(trees=20, seed=1)
    >>> qotereg.qote_policy("y ~ age + sex", "rhc", df, marginals=forest).nobs
    500
    """

    trees: int = 200
    min_leaf: int | None = None
    seed: int = 0

    title = "quantile regression forest"
    quickly_refitted_rows = 10_000

    def __post_init__(self) -> None:
        check_count("trees", self.trees, 1, 100_000)
        check_count("seed", self.seed, 0)
        if self.min_leaf is not None:
            check_count("min_leaf", self.min_leaf, 1)

    def fit_arm(self, arm: Sample, levels: Floats) -> ForestFit:
        """Return a forest that is grown on one arm's rows.

        Each tree is a least-squares regression tree on a bootstrap sample. Its response is the
        share of rows with a smaller outcome.
        """
        from sklearn.ensemble import RandomForestRegressor

        # One order, and whole weights as repeats, make the random draws the same for
        # the same data however they were laid out.
        order = np.lexsort((*arm.X.T, arm.y))
        X, y, weights = arm.X[order], arm.y[order], arm.weights[order]
        if np.all(weights % 1 == 0) and weights.sum() <= _MOST_REPEATED_ROWS:
            repeats = np.repeat(np.arange(len(y)), weights.astype(int))
            X, y, weights = X[repeats], y[repeats], np.ones(len(repeats))
        scaling = Scaling.of(X, weights)
        # Ranks keep outliers, and the outcome's units, from steering the splits.
        ranks = np.searchsorted(y, y) / len(y)
        grown = RandomForestRegressor(
            n_estimators=self.trees,
            min_samples_leaf=self.min_leaf
            or max(_LEAST_DEFAULT_LEAF, int(np.sqrt(len(y)))),
            random_state=self.seed,
            n_jobs=thread_count(),
        ).fit(scaling(X), ranks, sample_weight=weights / weights.mean())
        trees = [estimator.tree_ for estimator in grown.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees)])[:-1]
        children = []
        for root, tree in zip(roots, trees, strict=True):
            pairs = np.column_stack([tree.children_left, tree.children_right])
            own = np.arange(tree.node_count)[:, None]
            children.append(root + np.where(pairs < 0, own, pairs))
        return ForestFit(
            scaling,
            roots,
            np.vstack(children),
            np.concatenate([np.maximum(tree.feature, 0) for tree in trees]),
            np.concatenate([tree.threshold for tree in trees]),
            X,
            y,
            weights,
            levels,
        )
