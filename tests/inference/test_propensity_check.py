"""The test of an estimated propensity score, on treatments that do nothing."""

import numpy as np
import pytest

from qotereg import QoteWarning, load, qote_policy
from qotereg.inference.cross_fit.propensity_check import held_out_prediction
from tests.designs import confounded

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
WRONG = "The estimated propensity score is wrong"


def fitted(design, seed=0, change=lambda data: data, **more):
    formula, data, options = design(np.random.default_rng(seed), 2000)
    return qote_policy(formula, "d", change(data), 0.25, grid=20, **options | more)


def found(res):
    return res.cross_fit().findings["values"].get("wrong_propensity")


@pytest.mark.parametrize("design", [confounded.factors, confounded.triple])
def test_a_score_that_lacks_a_product_is_warned_of_with_part_of_its_bias(design):
    res = fitted(design)
    with pytest.warns(QoteWarning, match=WRONG):
        cf = res.cross_fit()
    bias = cf.evaluate("all").loc["mean_gain", "lower"]  # The true gain is 0.
    assert bias / 4 < found(res)["gap"] < bias
    assert WRONG in str(res.summary())


def test_the_advice_removes_the_warning_and_the_bias():
    res = fitted(confounded.factors, controls="C(a):C(b)")
    gain = res.cross_fit().evaluate("all").loc["mean_gain"]
    assert found(res) is None
    assert gain["ci_lower"] < 0 < gain["ci_upper"]


@pytest.mark.parametrize("design", confounded.RIGHT_SCORE)
def test_a_wrong_outcome_model_alone_is_not_blamed_on_the_score(design):
    assert [found(fitted(design, seed)) for seed in range(3)] == [None] * 3


def test_the_figures_follow_the_outcomes_units_and_not_the_rows_order():
    first = found(fitted(confounded.triple))
    other = found(
        fitted(confounded.triple, change=lambda d: d.assign(y=1024 * d.y)[::-1])
    )
    assert other["t"] == pytest.approx(first["t"], rel=0.02)
    assert other["gap"] == pytest.approx(1024 * first["gap"], rel=0.02)


def test_a_rows_prediction_ignores_its_own_cluster():
    sample = fitted(confounded.weighted_cluster_trial)._fit.sample
    own = sample.clusters == 0
    before, after = (held_out_prediction(sample, sample.y + k * own, 0) for k in (0, 9))
    np.testing.assert_array_equal(before[own], after[own])
    assert not np.allclose(before[~own], after[~own])


def test_a_certified_rule_keeps_the_warning_when_saved():
    with pytest.warns(QoteWarning, match=WRONG):
        rule = fitted(confounded.triple).certify_rule(0.4)
    rule.save("rule.qote", rows=False)
    assert WRONG in str(load("rule.qote").summary())


@pytest.mark.parametrize("propensity", [None, 0.5])
def test_summaries_say_when_they_rest_on_an_estimated_score(propensity):
    res = fitted(confounded.weighted_cluster_trial, propensity=propensity)
    for summary in (res.summary(), res.cross_fit().summary()):
        words = " ".join(str(summary).split())
        assert ("needs the estimated propensity" in words) == (propensity is None)
