"""Replicates, intervals and their coverage."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from qotereg import QoteWarning, SolverError, datasets, qote_bounds, qote_policy
from qotereg.fit.clustering import _identified_by_one_cluster
from qotereg.inference import intervals
from qotereg.marginals.quantreg import ExactQuantReg
from tests.helpers import fit, levels, miss_rates, normal_grid

PEOPLE = pd.DataFrame(
    {"age": [30, 60, np.nan], "sex": "Male", "aps1": [95, 70, 20]}, index=list("abc")
)


def normal_trial(n, seed, clusters=None):
    rng = np.random.default_rng(seed)
    group = np.arange(n) % (clusters or n)
    d, shared = group % 2, rng.normal(size=n)[group]
    return pd.DataFrame({"y": 2 * d + 1 + 5**0.5 * shared, "rhc": d, "group": group})


def simple(data, **options):
    return fit(data, "y ~ 1", marginals="empirical", **options)


@pytest.mark.parametrize("assume", ["none", "SI"])
@pytest.mark.simulation
def test_intervals_cover_the_identified_set(assume):
    truth = qote_bounds(
        normal_grid(3, 5**0.5, 20), normal_grid(1, 5**0.5, 20), 0.25, assume
    )
    found = np.array(
        [
            simple(normal_trial(400, seed), assume=assume)
            .bootstrap(39, seed)
            .conf_int()
            .iloc[0]
            for seed in range(120)
        ]
    )
    assert np.mean((found[:, 0] <= truth[0]) & (truth[1] <= found[:, 1])) >= 0.9
    # Halfway between the 5% that is allowed and twice that.
    assert miss_rates((found - truth) * [-1, 1]).sum() < 0.075
    assert np.diff(found).mean() < truth[1] - truth[0] + 2


@pytest.mark.simulation
def test_standard_errors_match_a_closed_form():
    # Under symmetry the bound is a difference of means.
    data, options = normal_trial(1000, 0), {"assume": "SY", "tau": 0.5, "grid": 200}
    error = (5 / 500 * 2) ** 0.5
    assert simple(data, **options).bootstrap(300).bse.iloc[0, 0] == pytest.approx(
        error, rel=0.12
    )
    sampled, counted = (
        simple(data.assign(w=4), weights="w", frequency=one, **options)
        for one in (False, True)
    )
    assert sampled.bootstrap(300).bse.iloc[0, 0] == pytest.approx(error, rel=0.12)
    assert counted.bootstrap(300).bse.iloc[0, 0] == pytest.approx(error / 2, rel=0.12)
    copies = simple(normal_trial(4000, 0, clusters=1000), cluster=False, **options)
    assert copies.bootstrap(300, cluster="group").bse.iloc[0, 0] == pytest.approx(
        error, rel=0.12
    )


def test_people(res):
    boot = res.bootstrap(reps=39, newdata=PEOPLE)
    assert boot.bounds.equals(res.predict(PEOPLE)[["lower", "upper"]])
    whole, point = boot.conf_int(), boot.conf_int(0.05, cover="point")
    assert whole.loc["c"].isna().all()
    nested = pd.concat(
        [whole["lower"], point["lower"], boot.bounds, point["upper"], whole["upper"]],
        axis=1,
    )
    assert np.all(np.diff(nested[:2]) >= 0)
    assert boot.stability["a"] == 1 > boot.stability["b"]
    assert "39 used, 0 failed" in boot.summary().as_text()


@pytest.mark.slow
def test_the_population_has_figures_only_where_it_has_no_scores(res):
    for call in (
        res.bootstrap(2).population,
        lambda: res.bootstrap(2, rules={"today": "rhc"}),
    ):
        with pytest.raises(ValueError, match="evaluate"):
            call()
    assert res.bootstrap(2).bounds.equals(res.bounds)
    bounded = res.update(selection="confounded", gamma=1.2, assume="none")
    population = bounded.bootstrap(3, rules={"today": "rhc"}).population()[
        ["lower", "upper"]
    ]
    np.testing.assert_allclose(
        population.loc["regret_stochastic"], bounded.regret["stochastic"]
    )
    np.testing.assert_allclose(
        population.loc["welfare_today"], bounded.welfare("rhc").iloc[0, :2]
    )


@pytest.mark.parametrize("width", [0.0, 0.7, 30.0])
def test_the_imbens_manski_critical_value(width):
    noise = norm.ppf(levels(20_000))
    draws = np.stack([noise, width + noise], axis=1)[:, :, None]
    found = intervals.limits(
        np.array([[0], [width]]), draws, 0.05, intervals.METHODS["corrected"], True
    )
    critical = brentq(lambda c: norm.cdf(c + width) - norm.cdf(-c) - 0.95, 1, 3)
    assert found.ravel() == pytest.approx([-critical, width + critical], abs=0.005)


@pytest.mark.parametrize(
    ("inward", "corrected", "envelope"), [(0.5, 1.0, 0.5), (0, 0, 0), (-0.5, 0.5, 0.5)]
)
def test_the_corrected_interval_adds_the_inward_bias_once_more(
    inward, corrected, envelope
):
    noise, bounds = norm.ppf(levels(20_000)), np.array([[0.0], [9.0]])
    draws = np.stack([noise + inward, 9 + noise - inward], axis=1)[:, :, None]
    for method, extra in (("corrected", corrected), ("envelope", envelope)):
        found = intervals.limits(bounds, draws, 0.05, intervals.METHODS[method], False)
        reach = norm.ppf(0.975) + extra
        assert found.ravel() == pytest.approx([-reach, 9 + reach], abs=0.002)


def test_infinite_bounds_get_infinite_intervals(df):
    found = fit(df, selection="worst-case").bootstrap(5, newdata=PEOPLE[:1])
    assert found.conf_int().iloc[0, 0] == -np.inf
    assert found.population()[["ci_lower", "ci_upper"]].notna().all(axis=None)


@pytest.mark.slow
def test_a_seed_gives_one_result_on_any_workers(df):
    from distributed import Client, LocalCluster

    res = fit(df)
    expected = res.bootstrap(6, seed=3).draws
    harm = res.cross_fit().harm()
    assert not np.array_equal(expected, res.bootstrap(6, seed=4).draws)
    for backend in ("loky", "threading"):
        with joblib.parallel_config(backend=backend):
            np.testing.assert_array_equal(
                res.bootstrap(6, seed=3, n_jobs=2).draws, expected
            )
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:

        def tasks_done():
            return sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )

        with joblib.parallel_config(backend="dask"):
            np.testing.assert_array_equal(res.bootstrap(6, seed=3).draws, expected)
            replicates = tasks_done()
            assert res.cross_fit().harm().equals(harm)
        assert 0 < replicates < tasks_done()


def test_no_replicate_lacks_a_rare_level_or_arm():
    data = datasets.simulate(300)
    data["rare"] = data.groupby("rhc").cumcount() < 2
    boot = fit(data, "y ~ rare").bootstrap(40)
    assert boot.n_failed == 0
    assert "would have lacked" in boot.summary().as_text()
    with pytest.warns(QoteWarning, match="has only 3 rows"):
        boot = fit(data.assign(rhc=data.index < 3), "y ~ 1", grid=5).bootstrap(80)
    assert boot.n_failed == 0


def test_failed_replicates_are_counted_and_reported(df, monkeypatch):
    res, fit_both, calls = fit(df), ExactQuantReg.fit, iter(range(1000))

    def sometimes(*arguments):
        if next(calls) % period == 0:
            raise SolverError("stuck")
        return fit_both(*arguments)

    monkeypatch.setattr(ExactQuantReg, "fit", sometimes)
    period = 4
    with pytest.warns(QoteWarning, match="3 of 12 replicates failed.*stuck"):
        boot = res.bootstrap(12)
    assert (boot.reps, boot.n_failed, len(boot.draws)) == (12, 3, 9)
    assert "9 used, 3 failed" in boot.summary().as_text()
    period = 1
    with pytest.raises(SolverError, match="Too few are left"):
        res.bootstrap(4)


def test_few_replicates_still_tell_levels_apart(df):
    boot = simple(df).bootstrap(20)
    widths = [
        np.diff(boot.conf_int(alpha).iloc[0]).item() for alpha in (0.1, 1e-3, 1e-6)
    ]
    assert widths[0] < widths[1] < widths[2]
    assert "too few" in " ".join(boot.summary().notes)


def test_too_many_replicates_are_refused(df):
    res = fit(df, "y ~ 1")
    with pytest.raises(ValueError, match="from 2 to 1,000,000"):
        res.bootstrap(reps=10**8)


def hospitals(seed, size=40):
    """Twenty hospitals, each with its own level and its own gain."""
    rng = np.random.default_rng(seed)
    hospital, d = np.arange(20 * size) // size, np.arange(20 * size) % 2
    level, gain = np.random.default_rng(0).normal(size=(2, 20))
    y = level[hospital] + d * gain[hospital] + rng.normal(size=20 * size)
    return {"y": y, "d": d, "hospital": hospital, "pair": hospital // 2}


@pytest.mark.filterwarnings("ignore:.*too few for this level")
@pytest.mark.slow
def test_a_formula_with_the_clusters_own_levels_gets_their_sampling_error():
    options = {"assume": "independent", "welfare": lambda y1, y0: y1 - y0, "grid": 4}
    res = qote_policy(
        "y ~ C(hospital)", "d", hospitals(0), marginals="quantreg", **options
    )
    boot = res.bootstrap(60, cluster="hospital", newdata={"hospital": range(20)})
    # A gap between two means of 20 has the variance 1 / 20 + 1 / 20.
    assert np.mean(boot.bse["lower"] ** 2) == pytest.approx(0.1, rel=0.25)
    assert "rows within" in boot.summary().as_text()


@pytest.mark.filterwarnings("ignore:.*too few for this level")
@pytest.mark.parametrize(
    ("terms", "marginals"),
    [
        (" + ".join(f"I(1 * (hospital == {h}))" for h in range(1, 20)), "quantreg"),
        ("hospital", "empirical"),
    ],
    ids=["dummies", "cells"],
)
@pytest.mark.slow
def test_any_coding_of_the_clusters_gets_their_sampling_error(terms, marginals):
    options = {"assume": "independent", "welfare": lambda y1, y0: y1 - y0, "grid": 4}
    res = qote_policy(f"y ~ {terms}", "d", hospitals(0), marginals=marginals, **options)
    boot = res.bootstrap(60, cluster="hospital", newdata={"hospital": range(20)})
    assert boot.bse["lower"].min() > 0.15
    assert np.mean(boot.bse["lower"] ** 2) == pytest.approx(0.1, rel=0.25)


def test_cells_within_one_cluster_are_warned_of_and_not_refused():
    options = {"marginals": "empirical", "cluster": "hospital", "grid": 4}
    with pytest.warns(QoteWarning, match="For 800 rows, the level of 'hospital'"):
        qote_policy("y ~ hospital", "d", hospitals(0), **options)


@pytest.mark.parametrize("seed", range(20))
def test_nested_rows_are_those_outside_the_other_clusters_span(seed):
    rng = np.random.default_rng(seed)
    clusters = np.arange(120) // 12
    sparse = rng.normal(size=(120, 3)) * (rng.random((10, 3)) < 0.2)[clusters]
    sparse *= rng.random((120, 3)) < 0.5
    X = np.hstack([np.ones((120, 1)), sparse @ rng.normal(size=(3, 3))])
    rank = np.linalg.matrix_rank
    expected = [
        rank(np.vstack([X[clusters != c], x])) > rank(X[clusters != c])
        for x, c in zip(X, clusters, strict=True)
    ]
    assert _identified_by_one_cluster(X, clusters)[0].tolist() == expected


def test_levels_whose_arms_are_different_clusters_are_still_doubted():
    data = hospitals(0)
    data["d"] = data["hospital"] % 2
    res = qote_policy("y ~ C(pair)", "d", data, grid=4, cluster=False)
    with pytest.warns(QoteWarning) as caught:
        res.bootstrap(3, cluster="hospital", newdata={"pair": [0]})
    assert any("one cluster only of their arm" in str(one.message) for one in caught)
