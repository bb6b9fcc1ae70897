"""Missing values that differ by arm, labels that differ by case, and outcomes that tie."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import chi2_contingency, norm

from qotereg import Panel, QoteWarning, load, qote_policy


def trial(seed, n=1000):
    rng = np.random.default_rng(seed)
    x, e = rng.normal(size=(2, n))
    return pd.DataFrame({"y": x + e, "x": x, "e": e, "d": rng.integers(2, size=n)})


def fit(data, **options):
    options = {"marginals": "quantreg", "missing": "drop"} | options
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
    if column == "x":
        expected = chi2_contingency(pd.crosstab(lost, data.d)).pvalue
        assert values["p_value"] == pytest.approx(expected, rel=1e-6, abs=0)
    by_arm = f"{counts['sum'][1]} with d = 1, {counts['sum'][0]} with d = 0"
    assert by_arm in " ".join(res.summary(False).notes)


@pytest.mark.simulation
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
            "weights": {"weights": rng.integers(1000, 5000, 800), "frequency": False},
            "clusters": {"cluster": "site"},
        }.get(kind, {})
        alarms += is_warned("attrition", data, **options)
    assert alarms <= 2


def test_arms_that_lose_as_many_but_other_people():
    data = trial(0)
    data["y"] = data.y.mask((data.e < 0) & ((data.d == 1) == (data.x > 0)))
    with pytest.warns(
        QoteWarning, match="gap between the arms varies with x"
    ) as caught:
        res = fit(data)
    assert len(caught) == 1
    rates = data.y.isna().groupby(data.d).mean()
    np.testing.assert_allclose(res.findings.loc["attrition", "values"]["rates"], rates)


def test_the_arm_is_tested_by_its_coefficient_given_the_covariates():
    rng = np.random.default_rng(0)
    data = trial(0, 4000).assign(x=lambda t: 1 * (t.x > 0))
    data["d"] = 1 * (rng.random(4000) < 0.3 + 0.4 * data.x)
    data["lost"] = 1 * (rng.random(4000) < 0.3 + 0.1 * data.x + 0.1 * data.d)
    with pytest.warns(QoteWarning, match="at the same covariates"):
        res = fit(data.assign(y=data.y.mask(data.lost == 1)))
    z = norm.isf(res.findings.loc["attrition", "values"]["p_value"] / 4)
    assert z == pytest.approx(
        smf.ols("lost ~ x + d", data).fit().tvalues["d"], rel=0.03
    )


@pytest.mark.simulation
@pytest.mark.parametrize("kind", ["smooth", "cutoff", "stratum", "propensity"])
def test_a_loss_that_depends_on_what_the_fit_adjusts_for_is_not(kind):
    alarms = 0
    for seed in range(20):
        data, rng = trial(seed), np.random.default_rng([seed, 1])
        data["s"] = data.index % 2
        cause = data.x if kind in ("smooth", "cutoff") else 2 * data.s - 1
        data["d"] = rng.random(1000) < expit(cause)
        rate = 0.6 * (cause > 0.8) if kind == "cutoff" else expit(cause - 1.5)
        data["y"] = data.y.mask(rng.random(1000) < rate)
        options = {
            "stratum": {"controls": "C(s)"},
            "propensity": {"propensity": expit(cause)},
        }
        alarms += is_warned("attrition", data, **options.get(kind, {}))
    assert alarms <= 1


@pytest.mark.parametrize("option", ["controls", "propensity"])
def test_a_loss_by_stratum_is_flagged_only_if_the_fit_ignores_the_strata(option):
    data, rng = trial(0), np.random.default_rng(1)
    data["p"] = 0.2 + 0.6 * (data.index % 2)
    data["d"] = rng.random(1000) < data.p
    data["y"] = data.y.mask(rng.random(1000) < data.p / 2)
    assert is_warned("attrition", data)
    assert not is_warned("attrition", data, **{option: "p"})


def test_attrition_that_is_coded_as_a_weight_of_zero():
    data = trial(0)
    data["w"] = 1.0 - ((data.d == 1) & (data.e < -0.25))
    for rows in (data, data.assign(y=data.y.where(data.w > 0))):
        with pytest.warns(QoteWarning, match="Weights of zero drop"):
            values = fit(rows, weights="w").findings.loc["attrition", "values"]
        np.testing.assert_allclose(values["rates"], 1 - data.w.groupby(data.d).mean())
    assert not is_warned("attrition", data, weights="w", frequency=True)
    assert not is_warned("attrition", data, weights=1.0 * (data.x > 0))


def test_a_dropped_row_whose_terms_cannot_be_computed():
    data = trial(0).assign(x=lambda t: np.exp(t.x))
    data.loc[:9, ["x", "y"]] = -1.0, np.nan
    assert qote_policy("y ~ np.log(x)", "d", data, grid=4, missing="drop").nobs == 990


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("y ~ x + id", {}, "similar_labels"),
        ("y ~ x", {"controls": "id"}, "similar_labels"),
        ("y ~ x", {"selection": Panel("id", False)}, "similar_labels"),
    ],
)
@pytest.mark.slow
def test_a_warning_on_how_the_data_were_read_is_kept(formula, options, name):
    data = trial(0, 600)
    data["id"] = np.array(["Ames", "AMES", "Bath"])[data.index % 3]
    if "selection" in options:
        data["id"] += (data.index // 6).astype(str)
    with pytest.warns(QoteWarning) as caught:
        res = qote_policy(formula, "d", data, 0.25, "SI", grid=6, **options)
    (said,) = (str(w.message) for w in caught)
    res.save("fit.qote")
    res = load("fit.qote").update(tau=0.5)
    assert res.findings.loc[name, "text"] == said
    assert said in " ".join(res.summary(False).notes)
    res.learn_rule("x").save("rule.qote", rows=False)
    kept = load("rule.qote").findings.loc[name]
    assert kept["severity"] == "warning"
    assert kept["text"] != said
    assert "Ames" not in str(kept["values"])


def test_one_lost_row_in_a_small_arm_is_not():
    data = trial(0).assign(d=np.arange(1000) < 120)
    data.loc[0, "y"] = np.nan
    assert not is_warned("attrition", data)


def test_a_table_s_missing_row_counts_its_people():
    data = trial(1, 4000).assign(x=lambda t: 1 * (t.x > 0), y=lambda t: t.y.round())
    data.loc[(data.d == 1) & (data.e < -1), "y"] = np.nan
    table = data.value_counts(["y", "x", "d"], dropna=False).rename("n").reset_index()
    assert is_warned("attrition", table, weights="n", frequency=True)


@pytest.mark.parametrize(
    "role", ["cluster", "array", "bootstrap", "unit", "control", "by"]
)
def test_labels_that_differ_only_in_case(role):
    data = trial(2, 600)
    data["id"], data["t"] = (
        [f"person {i // 4}" for i in data.index],
        [f"wave {i % 4}" for i in data.index],
    )
    name = "id" if role in ("cluster", "array", "bootstrap", "unit") else "t"
    data[name] = data[name].where(data.index % 7 > 0, data[name].str.upper())
    calls = {
        "cluster": lambda: fit(data, cluster="id"),
        "array": lambda: fit(data, cluster=data.id.to_numpy()),
        "bootstrap": lambda: fit(data).bootstrap(2, cluster="id"),
        "unit": lambda: fit(data, selection=Panel("id", "t")),
        "control": lambda: fit(data, controls="t"),
        "by": lambda: fit(data).cross_fit().harm(by="t"),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calls[role]()
    assert sum("differ only in case or spaces" in str(w.message) for w in caught) == 1


@pytest.mark.parametrize("mean", [0.5, 3, 10, 60])
@pytest.mark.slow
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
