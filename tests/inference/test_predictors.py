"""predictors=, against closed forms and against the same variables in the formula."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

from qotereg import QoteWarning, compare, load
from tests.helpers import fit, scorer_of

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def study(rows=3000, confounding=0.0):
    """The gain is 1 + x. The noise has a standard deviation of 0.5 given w, and else of 2.06."""
    rng = np.random.default_rng(0)
    x, w, noise = rng.uniform(-0.5, 0.5, rows), *rng.normal(size=(2, rows))
    d = rng.random(rows) < expit(confounding * w)
    y = 2 * w + d * (1 + x) + noise / 2
    return pd.DataFrame(
        {"y": y, "d": 1 * d, "x": x, "w": w, "g": rng.choice([*"abc"], rows)}
    )


def fitted(data, formula="y ~ x", **options):
    return fit(data, formula, "d", **{"assume": "none", "grid": 50} | options)


def words(printed):
    return " ".join(str(printed).split())


@pytest.mark.slow
def test_the_bound_on_harm_is_makarovs_given_the_predictors():
    data = study()
    for predictors, spread in ((None, np.hypot(2, 0.5)), ("w", 0.5)):
        harm = fitted(data).cross_fit(predictors=predictors).harm().iloc[0]
        truth = np.mean(2 * norm.cdf(-(1 + data.x) / (2 * spread)))
        assert harm["upper"] == pytest.approx(truth, abs=0.04)
        assert harm["ci_upper"] > truth


@pytest.mark.slow
def test_controls_as_predictors_give_the_full_formulas_interval():
    data = study(confounding=0.5)
    res = fitted(data, controls="w")
    wide, full = res.cross_fit(predictors="."), fitted(data, "y ~ x + w").cross_fit()
    np.testing.assert_allclose(wide.harm(), full.harm(), atol=0.01)


@pytest.mark.slow
def test_the_policy_its_statuses_and_its_welfare_do_not_change():
    res = fitted(study(1000), assume="SI", tau=0.5)
    plain, wide = res.cross_fit(), res.cross_fit(predictors="w + g")
    pd.testing.assert_frame_equal(wide.welfare(), plain.welfare())
    pd.testing.assert_series_equal(
        *(cf.regress("x", of="lower").params for cf in (wide, plain))
    )
    assert wide.harm(by="status").index.equals(plain.harm(by="status").index)
    treated = [cf.evaluate().loc["share_treated", "lower"] for cf in (wide, plain)]
    assert treated[0] == treated[1]


@pytest.mark.slow
def test_every_view_says_what_is_now_assumed():
    res = fitted(study(1000), assume="SI")
    cf = res.cross_fit(predictors="w")
    assert "given also w, among whom SI is then assumed" in words(cf.summary())
    for frame in (cf.harm(), cf.quantile(), cf.evaluate()):
        assert frame.columns.name == "assume SI, given also w"
    assert compare([cf, res]).as_frames()[0].loc["Predictors"].iloc[0] == "w"
    assert "given the covariates and the predictors" in words(
        res.certify_rule(0.5, predictors="w")
    )


@pytest.mark.slow
def test_missing_predictors_are_filled_and_marked_as_a_user_would():
    data = study(1500)
    data.loc[::4, "w"], data.loc[1::7, "g"] = np.nan, None
    cf = fitted(data).cross_fit(predictors="w + g")
    by_hand = data.assign(
        w=data.w.fillna(data.w.quantile(0.5, "lower")),
        g=data.g.fillna(data.g.mode()[0]),
        no_w=1 * data.w.isna(),
        no_g=1 * data.g.isna(),
    )
    expected = fitted(by_hand).cross_fit(predictors="w + g + no_w + no_g").harm()
    np.testing.assert_allclose(cf.harm(), expected, atol=0.003)
    assert "1,500" in str(cf.summary())


def test_a_rare_level_costs_no_one_their_bounds():
    data = study(1000)
    data.loc[data.index[data.d == 1][:30], "g"] = "only treated"
    cf = fitted(data).cross_fit(predictors="w + g")
    assert scorer_of(cf).predictions.reached.all()


@pytest.mark.slow
def test_a_confounder_that_the_fit_lacks_is_named():
    res = fitted(study(confounding=0.5))
    with pytest.warns(QoteWarning, match="'w' are unbalanced.*controls="):
        gain = res.cross_fit(predictors="w + g").evaluate("all").loc["mean_gain"]
    assert gain["ci_lower"] < 1 < gain["ci_upper"] < res.predict()["ate"].mean()


@pytest.mark.parametrize(
    ("predictors", "message"),
    [
        (".", "it has none"),
        ("w + y", "the treatment or the outcome"),
        ("d", "the treatment or the outcome"),
        ("y ~ w", "must list variables"),
        ("nope", "In predictors=.*nope"),
        ("empty", "missing in every row"),
        (["w"], "right-hand side of a formula"),
        ("", "right-hand side of a formula"),
    ],
)
def test_bad_predictors_are_refused_by_name(predictors, message):
    res = fitted(study(200).assign(empty=np.nan))
    for method in (res.cross_fit, res.certify_rule):
        with pytest.raises(ValueError, match=message):
            method(predictors=predictors)


@pytest.mark.slow
def test_predictors_certify_a_rule_that_does_not_need_them():
    res = fitted(study())
    assert not res.certify_rule(0.35).certificate["certified"]
    rule = res.certify_rule(0.35, predictors="w")
    people = pd.DataFrame({"x": np.linspace(-0.5, 0.5, 101)})
    treated = people.x[rule.predict(people) == 1]
    assert len(treated) > 40
    assert np.mean(2 * norm.cdf(-(1 + treated))) <= 0.35
    audit = res.cross_fit(folds=2, predictors="w").evaluate(rule)
    assert audit.loc["share_treated", "lower"] > 0.2
    rule.save("rule.qote")
    loaded = load("rule.qote")
    assert loaded.predict(people).equals(rule.predict(people))
    assert "the predictors w" in words(loaded.summary())
    with pytest.raises(ValueError, match=r"Call certify_rule\(\) again"):
        res.cross_fit().evaluate(loaded)


def test_a_certificate_is_voided_by_a_predictor_that_treatment_changed():
    data = study()
    data["side"] = np.random.default_rng(1).random(len(data)) < 0.1 + 0.6 * data.d
    res = fitted(data.assign(y=data.y - 2 * data.w - 3 * data.side))
    with pytest.warns(QoteWarning):
        rule = res.certify_rule(0.4, predictors="side")
    assert "confounding_predictors" in rule.findings.index
    assert not rule.certificate["certified"]


def test_predictors_are_not_matched_to_rows_in_another_order():
    data = study(600)
    rule = fitted(data).certify_rule(0.42, predictors="w")
    assert not rule.is_constant
    with pytest.raises(ValueError, match="in another order"):
        fitted(data.sort_values("x")).cross_fit().evaluate(rule)
