"""Marginals chosen by cross-validation, against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from qotereg import Auto, QoteWarning, load, qote_bounds, qote_policy
from qotereg.common.errors import SolverError
from qotereg.marginals.auto.index_distreg import Outcomes
from qotereg.marginals.auto.shrinkage import Prior, shrunken_fit
from qotereg.marginals.crps import SCORED_LEVELS, discrete_crps, quantile_crps
from tests.designs.truths import TUNED, UNTUNED
from tests.helpers import assert_same, fit, levels

TRUTHS = TUNED | UNTUNED


def auto(data, formula="y ~ x0 + x1 + x2 + x3", **options):
    return fit(data, formula, "d", **{"marginals": "auto"} | options)


def winner(res):
    return res._fit.marginals.choices()[0].winner


def notes(res):
    return " ".join(res.summary(inference=False).as_text().split())


@pytest.mark.filterwarnings("ignore:.*get no decision")
@pytest.mark.parametrize(
    "name", ["wave", "cross", "bent", "conf", "step", "skewed", "zeros"]
)
@pytest.mark.slow
@pytest.mark.sweep
def test_curved_effects_cost_a_fifth_of_the_regret_of_quantile_regression(name):
    truth = TRUTHS[name]
    data, people = truth.sample(100, 2000), truth.people(500, np.random.default_rng(1))
    lower, upper = qote_bounds(*truth.quantiles(people, 20), 0.25, "SI")
    stakes = np.maximum(upper, 0) - np.maximum(-lower, 0)
    flexible, linear = (
        np.mean(
            stakes.clip(0)
            - stakes * auto(data, marginals=m, rows=[0]).predict(people)["decision"]
        )
        for m in ("auto", "quantreg")
    )
    assert flexible < linear / (1 if name == "zeros" else 5)


@pytest.mark.slow
def test_a_treatment_that_does_nothing_shows_under_half_the_harm():
    def harm(seed, marginals):
        null = TUNED["null"]
        res = auto(
            null.sample(seed),
            null.formula,
            marginals=marginals,
            assume="none",
            grid=100,
        )
        return res.harm_bounds()["lower"].mean()

    flexible, linear = (
        np.mean([harm(s, m) for s in range(100, 105)]) for m in ("auto", "quantreg")
    )
    assert flexible < linear / 2


@pytest.mark.filterwarnings("ignore:1 of 300 new rows get no decision")
@pytest.mark.parametrize(
    "name", ["hetero", "counts", "cap", "zeros", "skewed", "weights", "clusters"]
)
@pytest.mark.slow
@pytest.mark.sweep
def test_fitted_quantiles_are_near_the_true_ones(name):
    truth = TRUTHS[name]
    data, people = truth.sample(101, 4000), truth.people(300, np.random.default_rng(1))
    res = auto(data, "y ~ x0 + x1 + x2 + x3 + x4", rows=[0], **truth.options)
    for found, true in zip(
        res.quantiles(people), truth.quantiles(people, 20), strict=True
    ):
        assert np.nanmean(np.abs(found - true)) < 0.15 * true.std(axis=1).mean()


@pytest.mark.parametrize("name", ["counts", "cap", "zeros"])
def test_ties_stay_ties(name):
    data = TRUTHS[name].sample(102)
    commonest, res = data["y"].mode()[0], auto(data)
    for arm, grid in zip((1, 0), res.quantiles(), strict=True):
        own, seen = np.asarray(grid)[data["d"] == arm], data["y"][data["d"] == arm]
        assert np.mean(own == commonest) == pytest.approx(
            np.mean(seen == commonest), abs=0.03
        )
        assert name != "counts" or np.all(own % 1 == 0)


def test_a_binary_outcome_gets_the_frechet_bounds_of_its_true_probabilities():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=6000), rng.integers(0, 2, 6000)
    p1, p0 = stats.norm.cdf(np.sin(2 * x)), stats.norm.cdf(0 * x)
    data = pd.DataFrame({"x": x, "d": d, "y": rng.random(6000) < np.where(d, p1, p0)})
    found = auto(data, "y ~ x", assume="none").harm_bounds()
    assert np.abs(found["lower"] - np.maximum(p0 - p1, 0)).mean() < 0.02
    assert np.abs(found["upper"] - np.minimum(p0, 1 - p1)).mean() < 0.02


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_outliers_are_not_trimmed_from_the_mean(formula):
    rng = np.random.default_rng(0)
    d = np.arange(6000) % 2
    y = np.where(d, rng.normal(6.8, 1, 6000), rng.lognormal(0, 2, 6000))
    res = auto(pd.DataFrame({"y": y, "d": d, "x": rng.normal(size=6000)}), formula)
    assert res.predict()["ate"].mean() == pytest.approx(
        y[1::2].mean() - y[::2].mean(), abs=0.1
    )


def test_a_frequency_table_gives_the_probabilities_of_its_people():
    cells = pd.MultiIndex.from_product([[0, 1]] * 4, names=list("abdy")).to_frame(
        index=False
    )
    p = stats.norm.cdf(cells["a"] - cells["d"] * cells["b"])
    table = cells.assign(n=np.round(1000 * np.where(cells["y"], p, 1 - p)))
    found = auto(table, "y ~ a + b", weights="n", frequency=True).predict()["ate"]
    true = stats.norm.cdf(cells["a"] - cells["b"]) - stats.norm.cdf(cells["a"])
    np.testing.assert_allclose(found, true, atol=0.02)


def test_units_and_order_of_rows_do_not_matter_and_the_seed_does():
    data = TUNED["wave"].sample(0, 400)
    res = auto(data)
    moved = auto(
        data.assign(y=1e6 * data["y"] + 1e6, x0=data["x0"] * 1e-8).sample(
            frac=1, random_state=0
        )
    )
    np.testing.assert_allclose(moved.bounds.sort_index() / 1e6, res.bounds, atol=1e-6)
    assert_same(auto(data, marginals=Auto(seed=0)), res)
    assert not np.allclose(auto(data, marginals=Auto(seed=1)).bounds, res.bounds)


@pytest.mark.filterwarnings("ignore:The arms barely overlap")
def test_clusters_keep_a_cluster_level_covariate_from_memorizing_noise():
    rng = np.random.default_rng(0)
    site = np.arange(1200) // 30
    data = (
        pd.DataFrame(rng.normal(size=(40, 4))[site])
        .add_prefix("x")
        .assign(site=site, d=site % 2)
    )
    data["y"] = rng.normal(size=40)[site] + rng.normal(size=1200)
    by_row, by_site = (
        auto(data, **given).predict()["ate"].std()
        for given in ({"cluster": False}, {"cluster": "site"})
    )
    assert by_site < 0.25 < 0.5 < by_row


@pytest.mark.parametrize("name", ["step", "counts", "zeros"])
@pytest.mark.slow
def test_it_is_saved_without_pickle(name):
    data = TRUTHS[name].sample(0, 1500)
    res = auto(data, rows=data.index[:30])
    res.save("auto.qote")
    again = load("auto.qote")
    pd.testing.assert_frame_equal(again.predict(data[:50]), res.predict(data[:50]))
    assert again.summary().as_text() == res.summary().as_text()
    assert name != "step" or winner(res).startswith("boosting")


def test_the_summary_names_the_winner_and_the_diagnostics_score_everyone():
    res = auto(TUNED["wave"].sample(0))
    checks = res.diagnostics()
    table = checks.candidates
    assert set(table.index) == {"splines", "splines_distreg", "boosting", "quantreg"}
    assert table.loc[table["chosen"], "meaning"].item() in " ".join(
        res.summary(False, full=True).as_text().split()
    )
    # The CRPS of the true normal law is 1 / sqrt(pi).
    assert table["crps"].min() == pytest.approx(np.pi**-0.5, rel=0.05)
    assert table.loc["quantreg", "crps"] > 1.2 * table["crps"].min()
    assert "linear quantile regression" in checks.summary().as_text()


def test_it_works_with_bounded_marginals_and_the_bootstrap():
    data = TUNED["linear"].sample(0, 400)
    bounded = auto(
        data, "y ~ x2", selection="worst-case", outcome_range=(-20, 20), tau=0.5
    )
    res = auto(data, "y ~ x2", tau=0.5)
    assert (bounded.bounds["lower"] < res.bounds["lower"]).all()
    assert len(bounded.diagnostics().candidates.query("chosen")) == 2
    assert res.bootstrap(4).n_failed == 0


def test_a_users_regressor_learns_location_and_scale():
    truth = TUNED["hetero"]
    data, people = truth.sample(0, 4000), truth.people(300, np.random.default_rng(1))
    res = auto(
        data,
        marginals=make_pipeline(PolynomialFeatures(), LinearRegression()),
        rows=[0],
    )
    found, true = np.asarray(res.quantiles(people)[0]), truth.quantiles(people, 20)[0]
    assert np.abs(found - true).mean() < 0.15
    assert np.corrcoef(found.std(axis=1), true.std(axis=1))[0, 1] > 0.95
    assert "your own Pipeline" in notes(res)
    assert_same(pickle.loads(pickle.dumps(res)).update(tau=0.25), res)
    with pytest.raises(ValueError, match="pickle"):
        res.save("own.qote")


def test_a_regressor_that_memorizes_does_not_narrow_the_marginals():
    res = auto(
        TUNED["null"].sample(0), marginals=KNeighborsRegressor(1), rows=range(50)
    )
    assert np.asarray(res.quantiles()[0]).std(axis=1).mean() > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"marginals": KNeighborsRegressor(), "weights": np.arange(1.5, 101)},
            "sample_weight",
        ),
        ({"marginals": RandomForestClassifier()}, "is a classifier"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        auto(TUNED["null"].sample(0, 100), **options)


def test_a_candidate_that_fails_is_left_out(monkeypatch):
    def fail(*arguments):
        raise SolverError("It went wrong.")

    monkeypatch.setattr("qotereg.marginals.auto.indices.flexible", fail)
    with pytest.warns(QoteWarning, match="leaves out .*boosting.* It went wrong"):
        res = auto(TUNED["null"].sample(0, 200))
    assert "boosting" not in res._fit.marginals.choices()[0].scores


@pytest.mark.parametrize("name", ["wave", "cross", "bent", "conf"])
def test_quantile_regression_notices_that_it_fits_badly(name):
    res = qote_policy(
        TUNED[name].formula, "d", TUNED[name].sample(7), grid=20, marginals="quantreg"
    )
    assert "Use marginals='auto'" in notes(res)


@pytest.mark.simulation
def test_the_default_is_quiet_on_nine_in_ten_correct_models():
    truths = [TRUTHS[name] for name in ("null", "linear", "300 rows", "clusters")]
    fits = [
        qote_policy(t.formula, "d", t.sample(seed), grid=20, rows=[0], **t.options)
        for t in truths
        for seed in range(5)
    ]
    assert sum("fits badly" in notes(res) for res in fits) <= 2


@pytest.mark.parametrize(("t", "factor"), [(1.2, 0.0), (3.0, 1 - 2 / 9), (10.0, 0.98)])
def test_a_lone_coefficient_is_shrunk_by_the_closed_form(t, factor):
    n, prior = (
        1e6,
        Prior(
            np.array([[0, 1.0]]), np.array([2.0]), np.array([0.05]), np.array([False])
        ),
    )
    found = shrunken_fit(n * np.eye(2), np.array([0, t * n**0.5]), n, n, prior)
    assert found[1] * n**0.5 == pytest.approx(factor * t, abs=0.01)


def test_shared_out_outcomes_match_the_explicit_distribution():
    rng = np.random.default_rng(0)
    y, weights = np.maximum(rng.normal(size=400), 0) ** 3, rng.uniform(1, 2, 400)
    outcomes = Outcomes.of(y, weights)
    cdf = np.hstack([0, np.sort(rng.random(len(outcomes.cuts))), 1])
    stretch = np.searchsorted(outcomes.values[outcomes.cuts], y)
    masses = weights * (np.diff(cdf) / np.bincount(stretch, weights))[stretch]
    order = np.argsort(y)
    fine = y[order][np.searchsorted(np.cumsum(masses[order]), levels(10**6))].reshape(
        10, -1
    )
    np.testing.assert_allclose(
        outcomes.quantiles(cdf[None], levels(10))[0], fine[:, 50_000]
    )
    np.testing.assert_allclose(
        outcomes.cell_means(cdf[None], np.arange(11) / 10)[0],
        fine.mean(axis=1),
        atol=1e-3,
    )
    np.testing.assert_allclose(
        outcomes.cdf(cdf[None], y[:20])[0], (y <= y[:20, None]) @ masses
    )


def test_scores_match_the_definition_of_the_crps():
    support = np.array([0.0, 1, 4])
    masses = np.array([0.2, 0.5, 0.3])
    y = np.array([0.0, 1, 4])
    between = masses @ np.abs(support - support[:, None]) @ masses
    expected = np.abs(y[:, None] - support) @ masses - between / 2
    np.testing.assert_allclose(
        discrete_crps(y, support, np.cumsum(masses)[None]), expected
    )
    quantiles = support[np.searchsorted(np.cumsum(masses), SCORED_LEVELS)]
    np.testing.assert_allclose(quantile_crps(y, quantiles[None]), expected)


def test_repeated_rows_do_not_pass_for_a_finding():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "z", "y"]).assign(
        d=np.arange(400) % 2
    )
    copies = data.loc[data.index.repeat(rng.integers(1, 5, 400))]
    with pytest.warns(QoteWarning, match="400 sets of copied rows"):
        res = fit(copies, "y ~ x + z", "d", marginals="auto")
    assert np.mean(res.predict()["status"] == "treat") < 0.02


def test_a_table_of_counts_can_be_resampled():
    table = {
        "b": [0] * 4 + [1] * 4,
        "d": [0, 0, 1, 1] * 2,
        "y": [0, 1] * 4,
        "n": [490, 10, 420, 80] * 2,
    }
    res = fit(table, "y ~ b", "d", weights="n", frequency=True, marginals="auto")
    assert res.bootstrap(reps=12).n_failed == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_one_groups_catastrophes_stay_there_or_are_flagged(seed):
    rng = np.random.default_rng(seed)
    b, d = rng.integers(0, 2, (2, 10_000))
    y = 0.1 * rng.normal(size=10_000) + d * np.where(
        (rng.random(10_000) < 0.02) & (b == 1), -1000, 1
    )
    res = fit({"y": y, "b": b, "d": d}, "y ~ b", "d", marginals="auto")
    is_right = res.predict({"b": [0]})["ate"].iloc[0] > 0
    assert is_right or "The fitted means miss" in res.summary(inference=False).as_text()


def test_replicates_keep_the_candidate_that_was_chosen(monkeypatch):
    data = TUNED["linear"].sample(0, 300)
    res = auto(data)
    monkeypatch.setattr("qotereg.marginals.auto.estimator.choose_candidate", None)
    table = res.get_prediction(data[:3], reps=10).summary_frame()
    assert np.all((table.ci_lower < table.lower) & (table.upper < table.ci_upper))


def test_gains_at_the_samples_edge_are_not_pulled_toward_zero():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=1000), rng.integers(0, 2, 1000)
    data = pd.DataFrame({"x": x, "d": d, "y": 10 * x + 5 * d + rng.normal(size=1000)})
    res = auto(data, "y ~ x")
    np.testing.assert_allclose(res.predict()["ate"], 5, atol=0.5)
    assert res.predict({"x": [x.max() + 1]})["ate"].item() == pytest.approx(5, abs=0.5)


def test_boosted_marginals_ignore_the_order_of_the_rows():
    data = TRUTHS["step"].sample(0)
    first, second = (auto(rows, "y ~ x2 + x3") for rows in (data, data[::-1]))
    assert first.diagnostics().candidates["chosen"].idxmax().startswith("boosting")
    np.testing.assert_allclose(first.bounds, second.bounds[::-1], atol=1e-8)
