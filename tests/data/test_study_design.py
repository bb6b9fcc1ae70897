"""Clusters, controls, known propensities, trimming, and levels that one arm lacks."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

from qotereg import QoTE, QoteWarning, compare, load
from tests.helpers import assert_same, fit, levels


def confounded(n=20_000, seed=0, strength=1.0):
    """Given x, Y0 is normal(x, 2) and Y1 is one more. z raises both and the treatment."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    e = expit(strength * z + x / 2)
    d = 1 * (rng.random(n) < e)
    return pd.DataFrame(
        {"y": x + z + d + rng.normal(size=n), "d": d, "x": x, "z": z, "e": e}
    )


def schools(seed=0, count=40, size=25):
    """Whole schools are treated, to no effect."""
    rng = np.random.default_rng(seed)
    school = np.arange(count * size) // size
    data = pd.DataFrame(rng.normal(size=(count, 4))[school]).add_prefix("x")
    y = 2 * rng.normal(size=count)[school] + rng.normal(size=len(school))
    return data.assign(school=school, d=school % 2, y=y)


def text(summarized):
    return " ".join(summarized.summary().as_text().split())


@pytest.mark.parametrize("marginals", ["quantreg", "auto"])
@pytest.mark.parametrize("design", [{"controls": "z"}, {"propensity": "e"}])
@pytest.mark.slow
def test_adjusting_recovers_the_marginals_given_the_formula_alone(design, marginals):
    data, person = confounded(), {"x": [0.5]}
    res = fit(data, "y ~ x", "d", marginals=marginals, rows=[0], **design)
    true = 0.5 + 2**0.5 * norm.ppf(levels(20))
    for found, shift in zip(res.quantiles(person), (1, 0), strict=True):
        assert np.abs(np.ravel(found) - true - shift).mean() < 0.06
    assert fit(data, "y ~ x", "d", rows=[0]).predict(person)["ate"].item() > 1.6


def test_strata_give_the_stratified_difference_in_means():
    rng = np.random.default_rng(0)
    block = np.arange(900) % 6
    data = pd.DataFrame({"b": block, "d": 1 * (rng.random(900) < 0.2 + block / 10)})
    data["y"] = block * (1 + data["d"]) + rng.normal(size=900)
    means = data.groupby(["b", "d"])["y"].mean().unstack()
    res = fit(data, "y ~ 1", "d", controls="C(b)")
    assert res.predict()["ate"].iloc[0] == pytest.approx(
        (means[1] - means[0]).mean(), abs=1e-5
    )
    checks, rates = res.diagnostics(), data.groupby("b")["d"].transform("mean")
    assert checks.balance["before"].abs().max() > 0.2
    assert checks.balance["weighted"].abs().max() < 1e-5
    inverse = 1 / rates[data["d"] == 1]
    assert checks.effective_size["treated"] == pytest.approx(
        inverse.sum() ** 2 / (inverse**2).sum()
    )


def test_a_propensity_that_the_covariates_explain_changes_nothing():
    data = confounded(600, strength=0)
    plain = fit(data, "y ~ x", "d")
    assert_same(fit(data, "y ~ x", "d", propensity="e"), plain)


def test_a_wrong_model_of_assignment_is_refused():
    data = confounded(4000)
    with pytest.raises(ValueError, match="At some values of a control"):
        fit(data, "y ~ x", "d", controls="z", propensity=0.5)
    assert "confounding remains" not in text(fit(data, "y ~ x", "d", controls="z"))
    with pytest.raises(ValueError, match=r"says that 30\.0% are treated"):
        fit(data, "y ~ x", "d", propensity=0.3)


def test_trimming_leaves_out_the_extreme_rows_and_can_be_undone():
    data = confounded(1500, strength=3)
    with pytest.warns(QoteWarning, match="barely overlap.*trim=0.05"):
        whole = fit(data, "y ~ x", "d", propensity="e")
    inside, res = data[data["e"].between(0.05, 0.95)], whole.update(trim=0.05)
    assert res.bounds.index.equals(inside.index)
    assert_same(res, fit(inside, "y ~ x", "d", propensity="e"))
    assert f"Left out {1500 - len(inside)} rows" in text(res)
    res.save("trimmed.qote")
    with pytest.warns(QoteWarning, match="barely overlap"):
        assert_same(load("trimmed.qote").update(trim=None), whole)


def test_the_bootstrap_takes_the_fits_clusters():
    stated, plain = (fit(schools(), "y ~ 1", "d", cluster=c) for c in ("school", False))
    found = stated.bootstrap(10)
    pd.testing.assert_frame_equal(found.bse, plain.bootstrap(10, cluster="school").bse)
    assert "40 clusters of school" in text(found)


def test_the_bootstrap_estimates_the_propensity_again():
    """Adjusting for a strong predictor of the outcome removes its noise."""
    data = confounded(600, strength=0).assign(y=lambda t: t["y"] + 10 * t["z"])
    adjusted, plain = (
        fit(data, "y ~ 1", "d", assume="RI", welfare=lambda y1, y0: y1 - y0, **given)
        .bootstrap(30)
        .bse.iloc[0, 0]
        for given in ({"controls": "z"}, {})
    )
    assert adjusted < plain / 3


def test_clustering_on_a_term_of_the_formula_is_refused():
    data = schools().assign(d=np.arange(1000) % 2, copy=lambda t: t["school"] * 2)
    for term in ("C(school)", "C(copy)"):
        with pytest.raises(ValueError, match=r"one cluster only.*controls="):
            fit(data, f"y ~ {term}", "d", cluster="school")
    assert fit(data, "y ~ 1", "d", cluster="school", controls="C(school)").nobs == 1000


@pytest.mark.parametrize(
    "marginals", ["quantreg", "distreg", "empirical", "auto", "kernel"]
)
def test_rows_of_a_level_that_one_arm_lacks_are_left_out(df, marginals):
    alone = (df.index < 40) & (df["rhc"] == 1)
    df = df.assign(ward=np.where(alone, "a", np.where(df.index % 2, "b", "c")))
    with pytest.warns(
        QoteWarning, match=f"rhc = 0 has ward = 'a'. The {alone.sum()} rows"
    ) as seen:
        res = fit(df, "y ~ ward", marginals=marginals, cost="age", rows=df.index[:60])
    assert len(seen) == 1
    assert_same(
        res,
        fit(
            df[~alone],
            "y ~ ward",
            marginals=marginals,
            cost="age",
            rows=df.index[:60][~alone[:60]],
        ),
    )
    assert_same(res.update(cost=df["age"].to_numpy()), res)
    with pytest.warns(QoteWarning, match="no decision"):
        assert res.predict(df[alone]).isna().all(axis=None)


def test_a_dummy_or_a_controls_level_in_one_arm_is_left_out(df):
    df = df.assign(flag=(df.index < 40) & (df["rhc"] == 0))
    for given in (
        {"formula": "y ~ age + flag"},
        {"formula": "y ~ age", "controls": "C(flag)"},
    ):
        with pytest.warns(QoteWarning, match=r"rhc = 1.*flag.* left out"):
            assert_same(fit(df, **given), fit(df[~df["flag"]], "y ~ age"))


@pytest.mark.slow
def test_missing_values_in_the_design_are_dropped_and_counted():
    data = confounded(400).assign(site=np.arange(400) // 4)
    data.loc[:2, "z"], data.loc[10, "site"] = np.nan, np.nan
    res = QoTE.from_formula("y ~ x", "d", data, controls="z", cluster="site").fit(
        grid=20
    )
    assert "Dropped 4 rows" in text(res)
    res.save("design.qote")
    assert text(load("design.qote")) == text(res)
    res.learn_rule("x").save("rule.qote", rows=False)
    assert "Controls z" in " ".join(
        compare([load("rule.qote"), fit(data, "y ~ x", "d")]).as_text().split()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": 1}, "strictly between 0 and 1"),
        ({"propensity": 50}, "50% as 0.5"),
        ({"propensity": "d"}, "1,000 rows"),
        ({"controls": "x1 + C(school)"}, r"'C\(school\)' fixes d.*cluster="),
        ({"controls": "d"}, "treatment or the outcome"),
        ({"controls": "y"}, "treatment or the outcome"),
        ({"controls": ["x1"]}, "right-hand side"),
        ({"controls": "y ~ x1"}, "right-hand side"),
        ({"controls": "x11"}, "Did you mean 'x1'"),
        ({"cluster": "shool"}, "Did you mean 'school'"),
        ({"cluster": np.ones(1000)}, "one cluster"),
        ({"trim": 5}, "below 0.5"),
        ({"trim": 0.2, "propensity": 0.1}, "leaves an arm empty"),
        ({"controls": "x1", "selection": "worst-case"}, "Leave one of them out"),
        ({"trim": 0.1, "selection": "SD(i)"}, "Leave one of them out"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(schools(), "y ~ x0", "d", **{"cluster": False} | options)


def test_matched_pairs_in_the_formula_are_refused():
    site = np.arange(400) // 20
    data = {
        "site": site,
        "pair": site // 2,
        "d": site % 2,
        "y": np.random.default_rng(0).normal(size=400),
    }
    with pytest.raises(ValueError, match="one cluster only"):
        fit(data, "y ~ C(pair)", "d", cluster="site")


def test_small_strata_stay_adjusted_in_folds_and_replicates():
    rng, stratum = np.random.default_rng(0), np.arange(1000) // 5
    is_high = stratum % 2
    d = 1 * (np.arange(1000) % 5 < 1 + 3 * is_high)
    data = {"s": stratum, "d": d, "y": 3 * is_high + 0.3 * rng.normal(size=1000)}
    res = fit(data, "y ~ 1", "d", controls="C(s)", assume="RI", tau=0.25)
    assert abs(res.mean_gain().loc["all", "lower"]) < 0.25
    assert abs(res.bootstrap(reps=10).draws[:, 0, 0].mean()) < 0.25


@pytest.mark.parametrize(
    ("index", "term"),
    [("1.5 * z * (2 * b - 1)", "b * z"), ("0.8 * (z**2 - 1)", "z**2")],
)
def test_the_weights_balance_a_product_that_the_controls_lack(index, term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "z": rng.normal(size=3000),
            "b": rng.integers(2, size=3000),
            "y": rng.normal(size=3000),
        }
    )
    data["d"] = 1 * (rng.logistic(size=3000) < data.eval(index))
    assert_balanced(fit(data, "y ~ b", "d", controls="z"), data.eval(term))


def assert_balanced(res, column):
    treated, weights = res._fit.sample.treated, res._fit.balanced.weights
    before, after = (
        np.ptp([np.average(column[arm], weights=w[arm]) for arm in (treated, ~treated)])
        for w in (np.ones(len(column)), weights)
    )
    assert after < before / 4


def test_the_weights_balance_a_cell_of_two_factors():
    rng = np.random.default_rng(0)
    a, b = rng.integers(3, size=(2, 3000))
    d = rng.logistic(size=3000) < 2.0 * ((a == 1) & (b == 2))
    data = {"a": a, "b": b, "d": d, "y": rng.normal(size=3000)}
    assert_balanced(
        fit(data, "y ~ 1", "d", controls="C(a) + C(b)"), (a == 1) & (b == 2)
    )


@pytest.mark.filterwarnings("ignore:The arms barely overlap")
def test_a_trimmed_fit_takes_its_own_output_and_knows_whom_it_left_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(0, 1.5, 800), "y": rng.normal(size=800)})
    res = fit(
        data.assign(d=1 * (rng.logistic(size=800) < 2 * data.x)), "y ~ x", "d", trim=0.1
    )
    chosen = res.predict()["ate"] > res.predict()["ate"].median()
    assert res.update(rows=chosen).bounds.equals(res.bounds[chosen])
    assert np.allclose(res.update(cost=np.ones(res.nobs)).bounds, res.bounds - 1)
    with pytest.warns(QoteWarning, match="1 of 2 new rows get no decision"):
        res.predict({"x": [0, 1.6]})
    with pytest.raises(TypeError, match="Call qote_policy again"):
        res.update(controls="x")


def test_a_stratum_in_one_arm_is_named_even_if_it_is_the_first():
    s, d = np.repeat(list("abcd"), 40), np.arange(160) % 2
    data = {"s": s, "d": d * (s != "a"), "y": np.arange(160.0)}
    with pytest.warns(QoteWarning, match="No row with d = 1 has s = 'a'"):
        fit(data, "y ~ 1", "d", controls="s")


@pytest.mark.filterwarnings("ignore:Dropped")
def test_too_many_columns_are_counted_before_any_is_dropped():
    values = np.random.default_rng(0).normal(size=(41, 12))
    data = dict(zip(["y", *(f"v{j}" for j in range(40))], values, strict=True))
    with pytest.raises(ValueError, match="The formula has 41 columns"):
        fit(data | {"d": np.arange(12) % 2}, "y ~ .", "d")
