"""Coefficients and their errors, and the calls that a user of statsmodels tries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import norm

from qotereg import datasets, qote_policy
from qotereg.marginals import sandwiches
from tests.fixtures import cases
from tests.helpers import FORMULA, assert_same, fit


def drawn(seed, n=1500):
    """The spread grows with x, and clusters of ten hold both arms and share shocks."""
    rng, cluster = np.random.default_rng(seed), np.arange(n) // 10
    x, d = rng.random(n // 10)[cluster], rng.integers(0, 2, n)
    noise = 0.7 * rng.normal(size=n // 10)[cluster] + 0.7 * rng.normal(size=n)
    return pd.DataFrame(
        {
            "y": x + d + (0.3 + 2 * x) * noise,
            "x": x,
            "d": d,
            "g": cluster,
            "w": rng.uniform(0.2, 3, n),
        }
    )


def test_errors_equal_those_of_rs_quantreg_given_its_kernel(monkeypatch):
    monkeypatch.setattr(sandwiches, "_kernel", norm.pdf)
    expected = pd.read_csv(cases.FOLDER / "quantreg_errors.csv")
    res = fit(cases.data(), grid=10)
    for name, table in (("coef", res.params), ("se", res.bse), ("p", res.pvalues)):
        found = table.rename(lambda u: round(u, 2), level="level").loc[
            pd.MultiIndex.from_frame(expected[["arm", "level"]][::4])
        ]
        np.testing.assert_allclose(
            found.to_numpy().ravel(), expected[name], rtol=1e-6, atol=1e-12
        )


def test_errors_are_near_statsmodels_where_the_spread_is_constant():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=20_000), "d": np.arange(20_000) % 2})
    data["y"] = data["x"] + rng.normal(size=20_000)
    res = qote_policy("y ~ x", "d", data, grid=2, rows=[0])
    theirs = smf.quantreg("y ~ x", data[data["d"] == 1]).fit(0.25)
    np.testing.assert_allclose(res.bse.loc[("treated", 0.25)], theirs.bse, rtol=0.06)
    np.testing.assert_allclose(
        res.conf_int(0.1).loc[("treated", 0.25)], theirs.conf_int(0.1), atol=0.002
    )
    assert res.tvalues.equals(res.params / res.bse)


@pytest.mark.simulation
def test_errors_match_the_spread_of_estimates_with_weights_and_clusters():
    def difference(seed):
        options = {"weights": "w", "cluster": "g", "marginals": "quantreg"}
        res = qote_policy("y ~ x", "d", drawn(seed), grid=3, rows=[0], **options)
        frames = res.summary_params([0.5]).as_frames()
        assert frames[0].iloc[3, 0] == pytest.approx(res.bse.loc[("treated", 0.5), "x"])
        return [frame.iloc[2:, 0] for frame in frames]

    found = np.array([difference(seed) for seed in range(100)])
    np.testing.assert_allclose(
        found[..., 1].mean(axis=0) / found[..., 0].std(axis=0), 1.05, atol=0.15
    )


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"weights": "w"}])
def test_distribution_regression_equals_statsmodels_logit(options):
    data = drawn(0).assign(y=lambda rows: rows["y"].clip(0, 3).round())
    res, arm = (
        qote_policy("y ~ x", "d", data, marginals="distreg", **options),
        data[data["d"] == 0],
    )
    model = sm.GLM(
        1.0 * (arm["y"] <= 1),
        sm.add_constant(arm["x"]),
        sm.families.Binomial(),
        var_weights=arm.get(options.get("weights")),
    )
    kind = (
        {"cov_type": "cluster", "cov_kwds": {"groups": arm["g"]}}
        if "cluster" in options
        else {"cov_type": "HC0"}
    )
    theirs = model.fit(**kind)
    np.testing.assert_allclose(
        res.params.loc[("untreated", 1.0)], theirs.params, rtol=1e-5
    )
    np.testing.assert_allclose(res.bse.loc[("untreated", 1.0)], theirs.bse, rtol=1e-5)
    assert "at threshold" in res.summary_params().as_text()
    assert len(res.plot_params().axes) == 2


def test_no_error_is_claimed_on_a_mass_point_or_under_separation():
    data = drawn(0).assign(y=lambda rows: rows["y"].clip(upper=0.8))
    res = qote_policy("y ~ x", "d", data, grid=10)
    assert res.pvalues.loc[("treated", 0.85)].isna().all()
    assert res.bse.loc[("treated", 0.05)].gt(0).all()
    assert "mass of tied outcomes" in " ".join(res.summary_params().notes)
    data = data.assign(y=(data["y"] > 0) | (data["g"] < 20), low=data["g"] < 20)
    errors = qote_policy("y ~ x + low", "d", data, marginals="distreg").bse
    assert errors.isna().all().to_dict() == {
        "Intercept": False,
        "low": True,
        "x": False,
    }


def test_a_count_gets_no_errors_from_quantile_regression():
    rng = np.random.default_rng(0)
    data = {
        "y": rng.poisson(8, 1200),
        "x": rng.integers(0, 2, 1200),
        "d": np.arange(1200) % 2,
    }
    assert qote_policy("y ~ x", "d", data, grid=5).pvalues.isna().all(axis=None)


def test_a_table_fits_the_levels_that_the_grid_lacks():
    data = drawn(0)
    odd, even = (qote_policy("y ~ x", "d", data, grid=grid) for grid in (5, 4))
    found = even.summary_params([0.5]).as_frames()[0]["0.5"]
    np.testing.assert_allclose(found[::2], odd.params.loc[("treated", 0.5)])
    np.testing.assert_allclose(found[1::2], odd.bse.loc[("treated", 0.5)])


def test_errors_follow_the_units():
    data = drawn(0)
    plain, scaled = (
        qote_policy("y ~ x", "d", rows, grid=4)
        for rows in (data, data.assign(y=1e-8 * data["y"], x=1e6 + 1e3 * data["x"]))
    )
    np.testing.assert_allclose(scaled.bse["x"] * 1e11, plain.bse["x"], rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["params", "bse", "tvalues", "pvalues", "df_resid", "resid", "aic"]
)
def test_what_is_absent_says_what_to_use(df, name):
    res = fit(df[:300], selection="worst-case")
    assert not hasattr(res, name)
    with pytest.raises(AttributeError, match=r"quantiles\(\)|diagnostics\(\)"):
        getattr(res, name)


def test_the_model_has_the_rows_used_and_fits_again(df):
    data = df.assign(age=df["age"].mask(df.index < 5))
    res = fit(data)
    theirs, model = smf.ols(FORMULA, data), res.model
    assert (model.formula, model.endog_names, model.exog_names) == (
        FORMULA,
        "y",
        theirs.exog_names,
    )
    np.testing.assert_array_equal(
        np.column_stack([model.endog, model.exog]),
        np.column_stack([theirs.endog, theirs.exog]),
    )
    model.endog[:] = 0
    assert_same(res.model.fit(tau=0.5), fit(data, tau=0.5))


def test_a_prediction_has_the_bootstraps_interval():
    res = fit(datasets.simulate(400), "y ~ age", grid=10)
    people = pd.DataFrame({"age": [40, np.nan, 80]}, index=["a", "a", "b"])
    frame = res.get_prediction(people, reps=30, seed=3).summary_frame(alpha=0.2)
    pd.testing.assert_frame_equal(frame.iloc[:, :-2], res.predict(people))
    np.testing.assert_array_equal(
        frame[["ci_lower", "ci_upper"]],
        res.bootstrap(30, 3, newdata=people).conf_int(0.2),
    )
    assert len(res.get_prediction(reps=3).summary_frame()) == 400
