"""Treatment that is not as good as random."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from statsmodels.tools.numdiff import approx_fprime

from qotereg import Forest, QoteWarning, SolverError, datasets, qote_bounds, qote_policy
from qotereg.selection.roy_likelihood import RoyLikelihood
from tests.helpers import CLASSES, levels

pytestmark = pytest.mark.slow

RANGE = (0, 12)


def selected(n=6000, seed=0, effect=1.0):
    """The able select into a treatment that helps, and z encourages it."""
    rng = np.random.default_rng(seed)
    x, z, ability = rng.integers(0, 2, n), rng.integers(0, 2, n), rng.random(n)
    y0 = 2 + x + 4 * ability + rng.random(n)
    y1 = y0 + effect * (0.5 + rng.random(n))
    d = ability + 0.6 * z + 0.3 * rng.normal(size=n) > 0.8
    return pd.DataFrame(
        {"y": np.where(d, y1, y0), "d": d, "x": x, "z": z, "gain": y1 - y0}
    )


def bounded(data, formula="y ~ x", **options):
    return qote_policy(
        formula, "d", data, **{"grid": 40, "outcome_range": RANGE} | options
    )


@pytest.mark.parametrize("selection", ["worst-case", "SD(i)", "SD(ii)", "both"])
def test_marginal_bounds_follow_the_table_of_distribution_functions(selection):
    data = selected()
    points, p = np.sort([*RANGE, *data["y"]]), data["d"].mean()
    G1, G0 = (
        np.searchsorted(np.sort(data["y"][data["d"] == d]), points, "right")
        / np.sum(data["d"] == d)
        for d in (1, 0)
    )
    G = p * G1 + (1 - p) * G0
    F1, F0 = {
        "worst-case": ((p * G1, p * G1 + 1 - p), ((1 - p) * G0, (1 - p) * G0 + p)),
        "SD(i)": ((G1, p * G1 + 1 - p), ((1 - p) * G0, G0)),
        "SD(ii)": ((p * G1, G), (G, (1 - p) * G0 + p)),
        "both": ((G1, G), (G, G0)),
    }[selection]
    res = bounded(
        data, "y ~ 1", selection=selection, grid=400, marginals="empirical", rows=[0]
    )
    for side, place in (("upper", 0), ("lower", 1)):
        for grid, cdf in zip(res.quantiles(side=side), (F1, F0), strict=True):
            found = np.searchsorted(grid[0], points[:-1], "right") / 400
            np.testing.assert_allclose(found, cdf[place][:-1], atol=1.01 / 400)


@pytest.fixture(scope="module")
def each_model():
    """A fit for each model, without the instrument and with it."""
    data = selected()
    return {
        (selection, z): bounded(data, selection=selection, instrument=z, tolerance=0.02)
        for selection in ("worst-case", "SD(i)", "SD(ii)", "both")
        for z in (None, "z")
    }


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.sweep
def test_truth_is_covered_and_each_assumption_narrows(each_model, assume):
    widths = {}
    for model, res in each_model.items():
        bounds = res.update(assume=assume).bounds
        assert np.all((bounds["lower"] <= 1) & (bounds["upper"] >= 1))
        widths[model] = (bounds["upper"] - bounds["lower"]).mean()
    assert widths["both", None] < min(widths["SD(i)", None], widths["SD(ii)", None])
    assert (
        max(widths["SD(i)", None], widths["SD(ii)", None]) < widths["worst-case", None]
    )
    assert widths["worst-case", "z"] < widths["worst-case", None]


def test_the_bounds_are_the_tighter_of_the_pairing_and_the_split_by_arm():
    res = bounded(
        selected(), selection="SD(i)", assume="SI", tau=0.3, grid=12, rows=[0]
    )
    (low1, low0), (high1, high0) = (
        res.quantiles(side=side) for side in ("lower", "upper")
    )
    expected = [
        qote_bounds(*pair, 0.3, "SI", "cvxopt")[side][0]
        for side, pair in enumerate([(low1, high0), (high1, low0)])
    ]
    lower, upper = res.update(assume="none").bounds.iloc[0]
    assert lower > expected[0]
    assert res.bounds.iloc[0].tolist() == [lower, min(upper, expected[1])]


def test_lower_is_better_turns_the_dominance():
    data = selected()
    options = {
        "selection": "both",
        "instrument": "z",
        "tolerance": 0.02,
        "marginals": "empirical",
    }
    mirrored = bounded(
        data.assign(y=-data["y"]), better="lower", outcome_range=(-12, 0), **options
    )
    np.testing.assert_allclose(
        mirrored.bounds, bounded(data, **options).bounds, atol=0.02
    )


def test_crossing_bounds_are_reported_and_never_swapped():
    data = selected()
    data["y"] -= 4 * (data["d"] & (data["x"] == 1))
    with pytest.warns(QoteWarning, match="refutes selection='SD\\(i,ii\\)'"):
        res = bounded(data, selection="both", outcome_range=None)
    found = res.predict()
    assert (found["status"] == "refuted").equals(data["x"] == 1)
    assert (
        found.loc[data["x"] == 1, ["lower", "upper", "decision", "prob"]]
        .isna()
        .all(axis=None)
    )
    assert np.isfinite(res.regret).all()
    assert "refutes" in res.summary().as_text()


@pytest.fixture(scope="module")
def unlimited():
    """Pairs of fits: with no range, and with a huge one."""
    return [
        [
            bounded(selected(500), selection=name, outcome_range=ends, tau=0.3, grid=20)
            for ends in (None, (-1e9, 1e9))
        ]
        for name in ("worst-case", "SD(i)", "SD(ii)")
    ]


@pytest.mark.parametrize("assume", [*CLASSES, "RI", "independent"])
@pytest.mark.parametrize("welfare", ["qote", "cvar", "vote_margin"])
@pytest.mark.sweep
def test_infinite_bounds_give_decisions(unlimited, assume, welfare):
    for pair in unlimited:
        res, huge = (one.update(assume=assume, welfare=welfare) for one in pair)
        found = res.predict()[["lower", "upper", "decision", "prob"]]
        assert found.notna().all(axis=None)
        assert res.rules.notna().all(axis=None)
        assert "nan" not in res.summary().as_text().replace("nance", "").replace(
            "nant", ""
        )
        # A huge finite range is the same, wherever it does not show through.
        wide = huge.bounds
        np.testing.assert_allclose(
            res.bounds, wide.mask(wide.abs() > 1e5, wide * np.inf), atol=1e-5
        )


def test_assignment_as_an_instrument_for_job_training(jtpa):
    data = datasets.load_jtpa(instrument=True)
    options = {
        "selection": "worst-case",
        "outcome_range": (0, data["earnings"].max()),
        "assume": "SI",
    }
    plain, narrowed = (
        qote_policy(
            "earnings ~ male + hsorged", "trained", data, instrument=z, **options
        )
        for z in (None, "assigned")
    )
    assert narrowed.nobs == 11204
    assert np.all(narrowed.bounds["lower"] >= plain.bounds["lower"])
    assert np.all(narrowed.bounds["upper"] < plain.bounds["upper"])


def roy(n, seed=0, cost=0.0):
    rng = np.random.default_rng(seed)
    x1, x0, z = rng.normal(size=(3, n))
    u1, u0 = rng.multivariate_normal([0, 0], [[4, 0.9], [0.9, 2.25]], n).T
    y1, y0 = 11 + x1 + u1, 10 + 0.8 * x0 + u0
    d = y1 - y0 >= cost * (0.5 + z)
    return pd.DataFrame({"y": np.where(d, y1, y0), "d": d, "x1": x1, "x0": x0, "z": z})


@pytest.mark.parametrize("cost", [0.0, 1.5])
def test_roy_models_recover_their_parameters(cost):
    options = {"selection": "RY2", "instrument": "z"} if cost else {"selection": "RY"}
    res = qote_policy(
        "y ~ x1 + x0", "d", roy(20_000, cost=cost), 0.25, rows=[0], **options
    )
    truth = [11, 1, 0, 10, 0, 0.8, *([0.75, 0, 0, 1.5] if cost else []), 2, 1.5, 0.3]
    assert np.all(np.abs(res.params - truth) < 3.5 * res.bse)
    assert res.bse["errors", "correlation"] < 0.05
    found = res.predict({"x1": 0, "x0": 0}).iloc[0]
    assert (
        found["lower"]
        == found["upper"]
        == pytest.approx(1 + norm.ppf(0.25) * 4.45**0.5, abs=0.15)
    )
    assert "std err" in res.summary(full=True).as_text()


@pytest.mark.simulation
def test_roy_standard_errors_match_the_spread_of_estimates():
    fits = [
        qote_policy("y ~ x1 + x0", "d", roy(1500, seed), selection="RY", grid=4)
        for seed in range(40)
    ]
    ratio = np.std([f.params for f in fits], axis=0) / np.mean(
        [f.bse for f in fits], axis=0
    )
    assert np.all((ratio > 0.7) & (ratio < 1.35))


def test_roy_follows_units_and_direction():
    data = roy(2000, cost=1.5)
    options = {"selection": "RY2", "instrument": "z", "grid": 20}
    plain = qote_policy("y ~ x1 + x0", "d", data, **options)
    turned = qote_policy(
        "y ~ x1 + x0", "d", data.assign(y=-1e4 * data["y"]), better="lower", **options
    )
    np.testing.assert_allclose(turned.bounds / 1e4, plain.bounds, atol=1e-5)


def test_the_roy_score_is_the_slope_of_the_likelihood():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 2))
    model = RoyLikelihood(
        rng.normal(size=50), X, X[:, :1], rng.random(50) < 0.5, levels(50)
    )
    at = rng.normal(size=8) / 3
    np.testing.assert_allclose(
        model.score(at), approx_fprime(at, model.loglike, centered=True), rtol=1e-6
    )


def test_a_roy_model_without_a_maximum_gives_no_number(monkeypatch):
    monkeypatch.setattr(RoyLikelihood, "_local_maximum", lambda self, rho: np.zeros(9))
    with pytest.raises(SolverError, match="no clear maximum"):
        qote_policy("y ~ x1 + x0", "d", roy(500), selection="RY", normal=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assume": "SD(i)"}, "write selection="),
        ({"instrument": "z"}, "no use under"),
        ({"outcome_range": RANGE}, "no use under"),
        ({"selection": "RY2"}, "needs instrument="),
        ({"selection": "RY", "assume": "SI"}, "estimates how"),
        ({"assume": "RY"}, "write selection='RY'"),
        ({"selection": "RY", "marginals": "kernel"}, "own marginals"),
        ({"selection": "SD(i)", "assume": "DC"}, "needs known marginals"),
        (
            {"selection": "SD(i)", "welfare": "tail_mean", "threshold": 0},
            "need not be extreme",
        ),
        ({"selection": "SD(i)", "outcome_range": (0, 5)}, "lie outside"),
        ({"selection": "SD(i)", "instrument": "gain"}, "from 2 to 20 values"),
        (
            {"selection": "SD(i)", "instrument": "x"},
            "also the treatment or a covariate",
        ),
    ],
)
def test_senseless_combinations(options, message):
    with pytest.raises(ValueError, match=message):
        qote_policy("y ~ x", "d", selected(300), **options)


def test_the_chance_of_treatment_is_as_flexible_as_the_estimator():
    rng, n = np.random.default_rng(0), 6000
    x = rng.integers(0, 3, n)
    d = rng.random(n) < np.array([0.95, 0.05, 0.95])[x]
    data = {
        "y": np.where(d, rng.uniform(8, 10, n), rng.uniform(4, 6, n)),
        "d": d,
        "x": x,
    }
    options = {"selection": "worst-case", "outcome_range": (0, 10), "rows": [0]}
    for marginals in ("empirical", "kernel", Forest(trees=10)):
        found = bounded(data, marginals=marginals, **options).predict({"x": 1}).iloc[0]
        assert (found["ate_lower"], found["ate_upper"]) == pytest.approx(
            (-4.8, 5.2), abs=0.2
        )
    with pytest.warns(QoteWarning, match="misses the chance of treatment"):
        bounded(data, marginals="quantreg", **options)


@pytest.mark.parametrize("marginals", ["quantreg", "empirical"])
def test_a_level_at_one_value_of_the_instrument_costs_the_others_nothing(marginals):
    data = selected()
    options = {"selection": "worst-case", "instrument": "z", "marginals": marginals}
    data["g"] = np.where(data.index < 200, data["z"] + 1, 0)
    found = bounded(data, "y ~ C(g)", **options).predict({"g": [0, 1]})
    expected = bounded(data[200:], "y ~ 1", **options).bounds.iloc[0]
    np.testing.assert_allclose(
        found.loc[0, ["lower", "upper"]].astype(float), expected, atol=0.02
    )
    assert found.loc[1, "lower"] < found.loc[0, "lower"]


@pytest.mark.filterwarnings("ignore:The bounds on a marginal cross")
def test_refuted_rows_are_left_out_and_noisy_replicates_are_not():
    data = selected(1000)
    data["y"] -= 4 * (data["d"] & (data["x"] == 1))
    res = bounded(data, selection="both", outcome_range=(-5, 12), grid=10)
    rule = res.learn_rule("z")
    assert res.evaluate(rule).loc[["welfare", "max_regret"], "lower"].notna().all()
    assert res.bootstrap(5, rules={"rule": rule}).n_failed == 0
    rng = np.random.default_rng(0)
    close = {
        "d": np.arange(600) % 2,
        "y": rng.random(600) + 0.08 * (np.arange(600) % 2),
    }
    boot = bounded(close, "y ~ 1", selection="both", grid=10).bootstrap(60)
    assert boot.n_failed == 0
    assert not np.isnan(boot.draws).any()
