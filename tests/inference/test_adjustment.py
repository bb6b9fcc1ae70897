"""The treatment model and the allowance, on treatments that do nothing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from qotereg import QoteWarning, datasets, load, qote_arms, qote_policy
from tests.designs import confounded, too_fine
from tests.helpers import scorer_of

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def drawn(design, seed=0, rows=2000):
    return design(np.random.default_rng(seed), rows)


def fitted(design, seed=0, change=lambda data: data, size=2000, **more):
    formula, data, options = drawn(design, seed, size)
    return qote_policy(
        formula, "d", change(data), 0.25, **{"grid": 50} | options | more
    )


def found(res):
    return res.cross_fit().findings["values"].get("allowance")


def mean_gain(cf):
    return cf.evaluate("all").loc["mean_gain"]


@pytest.mark.parametrize("design", [confounded.factors, confounded.factors_as_controls])
@pytest.mark.slow
def test_the_pattern_removes_the_bias_of_two_factors(design):
    data = drawn(design)[1]
    assert smf.ols("y ~ d + x + C(a) + C(b)", data).fit().tvalues["d"] > 5
    cf = fitted(design, assume="SI").cross_fit()
    assert mean_gain(cf)["ci_lower"] < 0 < mean_gain(cf)["ci_upper"]
    assert cf.benefit()["ci_lower"].item() == cf.harm()["ci_lower"].item() == 0


@pytest.mark.slow
def test_many_small_slopes_that_differ_by_arm_are_kept():
    """If the family of lines enters the fit late, this sample shows a false gain."""
    formula, data, _ = drawn(confounded.twenty_confounders, [27, 15], 1000)
    res = qote_policy(formula, "d", data, 0.25, grid=50, rows=[0]).cross_fit()
    gain = res.mean_gain().loc["all"]
    assert gain["ci_lower"] < 0 < gain["ci_upper"]
    assert abs(gain["lower"]) < 0.1


def test_a_table_of_counts_is_adjusted_as_its_people_are():
    data = drawn(confounded.factors, rows=4000)[1].assign(
        y=lambda d: 1 * (d.y - d.x > 0)
    )
    counts = data.groupby(["a", "b", "d", "y"]).size().rename("n").reset_index()
    options = {"controls": "C(a) + C(b)", "marginals": "distreg", "grid": 20}
    res = qote_policy("y ~ 1", "d", counts, weights="n", frequency=True, **options)
    assert abs(res.predict()["ate"].mean()) < 0.04


@pytest.mark.parametrize("design", [confounded.strata, confounded.linear_controls])
@pytest.mark.slow
def test_with_controls_the_mean_gain_is_about_as_precise_as_least_squares(design):
    _, data, options = drawn(design)
    theirs = smf.ols(f"y ~ d + x0 + x1 + {options['controls']}", data).fit()
    ours = mean_gain(fitted(design).cross_fit())
    assert ours["lower_se"] == pytest.approx(theirs.bse["d"], rel=0.1)
    assert ours["lower"] == pytest.approx(theirs.params["d"], abs=theirs.bse["d"] / 2)


@pytest.mark.parametrize("propensity", [None, 0.5])
@pytest.mark.slow
def test_summaries_say_when_they_rest_on_an_estimated_score(propensity):
    res = fitted(confounded.weighted_cluster_trial, propensity=propensity)
    words = " ".join(str(res.summary()).split())
    assert ("trust the estimated propensity" in words) == (propensity is None)


@pytest.mark.slow
def test_rows_that_repeat_their_covariates_do_not_tell_the_trees_their_arm():
    formula, data, options = drawn(confounded.linear_controls, rows=500)
    once, thrice = (
        qote_policy(
            formula,
            "d",
            data.assign(n=n),
            weights="n",
            frequency=True,
            grid=20,
            **options,
        )
        for n in (1, 3)
    )
    expected, cf = mean_gain(once.cross_fit()), thrice.cross_fit()
    assert "scored_overlap" not in cf.findings.index
    assert mean_gain(cf)["lower"] == pytest.approx(
        expected["lower"], abs=expected["lower_se"] / 2
    )


def holds_zero(row):
    return row["ci_lower"] <= 0 <= row["ci_upper"]


@pytest.fixture(scope="module")
def triple():
    return fitted(confounded.triple, size=1000, assume="SI", grid=20)


@pytest.mark.slow
def test_the_allowance_moves_one_limit_by_what_the_summary_says(triple):
    gain, allowance = triple.mean_gain().loc["all"], found(triple)
    assert gain["lower"] > 3 * gain["lower_se"]  # Much of the bias remains.
    assert holds_zero(gain)
    assert gain["ci_upper"] - gain["lower"] == pytest.approx(
        1.96 * gain["lower_se"], rel=0.1
    )
    reach = gain["lower"] - gain["ci_lower"] - allowance["bias"]
    assert reach == pytest.approx(1.96 * gain["lower_se"], rel=0.1)
    (line,) = [one for one in str(triple.summary()).splitlines() if "Leftover" in one]
    assert f"the mean gain's lower by {allowance['bias']:.2f}." in line


@pytest.mark.slow
def test_the_allowance_enters_shares_welfare_regret_and_regressions(triple):
    bare = triple.cross_fit()
    (split,) = bare._inference.crossed.splits
    scorer = split.of_shares[0]
    split.of_shares[0] = replace(
        scorer, model=replace(scorer.model, bias=0 * scorer.model.bias)
    )
    assert bare.benefit()["ci_lower"].item() > 0 == triple.benefit()["ci_lower"].item()
    assert bare.regress("x0", "mean").pvalues["Intercept"] < 0.01
    assert triple.regress("x0", "mean").pvalues["Intercept"] > 0.05
    with_it, without = (one.evaluate("all") for one in (triple, bare))
    pd.testing.assert_series_equal(with_it["lower"], without["lower"])
    assert with_it["ci_lower"]["welfare"] < without["ci_lower"]["welfare"] - 0.3
    assert with_it["ci_upper"]["max_regret"] > without["ci_upper"]["max_regret"] + 0.3


@pytest.mark.slow
def test_the_allowance_follows_the_outcomes_units_and_sense_and_not_the_rows_order(
    triple,
):
    other = fitted(
        confounded.triple,
        0,
        lambda d: d.assign(y=1024 * d.y)[::-1],
        1000,
        better="lower",
        grid=20,
    )
    assert found(other)["bias"] == pytest.approx(-1024 * found(triple)["bias"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [confounded.corner, confounded.ring, confounded.band]
)
@pytest.mark.sweep
def test_a_pattern_does_not_pass_for_an_effect(design):
    formula, data, _ = drawn(design, rows=1000)
    assert abs(smf.ols(f"{formula} + d", data).fit().tvalues["d"]) > 3
    res = qote_policy(formula, "d", data, assume="SI", grid=20, rows=[0]).cross_fit()
    assert holds_zero(res.mean_gain().loc["all"])
    assert res.benefit()["ci_lower"].item() == res.harm()["ci_lower"].item() == 0


@pytest.mark.slow
def test_a_pattern_too_fine_to_learn_widens_further_and_voids_a_certificate():
    res = fitted(too_fine.four_among_five, size=1000, assume="SI", grid=20)
    assert found(res)["is_steep"]
    assert holds_zero(res.mean_gain().loc["all"])
    rule = res.certify_rule(0.9)
    assert "not_certified" in rule.findings.index
    rule.save("rule.qote")
    assert "Leftover confounding" in str(load("rule.qote").summary())


@pytest.mark.slow
def test_the_weights_the_checks_and_the_scores_have_one_model_which_a_file_makes_again():
    res = fitted(confounded.factors_as_controls)
    e, odds = scorer_of(res).propensity, res._fit.balanced.adjusted_odds
    np.testing.assert_allclose(odds / (1 + odds), e, atol=1e-4)
    np.testing.assert_allclose(res.diagnostics()._diagnosis.propensities, e)
    biased = smf.ols("y ~ d + x + C(a) + C(b)", drawn(confounded.factors)[1]).fit()
    assert abs(res.predict()["ate"].mean()) < biased.params["d"] / 3
    res.save("fit.qote")
    again = load("fit.qote")._fit.balanced.weights
    np.testing.assert_array_equal(again, res._fit.balanced.weights)


def test_without_a_pattern_the_weights_balance_the_controls_exactly():
    res, data = fitted(confounded.linear_controls), drawn(confounded.linear_controls)[1]
    odds = res._fit.balanced.adjusted_odds
    gaps = (data.d - odds / (1 + odds)) @ data.loc[:, "x2":"x6"] / len(data)
    np.testing.assert_allclose(gaps, 0, atol=1e-6)


@pytest.mark.slow
def test_a_stated_score_is_kept_unless_it_is_shown_to_be_wrong():
    assert np.all(scorer_of(fitted(confounded.trial, propensity=0.5)).propensity == 0.5)
    res = fitted(confounded.triple, size=1000, propensity=0.5, grid=20)
    with pytest.warns(QoteWarning, match="The stated propensity score is wrong"):
        assert holds_zero(res.mean_gain().loc["all"])
    assert "not_certified" in res.certify_rule(0.9).findings.index


@pytest.mark.slow
def test_a_pattern_in_the_instrument_or_in_one_of_three_arms_is_allowed_for():
    formula, data, _ = drawn(confounded.corner, rows=1500)
    draws = np.random.default_rng(1).random(len(data))
    options = {"grid": 20, "marginals": "quantreg"}
    offered = data.assign(z=data.d, d=data.d * (draws < 0.8))
    res = qote_policy(
        formula, "d", offered, selection="compliers", instrument="z", **options
    )
    assert holds_zero(res.mean_gain().loc["all"])
    arms = qote_arms(
        formula, "d", data.assign(d=data.d * (1 + (draws < 0.5))), **options
    )
    assert all(holds_zero(row) for _, row in arms.mean_gain().iterrows())
    assert found(res)["bias"] < 0
    assert (1, "allowance") in arms.findings.index


@pytest.mark.slow
def test_a_pattern_in_who_is_seen_does_not_pass_for_an_effect():
    formula, data, _ = drawn(confounded.corner)
    arm = np.random.default_rng(1).integers(2, size=len(data))
    data = data.assign(y=data.y.mask((arm == 1) & (data.d == 1)), d=arm)
    assert smf.ols(f"{formula} + d", data).fit().tvalues["d"] > 2
    res = qote_policy(
        formula,
        "d",
        data,
        missing="weight",
        marginals="quantreg",
        grid=20,
        propensity=0.5,
    )
    assert not found(res)["is_stated"]
    assert holds_zero(res.mean_gain().loc["all"])


def test_a_classifier_is_fitted_out_of_fold_and_saved_as_its_probabilities():
    formula, data, _ = drawn(confounded.linear, rows=600)
    forest = ExtraTreesClassifier(20)  # In its own sample, it would know every arm.
    res = qote_policy(
        formula, "d", data, propensity=forest, marginals="quantreg", grid=20
    )
    e = scorer_of(res).propensity
    assert 0.5 < np.corrcoef(e, expit(data.x0))[0, 1] < 0.95
    assert np.mean((e > 0.5) == data.d) < 0.75
    assert not hasattr(forest, "estimators_")
    assert "ExtraTreesClassifier" in str(res.summary())
    res.save("fit.qote")
    pd.testing.assert_frame_equal(load("fit.qote").mean_gain(), res.mean_gain())
    with pytest.raises(ValueError, match="predict_proba"):
        qote_policy(formula, "d", data, propensity=LinearRegression())


def test_a_classifier_serves_several_arms():
    data, options = datasets.simulate_arms(900), {"control": "placebo", "grid": 20}
    plain, own = (
        qote_arms("y ~ age", "arm", data, propensity=given, **options).mean_gain()
        for given in (None, LogisticRegression())
    )
    assert np.all(np.abs(own["lower"] - plain["lower"]) < plain["lower_se"] / 2)


def test_the_mean_gain_of_the_treated_survives_people_who_are_never_treated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    d = rng.random(3000) < np.where(x < 0, 0.0005, 0.5)
    data = pd.DataFrame({"x": x, "d": d, "y": x + d * x**2 + rng.normal(size=3000)})
    res = qote_policy("y ~ x", "d", data, grid=20)
    gain = res.mean_gain(among="treated").loc["all"]
    assert gain["ci_lower"] < 1 < gain["ci_upper"] < gain["ci_lower"] + 0.35
    assert (
        f"{gain['lower']:.3f}" in str(res.summary()).split("who were treated")[1][:60]
    )
    assert res.mean_gain(by="d").loc[True, "lower"] == gain["lower"]
    by_group = res.mean_gain(by=pd.Series(x > 1), among="treated")["lower"]
    shares = pd.Series(x[d] > 1).value_counts(normalize=True)
    assert (by_group * shares).sum() == pytest.approx(gain["lower"])


def test_the_treated_who_have_no_counterparts_are_warned_of_and_get_no_line():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    data = {
        "x": x,
        "d": rng.random(1500) < expit(4 * x + 3),
        "y": rng.normal(size=1500),
    }
    res = qote_policy("y ~ x", "d", data, grid=20)
    assert "who were treated" not in str(res.summary())
    with pytest.warns(QoteWarning, match="of the treated have almost no untreated"):
        res.mean_gain(among="treated")


def test_a_classifier_is_calibrated_before_it_trims_or_weights_several_arms():
    data, options = datasets.simulate_arms(900), {"control": "placebo", "grid": 20}
    plain, own = (
        qote_arms("y ~ age", "arm", data, propensity=given, trim=0.1, **options)
        for given in (None, DecisionTreeClassifier())
    )
    assert own.nobs == len(data)
    np.testing.assert_allclose(
        *(r.mean_gain()["lower_se"] for r in (own, plain)), rtol=0.05
    )


def test_a_classifier_does_not_learn_a_rows_arm_from_the_rest_of_its_stratum():
    rng, place = np.random.default_rng(0), np.arange(720)
    data = confounded.normals(rng, 720, 2)[1].assign(s=place // 12, d=place % 2)
    options = {"propensity": LogisticRegression(), "grid": 20}
    res = qote_policy("x1 ~ x0", "d", data, controls="C(s)", **options)
    assert np.abs(scorer_of(res).propensity - 0.5).max() < 0.15
    with pytest.raises(ValueError, match="classifier has no use"):
        qote_policy(
            "x1 ~ x0", "d", data.assign(s=place // 2), controls="C(s)", **options
        )
