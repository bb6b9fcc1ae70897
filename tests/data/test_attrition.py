"""Missing values that differ by arm, labels that differ by case, and outcomes that tie."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

from qotereg import Panel, QoteWarning, load, qote_policy


def trial(seed, n=1000):
    rng = np.random.default_rng(seed)
    x, e = rng.normal(size=(2, n))
    return pd.DataFrame({"y": x + e, "x": x, "e": e, "d": rng.integers(2, size=n)})


def fit(data, **options):
    return qote_policy("y ~ x", "d", data, 0.25, "SI", grid=6, **options)


def is_warned(name, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        recorded = fit(data, **options)._fit.recorded
    return any(finding.name == name and finding.is_flagged for finding in recorded)


@pytest.mark.parametrize("column", ["y", "x"])
def test_unequal_attrition_is_warned_of_and_counted_by_arm(column):
    data = trial(0)
    lost = (data.d == 1) & (data.e < -0.25) | (data.index < 30)
    data.loc[lost, column] = np.nan
    with pytest.warns(QoteWarning, match="may be due to who is missing"):
        fit(data).save("fit.qote")
    res, counts = load("fit.qote"), lost.groupby(data.d).agg(["sum", "size"])
    values = res.findings.loc["attrition", "values"]
    np.testing.assert_allclose(values["rates"], counts["sum"] / counts["size"])
    expected = chi2_contingency(pd.crosstab(lost, data.d)).pvalue
    assert values["p_value"] == pytest.approx(expected, rel=1e-6, abs=0)
    by_arm = f"{counts['sum'][1]} with d = 1, {counts['sum'][0]} with d = 0"
    assert by_arm in " ".join(res.summary(False).notes)


@pytest.mark.parametrize("kind", ["rows", "weights", "clusters"])
def test_equal_attrition_is_not(kind):
    alarms = 0
    for seed in range(40):
        data, rng = trial(seed, 800), np.random.default_rng([seed, 1])
        data["site"] = data.index // 10
        rate = 0.2
        if kind == "clusters":  # Whole sites are assigned, and differ in their rates.
            data["d"], rate = data.site % 2, rng.beta(0.5, 2, 80)[data.site]
        data.loc[rng.random(800) < rate, "y"] = np.nan
        options = {
            "weights": {"weights": rng.integers(1000, 5000, 800)},
            "clusters": {"cluster": "site"},
        }.get(kind, {})
        alarms += is_warned("attrition", data, **options)
    assert alarms <= 2


def test_one_lost_row_in_a_small_arm_is_not():
    data = trial(0).assign(d=np.arange(1000) < 120)
    data.loc[0, "y"] = np.nan
    assert not is_warned("attrition", data)


@pytest.mark.parametrize("frequency", [True, None])
def test_a_table_s_missing_row_counts_its_people(frequency):
    data = trial(1, 4000).assign(x=lambda t: 1 * (t.x > 0), y=lambda t: t.y.round())
    data.loc[(data.d == 1) & (data.e < -1), "y"] = np.nan
    table = data.value_counts(["y", "x", "d"], dropna=False).rename("n").reset_index()
    assert is_warned("attrition", table, weights="n", frequency=frequency)


@pytest.mark.parametrize(
    "role", ["cluster", "array", "bootstrap", "unit", "time", "control", "by"]
)
def test_labels_that_differ_only_in_case(role):
    data = trial(2, 600)
    data["id"], data["t"] = (
        [f"p{i // 4}" for i in data.index],
        [f"t{i % 4}" for i in data.index],
    )
    name = "id" if role in ("cluster", "array", "bootstrap", "unit") else "t"
    data[name] = data[name].where(data.index % 7 > 0, data[name].str.upper())
    calls = {
        "cluster": lambda: fit(data, cluster="id"),
        "array": lambda: fit(data, cluster=data.id.to_numpy()),
        "bootstrap": lambda: fit(data).bootstrap(2, cluster="id"),
        "unit": lambda: fit(data, selection=Panel("id", "t")),
        "time": lambda: fit(data).update(selection=Panel("id", "t")),
        "control": lambda: fit(data, controls="t"),
        "by": lambda: fit(data).cross_fit().harm(by="t"),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calls[role]()
    assert sum("differ only in case or spaces" in str(w.message) for w in caught) == 1


@pytest.mark.parametrize("mean", [0.5, 3, 10, 60])
def test_counts_under_quantile_regression_always_get_the_advice(mean):
    for seed in range(5):
        data = trial(seed)
        data["y"] = np.random.default_rng(seed).poisson(mean * np.exp(0.2 * data.x))
        assert is_warned("coarse_outcome", data)
    fit(data, marginals="distreg")


def test_a_cap_or_a_fine_rounding_does_not():
    data = trial(0)
    fit(data.assign(y=data.y.clip(upper=0)))
    fit(data.assign(y=data.y.round(2)))


def test_a_control_s_first_level_is_named():
    data = trial(3).assign(site=lambda t: t.index % 4 + 10)
    data.loc[data.site == 10, "d"] = 1
    with pytest.warns(QoteWarning, match="No row with d = 0 has site = 10"):
        fit(data, controls="C(site)")
