"""The default estimator is exact."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.optimize import linprog

from qotereg import SolverError, qote_policy
from qotereg.marginals import simplex
from qotereg.marginals.quantile_process import QuantileProcess
from tests.helpers import FORMULA, assert_same, fit, levels

pytestmark = pytest.mark.slow


def assert_optimal(data, formula, treat, grid, every=1):
    params = qote_policy(formula, treat, data, grid=grid, rows=[0]).params
    for arm, code in (("treated", 1), ("untreated", 0)):
        y, X = map(np.asarray, patsy.dmatrices(formula, data[data[treat] == code]))
        y = y.ravel()
        for level, beta in params.loc[arm].iloc[::every].iterrows():
            residuals = y - X @ beta.to_numpy()
            loss = residuals @ (level - (residuals < 0))
            dual = linprog(
                -y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=(level - 1, level)
            )
            assert loss == pytest.approx(-dual.fun, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda y: y,
        lambda y: y.round(),
        lambda y: y.round().clip(upper=40),
        lambda y: np.exp(y / 3) * (y > 38),
    ],
    ids=["continuous", "tied", "capped", "skewed with zeros"],
)
@pytest.mark.filterwarnings("ignore:The outcome .* takes only")
def test_check_loss_equals_the_lp_optimum(df, outcome):
    assert_optimal(
        df.assign(y=outcome(df["y"]), age=df["age"] // 10), FORMULA, "rhc", 15
    )


@pytest.mark.filterwarnings("ignore:The outcome .* takes only")
def test_check_loss_is_optimal_in_a_large_sample():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(24_000, 3)), columns=list("abc"))
    data["d"] = rng.integers(0, 2, len(data))
    data["y"] = (
        data["a"] + np.exp(data["b"] / 2) * rng.standard_t(3, len(data))
    ).round(1)
    assert_optimal(data, "y ~ a + b + c", "d", 50, every=16)


def test_check_loss_is_optimal_on_the_real_data(rhc, jtpa):
    assert_optimal(rhc, FORMULA, "rhc", 100, every=11)
    assert_optimal(jtpa, "earnings ~ male + edu + prevearn", "assigned", 100, every=14)


@pytest.mark.parametrize("n", [200, 333])
def test_no_covariates_gives_the_empirical_quantiles(df, n):
    data = df.iloc[:n].assign(rhc=np.arange(n) % 2)
    for arm, grid in zip((1, 0), fit(data, "y ~ 1", grid=50).quantiles(), strict=True):
        ordered = np.sort(data.loc[data["rhc"] == arm, "y"])
        ranks = np.ceil(levels(50) * len(ordered) - 1e-9).astype(int) - 1
        np.testing.assert_array_equal(grid[0], ordered[ranks])


def test_quantiles_are_sorted_clipped_and_snapped(df):
    df["y"] = df["y"].clip(upper=41.3)
    for grid in fit(df).quantiles():
        assert np.all(np.diff(grid) >= 0)
        assert df["y"].min() <= grid.min()
        assert grid.max() == 41.3
        assert not np.any((grid > 41.3 - 1e-9) & (grid < 41.3))


def test_statsmodels_comes_close(df):
    exact = fit(df)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "statsmodels' QuantReg did not converge")
        approximate = fit(df, marginals="statsmodels")
    assert np.abs(exact.bounds - approximate.bounds).to_numpy().mean() < 0.01
    assert "approximate" in approximate.summary(inference=False).as_text()


def test_highs_too_takes_the_lowest_of_equal_fits(monkeypatch):
    data = pd.DataFrame(
        {"y": np.random.default_rng(0).normal(size=80), "d": [0, 1] * 40}
    )
    monkeypatch.setattr(simplex, "trace", lambda *arguments: False)
    found = qote_policy("y ~ 1", "d", data, grid=20).params.loc["treated", "Intercept"]
    np.testing.assert_allclose(found, np.sort(data["y"][1::2])[::2])


def test_very_many_ties_do_not_stall_the_pivots(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.eye(6)[rng.integers(0, 6, 50_000)]
    y = np.round(X[:, 1] + rng.normal(size=len(X)))
    monkeypatch.setattr(QuantileProcess, "_by_highs", None)
    found = QuantileProcess(X, y, np.ones(len(y))).solve(levels(100), lambda done: None)
    expected = [
        np.quantile(y[cell == 1], levels(100), method="inverted_cdf") for cell in X.T
    ]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_an_uncertified_level_goes_to_highs_and_then_fails(df, monkeypatch):
    expected = fit(df)
    monkeypatch.setattr(simplex, "trace", lambda *arguments: False)
    assert_same(fit(df), expected)
    monkeypatch.setattr(QuantileProcess, "_certified", lambda *arguments: None)
    with pytest.raises(SolverError, match="could not be verified"):
        fit(df)
