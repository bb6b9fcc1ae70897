"""Missing outcomes: weights, the worst case and Lee's bounds, against direct computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import norm

from qotereg import QoteWarning, qote_arms, qote_policy
from tests.designs.unseen import MISSING

KINDS = ("weight", "worst-case", "monotone")


@pytest.fixture
def data():
    """The direction of attrition differs between the two groups."""
    rng = np.random.default_rng(0)
    g, d = rng.integers(0, 2, (2, 1600))
    y = np.clip(4 + g + d + rng.normal(size=1600), 0, 10)
    seen = rng.random(1600) < np.where(g == d, 0.9, 0.5 + 0.03 * y)
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "g": g, "d": d})


def trimmed_means(y, share):
    """The means of the lowest and of the highest share of some values, splitting the last one."""
    weights = np.clip(share * len(y) - np.arange(len(y)), 0, 1)
    return [np.average(np.sort(y)[::side], weights=weights) for side in (1, -1)]


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.slow
def test_lees_bounds_in_each_cell(data, is_discrete, better):
    data["y"] = data["y"].round(0 if is_discrete else 9)
    options = {"better": better, "grid": 400, "marginals": "empirical"}
    res = qote_policy("y ~ g", "d", data, missing="monotone", **options)
    found, sizes = res.predict(), []
    for g, cell in data.groupby("g"):
        arms = [arm for _, arm in cell.groupby("d")["y"]]
        always = min(arm.notna().mean() for arm in arms)
        (low0, high0), (low1, high1) = (
            trimmed_means(arm.dropna(), always / arm.notna().mean()) for arm in arms
        )
        ends = np.sort(
            np.array([low1 - high0, high1 - low0]) * (1 if better == "higher" else -1)
        )
        own = found.loc[data["g"] == g, ["ate_lower", "ate_upper"]].iloc[0]
        assert own.to_numpy() == pytest.approx(ends, abs=1e-6 if is_discrete else 1e-3)
        sizes.append(always * len(cell))
    lower = found.groupby(data["g"])["lower"].first()
    welfare = res.rules.loc["all", "welfare_lower"]
    assert np.ravel(welfare)[0] == pytest.approx(np.average(lower, weights=sizes))


def test_lees_bounds_on_job_corps(real_data):
    data = pd.read_csv(real_data / "jobcorps.csv.gz")
    found = qote_policy("logwage208 ~ 1", "treat", data, missing="monotone").predict()
    assert found[["ate_lower", "ate_upper"]].iloc[0].round(3).tolist() == [
        -0.017,
        0.103,
    ]


@pytest.mark.parametrize("assume", ["none", "SI"])
@pytest.mark.parametrize("is_discrete", [False, True])
def test_the_worst_case_is_that_of_filling_in_the_ends(data, is_discrete, assume):
    data["y"] = data["y"].round(0 if is_discrete else 9)
    options = {"tau": 0.55, "assume": assume, "marginals": "empirical", "grid": 400}
    found = qote_policy(
        "y ~ g", "d", data, missing="worst-case", outcome_range=(0, 10), **options
    ).predict()
    for side, low_arm in (("lower", 1), ("upper", 0)):
        filled = data.assign(y=data["y"].fillna(10.0 * (data["d"] != low_arm)))
        expected = qote_policy("y ~ g", "d", filled, **options).predict()
        close = {"abs": 1e-6 if is_discrete else 0.05}
        assert found[side].to_numpy() == pytest.approx(
            expected[side].to_numpy(), **close
        )
        assert found[f"ate_{side}"].to_numpy() == pytest.approx(
            expected["ate"], abs=1e-6
        )


def test_weights_give_the_standardized_mean(data):
    res = qote_policy("y ~ 1", "d", data, controls="g", missing="weight")
    means = data.groupby(["g", "d"])["y"].mean().unstack()
    expected = (means[1] - means[0]) @ data["g"].value_counts(normalize=True)
    assert res.predict()["ate"].to_numpy() == pytest.approx(expected, abs=1e-6)
    shares = data["y"].notna().groupby([data["g"], data["d"]]).transform("mean")
    assert res.diagnostics().weights.to_numpy() == pytest.approx(
        data["y"].notna() / shares
    )


@pytest.mark.parametrize("missing", KINDS)
@pytest.mark.slow
def test_with_nothing_missing_the_results_are_the_same(data, missing):
    data, more = (
        data.dropna(),
        {"outcome_range": (0, 10)} if missing == "worst-case" else {},
    )
    found = qote_policy("y ~ g", "d", data, missing=missing, **more)
    assert str(found.summary()) == str(qote_policy("y ~ g", "d", data).summary())


@pytest.mark.parametrize("missing", KINDS)
@pytest.mark.slow
def test_only_a_missing_covariate_drops_a_row(data, missing):
    data.loc[:9, "g"] = np.nan
    res = qote_policy("y ~ g", "d", data, missing=missing)
    assert res.predict()["decision"].notna().sum() == 1590
    assert np.isnan(res.model.endog).sum() == data["y"].iloc[10:].isna().sum()
    whom = "always-observed only" if missing == "monotone" else "everyone who is kept"
    assert whom in str(res.summary())


@pytest.mark.parametrize("missing", KINDS)
def test_a_level_with_no_seen_outcome_in_an_arm_is_left_out_and_named(data, missing):
    data["site"] = np.where(data.index < 40, "far", "near")
    data.loc[(data["site"] == "far") & (data["d"] == 1), "y"] = np.nan
    with pytest.warns(
        QoteWarning, match="d = 1 has site = 'far'. Only.*was seen.*The 40 rows"
    ):
        assert qote_policy("y ~ g + site", "d", data, missing=missing).nobs == 1560


@pytest.mark.parametrize("missing", KINDS)
def test_what_cannot_be_combined_is_refused_by_name(data, missing):
    models = [smf.ols("y ~ g", data[data["d"] == d]).fit() for d in (1, 0)]
    for options in ({"selection": "RY"}, {"marginals": models}):
        with pytest.raises(ValueError, match=f"missing='{missing}' cannot be combined"):
            qote_policy("y ~ g", "d", data, missing=missing, **options)
    with pytest.raises(ValueError, match="missing in every row with d = 1"):
        qote_policy(
            "y ~ g", "d", data.assign(y=data["y"].mask(data["d"] == 1)), missing=missing
        )


@pytest.mark.parametrize("missing", KINDS[1:])
def test_what_needs_known_marginals_is_refused_by_name(data, missing):
    res = qote_policy("y ~ g", "d", data, missing=missing, grid=20)
    crossed = res.cross_fit()
    for call in (
        lambda: crossed.regress("g", of="mean"),
        lambda: res.update(selection="confounded", gamma=2),
        lambda: res.update(assume="SY", tau=0.5),
        lambda: res.params,
    ):
        with pytest.raises((ValueError, AttributeError), match=f"missing='{missing}'"):
            call()


def test_the_allowance_exceeds_the_mean_loss_from_a_wrong_direction():
    gaps, noise = (
        np.linspace(0, 6, 61)[:, None],
        norm.ppf((np.arange(4000) + 0.5) / 4000),
    )
    loss = gaps * (gaps + noise < 0)
    assert np.all(norm.pdf(gaps + noise).mean(axis=1) >= loss.mean(axis=1))


def test_a_direction_that_a_logit_misses_is_warned_of():
    data = MISSING["at random"].truth.sample(0, 3000)
    data["y"] = data["y"].mask(
        (data["d"] == 1) & (data["x0"].abs() > 1) & (data["x5"] > -0.5)
    )
    with pytest.warns(QoteWarning, match="misses the chance of an outcome being seen"):
        qote_policy(
            "y ~ x0", "d", data, missing="monotone", marginals="quantreg", grid=20
        )


def test_one_improbable_outcome_does_not_decide_the_fit():
    rng = np.random.default_rng(0)
    z, d = rng.normal(size=3000), rng.integers(0, 2, 3000)
    seen = rng.random(3000) < 1 / (1 + np.exp(3 * z - 4))
    data = pd.DataFrame(
        {"y": np.where(seen, rng.normal(size=3000), np.nan), "z": z, "d": d}
    )
    data.loc[0] = 3.0, 6.0, 1
    with pytest.warns(QoteWarning) as heard:
        res = qote_policy("y ~ 1", "d", data, missing="weight", controls="z")
    assert any("weight was cut off at 4" in str(one.message) for one in heard)
    assert abs(res.predict()["ate"].iloc[0]) < 0.25


def lossy_trial(chance_seen, rows=4000):
    """The mean gain is zero, and rises with x."""
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=rows), rng.integers(0, 2, rows)
    y = 2 * d * x + rng.normal(size=rows)
    is_seen = rng.random(rows) < chance_seen(x, d)
    return pd.DataFrame({"x": x, "d": d, "y": np.where(is_seen, y, np.nan)})


@pytest.mark.slow
def test_outcomes_that_are_missing_at_random_are_weighted_for_by_default():
    data = lossy_trial(lambda x, d: expit(1 + x))
    res, dropped = (
        qote_policy("y ~ x", "d", data, grid=20, missing=how) for how in (None, "drop")
    )
    assert res.nobs == len(data)
    gain, biased = (
        one.cross_fit().evaluate("all").loc["mean_gain"] for one in (res, dropped)
    )
    assert gain["ci_lower"] < 0 < gain["ci_upper"] < biased["ci_lower"]


@pytest.mark.parametrize("call", [qote_policy, qote_arms])
def test_arms_that_lose_outcomes_unevenly_are_refused_until_missing_is_stated(call):
    data = lossy_trial(lambda x, d: 0.9 - 0.15 * d, 1000)
    with pytest.raises(ValueError, match="State what you assume: missing='weight'"):
        call("y ~ x", "d", data)
    assert call("y ~ x", "d", data, missing="weight", grid=10).nobs == 1000


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_a_model_that_takes_no_weights_drops_such_rows_in_an_update_too():
    data = lossy_trial(lambda x, d: 0.9, 600)
    options = {"selection": "worst-case", "outcome_range": (-20, 20)}
    expected = qote_policy("y ~ x", "d", data, grid=10, **options)
    found = qote_policy("y ~ x", "d", data, grid=10).update(**options)
    assert found.nobs == data["y"].count()
    pd.testing.assert_frame_equal(found.predict(), expected.predict())


def test_job_corps_is_not_weighted_in_silence(real_data):
    data = pd.read_csv(real_data / "jobcorps.csv.gz")
    with pytest.warns(QoteWarning, match="'monotone' gives Lee's bounds"):
        res = qote_policy("logwage208 ~ 1", "treat", data, grid=10)
    assert "uneven_loss" in res.findings.index
