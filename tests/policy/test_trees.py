"""Trees against brute force, and as users read them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qotereg import QoteWarning, load
from qotereg.policy import tree
from qotereg.policy.tree import learn_tree
from tests.helpers import fit, fitted_performance, fitted_rules


def brute_force(F, scores, sizes, depth, min_leaf):
    best = max(scores.sum(), 0)
    for column in F.T if depth else ():
        for cut in np.unique(column)[:-1]:
            sides = column <= cut, column > cut
            if min(sizes[side].sum() for side in sides) >= min_leaf:
                best = max(
                    best,
                    sum(
                        brute_force(F[s], scores[s], sizes[s], depth - 1, min_leaf)
                        for s in sides
                    ),
                )
    return best


def leaf_sizes(node, F, sizes):
    if node.low is None:
        return [sizes.sum()]
    low = F[:, node.feature] <= node.cut
    return leaf_sizes(node.low, F[low], sizes[low]) + leaf_sizes(
        node.high, F[~low], sizes[~low]
    )


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.integers(1, 2),
    st.sampled_from([1, 2, 5, 9]),
    st.integers(10, 28),
)
def test_the_search_is_exact(seed, depth, min_leaf, n):
    rng = np.random.default_rng(seed)
    F = np.column_stack(
        [rng.normal(size=n), rng.integers(0, 4, n), rng.integers(0, 2, n)]
    )
    scores, sizes = rng.normal(size=n).round(1), rng.integers(1, 3, n).astype(float)
    found = tree.learn_tree(F, scores, sizes, depth, min_leaf)
    assert scores @ found.decide(F) == pytest.approx(
        brute_force(F, scores, sizes, depth, min_leaf)
    )
    assert min(leaf_sizes(found, F, sizes)) >= min_leaf


def test_the_printed_tree_is_the_rule(res):
    rule = res.learn_rule("age + sex + aps1", depth=2, min_leaf=20)
    code = "\n".join(line.split("  (")[0] for line in str(rule).splitlines())
    code = (
        code.replace("withhold", "out = 0")
        .replace("treat", "out = 1")
        .replace(" is ", " == ")
    )
    people = pd.DataFrame(
        {
            "age": np.linspace(20, 95, 301),
            "aps1": np.arange(301) * 7 % 101,
            "sex": "Male",
        }
    )
    for row, decision in zip(
        people.to_dict("records"), rule.predict(people), strict=True
    ):
        exec(code, {"Male": "Male", "Female": "Female"}, row)
        assert row["out"] == decision


def test_deeper_trees_do_no_worse_and_say_that_they_are_not_exact(res):
    rules = [
        res.learn_rule("age + aps1", depth=depth, min_leaf=1) for depth in (1, 2, 3)
    ]
    regrets = [fitted_performance(rule)["max_regret"] for rule in rules]
    assert (
        regrets[0]
        > regrets[1]
        > regrets[2]
        >= fitted_rules(res).loc["deterministic", "max_regret"]
    )
    assert [rule.is_exact for rule in rules] == [True, True, False]
    assert "NOT exact" in rules[2].summary().as_text()


def test_levels_are_grouped_and_named(df):
    df["ward"] = np.where(
        df["aps1"] > 70,
        np.where(df.index % 2, "a", "c"),
        np.where(df.index % 2, "b", "d"),
    )
    rule = fit(df).learn_rule("ward", depth=1)
    assert str(rule).startswith("if ward in {a, c}:\n    treat")
    assert rule.predict({"ward": list("abcd")}).tolist() == [1, 0, 1, 0]
    with pytest.raises(ValueError, match="never saw: 'e'"):
        rule.predict({"ward": ["e"]})


def test_the_indifferent_are_not_swept_into_treatment(df):
    df["y"] = np.where(df["sex"] == "Male", 0.0, df["y"] + 50 * df["rhc"])
    rule = fit(df, "y ~ sex").learn_rule("sex")
    assert rule.predict({"sex": ["Female", "Male"]}).tolist() == [1, 0]


def test_a_long_search_is_announced(res, monkeypatch):
    monkeypatch.setattr(tree, "_ANNOUNCED_SECONDS", 0)
    with pytest.warns(QoteWarning, match="may take about"):
        res.learn_rule("age")


@pytest.mark.parametrize("min_leaf", [1, 25])
def test_bins_lose_nothing_where_columns_have_few_values_and_little_elsewhere(min_leaf):
    rng = np.random.default_rng(0)
    F, sizes = rng.normal(size=(400, 4)), rng.integers(1, 3, 400).astype(float)
    scores = F[:, 0] * F[:, 2] + rng.normal(size=400)

    def values(columns):
        trees = [
            learn_tree(columns, scores, sizes, 2, min_leaf, bins) for bins in (None, 32)
        ]
        assert min(sizes[leaf].sum() for leaf in trees[1].leaves(columns)) >= min_leaf
        return [scores @ tree.decide(columns) for tree in trees]

    exact, binned = values((2 * F).round())
    assert binned == pytest.approx(exact)
    exact, binned = values(F)
    assert 0.9 * exact < binned <= exact + 1e-9


def test_a_binned_tree_says_that_it_is_not_exact(res):
    res.learn_rule("age + aps1", depth=2, bins=8).save("binned.qote")
    rule = load("binned.qote")
    assert not rule.is_exact
    assert "found on 8 bins, so NOT exact" in rule.summary().as_text()
