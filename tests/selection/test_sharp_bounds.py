"""Bounded marginals: sharpness against an LP, and the test of the assumptions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, compare, datasets, qote_policy
from tests.helpers import CLASSES
from tests.selection.joint_lp import joint_range
from tests.selection.test_selection import bounded, selected

pytestmark = pytest.mark.slow

MODELS = ["worst-case", "SD(i)", "SD(ii)", "both"]


def tallied(counts, support, **options):
    """Fit a table of counts by arm and outcome."""
    rows = [(d, y, counts[d, j]) for d, (j, y) in product((0, 1), enumerate(support))]
    data = pd.DataFrame(rows, columns=["d", "y", "n"])
    data = data.loc[data.index.repeat(data["n"])].reset_index(drop=True)
    ends = support[0], support[-1]
    return qote_policy("y ~ 1", "d", data, outcome_range=ends, rows=[0], **options)


@pytest.mark.filterwarnings("ignore:The outcome 'y' takes only")
@pytest.mark.parametrize("marginals", ["quantreg", "empirical", "distreg", "auto"])
def test_everyone_shows_one_outcome_so_at_most_three_in_ten_are_harmed(marginals):
    counts = np.array([[300, 200], [100, 400]])
    res = tallied(counts, [0, 1], selection="worst-case", marginals=marginals)
    assert res.harm_bounds().iloc[0].tolist() == pytest.approx([0, 0.3], abs=1e-6)
    assert res.predict().iloc[0][["lower", "upper", "decision"]].tolist() == [0, 1, 1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("selection", MODELS)
def test_bounds_equal_the_lp_over_both_outcomes_and_the_treatment(selection, seed):
    rng, support = np.random.default_rng(seed), np.array([0.0, 1, 2.5, 4])
    counts = rng.integers(5, 60, (2, 4))
    while selection == "both" and np.any(
        np.diff(counts.cumsum(1) / counts.sum(1)[:, None], axis=0) > 0
    ):
        counts = rng.integers(5, 60, (2, 4))
    res = tallied(counts, support, selection=selection, marginals="empirical")
    effects = support[:, None] - support
    points = np.unique(effects)
    cdfs = np.array(
        [joint_range(counts[None], effects <= t, selection) for t in points]
    )
    found = res.cdf_bounds(points, pd.DataFrame(index=points))
    np.testing.assert_allclose(found, cdfs, atol=1e-7)
    for tau in (0.13, 0.5, 0.81):
        expected = points[np.argmax(cdfs >= tau - 1e-9, axis=0)][::-1]
        assert res.update(tau=tau).bounds.iloc[0].tolist() == expected.tolist()
    # One law is extreme at every t of Rockafellar and Uryasev's maximum.
    tails = np.array(
        [
            t
            + np.array(joint_range(counts[None], np.minimum(effects - t, 0), selection))
            / 0.4
            for t in points
        ]
    )
    lower, upper = res.update(welfare="cvar", tau=0.4).bounds.iloc[0]
    assert (lower, upper) == pytest.approx(tuple(tails.max(axis=0)), abs=1e-6)
    ate = res.predict()[["ate_lower", "ate_upper"]].iloc[0]
    assert tuple(ate) == pytest.approx(
        joint_range(counts[None], effects, selection), abs=1e-7
    )


def test_a_continuous_outcome_is_sharp_on_its_grid():
    rng, k = np.random.default_rng(0), 4
    values = np.sort(rng.uniform(1, 9, (2, k)), axis=1)
    data = {"y": values.ravel(), "d": np.repeat([0, 1], k)}
    res = bounded(data, "y ~ 1", selection="SD(i)", grid=k, marginals="empirical")
    assert "at 4 levels" in res.summary().as_text()
    support = np.sort([0, 12, *values.ravel()])
    counts = np.array([np.isin(support, arm) for arm in values])
    for t in (-3.0, 0.0, 1.0):
        expected = joint_range(counts[None], support[:, None] - support <= t, "SD(i)")
        found = res.cdf_bounds(t).iloc[0]
        # The pairing rounds its mixtures to the grid, so it may be inside by a level.
        assert expected[0] - 1e-9 <= found["lower"] <= expected[0] + 1 / k
        assert expected[1] + 1e-9 >= found["upper"] >= expected[1] - 1 / k


@pytest.mark.parametrize("selection", ["worst-case", "SD(ii)"])
def test_an_offer_that_nobody_can_do_without_gives_the_lps_bounds(selection):
    support = np.array([0.0, 1, 2])
    never, compliers0, compliers1 = np.array([[20, 10, 10], [30, 20, 10], [10, 15, 35]])
    counts = np.array([[never + compliers0, 0 * never], [never, compliers1]])
    rows = [
        (z, d, y, counts[z, d, int(y)] * 10**9)
        for z, d, y in product((0, 1), (0, 1), support)
    ]
    data = pd.DataFrame(rows, columns=["z", "d", "y", "n"])
    options = {"instrument": "z", "outcome_range": (0, 2), "marginals": "empirical"}
    res = qote_policy(
        "y ~ 1", "d", data, weights="n", frequency=True, selection=selection, **options
    )
    for t in (-2, -1, 0, 1):
        expected = joint_range(counts, support[:, None] - support <= t, selection)
        assert tuple(res.cdf_bounds(t).iloc[0]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("assume", CLASSES)
def test_an_assumption_about_dependence_never_widens(assume):
    res = bounded(selected(2000), selection="SD(i)", instrument="z", tau=0.3)
    tighter = res.update(assume=assume).bounds
    assert np.all(
        (tighter["lower"] >= res.bounds["lower"])
        & (tighter["upper"] <= res.bounds["upper"])
    )


@pytest.mark.simulation
def test_noise_refutes_nothing_where_every_inequality_binds():
    refuted = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, z, d = rng.normal(size=1500), *rng.integers(0, 2, (2, 1500))
        data = {"y": np.exp(x) + rng.normal(size=1500), "d": d, "x": x, "z": z}
        res = bounded(
            data,
            selection="both",
            instrument="z",
            outcome_range=None,
            grid=10,
            rows=range(50),
        )
        refuted += res.bounds.isna().any(axis=None)
        assert np.all(res.bounds["lower"] <= res.bounds["upper"])
    assert refuted == 0


def test_the_test_respects_clusters_and_ignores_the_scale_of_weights():
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(60), 50)
    d, shock = cluster % 2, rng.normal(size=60)
    data = pd.DataFrame(
        {
            "y": (shock - 0.2 * (np.arange(60) % 2))[cluster]
            + rng.normal(size=3000) / 9,
            "d": d,
        }
    )
    options = {"selection": "both", "outcome_range": None, "grid": 10}
    with pytest.warns(QoteWarning, match="refutes"):
        bounded(data, "y ~ 1", **options)
    res = bounded(data, "y ~ 1", cluster=cluster, **options)
    p = res.diagnostics().table.loc["implications", "value"]
    assert p > 0.05
    assert f"p = {p:.3f}" in " ".join(res.summary().as_text().split())
    heavy = bounded(
        data, "y ~ 1", cluster=cluster, weights=np.full(3000, 700.5), **options
    )
    assert heavy.diagnostics().table.loc["implications", "value"] == pytest.approx(p)


def test_an_instrument_that_moves_the_outcome_is_refuted():
    data = selected()
    data["y"] += 5 * data["z"]
    with pytest.warns(
        QoteWarning, match=r"refutes selection='SD\(i\)' with instrument='z'"
    ):
        res = bounded(data, selection="SD(i)", instrument="z", outcome_range=None)
    assert res.bounds.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The bounds on a marginal cross")
def test_averages_over_the_rows_that_survive_say_so():
    data = selected(1500)
    data["y"] -= 4 * (data["d"] & (data["x"] == 1))
    res = bounded(data, selection="both", outcome_range=(-5, 12), grid=10)
    label, boot = (
        f"only the {np.mean(data['x'] == 0):.1%} not refuted",
        res.bootstrap(5),
    )
    for table in (
        res.rules,
        res.regret,
        res.evaluate("all").T,
        boot.population(),
        res.sensitivity().table,
    ):
        assert table.index.name.endswith(label)
    for report in (res, boot, res.sensitivity()):
        assert f"{label}; NOT the whole population" in " ".join(
            report.summary().as_text().split()
        )
    for report in (res.learn_rule("z").summary(), compare([res])):
        assert "and not the population" in " ".join(report.as_text().split())


@pytest.mark.parametrize(
    "formula", ["earnings ~ male", "earnings ~ male + hsorged + black + married"]
)
def test_54_people_who_trained_without_an_offer_refute_nothing(jtpa, formula):
    data = datasets.load_jtpa(instrument=True)
    res = qote_policy(formula, "trained", data, selection="both", instrument="assigned")
    assert res.bounds.notna().all(axis=None)


def judged(seed, clusters=100):
    """Take-up varies by cluster, and the instrument does nothing. The least ATE is -0.1."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(clusters), 50)
    d = 1 * (rng.random(len(site)) < rng.beta(0.7, 0.7, clusters)[site])
    data = {
        "y": 1 * (rng.random(len(site)) < 0.1 + 0.8 * d),
        "d": d,
        "z": site % 10,
        "site": site,
    }
    return qote_policy(
        "y ~ 1",
        "d",
        data,
        selection="worst-case",
        instrument="z",
        outcome_range=(0, 1),
        cluster="site",
        marginals="empirical",
        rows=[0],
    )


@pytest.mark.simulation
def test_take_up_that_varies_by_cluster_does_not_tighten_the_bounds():
    least = [judged(seed).predict()["ate_lower"].iloc[0] for seed in range(20)]
    assert np.mean(np.array(least) <= -0.1) >= 0.9


def test_an_instrument_with_one_cluster_at_a_value_is_doubted():
    with pytest.warns(QoteWarning, match="only 1 of the clusters"):
        assert judged(0, 10).predict()["ate_lower"].iloc[0] <= -0.1
