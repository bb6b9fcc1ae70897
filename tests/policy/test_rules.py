"""What all learned rules share, and how decisions are scored."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning
from qotereg.inference.figures import Inference
from qotereg.report.estimates import cohort_of, performance_of, rule_frame
from qotereg.results.rule import unwrapped
from tests.helpers import FORMULA, fit, fitted_performance, fitted_rules

pytestmark = pytest.mark.slow

KINDS = ["tree", "linear", "rbf"]


def plug_in(res, rule, people):
    """Return a rule's share treated, welfare and regret among new people, by the fitted bounds."""
    inference = Inference(res._fit, is_declined=True)
    table = rule_frame(inference, unwrapped(rule), None, cohort_of(inference, people))
    return performance_of(table).tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("change", "decision"),
    [
        (lambda d: d["y"] + 100 * d["rhc"], 1),
        (lambda d: d["y"] - 100 * d["rhc"], 0),
        (lambda d: 0 * d["y"], 0),
    ],
)
def test_constant_rules_say_so(df, kind, change, decision):
    rule = fit(df.assign(y=change)).learn_rule("age + sex", kind=kind)
    assert rule.is_constant
    assert set(rule.predict(df)) == {decision}
    assert "The rule is constant" in str(rule)
    assert fitted_performance(rule)["max_regret"] == 0
    assert rule.plot().axes


@pytest.mark.parametrize("kind", ["tree", "linear", "rbf"])
def test_constant_rules_on_the_heart_data(rhc, kind):
    for tau in (0.25, 0.5):
        res = fit(rhc, tau=tau, grid=100, ties="withhold")
        assert not res.learn_rule("age + aps1", kind=kind).predict().any()


def test_a_linear_rule_is_solved_where_ties_weigh_little(rhc):
    res = fit(rhc, marginals=None)
    assert (
        fitted_performance(res.learn_rule("age + aps1", kind="linear"))["max_regret"]
        <= fitted_rules(res).loc["none", "max_regret"] + 1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_costs_carry_through(df, kind):
    df = df.assign(w=1 + df.index % 3, price=df["age"] / 50, other=df["aps1"] // 10)
    settings = {
        "tree": {"depth": 2, "min_leaf": 30},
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
    own, other = map(fitted_performance, rules)
    pd.testing.assert_series_equal(own, other)
    assert plug_in(weighted, rules[0], df) == pytest.approx(own.tolist())
    assert np.isnan(rules[0].predict({"age": [np.nan], "other": [3]})[0])


@pytest.mark.filterwarnings("ignore:These decisions are held fixed")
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
        assert res.evaluate(given).equals(res.evaluate("rhc"))
    assert res.evaluate("rhc").loc["share_treated", "lower"] == pytest.approx(
        today.mean()
    )
    assert res.evaluate("all").equals(res.evaluate(1))
    with pytest.warns(QoteWarning, match="1 rows of newdata"):
        assert plug_in(res, "arm", df) == pytest.approx(expected)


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
        (lambda r: r.evaluate("age"), "probabilities"),
        (lambda r: r.evaluate("stochastik"), "Did you mean 'stochastic'"),
        (lambda r: r.evaluate([0, 1]), "800 rows"),
        (lambda r: r.evaluate(np.full(800, np.nan)), "no decision"),
    ],
)
def test_bad_arguments(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)
