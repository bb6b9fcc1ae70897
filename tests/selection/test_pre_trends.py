"""A panel whose untreated rows contradict it, and noise that passes for harm."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import f

from qotereg import Compliers, HelpfulTreatment, Panel, QoteWarning, qote_policy
from tests.designs import selection as designs

MODEL = Panel("unit", "time")


def panel(seed, units=300, drift=0.0, dip=0.0, spread=(1, 1, 1, 1, 1), noise="normal"):
    """Five periods, and half of the units treated in the last. Treatment does nothing."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(5 * units), 5)
    x, own, group = rng.normal(size=units)[unit], rng.normal(size=units)[unit], unit % 2
    e = (
        rng.normal(size=(units, 5))
        if noise != "skewed"
        else rng.exponential(size=(units, 5))
    )
    for period in range(1, 5) if noise == "serial" else ():
        e[:, period] = 0.8 * e[:, period - 1] + 0.6 * e[:, period]
    y = x + 0.5 * own + group + 0.3 * time + np.array(spread)[time] * e.ravel()
    y += group * (drift * time - dip * (time == 3))
    columns = {"y": y, "x": x, "unit": unit, "time": time, "group": group}
    return pd.DataFrame(columns).assign(d=group * (time == 4))


def fit(data, formula="y ~ x", selection=MODEL, **options):
    options = {"grid": 6, "rows": [5], "marginals": "quantreg"} | options
    return qote_policy(formula, "d", data, 0.25, "SI", selection=selection, **options)


def warned_of(data, formula="y ~ x", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        return {
            f.name
            for f in fit(data, formula, **options)._fit.recorded
            if f.severity == "warning"
        }


def test_groups_that_diverge_before_treatment():
    with pytest.warns(QoteWarning, match="untreated rows.*drift apart"):
        res = fit(panel(0, drift=1.0))
    assert "Pre-trends:" in res.summary().as_text()
    assert all("pre_trends" in warned_of(panel(seed, drift=0.25)) for seed in range(5))
    assert "pre_trends" in warned_of(panel(0, dip=0.7))


def test_the_test_is_that_of_a_two_way_fixed_effects_regression():
    data = panel(1, units=80, drift=0.1)
    data["next"] = data.group * (data.time == 3)
    rows = data.query("d == 0")
    reference = smf.ols("y ~ C(unit) + C(time) + group:time + next", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows.unit, "use_correction": False}
    )
    wald = reference.f_test("group:time = 0, next = 0").statistic
    found = fit(data).findings.loc["pre_trends", "values"]["value"]
    assert found == pytest.approx(f.sf(wald * 77 / 80, 2, 77), rel=1e-6)


def test_treatment_that_is_withdrawn_is_tested_as_its_mirror_image():
    data = panel(0, drift=0.25)
    with pytest.warns(QoteWarning, match="Among the untreated rows"):
        adopted = fit(data).findings.loc["pre_trends", "values"]
    with pytest.warns(QoteWarning, match="Among the treated rows"):
        withdrawn = fit(data.assign(d=1 - data.d)).findings.loc["pre_trends", "values"]
    assert withdrawn == pytest.approx(adopted | {"arm": 1}, rel=1e-6, abs=0)
    data = panel(0, spread=(1, 1.25, 1.5, 1.75, 2))
    assert "period_spread" in warned_of(data.assign(d=1 - data.d))


def test_an_effect_that_grows_gets_one_warning():
    data = panel(0)
    exposure = data.time - (data.unit % 6 + 1)
    data = data.assign(d=exposure >= 0, y=data.y + 2 * np.sqrt(exposure.clip(0)))
    assert warned_of(data) == {"exposure_effects"}


@pytest.mark.parametrize("clusters", [2, 4])
def test_a_few_clusters_do_not_hide_a_drift(clusters):
    data = panel(0, drift=1.0)
    with pytest.warns(QoteWarning, match="drift apart.*clusters are too few"):
        fit(data, cluster=data.unit % clusters)


@pytest.mark.parametrize("kind", ["8 switchers", "6 clusters with shocks"])
@pytest.mark.simulation
def test_few_switchers_or_clusters_raise_few_alarms(kind):
    alarms = 0
    for seed in range(40):
        data, options = panel(seed, 120), {}
        if kind == "8 switchers":
            data["d"] *= data.unit < 16
        else:
            shocks = np.random.default_rng([seed, 1]).normal(size=(6, 5))
            data["y"] += shocks[data.unit % 6, data.time]
            options = {"cluster": data.unit % 6}
        alarms += "pre_trends" in warned_of(data, **options)
    assert alarms <= 2


@pytest.mark.parametrize("spread", [(1, 1, 1, 1, 2), (1, 1.25, 1.5, 1.75, 2)])
def test_a_spread_that_doubles(spread):
    assert all(
        "period_spread" in warned_of(panel(seed, spread=spread)) for seed in range(5)
    )


@pytest.mark.parametrize("kind", ["normal", "skewed", "serial", "staggered"])
@pytest.mark.simulation
def test_a_right_panel_is_quiet(kind):
    def sample(seed):
        if kind == "staggered":
            return designs.panel(np.random.default_rng(seed), 1200), "y ~ x1 + x2"
        return panel(seed, 150, noise=kind), "y ~ x"

    new = {"pre_trends", "period_spread"}
    assert sum(bool(new & warned_of(*sample(seed))) for seed in range(40)) <= 2


@pytest.mark.filterwarnings("ignore:.*(weak|no compliers):qotereg.QoteWarning")
def test_with_no_effect_the_share_harmed_is_never_offered_as_a_finding():
    data = designs.compliers(np.random.default_rng(0), 3000, effect=0.0)
    res = fit(
        data, "y ~ x1 + x2", Compliers("z"), grid=10, marginals="quantreg", rows=None
    )
    assert res.predict()["status"].eq("withhold").mean() > 0.1
    assert res.cross_fit().harm()["ci_lower"].item() == 0
    bounded = res.update(selection="worst-case", instrument="z")
    assert "noise_as_harm" in bounded.findings.index
    for shown in (
        res.summary(False),
        bounded.summary(),
        bounded.bootstrap(3).summary(),
    ):
        assert "Share harmed" not in shown.as_text()


def test_the_weak_rows_of_an_instrument_are_not_those_with_a_high_intercept():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=3000), rng.integers(2, size=3000)
    d = rng.random(3000) < 0.2 + 0.5 * z * (np.abs(x) < 1)
    data = pd.DataFrame({"y": rng.normal(size=3000), "x": x, "z": z, "d": d})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(data.assign(v=x**2), "y ~ x + v", Compliers("z"))
    (text,) = (str(w.message) for w in caught if "mostly with" in str(w.message))
    assert "mostly with a high v" in text


def test_an_instrument_that_is_weak_in_every_row_names_no_column():
    rng = np.random.default_rng(0)
    k, z = np.arange(1200) % 6, np.arange(1200) // 6 % 2
    d = np.arange(1200) // 12 < 30 + 12 * z
    data = pd.DataFrame({"y": rng.normal(size=1200), "k": k, "z": z, "d": d})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        text = fit(data, "y ~ C(k)", Compliers("z")).findings.loc[
            "unmoved_rows", "text"
        ]
    assert "too weak for this many terms" in text
    assert "Leave those rows out" not in text


def test_a_discrete_outcome_without_a_range_has_infinite_and_not_missing_means():
    rng = np.random.default_rng(0)
    x, d = rng.integers(2, size=(2, 2000))
    data = pd.DataFrame({"y": rng.binomial(4, 0.3 + 0.2 * d), "x": x, "d": d})
    options = {"selection": HelpfulTreatment(), "marginals": "empirical", "rows": None}
    res = fit(data, **options)
    found = res.predict()
    np.testing.assert_allclose(found["ate_lower"], 0, atol=1e-9)
    assert np.all(found["ate_upper"] == np.inf)
    assert res.rules.loc["ate", "share_treated"] == 1
