"""Each criterion against an LP in cell masses, and against simulated truth."""

import numpy as np
import pytest
from scipy.optimize import linprog

from qotereg import QoteWarning, datasets
from qotereg.common import parallel as blocks
from qotereg.common.threads import limit_threads
from tests.helpers import (
    CLASSES,
    bounds_on,
    coupling_constraints,
    fit,
    mean_range,
    normal_grid,
    on_grids,
    random_grids,
)

pytestmark = pytest.mark.slow

K = 8
cases = pytest.mark.parametrize(
    ("assume", "kind"), [(a, k) for a in CLASSES for k in ("normal", "tied")]
)


def example(kind):
    a, b = random_grids(np.random.default_rng(5), K, kind)
    return a, b, a[:, None] - b


def assert_both_methods_give(expected, a, b, within=1e-8, **options):
    for method in ("auto", "cvxopt"):
        found = bounds_on(a, b, method=method, **options)
        assert found == pytest.approx(expected, abs=within), method


@cases
def test_mean_gain_of_the_disadvantaged(assume, kind):
    a, b, effects = example(kind)
    inside = b < b[5]
    expected = mean_range(effects * inside / inside.mean(), assume)
    options = {"welfare": "disadvantaged_mean", "threshold": b[5]}
    assert_both_methods_give(expected, a, b, assume=assume, **options)


@cases
@pytest.mark.sweep
def test_qote_of_the_disadvantaged(assume, kind):
    a, b, effects = example(kind)
    inside, points = b < b[5], np.unique(effects)
    chances = np.array(
        [mean_range((effects <= t) * inside / inside.mean(), assume) for t in points]
    )
    for tau in (0.2, 0.5, 0.85):
        expected = [
            points[np.argmax(chances[:, side] >= tau - 1e-8)] for side in (1, 0)
        ]
        options = {"welfare": "disadvantaged_qote", "threshold": b[5], "tau": tau}
        assert_both_methods_give(expected, a, b, assume=assume, **options)


@cases
@pytest.mark.sweep
def test_cvar(assume, kind):
    a, b, effects = example(kind)
    tau, (margins, rows) = 0.3, coupling_constraints(K, assume)
    upper = max(
        t + mean_range(np.minimum(effects - t, 0), assume)[1] / tau
        for t in np.unique(effects)
    )
    # The least CVaR picks the coupling and the worst share of it together.
    cells, blank = np.eye(K * K), np.zeros_like
    lower = linprog(
        np.append(np.zeros(K * K), effects / tau),
        np.block([[rows, blank(rows)], [-cells, cells]]),
        np.zeros(len(rows) + K * K),
        np.block([[margins, blank(margins)], [np.zeros(K * K), np.ones(K * K)]]),
        np.append(np.full(2 * K, 1 / K), tau),
    ).fun
    assert_both_methods_give(
        (lower, upper), a, b, assume=assume, welfare="cvar", tau=tau
    )


@cases
def test_mean_gain_below_a_threshold(assume, kind):
    a, b, effects = example(kind)
    limit = np.median(effects) + 0.01
    inside, (margins, rows) = (
        1.0 * (effects < limit).ravel(),
        coupling_constraints(K, assume),
    )
    # Charnes and Cooper: scale the masses so that the group's is 1.
    equal = np.block([[margins, np.full((2 * K, 1), -1 / K)], [inside, 0]])
    expected = [
        sign
        * linprog(
            np.append(sign * effects.ravel() * inside, 0),
            np.column_stack([rows, np.zeros(len(rows))]),
            np.zeros(len(rows)),
            equal,
            np.append(np.zeros(2 * K), 1),
        ).fun
        for sign in (1, -1)
    ]
    options = {"welfare": "tail_mean", "threshold": limit}
    assert_both_methods_give(expected, a, b, within=1e-6, assume=assume, **options)


@cases
def test_own_function_and_vote_margin(assume, kind):
    a, b, effects = example(kind)
    expected = mean_range(np.sin(a[:, None] * b) + a[:, None], assume)
    assert_both_methods_give(
        expected, a, b, assume=assume, welfare=lambda y1, y0: np.sin(y1 * y0) + y1
    )
    for ties, votes in (("treat", effects >= 0), ("withhold", effects > 0)):
        expected = mean_range(2.0 * votes - 1.1, assume)
        options = {"welfare": "vote_margin", "threshold": 0.1, "ties": ties}
        assert_both_methods_give(expected, a, b, assume=assume, **options)


TRUTHS = {
    "cvar": ({}, lambda d, y0: d[d < np.quantile(d, 0.25)].mean()),
    "disadvantaged_mean": ({"threshold": 1.0}, lambda d, y0: d[y0 < 1].mean()),
    "disadvantaged_qote": (
        {"threshold": 1.0},
        lambda d, y0: np.quantile(d[y0 < 1], 0.25),
    ),
    "tail_mean": ({"threshold": 1.5}, lambda d, y0: d[d < 1.5].mean()),
    "vote_margin": ({}, lambda d, y0: np.sign(d).mean()),
}


@pytest.mark.parametrize("welfare", TRUTHS)
def test_simulated_truth_is_recovered_and_covered(welfare):
    z0, z1 = np.random.default_rng(0).normal(size=(2, 500_000))
    y0, y1 = 1 + z0, 2 + 2 * (0.5 * z0 + 0.75**0.5 * z1)  # The effect is free of Y0.
    options, truth = TRUTHS[welfare]
    options, truth = {"welfare": welfare, "tau": 0.25, **options}, truth(y1 - y0, y0)
    fine = normal_grid(2, 2, 200), normal_grid(1, 1, 200)
    assert bounds_on(*fine, assume="Gaussian", rho=0.5, **options) == pytest.approx(
        [truth] * 2, abs=0.03
    )
    assert bounds_on(*fine, assume="DC", **options) == pytest.approx(
        [truth] * 2, abs=0.06
    )
    coarse = normal_grid(2, 2, 20), normal_grid(1, 1, 20)
    for weaker in ({"assume": "SI"}, {"assume": "Gaussian", "rho": (0.1, 0.9)}):
        lower, upper = bounds_on(*coarse, **weaker, **options)
        assert lower < truth < upper


@pytest.mark.parametrize("welfare", TRUTHS)
def test_lower_is_better_mirrors_each_criterion(welfare):
    a, b, _ = example("normal")
    options = {"welfare": welfare, "assume": "SI", **TRUTHS[welfare][0]}
    expected = bounds_on(a, b, **options)
    if welfare.startswith("disadvantaged"):
        options["threshold"] = -1.0
    assert bounds_on(-a, -b, better="lower", **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    "welfare", ["disadvantaged_mean", "disadvantaged_qote", "tail_mean"]
)
@pytest.mark.parametrize("assume", ["SI", "RI"])
def test_an_empty_group_is_indifferent_and_says_so(welfare, assume):
    res = on_grids(
        *example("normal")[:2], welfare=welfare, threshold=-100, assume=assume
    )
    row = res.predict().iloc[0]
    assert (row["lower"], row["upper"], row["status"], row["empty"]) == (
        0,
        0,
        "indifferent",
        True,
    )
    assert "is empty" in res.summary().as_text()


def test_slow_work_is_announced_and_runs_in_processes(monkeypatch):
    options = {"welfare": "tail_mean", "threshold": 3, "grid": 8, "rows": range(6)}
    expected = fit(datasets.simulate(300), **options)
    monkeypatch.setattr(blocks, "_ANNOUNCED_SECONDS", 0)
    monkeypatch.setattr(blocks, "_WORTH_PROCESSES_SECONDS", 0)
    with (
        pytest.warns(QoteWarning, match="may take about .* rows="),
        limit_threads(2),
    ):
        found = fit(datasets.simulate(300), **options)
    assert found.bounds.equals(expected.bounds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"welfare": "tail_mean"}, "needs a number for threshold"),
        ({"threshold": 3}, "no meaning for the QoTE"),
        ({"welfare": "cvarr"}, "Did you mean 'cvar'"),
        ({"welfare": "cvar", "assume": "SY"}, "median effect only"),
        ({"welfare": lambda y1, y0: 1 if y1 > y0 else 0}, "np.where"),
        ({"welfare": lambda y1, y0: np.log(y1 - y0)}, "undefined at y1"),
        ({"rho": 0.5}, "assume='Gaussian'"),
        ({"degree": 5}, "bernstein"),
    ],
)
def test_senseless_combinations(options, message):
    with pytest.raises(ValueError, match=message):
        on_grids(*example("normal")[:2], **options)


def test_rounding_error_casts_no_vote():
    rng = np.random.default_rng(5)
    x, noise = (
        rng.uniform(-50, 50, 600),
        np.where(rng.random(600) < 0.7, 0, rng.normal(size=600)),
    )
    data = {"y": 5 + 1.03 * x + noise, "rhc": np.arange(600) % 2, "x": x}
    res = fit(data, "y ~ x", assume="RI", welfare="vote_margin")
    gains = np.subtract(*res.quantiles()).round(8)
    np.testing.assert_allclose(
        res.bounds["lower"], 2 * np.mean(gains > 0, axis=1) - 1, atol=1e-9
    )
    y1, y0 = res._fit.marginals.grids(res._fit.sample.X).for_means.worst
    gains = (y1.values - y0.values).round(8)
    assert np.mean(gains == 0) > 0.5
    harmed = np.ma.masked_greater_equal(gains, 0).mean(axis=1).filled(0)
    np.testing.assert_allclose(
        res.update(welfare="tail_mean", threshold=0).bounds["lower"], harmed, atol=1e-7
    )
    a = example("normal")[0]
    assert bounds_on(a, a, assume="negative", welfare=np.subtract) == (0, 0)
