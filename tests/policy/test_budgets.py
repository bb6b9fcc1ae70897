"""Rules and allocations within a budget, against brute force and integer programming."""

import sqlite3
from contextlib import closing
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from qotereg import QoteWarning, datasets, load, qote_arms
from qotereg.data.sql.trial import evaluate_in_sqlite
from qotereg.data.units import rounded, unit_means
from qotereg.policy import budget_tree
from qotereg.policy.budget import Offers, arms_bought
from qotereg.policy.budget_tree import learn_tree_within
from tests.designs import programmes
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore:Too small for reliable")


def every_tree(F, rows, values, depth, least):
    """Return the total of some values (rows by arms by 2) under every tree, as trees by 2."""
    totals = [values[rows].sum(axis=0)]
    for column in F.T if depth else []:
        for cut in np.unique(column[rows])[:-1]:
            sides = rows & (column <= cut), rows & (column > cut)
            if min(side.sum() for side in sides) >= least:
                low, high = (
                    every_tree(F, side, values, depth - 1, least) for side in sides
                )
                totals.append((low[:, None] + high).reshape(-1, 2))
    return np.vstack(totals)


def totals_of(tree, F, values):
    return values[np.arange(len(F)), tree.decide(F).astype(int)].sum(axis=0)


def random_problem(seed, arms, rows=24):
    rng = np.random.default_rng(seed)
    F = np.column_stack([rng.normal(size=rows), rng.integers(4, size=rows)])
    values = np.stack(
        [rng.normal(0.5, 1, (rows, arms)), rng.uniform(1, 4, (rows, arms))], axis=2
    )
    values[:, 0] = 0
    return F, values, rng.uniform(0.05, 0.7) * 2.5 * rows, int(rng.integers(1, 4))


@pytest.mark.parametrize(
    ("depth", "arms", "few_roots"), [(1, 2, 64), (2, 2, 64), (2, 2, 0), (2, 3, 0)]
)
def test_a_tree_is_the_best_of_all_that_keep_within_the_budget(
    depth, arms, few_roots, monkeypatch
):
    monkeypatch.setattr(budget_tree, "_FEW_ROOTS", few_roots)
    for seed in range(12):
        F, values, capacity, least = random_problem(seed, arms)
        trees = every_tree(F, np.ones(len(F), bool), values, depth, least)
        tree = learn_tree_within(
            F, *values.transpose(2, 0, 1), capacity, np.ones(len(F)), depth, least
        )
        gain, cost = totals_of(tree, F, values)
        assert cost <= capacity
        assert gain == pytest.approx(trees[trees[:, 1] <= capacity, 0].max(), abs=1e-7)
        assert min(leaf.sum() for leaf in tree.leaves(F)) >= least


def test_deeper_and_binned_trees_keep_the_budget_too():
    for seed in range(6):
        F, values, capacity, least = random_problem(seed, 3, 60)
        two, four, binned = (
            totals_of(
                learn_tree_within(
                    F,
                    *values.transpose(2, 0, 1),
                    capacity,
                    np.ones(60),
                    depth,
                    least,
                    bins,
                ),
                F,
                values,
            )
            for depth, bins in ((2, None), (4, None), (2, 5))
        )
        assert max(two[1], four[1], binned[1]) <= capacity
        assert binned[0] - 1e-7 <= two[0] <= four[0] + 1e-7


@pytest.mark.parametrize("arms", [1, 3])
def test_an_allocation_is_within_one_item_of_the_integer_program(arms):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        gains, prices = rng.normal(0.5, 1, (arms, 30)), rng.integers(0, 5, (arms, 30))
        heads, capacity = rng.uniform(1, 3, 30), rng.uniform(5, 80)
        given = arms_bought(Offers(gains, 0 * gains, prices, heads), capacity, np.sqrt)
        chosen = given == np.arange(1, arms + 1)[:, None]
        limits = [
            LinearConstraint((heads * prices).ravel(), ub=capacity),
            LinearConstraint(np.tile(np.eye(30), arms), ub=1),
        ]
        best = -milp(
            -(heads * gains).ravel(),
            constraints=limits,
            bounds=Bounds(0, 1),
            integrality=1,
        ).fun
        assert np.sum(chosen * heads * prices) <= capacity
        assert np.sum(chosen * heads * gains) >= best - (heads * gains).max()
        assert np.all(gains[chosen] > 0)


@pytest.fixture(scope="module")
def pupils():
    return programmes.schools(np.random.default_rng(1), 900)


@pytest.fixture(scope="module")
def by_school(pupils):
    return fit(pupils, "y ~ x0 + x1", "d", tau=0.5, assume="none", cluster="school")


def is_whole(decisions, people):
    return decisions.groupby(people.school).nunique().max() == 1


@pytest.mark.parametrize(
    ("kind", "unit"), [*product(["tree", "linear"], [None, False])]
)
def test_a_rule_keeps_a_total_and_decides_alike_in_sql_and_from_a_file(
    by_school, pupils, kind, unit
):
    budget = 0.3 * pupils.fee.sum()
    settings = {"depth": 2, "min_leaf": 20} if kind == "tree" else {"penalty": 0.01}
    rule = by_school.learn_rule(
        "x0 + x1", kind, budget=budget, price="fee", unit=unit, **settings
    )
    given = rule.predict()
    assert 0.9 * budget < given @ pupils.fee <= budget
    assert pupils.effect[given == 1].mean() > pupils.effect.mean() + 0.3
    assert is_whole(given, pupils) == (unit is None)
    assert given.equals(rule.predict(pupils).astype(int))

    cohort = programmes.schools(np.random.default_rng(2), 300).sample(
        frac=1, random_state=0
    )
    rule.save("rule.qote")
    with closing(sqlite3.connect(":memory:")) as database:
        cohort.to_sql("pupils", database)
        query = f'SELECT "index", {load("rule.qote").to_sql()} AS given FROM pupils'
        in_sql = pd.read_sql(query, database, index_col="index").given
    np.testing.assert_array_equal(in_sql[cohort.index], rule.predict(cohort))
    table = by_school.evaluate(rule)
    assert not table.attrs["held_fixed"]
    np.testing.assert_allclose(by_school.evaluate(load("rule.qote")), table)


def test_clusters_that_were_assigned_whole_are_allocated_whole(by_school, pupils):
    given = by_school.allocate(0.3)
    assert is_whole(given, pupils)
    assert 0.29 < given.mean() <= 0.3
    assert not is_whole(by_school.allocate(0.3, unit=False), pupils)
    assert is_whole(by_school.assign(by_school.allocate(0.3, True), seed=1), pupils)
    with pytest.raises(ValueError, match="unit=False"):
        by_school.allocate(0.3, newdata=pupils.drop(columns="school"))


def test_a_pupil_who_cannot_be_read_goes_with_the_school_and_is_paid_for(
    by_school, pupils
):
    cohort = pupils.assign(x1=pupils.x1.mask(pupils.index % 4 == 0))
    given = by_school.allocate(50_000, newdata=cohort, price="fee")
    assert given.notna().all()
    assert 48_000 < given @ cohort.fee <= 50_000
    decided = by_school.learn_rule("x0 + x1", depth=1, budget=0.3).predict(cohort)
    assert decided.notna().all()
    with pytest.warns(QoteWarning, match="225 of 900 rows"):
        assert by_school.allocate(0.3, newdata=cohort, unit=False).sum() == 270


def test_a_unit_that_the_folds_split_is_audited_by_all_its_members():
    people = programmes.trial(np.random.default_rng(3), 1200).assign(
        school=lambda df: df.index // 20
    )
    res = fit(people, "y ~ x0 + x1", "d", welfare="mean", assume="none")
    given = res.allocate(0.3, unit="school")
    held_out = res._inference.audit(given).decisions[0].held_out[0]
    # Ranking each fold's own four pupils would gain about twice as much.
    truth = np.mean((given - 0.3) * people.effect)
    assert np.mean((held_out - held_out.mean()) * people.effect) == pytest.approx(
        truth, rel=0.2
    )


def test_a_price_is_the_same_as_a_name_an_array_or_in_other_units(by_school, pupils):
    named = by_school.allocate(60_000, price="fee")
    array = by_school.allocate(
        600, price=pupils.fee.to_numpy() / 100, unit=pupils.school.to_numpy()
    )
    assert named.equals(array)
    np.testing.assert_allclose(by_school.evaluate(named), by_school.evaluate(array))
    assert by_school.allocate(270, price=1).equals(by_school.allocate(0.3))


def test_a_budget_gets_a_tree_though_none_beats_a_lottery():
    people = programmes.constant(np.random.default_rng(0), 600)
    rule = fit(people, "y ~ x0 + x1", "d", welfare="mean").learn_rule(
        "x0 + x1", budget=0.3
    )
    assert 0.28 < rule.predict().mean() <= 0.3
    assert "No tree was shown to beat a lottery" in " ".join(str(rule).split())


def test_several_arms_share_one_budget():
    people = datasets.simulate_arms(900).assign(ward=lambda df: df.index // 6)
    arms = qote_arms(
        "y ~ age",
        "arm",
        people,
        control="placebo",
        welfare="mean",
        marginals="quantreg",
        grid=20,
    )
    prices = {"drug": 1, "therapy": 3}
    rule = arms.learn_rule("age", depth=2, min_leaf=20, budget=600, price=prices)
    allocated = arms.allocate(600, price=prices)
    whole = arms.allocate(600, price=prices, unit="ward")
    for given in (rule.predict(), allocated, whole):
        assert 570 < given.map(prices).sum() <= 600
    assert whole.groupby(people.ward).nunique().max() == 1
    table = arms.evaluate(allocated, baseline="lottery")
    assert not table.attrs["held_fixed"]
    assert table.loc["mean_gain", "ci_lower"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 500}, "give price="),
        ({"budget": 0.3, "price": "fee"}, "pays for no one"),
        ({"budget": -1, "price": "fee"}, "total"),
        ({"budget": 500, "price": "x0"}, "negative"),
        ({"budget": 500, "price": "y"}, "not known in advance"),
        ({"budget": 0.3, "unit": "d"}, "not known in advance"),
        ({"budget": 0.3, "unit": True}, "name a column"),
    ],
)
def test_what_is_no_budget_is_refused(by_school, options, message):
    with pytest.raises(ValueError, match=message):
        by_school.allocate(**options)
    with pytest.raises(ValueError, match=message):
        by_school.learn_rule("x0", **options)


def test_the_budget_curve_has_the_figures_of_evaluate(by_school):
    curve = by_school.budget_curve([0, 0.4, 1])
    table = by_school.evaluate(by_school.allocate(0.4))
    for name in ("mean_gain", "harmed_among_treated", "welfare"):
        np.testing.assert_allclose(curve.loc[name, 0.4], table.loc[name])
    lottery = curve.loc[("mean_gain_by_lottery", 0.4), "lower"]
    assert lottery == pytest.approx(0.4 * by_school.mean_gain()["lower"].item())
    over = curve.loc[("mean_gain_over_lottery", 0.4), "lower"]
    assert over == pytest.approx(table.loc["mean_gain", "lower"] - lottery)


def test_a_units_mean_at_a_printed_cut_is_on_its_low_side():
    assert (
        rounded(unit_means(1.0 * (np.arange(25) < 3)[:, None], np.zeros(25, int)))
        == 0.12
    )


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_a_rule_for_units_spends_nothing_on_those_who_were_trimmed(pupils):
    chance = 1 / (1 + np.exp(-2 * pupils.x1))
    people = pupils.assign(
        p=chance, d=1 * (np.random.default_rng(0).random(900) < chance)
    )
    people["y"] = pupils.y + (people.d - pupils.d) * pupils.gain
    res = fit(
        people, "y ~ x0", "d", welfare="mean", propensity="p", trim=0.1, cluster=False
    )
    rule = res.learn_rule(
        "x0", depth=1, min_leaf=9, budget=40_000, price="fee", unit="school"
    )
    given = rule.predict(people)
    assert 30_000 < given.fillna(0) @ people.fee <= 40_000
    np.testing.assert_array_equal(evaluate_in_sqlite(rule.to_sql(), people), given)
