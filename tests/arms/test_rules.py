"""The rules for several arms, against the box's vertices, a linear program and brute force."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from qotereg.policy.arms import Box
from qotereg.policy.tree import ArmSearch, learn_tree
from tests.helpers import interval_of, max_regrets


def random_box(seed, treatments, rows=60):
    """Half of the rows have whole bounds, which tie, and some have no width."""
    ends = np.sort(np.random.default_rng(seed).normal(0.5, 2, (treatments, rows, 2)))
    ends[:, ::2] = ends[:, ::2].round()
    return Box.of([interval_of(*one.T) for one in ends])


def losses_at_vertices(box, row):
    """Each arm's shortfall from the best, vertices by arms."""
    vertices = np.array(
        list(product(*zip(box.lower[:, row], box.upper[:, row], strict=True)))
    )
    return vertices.max(axis=1, keepdims=True) - vertices


@pytest.mark.parametrize("treatments", [1, 2, 3, 5])
def test_the_rules_are_minimax_over_the_vertices(treatments):
    box, arms = random_box(treatments, treatments), treatments + 1
    anything = np.random.default_rng(0).dirichlet(np.ones(arms), 60).T
    mixed, chosen = box.stochastic(), box.deterministic()
    assert mixed.min() >= 0
    assert mixed.sum(axis=0) == pytest.approx(1)
    for row in range(60):
        losses = losses_at_vertices(box, row)
        assert box.regret(anything)[row] == pytest.approx(
            (losses @ anything[:, row]).max()
        )
        assert box.regrets[:, row] == pytest.approx(losses.max(axis=0))
        assert losses[:, chosen[row]].max() == pytest.approx(losses.max(axis=0).min())
        best = linprog(
            [*np.zeros(arms), 1],
            np.column_stack([losses, -np.ones(len(losses))]),
            np.zeros(len(losses)),
            [[*np.ones(arms), 0]],
            [1],
        )
        assert (losses @ mixed[:, row]).max() == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("leaning", [-1.0, 1.0])
def test_one_treatment_has_the_binary_rules_even_with_infinite_bounds(leaning):
    ends = [-np.inf, -2, -1, 0, 1, 3, np.inf]
    pairs = [(a, b) for a, b in product(ends[:-1], ends[1:]) if a <= b]
    interval = interval_of(*np.transpose(pairs), leaning)
    box = Box.of([interval])
    assert np.array_equal(box.deterministic(), interval.deterministic())
    mixed = box.stochastic()
    assert mixed[1] == pytest.approx(interval.stochastic())
    assert box.regret(mixed) == pytest.approx(max_regrets(interval, mixed[1]))


def test_an_arm_with_no_lower_bound_is_avoided():
    box = Box(
        np.array([[0], [-np.inf], [3.0]]), np.array([[0], [6], [5.0]]), np.zeros((3, 1))
    )
    assert box.stochastic()[:, 0].tolist() == [0, 0, 1]


def best_value(F, scores, depth, min_leaf):
    best = scores.sum(axis=0).max()
    for column in F.T if depth else ():
        for cut in np.unique(column)[:-1]:
            sides = column <= cut, column > cut
            if min(map(np.sum, sides)) >= min_leaf:
                best = max(
                    best,
                    sum(
                        best_value(F[s], scores[s], depth - 1, min_leaf) for s in sides
                    ),
                )
    return best


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("depth", "min_leaf"), [(1, 1), (2, 1), (2, 7)])
def test_trees_are_those_of_brute_force(seed, depth, min_leaf):
    rng = np.random.default_rng(seed)
    F = np.column_stack([rng.normal(size=40), rng.integers(0, 4, (40, 2))])
    scores = rng.normal(size=(40, 2 + seed % 4))
    tree = learn_tree(F, scores, np.ones(40), depth, min_leaf, None, ArmSearch)
    value = scores[np.arange(40), tree.decide(F)].sum()
    assert value == pytest.approx(best_value(F, scores, depth, min_leaf))
    assert min(map(np.sum, tree.leaves(F))) >= min_leaf
