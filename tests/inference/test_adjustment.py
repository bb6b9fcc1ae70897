"""The stacked propensity score and its test, on treatments that do nothing."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from qotereg import QoteWarning, load, qote_policy
from qotereg.weighting.propensity import cross_fitted_propensity
from qotereg.weighting.stacking import stacked_log_odds
from qotereg.weighting.trees import by_randomized_trees, by_regression_tree
from tests.designs import confounded
from tests.helpers import scorer_of

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
WRONG = "The estimated propensity score is wrong"


def drawn(design, seed=0, rows=2000):
    return design(np.random.default_rng(seed), rows)


def fitted(design, seed=0, change=lambda data: data, **more):
    formula, data, options = drawn(design, seed)
    return qote_policy(
        formula, "d", change(data), 0.25, **{"grid": 50} | options | more
    )


def found(res):
    return res.cross_fit().findings["values"].get("wrong_propensity")


def mean_gain(cf):
    return cf.evaluate("all").loc["mean_gain"]


@pytest.mark.parametrize("design", [confounded.factors, confounded.triple])
@pytest.mark.slow
def test_a_score_that_lacks_a_product_is_warned_of(design):
    res = fitted(design)
    with pytest.warns(QoteWarning, match=WRONG):
        res.cross_fit()
    assert WRONG in str(res.summary())


@pytest.mark.parametrize("design", [confounded.corner, confounded.ring])
@pytest.mark.slow
def test_marginals_that_learn_part_of_a_pattern_do_not_hide_a_wrong_score(design):
    formula, data, _ = drawn(design, rows=1000)
    linear, flexible = (
        found(qote_policy(formula, "d", data, grid=20, marginals=name, rows=[0]))
        for name in ("quantreg", "auto")
    )
    assert flexible["t"] > 4
    assert flexible == linear


@pytest.mark.slow
def test_the_trees_that_show_a_fault_join_the_stack():
    data, scorer = drawn(confounded.corner)[1], fitted(confounded.corner).cross_fit()
    scorer = scorer_of(scorer)
    meets = (data.x0 > -0.3) & (data.x1 > -0.3) & (data.x2 < 0.3)
    first = cross_fitted_propensity(scorer.sample, scorer.fold)
    before, after = (abs((data.d - e) @ meets) for e in (first, scorer.propensity))
    assert after < before / 5


@pytest.mark.parametrize("design", [confounded.factors, confounded.factors_as_controls])
@pytest.mark.slow
def test_the_stack_removes_the_bias_of_two_factors(design):
    data = drawn(design)[1]
    assert smf.ols("y ~ d + x + C(a) + C(b)", data).fit().tvalues["d"] > 5
    cf = fitted(design, assume="SI").cross_fit()
    assert mean_gain(cf)["ci_lower"] < 0 < mean_gain(cf)["ci_upper"]
    assert cf.benefit()["ci_lower"].item() == cf.harm()["ci_lower"].item() == 0


@pytest.mark.slow
def test_the_weights_of_controls_are_stacked_in_the_fit_its_file_and_its_bootstrap():
    with pytest.warns(QoteWarning, match=WRONG):
        res = fitted(confounded.factors_as_controls)
    biased = (
        smf.ols("y ~ d + x + C(a) + C(b)", drawn(confounded.factors)[1])
        .fit()
        .params["d"]
    )
    assert abs(res.predict()["ate"].mean()) < biased / 3
    assert sum(WRONG in note for note in res.summary().notes) == 1
    res.save("fit.qote")
    np.testing.assert_array_equal(
        load("fit.qote")._fit.balanced.weights, res._fit.balanced.weights
    )
    draws = res.get_prediction({"x": 0.0}, reps=20).summary_frame().iloc[0]
    assert (
        draws["ci_lower"]
        < draws["lower"]
        < draws["upper"]
        < draws["ci_upper"]
        < draws["upper"] + 0.4
    )


def test_weights_that_pass_are_those_of_the_plain_logit():
    res = fitted(confounded.linear_controls)
    data = drawn(confounded.linear_controls)[1]
    terms = "d ~ x0 + x1 + I(x0**2) + I(x1**2) + x2 + x3 + x4 + x5 + x6"
    e = smf.logit(terms, data).fit(disp=0).predict()
    np.testing.assert_allclose(res._fit.balanced.adjusted_odds, e / (1 - e), rtol=1e-5)


def test_a_table_of_counts_is_tested_as_its_people_are():
    data = drawn(confounded.factors, rows=4000)[1].assign(
        y=lambda d: 1 * (d.y - d.x > 0)
    )
    counts = data.groupby(["a", "b", "d", "y"]).size().rename("n").reset_index()
    options = {"controls": "C(a) + C(b)", "marginals": "distreg", "grid": 20}
    res = qote_policy("y ~ 1", "d", counts, weights="n", frequency=True, **options)
    by_row = qote_policy("y ~ 1", "d", data, **options)
    t, by_row_t = (
        r.findings.loc["wrong_propensity", "values"]["t"] for r in (res, by_row)
    )
    assert t == pytest.approx(by_row_t, rel=0.1)
    assert abs(res.predict()["ate"].mean()) < 0.04


@pytest.mark.slow
def test_the_advice_removes_the_warning_and_the_bias():
    res = fitted(confounded.factors, controls="C(a):C(b)")
    gain = mean_gain(res.cross_fit())
    assert found(res) is None
    assert gain["ci_lower"] < 0 < gain["ci_upper"]


@pytest.mark.parametrize("design", confounded.RIGHT_SCORE)
@pytest.mark.simulation
def test_a_wrong_outcome_model_alone_is_not_blamed_on_the_score(design):
    fits = (fitted(design, seed, marginals="quantreg") for seed in range(3))
    assert [found(res) for res in fits] == [None] * 3


@pytest.mark.slow
def test_a_stated_score_is_tested_and_left_as_it_is():
    res = fitted(confounded.triple, propensity=0.5)
    with pytest.warns(QoteWarning, match="The stated propensity score is wrong"):
        assert np.all(scorer_of(res.cross_fit()).propensity == 0.5)


def test_a_stated_score_that_misses_a_little_of_many_controls_is_warned_of():
    rng = np.random.default_rng(0)
    data = confounded.normals(rng, 1000, 11)[1]
    index = data.loc[:, "x1":].sum(axis=1) / 10**0.5
    data = confounded.observed(rng, data, 0.3 * index, 2 * index)
    controls = " + ".join(data.loc[:, "x1":"x10"])
    res = qote_policy("y ~ x0", "d", data, controls=controls, propensity=0.5, grid=20)
    assert found(res)["is_stated"]


@pytest.mark.slow
def test_for_compliers_the_warning_names_the_instrument():
    formula, data, _ = drawn(confounded.corner)
    complies = np.random.default_rng(1).random(len(data)) < 0.8
    data = data.assign(z=data.d, d=data.d * complies)
    res = qote_policy(
        formula, "d", data, selection="compliers", instrument="z", grid=20
    )
    with pytest.warns(QoteWarning, match="propensity score of the instrument is wrong"):
        res.cross_fit()


@pytest.mark.slow
def test_the_figures_follow_the_outcomes_units_and_not_the_rows_order():
    first = found(fitted(confounded.triple))
    other = found(
        fitted(confounded.triple, change=lambda d: d.assign(y=1024 * d.y)[::-1])
    )
    assert other["t"] == pytest.approx(first["t"], rel=0.02)
    assert other["gap"] == pytest.approx(1024 * first["gap"], rel=0.02)


@pytest.mark.parametrize("predict", [by_randomized_trees, by_regression_tree])
@pytest.mark.slow
def test_a_rows_prediction_ignores_its_own_cluster(predict):
    sample = fitted(confounded.weighted_cluster_trial)._fit.sample
    own, y = sample.clusters == 0, sample.y
    # Permuting a cluster's outcomes keeps their spread, by which the targets are scaled.
    other = y.copy()
    other[own] = y[own][::-1]
    before, after = (predict(sample, np.c_[v, v], 0) for v in (y, other))
    np.testing.assert_allclose(before[own], after[own], atol=1e-12)
    assert not np.allclose(before[~own], after[~own])


def test_the_stack_is_a_logit_with_an_offset_where_its_columns_matter():
    data, sample = drawn(confounded.linear)[1], fitted(confounded.linear)._fit.sample
    stacked = stacked_log_odds(sample, np.full(len(data), 0.3), data[["x0"]].to_numpy())
    expected = smf.logit("d ~ x0", data).fit(disp=0).predict()
    np.testing.assert_allclose(expit(stacked), expected, atol=0.005)


@pytest.mark.slow
def test_in_a_trial_the_stack_hardly_moves_the_score():
    moves = []
    for seed in range(4):
        scorer = scorer_of(fitted(confounded.trial, seed))
        moves.append(
            np.std(
                scorer.propensity - cross_fitted_propensity(scorer.sample, scorer.fold)
            )
        )
    assert np.mean(moves) < 0.015


@pytest.mark.slow
def test_a_curve_in_twenty_confounders_does_not_pass_for_an_effect():
    shown = []
    for seed in range(4):
        cf = fitted(
            confounded.twenty_confounders, seed, assume="SI", marginals="quantreg"
        ).cross_fit()
        shown += [share()["ci_lower"].item() > 0 for share in (cf.harm, cf.benefit)]
        (split,) = cf._inference.crossed.splits
        after, before = (
            s[0].predictions.residuals.std() for s in (split.of_shares, split.as_fitted)
        )
        assert after < 1.15 < before  # The noise has a standard deviation of 1.
    assert sum(shown) <= 1  # Without recalibration, most samples show one.


@pytest.mark.parametrize("design", [confounded.strata, confounded.linear_controls])
@pytest.mark.slow
def test_with_controls_the_mean_gain_is_about_as_precise_as_least_squares(design):
    _, data, options = drawn(design)
    theirs = smf.ols(f"y ~ d + x0 + x1 + {options['controls']}", data).fit()
    ours = mean_gain(fitted(design).cross_fit())
    assert ours["lower_se"] == pytest.approx(theirs.bse["d"], rel=0.1)
    assert ours["lower"] == pytest.approx(theirs.params["d"], abs=theirs.bse["d"] / 2)


@pytest.mark.slow
def test_a_certified_rule_keeps_the_warning_when_saved():
    with pytest.warns(QoteWarning, match=WRONG):
        rule = fitted(confounded.triple).certify_rule(0.4)
    rule.save("rule.qote", rows=False)
    assert WRONG in str(load("rule.qote").summary())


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
