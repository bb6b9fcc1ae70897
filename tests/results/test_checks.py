"""Diagnostics and sensitivity."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from qotereg import datasets
from tests.designs.confounded import twenty_confounders
from tests.fixtures import cases
from tests.helpers import fit, fitted_rules, normal_grid, on_grids

pytestmark = pytest.mark.slow


def flagged(res):
    table = res.diagnostics().table
    return set(table.index[table["flagged"]])


def test_a_sound_fit_raises_no_flag():
    res = fit(datasets.simulate(3000), grid=100, rows=range(300))
    assert not flagged(res)
    assert (
        len(res.summary().notes) == 3
    )  # Simulated, chosen rows, and no cross-fitting.


def test_each_fault_raises_its_flag():
    data = datasets.simulate(3000)
    assert "grid_share" in flagged(fit(data, grid=4))
    assert "at_cap" in flagged(fit(data.assign(y=data["y"].clip(upper=41))))
    assert "edge" in flagged(fit(data[:300].assign(y=lambda d: d["y"] + 5 * d["age"])))
    bent = fit(data.assign(y=data["y"] + np.exp(data["aps1"] / 20)))
    assert "calibration" in flagged(bent)
    assert "miss their levels" in bent.findings.loc["calibration", "text"]


def test_repairs_and_the_grid_are_measured(df):
    res = fit(df)
    values = res.diagnostics().table["value"]
    X = np.column_stack([np.ones(400), df["sex"] == "Male", df["age"], df["aps1"]])
    raw = np.array(
        [X @ res.params.loc[arm].to_numpy().T for arm in ("treated", "untreated")]
    )
    assert values["crossed"] == pytest.approx(
        np.any(np.diff(raw) < -1e-7, axis=(0, 2)).mean()
    )
    assert values["clipped"] == pytest.approx(
        np.any(
            (raw < df["y"].min() - 1e-7) | (raw > df["y"].max() + 1e-7), axis=(0, 2)
        ).mean()
    )
    assert values["grid_move"] == pytest.approx(
        (res.update(grid=40).bounds - res.bounds).abs().mean(axis=None)
    )


def test_the_ladder_matches_separate_fits(df):
    res = fit(df[:120])
    varied = res.sensitivity()
    expected = np.full(res.nobs, "", dtype=object)
    for name in reversed(varied.table.index):
        alone = res.update(assume=name)
        assert varied.bounds[name].equals(alone.bounds)
        assert (
            varied.table.loc[name, "regret_stochastic"]
            == fitted_rules(alone).loc["stochastic", "max_regret"]
        )
        expected[alone.predict()["status"] != "ambiguous"] = name
    assert varied.people["weakest"].tolist() == expected.tolist()
    assert varied.table["regret_deterministic"].is_monotonic_decreasing


@pytest.mark.parametrize("mean", [1.0, 2.0, 2.8, 9.0])
@pytest.mark.sweep
def test_the_turning_correlation_has_its_closed_form(mean):
    found = (
        on_grids(normal_grid(mean, 3, 500), normal_grid(0, 2, 500), tau=0.25)
        .sensitivity()
        .people
    )
    rho = (13 - (mean / norm.ppf(0.25)) ** 2) / 12
    assert found["turning_rho"].item() == pytest.approx(
        rho if rho > -1 else np.nan, abs=0.01, nan_ok=True
    )
    assert (found["decision_at_1"].item(), found["turns"].item()) == (1, rho > -1)


def test_isolated_rows_are_pointed_out_under_the_kernel(df):
    df.loc[:7, "age"] = 200 + 40 * np.arange(8)
    res = fit(df, "y ~ age", marginals="kernel")
    neighbours = res.diagnostics().neighbours
    assert set(neighbours.index[neighbours < 10]) == set(range(8))
    assert "fewer than 10 neighbours" in " ".join(res.summary().notes)


def test_bounds_that_are_a_point_have_no_width_to_compare_with():
    checks = cases.fit("own_functions").diagnostics().table
    assert "grid_move" in checks.index
    assert "grid_share" not in checks.index


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_tallies_raise_the_flags_that_their_people_do():
    rng = np.random.default_rng(1)
    x, d = rng.integers(3, size=2400), rng.integers(2, size=2400)
    y = np.round(3 * x + 2 * (x == 1) + 2 * rng.normal(size=2400)).clip(max=6)
    rows = pd.DataFrame({"x": x, "d": d, "y": y})
    table = rows.value_counts().rename("n").reset_index()
    expected = {"at_cap", "calibration", "misfit"}
    assert expected <= flagged(fit(rows, "y ~ x", "d"))
    assert expected <= flagged(fit(table, "y ~ x", "d", weights="n", frequency=True))


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("is_curved", [True, False])
def test_a_curve_in_the_sum_of_many_covariates_is_a_misfit(is_curved):
    for seed in range(3):
        formula, data, _ = twenty_confounders(np.random.default_rng(seed))
        if not is_curved:
            data["y"] -= data.filter(like="x").sum(axis=1) ** 2 / 20
        res = fit(data, formula, "d", grid=20, rows=[0])
        assert ("misfit" in flagged(res)) == is_curved


def test_clusters_alone_do_not_look_like_bad_calibration():
    alarms, site = 0, np.arange(2400) // 60
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, shared = rng.normal(size=(2, 40))[:, site]
        y = x + 0.55 * shared + 0.84 * rng.normal(size=2400)
        data = {"x": x, "d": site % 2, "y": y, "site": site}
        res = fit(data, "y ~ x", "d", cluster="site", grid=10, rows=[0])
        alarms += res.findings.loc["calibration", "severity"] != "info"
    assert alarms <= 1


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_the_finer_grid_is_compared_under_the_fit_s_rule_for_ties():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=400), rng.integers(2, size=400)
    y = np.maximum(0, 0.7 * x - 0.5 * d * x + rng.normal(size=400) - 0.3)
    res = fit({"x": x, "d": d, "y": y}, "y ~ x", "d", tau=0.5, grid=10, ties="treat")
    turned = res.predict()["decision"] != res.update(grid=20).predict()["decision"]
    assert turned.any()
    assert res.diagnostics().table.loc["grid_decisions", "value"] == turned.mean()


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_effective_sizes_are_kish_s_under_both_weights():
    rng = np.random.default_rng(0)
    c = rng.normal(size=2000)
    e, w = norm.cdf(c / 2), np.exp(-0.7 * c)
    d = rng.random(2000) < e
    data = {"d": d, "y": rng.normal(size=2000)}
    res = fit(data, "y ~ 1", "d", weights=w, propensity=e)
    both = w / np.where(d, e, 1 - e)
    expected = [both[arm].sum() ** 2 / np.sum(both[arm] ** 2) for arm in (d, ~d)]
    assert sorted(res.diagnostics().effective_size) == pytest.approx(sorted(expected))
