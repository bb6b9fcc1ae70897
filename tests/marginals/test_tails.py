"""Means keep the far tails, and the disadvantaged count by their share."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

from qotereg import Forest, datasets, load, qote_policy
from tests.fixtures import cases
from tests.helpers import fit, levels

ESTIMATORS = ["quantreg", "statsmodels", "empirical", "distreg", "kernel", Forest(2)]


def arms(y1, y0):
    return pd.DataFrame(
        {"y": np.append(y1, y0), "d": np.repeat([1, 0], [len(y1), len(y0)])}
    )


def skewed(n=4000):
    rng = np.random.default_rng(0)
    data = arms(rng.normal(6.8, 1, n), rng.lognormal(0, 2, n))
    return data.assign(w=rng.uniform(0.5, 2, 2 * n), x=rng.random(2 * n))


@pytest.mark.filterwarnings(
    "ignore:statsmodels' QuantReg", "ignore:The data contradict SY"
)
@pytest.mark.parametrize("marginals", ESTIMATORS)
def test_the_ate_is_the_difference_in_means(marginals):
    data = skewed()
    options = {
        "grid": 20,
        "weights": "w",
        "better": "lower",
        "cost": 0.25,
        "assume": "SY",
    }
    res = qote_policy("y ~ 1", "d", data, marginals=marginals, rows=[0], **options)
    # The logits' ridge gives the largest outcome, of over 1,000, about 1e-8 more mass.
    ridge = 1e-5 if marginals == "distreg" else 1e-9
    expected = -smf.wls("y ~ d", data, weights=data["w"]).fit().params["d"] - 0.25
    assert res.predict()[["ate", "lower"]].iloc[0].tolist() == pytest.approx(
        [expected] * 2, abs=ridge
    )


def test_with_covariates_the_ate_is_that_of_least_squares():
    data = skewed()
    lines = [smf.ols("y ~ x", data[data["d"] == d]).fit().predict(data) for d in (1, 0)]
    found = qote_policy("y ~ x", "d", data, marginals="quantreg").predict()["ate"]
    np.testing.assert_allclose(found, lines[0] - lines[1], atol=1e-3)


@pytest.mark.parametrize("marginals", [m for m in ESTIMATORS if m != "statsmodels"])
@pytest.mark.parametrize("share", [0.004, 0.014])
def test_the_cvar_sees_a_rare_catastrophe(marginals, share):
    y0 = norm.ppf(levels(5000))
    gains = np.where(levels(5000) < share, -1000.0, 1.0)
    options = {"marginals": marginals, "welfare": "cvar", "rows": [0]}
    found = qote_policy(
        "y ~ 1", "d", arms(y0 + gains, y0), 0.1, "RI", **options
    ).predict()
    # Distribution regression knows the outcomes only by bins of half a percent.
    error = 5 if marginals == "distreg" else 0.01
    assert found["lower"].item() == pytest.approx(gains[:500].mean(), abs=error)
    assert found["status"].item() == "withhold"


def test_bounds_on_the_ate_keep_the_tails():
    data = skewed()
    low, high = data["y"].min(), data["y"].max()
    means = data.groupby("d")["y"].mean()
    options = {"selection": "worst-case", "outcome_range": (low, high), "rows": [0]}
    found = qote_policy("y ~ 1", "d", data, **options).predict()
    manski = (means[1] - means[0] + np.array([low - high, high - low])) / 2
    assert found[["ate_lower", "ate_upper"]].iloc[0].tolist() == pytest.approx(manski)


def test_the_roy_models_cvar_has_its_closed_form():
    res = cases.fit("roy").update(welfare="cvar", tau=0.2, grid=100, rows=[0])
    sd1, sd0, rho = res.params["errors"]
    spread = (sd1**2 + sd0**2 - 2 * rho * sd1 * sd0) ** 0.5
    found = res.predict().iloc[0]
    shortfall = spread * norm.pdf(norm.ppf(0.2)) / 0.2
    assert found["ate"] - found["lower"] == pytest.approx(shortfall, rel=0.005)


def test_a_treatment_that_does_nothing_has_no_mean_effect():
    half = datasets.simulate(300).assign(y=lambda d: np.exp(d["y"] / 3))
    data = pd.concat([half.assign(rhc=0), half.assign(rhc=1)])
    found = fit(data, welfare="cvar", assume="RI").predict()
    assert not found[["lower", "upper", "ate"]].any(axis=None)


def test_the_disadvantaged_count_by_their_share_of_each_row():
    # In group a, 80% are disadvantaged and gain 1. In b, 10% are and gain 3. In c, 10% lose 2.
    u, parts = levels(100), []
    for group, share, gain in (("a", 0.8, 1), ("b", 0.1, 3), ("c", 0.1, -2)):
        y0 = np.where(u < share, u, 10 + u) + ord(group) / 1000
        parts.append(arms(y0 + gain, y0).assign(g=group))
    data = pd.concat(parts, ignore_index=True).assign(x=lambda d: 1 * (d["g"] == "b"))
    options = {
        "welfare": "disadvantaged_mean",
        "threshold": 5,
        "marginals": "empirical",
    }
    res = qote_policy("y ~ g", "d", data, assume="RI", **options)
    assert res.rules.loc["all", "welfare_lower"] == pytest.approx(0.8 + 0.3 - 0.2)
    assert res.rules.loc["none", "max_regret"] == pytest.approx(0.8 + 0.3)
    assert res.rules.loc["deterministic", "share_treated"] == pytest.approx(2 / 3)
    # Counting rows equally would serve b first, and would not treat a and c together.
    assert set(data["g"][res.allocate(1 / 3) == 1]) == {"a"}
    rule = res.learn_rule("x")
    assert rule.predict().all()
    assert (
        rule.performance["welfare_lower"] == res.evaluate(rule).loc["welfare", "lower"]
    )
    population = res.bootstrap(3).population()
    assert population.loc["welfare_deterministic", "lower"] == pytest.approx(1.1)


def test_results_saved_without_tails_say_so_and_can_be_corrected():
    old = load(cases.FOLDER / "version1" / "cvar.qote")
    assert "update() corrects them" in " ".join(old.summary().notes)
    assert old.update().predict().equals(cases.fit("cvar").predict())
    assert not old.predict().equals(cases.fit("cvar").predict())
    assert old.bootstrap(2).bounds.equals(cases.fit("cvar").bootstrap(2).bounds)


@pytest.mark.filterwarnings("ignore:The outcome 'y' takes only")
def test_cell_means_do_not_pass_for_values_of_a_binary_outcome():
    rng = np.random.default_rng(1)
    x, y = rng.random(400), 1.0 * (rng.random(400) < 0.03)
    data = {"y": y, "d": np.arange(400) % 2, "x": x}
    options = {"welfare": "disadvantaged_mean", "threshold": 0.01, "better": "lower"}
    res = qote_policy(
        "y ~ x", "d", data, assume="RI", grid=20, marginals="quantreg", **options
    )
    q1, q0 = res.quantiles()
    expected = np.ma.masked_where(q0 <= 0.01, q0 - q1).mean(axis=1).filled(0)
    np.testing.assert_allclose(res.bounds["lower"], expected, atol=1e-9)
    events = res.update(welfare=lambda y1, y0: 1.0 * (y0 == 1)).bounds["lower"]
    np.testing.assert_allclose(events, np.mean(q0 == 1, axis=1), atol=1e-9)
