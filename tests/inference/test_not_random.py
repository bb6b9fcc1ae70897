"""Cross-fitting for compliers and panels, against closed forms and known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from qotereg import QoteWarning, load
from tests.designs import nonrandom
from tests.designs.nonrandom import GAINS
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def fitted(design, size, gain="sloped", seed=0, formula=None, **more):
    own, data, options = design(np.random.default_rng(seed), GAINS[gain], size)
    return data, fit(data, formula or own, "d", **{"grid": 50} | options | more)


def mean_gain(res):
    return res.cross_fit().evaluate("all").loc["mean_gain"]


@pytest.mark.parametrize("design", nonrandom.COMPLIERS + nonrandom.PANELS)
@pytest.mark.slow
@pytest.mark.sweep
def test_the_bounds_on_harm_are_those_of_the_people_described(design):
    cf = fitted(design, 8000 if design in nonrandom.COMPLIERS else 2000)[1].cross_fit()
    x, weights = nonrandom.described(design)
    for assume in ("none", "TM"):
        truth = np.average(
            nonrandom.true_harm(0.5 + x, assume), axis=1, weights=weights
        )
        harm = cf.harm(assume=assume).iloc[0]
        np.testing.assert_allclose(harm[["lower", "upper"]], truth, atol=0.06)
        assert harm["ci_lower"] <= truth[0] <= truth[1] <= harm["ci_upper"]


@pytest.mark.parametrize(("sign", "better"), [(1, "higher"), (-1, "lower")])
def test_the_compliers_mean_gain_is_walds_ratio_with_its_error(sign, better):
    data, res = fitted(
        nonrandom.compliers, 4000, formula="y ~ 1", better=better, cost=0.2
    )
    stage = smf.ols("d ~ z", data).fit().params["z"]
    wald = smf.ols("y ~ z", data).fit().params["z"] / stage
    error = smf.ols("I(y - wald * d) ~ z", data).fit(cov_type="HC0").bse["z"] / stage
    gain = mean_gain(res)
    assert gain["lower"] == pytest.approx(sign * wald - 0.2, abs=error / 20)
    assert gain["lower_se"] == pytest.approx(error, rel=0.02)


@pytest.mark.slow
def test_the_instruments_coding_does_not_matter():
    data, res = fitted(nonrandom.compliers, 2000)
    data["z"] = np.where(data.z, "a", "b")
    other = fit(
        data, "y ~ x + w + v", "d", grid=50, selection="compliers", instrument="z"
    )
    np.testing.assert_allclose(
        other.cross_fit().harm(), res.cross_fit().harm(), atol=1e-8
    )


def test_a_group_without_compliers_gets_no_limits():
    data = fitted(nonrandom.compliers, 2000)[0].assign(closed=lambda d: d.v > 1)
    data.loc[data.closed, "d"] = 0
    res = fit(data, "y ~ x + v", "d", selection="compliers", instrument="z")
    with pytest.warns(QoteWarning, match="Too small"):
        harm = res.cross_fit().harm(by="closed")
    assert harm.loc[True, ["ci_lower", "ci_upper"]].tolist() == [0, 1]
    assert harm.loc[False, "ci_upper"] < 0.9


def test_what_has_no_scores_is_refused_by_name():
    cf = fitted(nonrandom.compliers, 600)[1].cross_fit()
    for column in ("d", "z"):
        with pytest.raises(
            ValueError, match="cannot be the treatment or the instrument"
        ):
            cf.harm(by=column)
    assert cf.evaluate()["ci_upper"].isna().tolist() == [False] * 5 + [True] * 2
    assert "welfare and regret are plug-in" in cf.welfare().columns.name
    with pytest.raises(ValueError, match=r"regress\(\) takes treatment"):
        cf.regress("x", of="mean")


@pytest.mark.parametrize(("sign", "better"), [(1, "higher"), (-1, "lower")])
def test_a_panels_mean_gain_has_the_error_of_its_estimated_shift(sign, better):
    """With two periods, and units that never switch, it is the difference in differences."""
    rng = np.random.default_rng(0)
    switches = np.arange(900) < 700
    y = rng.normal(size=(900, 2)) + np.array([0, 1]) * (2 + switches[:, None])
    data = pd.DataFrame(
        {"id": np.arange(1800) // 2, "t": np.arange(1800) % 2, "y": y.ravel()}
    )
    data["d"] = data.t * switches[data.id]
    changes = pd.DataFrame({"change": y[:, 1] - y[:, 0], "switches": 1 * switches})
    theirs = smf.ols("change ~ switches", changes).fit(cov_type="HC0")
    gain = mean_gain(
        fit(data, "y ~ 1", "d", selection="panel", unit="id", time="t", better=better)
    )
    assert gain["lower"] == pytest.approx(sign * theirs.params["switches"], abs=1e-9)
    assert gain["lower_se"] == pytest.approx(theirs.bse["switches"], rel=0.01)


@pytest.mark.simulation
def test_a_shares_error_in_a_panel_is_its_spread_over_samples():
    runs = pd.DataFrame(
        fitted(nonrandom.staggered, 150, "sloped", seed, grid=20, assume="none")[1]
        .cross_fit()
        .harm()
        .iloc[0]
        for seed in range(60)
    )
    assert runs["upper_se"].mean() == pytest.approx(runs["upper"].std(), rel=0.25)


@pytest.mark.parametrize(
    ("design", "size"), [(nonrandom.one_sided, 5000), (nonrandom.staggered, 1200)]
)
@pytest.mark.slow
@pytest.mark.sweep
def test_a_certified_rule_estimates_its_harm_and_treats_new_people(design, size):
    res = fitted(design, size)[1]
    rule = res.certify_rule(0.3)
    x, weights = nonrandom.described(design)
    people = pd.DataFrame({"x": x, "w": 0.0, "v": 0.0})
    with pytest.warns(QoteWarning, match="no column can tell"):
        treated = rule.predict(people).to_numpy()
    assert np.average(treated, weights=weights) > 0.3
    harm = np.average(nonrandom.true_harm(0.5 + x, "TM")[1], weights=weights * treated)
    # One sample may break the cap, which benchmarks/observational.py counts.
    margin = rule.certificate["ci_upper"] - rule.certificate["upper"]
    assert abs(harm - rule.certificate["upper"]) < 2 * margin
    rule.save("rule.qote")
    np.testing.assert_array_equal(load("rule.qote").predict(people), treated)
    tree = res.learn_rule("x", depth=1)
    audit = res.cross_fit().evaluate(tree)
    expected = np.average(0.5 + x, weights=weights * tree.predict(people))
    low, high = audit.loc["mean_gain_among_treated", ["ci_lower", "ci_upper"]]
    assert (
        low - 0.05 < expected < high + 0.05
    )  # The folds' trees cut a little differently.
    assert res.certify_rule(0.45, rule=tree).certificate["certified"]


def test_the_summary_has_the_shares_and_says_whose_they_are():
    res = fitted(nonrandom.compliers, 1000)[1]
    words = " ".join(str(res.summary()).split())
    assert "Share harmed" in words
    assert "propensity score of the instrument" in words
    assert res.cross_fit().harm().columns.name == "assume SI; compliers only"


def before_and_after(switchers, others, trend, seed=0):
    """Return a panel of two periods, in which treatment does nothing."""
    rows = np.arange(2 * (switchers + others))
    data = pd.DataFrame({"id": rows // 2, "t": rows % 2})
    noise = np.random.default_rng(seed).normal(size=len(rows))
    return data.assign(d=data.t * (data.id < switchers), y=trend * data.t + noise)


def panel_fit(data, **more):
    return fit(data, "y ~ 1", "d", selection="panel", unit="id", time="t", **more)


def test_units_that_are_never_treated_do_not_switch_the_scores_off():
    gain = mean_gain(panel_fit(before_and_after(60, 3000, 1.0)))
    assert gain["lower_se"] == pytest.approx(np.sqrt(2 / 60), rel=0.25)


def test_with_ties_the_mean_gain_is_net_of_a_shift_that_is_kept():
    data = before_and_after(300, 100, 0.1).assign(y=lambda d: 1 * (d.y > 0))
    res = panel_fit(data, marginals="empirical")
    assert "periods_ignored" in res.findings.index
    changes = data.groupby("id").y.diff().dropna().to_numpy()
    assert mean_gain(res)["lower"] == pytest.approx(
        changes[:300].mean() - changes[300:].mean()
    )


def test_the_instrument_is_no_predictor():
    with pytest.raises(ValueError, match="'z' is the instrument"):
        fitted(nonrandom.compliers, 600)[1].cross_fit(predictors="z")
