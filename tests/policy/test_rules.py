"""What all learned rules share, and how decisions are scored."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, compare, datasets
from qotereg.bounds.welfare.quantile import Quantile
from tests.helpers import FORMULA, fit

KINDS = ["tree", "linear", "rbf"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("change", "decision", "reason"),
    [
        (lambda d: d["y"] + 100 * d["rhc"], 1, "so does the unconstrained"),
        (lambda d: d["y"] - 100 * d["rhc"], 0, "so does the unconstrained"),
        (lambda d: 0 * d["y"], 0, "indifferent for everyone"),
    ],
)
def test_constant_rules_say_so(df, kind, change, decision, reason):
    rule = fit(df.assign(y=change)).learn_rule("age + sex", kind=kind)
    assert rule.is_constant
    assert set(rule.predict(df)) == {decision}
    assert reason in str(rule)
    assert rule.max_regret == 0
    assert rule.plot().axes


@pytest.mark.parametrize("kind", KINDS)
def test_constant_rules_on_the_heart_data(rhc, kind):
    for tau in (0.25, 0.5):
        assert "treats no one" in str(
            fit(rhc, tau=tau, grid=100, ties="withhold").learn_rule(
                "age + aps1", kind=kind
            )
        )


def test_a_linear_rule_is_solved_where_ties_weigh_little(rhc):
    res = fit(rhc, marginals=None)
    assert (
        res.learn_rule("age + aps1", kind="linear").max_regret
        <= res.evaluate("none").iloc[-1] + 1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_costs_carry_through(df, kind):
    df = df.assign(w=1 + df.index % 3, price=df["age"] / 50, other=df["aps1"] // 10)
    settings = {
        "tree": {"min_leaf": 30},
        "linear": {"penalty": 0.01},
        "rbf": {"penalty": 0.01, "bandwidth": 1},
    }[kind]
    weighted = fit(df, weights="w", frequency=True, cost="price", tau=0.5)
    repeated = fit(
        df.loc[df.index.repeat(df["w"])], cost="price", tau=0.5, cluster=False
    )
    rules = [
        res.learn_rule("age + other", kind, **settings) for res in (weighted, repeated)
    ]
    assert not rules[0].is_constant
    pd.testing.assert_series_equal(rules[0].performance, rules[1].performance)
    pd.testing.assert_series_equal(
        weighted.evaluate(rules[0], df), rules[0].performance
    )
    assert np.isnan(rules[0].predict({"age": [np.nan], "other": [3]})[0])
    assert "Rule" in compare([weighted, rules[0]]).as_text()


def test_any_decisions_can_be_scored(df):
    df["arm"] = df["rhc"].map({1: 1, 0: 2})
    df.loc[3, "age"] = np.nan
    res = fit(df, treat="arm", treated=1)
    lower, upper, today = *res.bounds.T.to_numpy(), df["rhc"].drop(3)
    regret = np.where(today, np.maximum(-lower, 0), np.maximum(upper, 0))
    expected = [
        today.mean(),
        (today * lower).mean(),
        (today * upper).mean(),
        regret.mean(),
    ]
    for given in (
        "arm",
        df["arm"],
        df["arm"] == 1,
        2 - df["arm"],
        "rhc",
        today[::-1],
        today.to_numpy(),
        df["rhc"].to_numpy() == 1,
    ):
        assert res.evaluate(given).tolist() == pytest.approx(expected)
    assert res.evaluate("all").equals(res.evaluate(1))
    assert res.evaluate("none")["max_regret"] == pytest.approx(
        np.maximum(upper, 0).mean()
    )
    assert res.evaluate(res.predict()["prob"])["max_regret"] == res.regret["stochastic"]
    with pytest.warns(QoteWarning, match="1 rows of newdata"):
        assert res.evaluate("arm", df).tolist() == pytest.approx(expected)


def test_cross_fitting_removes_the_optimism_of_noise():
    inside, honest = [], []
    for seed in range(12):
        data = datasets.simulate(400, seed).assign(
            y=lambda d: d["y0"]
        )  # No effect at all.
        res = fit(data, tau=0.5, assume="independent")
        rule = res.learn_rule("age + aps1")
        inside.append(res.evaluate(rule)["welfare_lower"])
        honest.append(res.evaluate(rule, cross_fit=True, seed=seed)["welfare_lower"])
    assert min(inside) >= 0
    assert np.mean(inside) > 0.15
    assert abs(np.mean(honest)) < 2.5 * np.std(honest) / 12**0.5 < np.mean(inside) * 1.5
    assert np.mean(honest) < np.mean(inside) / 2


def test_cross_fitting_knows_a_rule_by_its_numbers(df, monkeypatch):
    res = fit(df)
    rule = res.learn_rule("age + aps1")
    expected = res.evaluate(rule, cross_fit=True)
    for other in (
        datasets.simulate(len(df), seed=9),
        df.assign(y=df["y"][::-1].to_numpy()),
    ):
        with pytest.raises(ValueError, match="came from others"):
            fit(other).evaluate(rule, cross_fit=True)
    monkeypatch.setattr(Quantile, "title", "reworded")
    pd.testing.assert_series_equal(
        fit(df[::-1]).evaluate(rule, cross_fit=True), expected
    )


def test_cross_fitting_is_seeded_and_ignores_row_order(df):
    scores = [
        fit(data).evaluate("deterministic", cross_fit=3, seed=seed)
        for data, seed in ((df, 0), (df[::-1], 0), (df, 1))
    ]
    pd.testing.assert_series_equal(scores[0], scores[1])
    assert scores[0]["max_regret"] != scores[2]["max_regret"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.learn_rule("agee"), "Did you mean 'age'"),
        (lambda r: r.learn_rule(FORMULA), "must list variables"),
        (lambda r: r.learn_rule("age + y"), "not known before"),
        (lambda r: r.learn_rule("age", kind="linear", depth=2), "no meaning"),
        (lambda r: r.learn_rule("age", kind="rbf", penalty=-1), "positive"),
        (lambda r: r.learn_rule("age", depth=0), "whole number"),
        (lambda r: r.update(selection="worst-case").learn_rule("age"), "outcome_range"),
        (
            lambda r: r.evaluate(r.update(tau=0.6).learn_rule("age"), cross_fit=True),
            "came from",
        ),
        (lambda r: r.evaluate("age"), "probabilities"),
        (lambda r: r.evaluate("stochastik"), "Did you mean 'stochastic'"),
        (lambda r: r.evaluate([0, 1]), "800 rows"),
        (lambda r: r.evaluate(np.full(800, np.nan)), "no decision"),
    ],
)
def test_bad_arguments(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)
