"""A discrete outcome keeps its own probabilities, under every assumption and criterion."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import multivariate_normal, norm, poisson

from qotereg import Forest, datasets, qote_policy
from qotereg.bounds.staircase import reduced, search
from qotereg.bounds.staircase.covering_fallback import cover_by_cvxopt
from tests.helpers import CLASSES, fit, on_grids

pytestmark = pytest.mark.filterwarnings("ignore:The outcome 'y' takes only")


def on_masses(values, counts1, counts0, **options):
    """Return results for one person, with these counts of each value in each arm."""
    data = {"y": np.tile(values, 2), "d": np.repeat([1, 0], len(values))}
    data = pd.DataFrame(data).assign(w=np.append(counts1, counts0)).query("w > 0")
    options = {"marginals": "empirical", "rows": data.index[:1]} | options
    return qote_policy("y ~ 1", "d", data, weights="w", frequency=True, **options)


def payoff_range(payoff, counts1, counts0, assume):
    """The least and greatest mean payoff, by an LP in conditional probabilities."""
    payoff = payoff[np.ix_(counts1 > 0, counts0 > 0)]
    p, q = (counts[counts > 0] / counts.sum() for counts in (counts1, counts0))

    def rises(masses):
        k = len(masses)
        below = np.tril(np.ones((k, k)))
        given_below = below / (below @ masses)[:, None]
        given_above = below.T / (below.T @ masses)[:, None]
        return {
            "none": np.empty((0, k)),
            "PQD": 1 - given_below,
            "TM": np.diff([given_below, given_above], axis=1).reshape(-1, k),
            "SI": np.diff(np.diag(1 / masses), axis=0),
        }[assume]

    below1, below0 = (np.tril(np.ones((len(m), len(m))))[:-1] for m in (p, q))
    rows = np.vstack([np.kron(rises(p), below0), np.kron(below1, rises(q))])
    margins = np.vstack(
        [np.kron(np.eye(len(p)), q * 0 + 1), np.kron(p * 0 + 1, np.eye(len(q)))]
    )
    found = [
        linprog(
            sign * payoff.ravel(), rows, np.zeros(len(rows)), margins, np.append(p, q)
        )
        for sign in (1.0, -1.0)
    ]
    assert all(one.success for one in found)
    return found[0].fun, -found[1].fun


def example(seed, size=7):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 10 ** rng.integers(2, 5, (2, size))) * (
        rng.random((2, size)) > 0.15
    )
    return np.sort(rng.choice(40, size, replace=False)).astype(float), *(10 * counts)


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
@pytest.mark.sweep
def test_the_reductions_equal_the_lp_on_unequal_masses(assume, seed, monkeypatch):
    monkeypatch.setattr(reduced, "cover_by_cvxopt", None)
    values, *counts = example(seed, 5 + seed)
    res, effects = on_masses(values, *counts, assume=assume), values[:, None] - values
    points = np.unique(effects)
    expected = np.array(
        [payoff_range(1.0 * (effects <= t), *counts, assume) for t in points]
    )
    found = res.cdf_bounds(points, pd.DataFrame(index=points))
    np.testing.assert_allclose(found, expected, atol=1e-7)
    for tau in (0.003, 0.25, 0.5, 0.93):
        ends = [points[np.argmax(expected[:, side] >= tau - 1e-8)] for side in (1, 0)]
        assert res.update(tau=tau).bounds.iloc[0].tolist() == ends


@pytest.mark.parametrize("method", ["auto", "cvxopt"])
@pytest.mark.parametrize("assume", CLASSES)
def test_means_equal_the_lp_on_unequal_masses(assume, method):
    values, *counts = example(11)
    res = on_masses(values, *counts, assume=assume, method=method)
    effects, inside = values[:, None] - values, values < values[4]
    share = counts[1] @ inside / counts[1].sum()
    for options, payoff in (
        ({"welfare": np.maximum}, np.maximum.outer(values, values)),
        (
            {"welfare": "disadvantaged_mean", "threshold": values[4]},
            effects * inside / share,
        ),
        ({"welfare": "vote_margin"}, np.where(effects > 0, 1.0, -1.0)),
    ):
        found = res.update(**options).bounds.iloc[0]
        np.testing.assert_allclose(
            found, payoff_range(payoff, *counts, assume), atol=1e-6
        )


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize(
    "dependence",
    [
        *({"assume": name} for name in (*CLASSES, "RI", "negative", "independent")),
        {"assume": "Gaussian", "rho": (0.2, 0.7)},
        {"assume": "SI", "method": "bernstein", "degree": 4},
    ],
)
@pytest.mark.slow
@pytest.mark.sweep
def test_masses_equal_repeated_atoms(dependence, better):
    values, counts = (
        np.array([0.0, 1, 3, 4, 9]),
        np.array([[0, 5, 1, 4, 2], [3, 1, 0, 7, 1]]),
    )
    sides = np.repeat(values, counts[0]), np.repeat(values, counts[1])
    for criterion in (
        {},
        {"welfare": "cvar"},
        {"welfare": "disadvantaged_qote", "threshold": 3.5},
        {"welfare": "disadvantaged_mean", "threshold": 3.5},
        {"welfare": "tail_mean", "threshold": 1},
    ):
        options = {"tau": 0.3, "better": better, "cost": 0.5} | dependence | criterion
        found, expected = (
            on_masses(values, *100 * counts, **options),
            on_grids(*sides, **options),
        )
        np.testing.assert_allclose(
            *(r.predict()[["lower", "upper", "qte", "ate"]] for r in (found, expected)),
            atol=1e-6,
        )
        np.testing.assert_allclose(
            found.harm_bounds(), expected.harm_bounds(), atol=1e-6
        )


@pytest.mark.slow
def test_the_finest_grid_stays_on_the_fast_path(monkeypatch):
    monkeypatch.setattr(reduced, "cover_by_cvxopt", None)
    res = fit(
        datasets.simulate(5000), "y ~ age + aps1", tau=0.5, grid=2000, rows=range(60)
    )
    wider = res.update(assume="TM").bounds
    assert res.bounds["lower"].between(wider["lower"], wider["lower"] + 0.2).all()


def test_small_masses_stay_on_the_fast_path(monkeypatch):
    data = datasets.simulate(300).round({"y": 0})
    monkeypatch.setattr(reduced, "cover_by_cvxopt", None)
    res = fit(data, marginals="distreg")
    found = res.cdf_bounds(-2)["upper"]
    y1, y0 = res._fit.marginals.grids(res._fit.sample.X[:4]).worst
    expected = [1 - cover_by_cvxopt(a, b, -2)[0] for a, b in zip(y1, y0, strict=True)]
    np.testing.assert_allclose(found[:4], expected, atol=1e-7)


def test_the_ladder_is_nested_on_a_kernels_tiny_masses():
    res = fit(datasets.simulate(300).round({"y": 0}), marginals="kernel")
    ladder = [res.update(assume=name) for name in (*CLASSES, "RI")]
    for tables in ([r.bounds for r in ladder], [r.harm_bounds() for r in ladder]):
        assert np.all(np.diff(tables, axis=0) * [1, -1] >= -1e-6)


def test_the_fallback_takes_unequal_masses(monkeypatch):
    res = on_masses(*example(3), assume="SI", tau=0.3)
    expected = res.bounds, res.harm_bounds()
    monkeypatch.setattr(
        search, "solve_rows", lambda *given: np.full(len(given[2]), np.nan)
    )
    assert res.update().bounds.equals(expected[0])
    np.testing.assert_allclose(res.harm_bounds(), expected[1], atol=1e-9)


@pytest.mark.parametrize(
    "marginals", ["quantreg", "empirical", "distreg", "kernel", Forest(2)]
)
def test_rare_adverse_events_are_not_rounded_away(marginals):
    res = on_masses(
        [0.0, 1.0], [19_920, 80], [19_990, 10], marginals=marginals, better="lower"
    )
    assert res.harm_bounds().iloc[0].tolist() == pytest.approx(
        [0.0035, 0.004], abs=1e-7
    )
    assert res.predict()["ate"].item() == pytest.approx(-0.0035, abs=1e-7)
    assert "each of the outcome's 2 values" in res.summary(inference=False).as_csv()
    both_spared = multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(
        norm.ppf([0.996, 0.9995])
    )
    harm = res.update(assume="Gaussian", rho=0.5).harm_bounds()
    assert harm.iloc[0].tolist() == pytest.approx([0.9995 - both_spared] * 2, abs=1e-6)


def test_deconvolution_recovers_gains_on_a_lattice():
    values = np.arange(-1.0, 22)
    untreated = poisson.pmf(values, 3)
    treated = sum(
        p * poisson.pmf(values - gain, 3) for gain, p in ((-1, 0.2), (0, 0.3), (2, 0.5))
    )
    res = on_masses(
        values, np.round(1e9 * treated), np.round(1e9 * untreated), assume="DC"
    )
    assert res.harm_bounds().iloc[0].tolist() == pytest.approx([0.2, 0.2], abs=0.005)
    assert res.cdf_bounds(1).iloc[0].tolist() == pytest.approx([0.5, 0.5], abs=0.005)
