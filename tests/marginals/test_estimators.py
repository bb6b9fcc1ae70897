"""Every estimator against known conditional quantiles, and its own definition."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm, poisson

from qotereg import Forest, Kernel, QoteWarning, datasets
from tests.helpers import FixedGrids, assert_same, fit, levels

PEOPLE = pd.DataFrame({"x": [1, 2, 3, 2], "g": list("aabb")})


def draw(n, counts=False):
    rng = np.random.default_rng(n)
    data = pd.DataFrame(
        {
            "x": rng.integers(0, 5, n),
            "g": rng.choice(["a", "b"], n),
            "d": rng.integers(0, 2, n),
        }
    )
    return data.assign(y=truth(data, data["d"], rng.random(n), counts))


def truth(data, d, u, counts=False):
    mean = 2 + 0.5 * data["x"] + (data["g"] == "b") + d
    return poisson.ppf(u, mean) if counts else mean + (1 + 0.3 * d) * norm.ppf(u)


@pytest.mark.parametrize(
    "marginals",
    ["quantreg", "statsmodels", "kernel", "empirical", "distreg", Forest(trees=30)],
)
@pytest.mark.slow
def test_error_falls_as_the_sample_grows(marginals):
    counts, errors = marginals == "distreg", []
    for n in (600, 12_000):
        res = fit(draw(n, counts), "y ~ x + g", "d", marginals=marginals, grid=10)
        for d, grid in zip((1, 0), res.quantiles(PEOPLE), strict=True):
            known = np.transpose([truth(PEOPLE, d, u, counts) for u in levels(10)])
            errors.append(np.abs(grid - known).mean())
    assert np.mean(errors[2:]) < min(0.6 * np.mean(errors[:2]), 0.1)


@pytest.mark.parametrize(
    "marginals", ["quantreg", "kernel", "empirical", "distreg", Forest(trees=5)]
)
@pytest.mark.filterwarnings("ignore:The outcome .* takes only")
@pytest.mark.slow
@pytest.mark.sweep
def test_whole_weights_equal_repeated_rows(marginals):
    data = draw(500, counts=True)
    data["w"] = np.random.default_rng(0).integers(1, 4, len(data))
    weighted = fit(
        data, "y ~ x + g", "d", marginals=marginals, weights="w", frequency=True
    )
    repeated = fit(
        data.loc[data.index.repeat(data["w"])],
        "y ~ x + g",
        "d",
        marginals=marginals,
        cluster=False,
    )
    np.testing.assert_allclose(
        weighted.bounds.loc[repeated.bounds.index], repeated.bounds, atol=1e-8
    )
    pd.testing.assert_frame_equal(weighted.rules, repeated.rules)


def test_kernel_matches_its_definition(df):
    person = {"age": 50.0, "sex": "Male", "aps1": 70.0}
    arm = df[df["rhc"] == 1].sort_values("y")
    rate, numbers = len(arm) ** (-1 / 6), arm[["age", "aps1"]]
    z = (numbers - [50, 70]) / (1.5 * rate * numbers.std(ddof=0))
    weights = norm.pdf(z).prod(axis=1) * np.where(arm["sex"] == "Male", 1, rate**2)
    expected = arm["y"].to_numpy()[
        np.searchsorted(weights.cumsum() / weights.sum(), levels(20))
    ]
    found = fit(df, marginals=Kernel(bandwidth=1.5)).quantiles(person)[0][0]
    np.testing.assert_array_equal(found, expected)


def test_kernel_does_not_depend_on_the_reference_level(df):
    df["ward"] = np.random.default_rng(0).choice(list("abc"), len(df))
    recoded = df.assign(ward=df["ward"].map({"a": "z", "b": "b", "c": "c"}))
    assert_same(*(fit(d, "y ~ age + ward", marginals="kernel") for d in (df, recoded)))


def test_kernel_memory_is_not_quadratic():
    data = datasets.simulate(8000)
    fit(data[:200], marginals="kernel")
    tracemalloc.start()
    fit(data, marginals="kernel", assume="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * 4000 * 8 / 10


def test_distreg_gives_the_frechet_bounds_for_a_binary_outcome(df):
    df["y"] = df["y"] > 41
    X = sm.add_constant(df[["age", "aps1"]])
    p1, p0 = (
        sm.Logit(df["y"][df["rhc"] == d], X[df["rhc"] == d]).fit(disp=0).predict(X)
        for d in (1, 0)
    )
    harm = fit(
        df, "y ~ age + aps1", marginals="distreg", assume="none", grid=200
    ).harm_bounds()
    np.testing.assert_allclose(harm["lower"], np.maximum(p0 - p1, 0), atol=1 / 200)
    np.testing.assert_allclose(harm["upper"], np.minimum(p0, 1 - p1), atol=1 / 200)


def test_empirical_refuses_empty_cells_and_warns_of_small_ones(df):
    with pytest.raises(ValueError, match="lack one"):
        fit(df, marginals="empirical")
    with pytest.warns(QoteWarning, match="fewer than 10 rows"):
        fit(draw(150), "y ~ x + g", "d", marginals="empirical")


def test_the_users_estimator_sees_the_sample_and_is_repaired(df):
    class Reversed(FixedGrids):
        def fit(self, sample, levels):
            assert sample.names == ["Intercept", "sex[T.Male]", "age", "aps1"]
            assert sample.data["effect"].equals(df["effect"][sample.data.index])
            return self

    res = fit(df, marginals=Reversed([3, 2, 1], [0, 0, 0]), grid=3, tau=0.5)
    assert res.quantiles()[0][0].tolist() == [1, 2, 3]
    assert "your own Reversed" in res.summary().as_text()


@pytest.mark.parametrize(
    ("marginals", "message"),
    [
        (FixedGrids([1, 2], [1, 2]), "shape"),
        (FixedGrids([np.nan] * 20, [0] * 20), "missing or infinite"),
        (FixedGrids, "instance"),
        ("kernal", "Did you mean 'kernel'"),
    ],
)
def test_bad_estimators(df, marginals, message):
    with pytest.raises(ValueError, match=message):
        fit(df, marginals=marginals)


def test_the_papers_kernel_specification_runs(rhc):
    formula = "y ~ age + sex + cat1_coma + cat2_coma + dnr1 + surv2md1 + aps1"
    found = fit(rhc, formula, marginals="kernel", grid=100).bounds
    assert len(found) == 5735
    assert np.all((found["lower"] >= -28) & (found["lower"] <= found["upper"]))
