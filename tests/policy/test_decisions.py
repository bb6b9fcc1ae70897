"""Unconstrained rules, budgets and their regret."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from qotereg import datasets
from qotereg.policy.budget import Offers, arms_bought, shares_bought
from tests.helpers import fit, fitted_rules, interval_of, max_regrets

INF = np.inf


def allocate(interval, weights, budget, stochastic, lots=None):
    """Return the allocation of a share, in which everyone has the price 1."""
    ones, capacity = np.ones((1, len(weights))), budget * weights.sum()
    if not stochastic:
        return arms_bought(
            Offers(interval.score[None], -ones, ones, weights), capacity, lots
        )
    most = interval.stochastic()
    return most * shares_bought(
        Offers(interval.upside[None], -ones, ones, weights * most), capacity
    )


@pytest.mark.parametrize(
    ("lower", "upper", "status", "decision", "prob", "maximin"),
    [
        (1, 2, "treat", 1, 1, 1),
        (0, 2, "treat", 1, 1, 1),
        (-2, -1, "withhold", 0, 0, 0),
        (-2, 0, "withhold", 0, 0, 0),
        (-1, 3, "ambiguous", 1, 0.75, 0),
        (-3, 1, "ambiguous", 0, 0.25, 0),
        (-1, 1, "ambiguous", 0, 0.5, 0),
        (0, 0, "indifferent", 0, 0, 0),
        (-1, INF, "ambiguous", 1, 1, 0),
        (-INF, INF, "ambiguous", 0, 0.5, 0),
    ],
)
def test_each_kind_of_interval(lower, upper, status, decision, prob, maximin):
    one = interval_of(np.array([lower], float), np.array([upper], float))
    found = one.status(), one.deterministic(), one.stochastic(), one.maximin()
    assert [value[0] for value in found] == [status, decision, prob, maximin]


def test_the_rules_minimize_regret_by_brute_force(res):
    found = res.predict()
    effects = np.linspace(found["lower"], found["upper"], 5)

    def worst(chance):
        return ((effects >= 0) * effects - chance * effects).max(axis=0)

    assert fitted_rules(res)["max_regret"]["deterministic"] == pytest.approx(
        np.minimum(worst(0), worst(1)).mean()
    )
    assert fitted_rules(res)["max_regret"]["stochastic"] == pytest.approx(
        worst(found["prob"].to_numpy()).mean()
    )
    for chance in np.linspace(0, 1, 21):
        assert np.all(worst(found["prob"].to_numpy()) <= worst(chance) + 1e-12)


@pytest.mark.slow
def test_realised_regret_stays_within_theorem_4_1():
    people = datasets.simulate(1000, seed=99)
    truth = datasets.true_qote(people, 0.25)
    for assume, seed in itertools.product(("none", "SI"), range(3)):
        res = fit(datasets.simulate(4000, seed), assume=assume, grid=50)
        found = res.predict(people)
        for rule, column in (("deterministic", "decision"), ("stochastic", "prob")):
            losses = ((truth > 0) - found[column]) * truth
            assert 0 < losses.mean() < res.regret[rule] + 2 * losses.sem()


def random_interval(seed, n=40):
    rng = np.random.default_rng(seed)
    lower = rng.integers(-4, 3, n).astype(float)
    return interval_of(lower, lower + rng.integers(0, 6, n)), rng


@pytest.mark.parametrize("budget", [0, 0.1, 0.25, 0.33, 0.6, 1])
@pytest.mark.parametrize("seed", range(3))
def test_allocations_match_linear_programs(budget, seed):
    interval, rng = random_interval(seed)
    up, down, n = interval.upside, interval.downside, 40
    weights = rng.uniform(0.5, 2, n)
    # The unknowns are each row's chance and its regret.
    rows = np.block(
        [
            [-np.diag(up), -np.eye(n)],
            [np.diag(down), -np.eye(n)],
            [weights, np.zeros(n)],
        ]
    )
    limits = np.concatenate([-up, np.zeros(n), [budget * weights.sum()]])
    best = linprog(
        np.append(np.zeros(n), weights),
        rows,
        limits,
        bounds=[(0, 1)] * n + [(0, None)] * n,
    )
    chance = allocate(interval, weights, budget, stochastic=True)
    assert weights @ max_regrets(interval, chance) == pytest.approx(best.fun)
    assert weights @ chance <= budget * weights.sum() + 1e-9

    best = linprog(down - up, [np.ones(n)], [budget * n], bounds=(0, 1), integrality=1)
    chance = allocate(
        interval, np.ones(n), budget, False, lambda tied: np.arange(len(tied))
    )
    assert max_regrets(interval, chance).sum() == pytest.approx(best.fun + up.sum())
    assert set(chance) <= {0, 1}
    assert chance.sum() <= budget * n


def test_ties_at_the_margin_do_not_depend_on_row_order(df):
    res = fit(df, "y ~ sex", tau=0.75)
    shuffled = df.sample(frac=1, random_state=0)
    other = fit(shuffled.reset_index(drop=True), "y ~ sex", tau=0.75)
    for options in ({}, {"stochastic": True}, {"margin": "withhold"}):
        found = res.allocate(0.7, **options)
        np.testing.assert_allclose(
            other.allocate(0.7, **options), found.loc[shuffled.index]
        )
        assert res.allocate(0.7, newdata=df, **options).equals(found)
    assert res.allocate(0.7).sum() == 280
    assert not res.allocate(0.7).equals(res.allocate(0.7, seed=1))
    assert res.allocate(0.7, margin="withhold").groupby(df["sex"]).nunique().max() == 1


def test_assignments_are_seeded_and_follow_the_probabilities(res):
    people = pd.DataFrame({"age": [60] * 4000, "sex": "Male", "aps1": 55})
    drawn = res.assign(0.3, people, seed=1)
    assert drawn.equals(res.assign(0.3, people, seed=1))
    assert drawn.mean() == pytest.approx(0.3, abs=0.025)
    assert abs(drawn.corr(res.assign(0.3, people, seed=2))) < 0.05
    chances = res.predict()["prob"]
    assert res.assign(seed=0)[chances % 1 == 0].equals(
        chances[chances % 1 == 0].astype(int)
    )


def test_a_count_is_not_a_budget(res):
    with pytest.raises(ValueError, match="share from 0 to 1"):
        res.allocate(30)


def test_a_row_too_heavy_for_the_budget_is_passed_over():
    gains, weights = np.array([4.0, 3, 2, 1]), np.array([1.0, 100, 1, 1])
    chance = allocate(
        interval_of(gains, gains),
        weights,
        0.5,
        False,
        lambda rows: np.arange(len(rows)),
    )
    assert chance.tolist() == [1, 0, 1, 1]


def test_people_who_arrive_in_turn_get_their_own_draws(res):
    people = pd.DataFrame({"age": [60] * 20, "sex": "Male", "aps1": 55}).rename(
        "id{}".format
    )
    in_turn = pd.concat([res.assign(0.5, people[i : i + 1], seed=1) for i in range(20)])
    assert in_turn.equals(res.assign(0.5, people, seed=1))
    assert 4 < in_turn.sum() < 16
