"""The figure of a person's worst and best case, read back from its cells and lines."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from qotereg import extreme_joint, qote_policy
from qotereg.report.joints import cell_edges

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
PERSON = {"x": [0.3]}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1500
    x, d = rng.normal(size=n), rng.integers(0, 2, n)
    y = x + d + rng.normal(size=n) * (1 + d / 2)
    return pd.DataFrame(
        {
            "x": x,
            "d": d,
            "y": y,
            "capped": np.minimum(y, 0.5),
            "binary": 1 * (rng.random(n) < 0.5 + 0.2 * d),
            "visits": rng.poisson(np.exp(1.3 + 0.2 * x - 0.4 * d)),
            "price": rng.choice([0.3, 1.0], n),
        }
    )


def fit(data, outcome="y", **options):
    options = {"tau": 0.25, "assume": "SI", "grid": 40} | options
    return qote_policy(f"{outcome} ~ x", "d", data, **options)


def read(axis):
    """Return a panel's cell edges, its shares, and the intercepts of its two lines."""
    (mesh,) = axis.collections
    edges = np.asarray(mesh.get_coordinates()[0, :, 0])
    shares = np.asarray(mesh.get_array()).reshape(len(edges) - 1, -1)
    return (
        edges,
        shares,
        [y - x for x, y in (one.get_xydata()[0] for one in axis.lines)],
    )


@pytest.mark.parametrize("outcome", ["y", "capped"])
@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
@pytest.mark.parametrize("cost", [0.0, 0.7])
@pytest.mark.slow
def test_the_cells_hold_the_extreme_joint_in_the_outcomes_units(
    data, outcome, better, sign, cost
):
    res = fit(data, outcome, better=better, cost=cost)
    (q1,), (q0,) = res.quantiles(PERSON)
    bounds, figure = res.predict(PERSON).iloc[0], res.plot_joint(PERSON)
    for axis, side in zip(figure.axes, ("lower", "upper"), strict=True):
        masses = extreme_joint(sign * q1 - cost, sign * q0, 0.25, "SI", side)
        y1, y0 = np.meshgrid(q1, q0, indexing="ij")
        edges, shares, lines = read(axis)
        expected = np.histogram2d(
            y1.ravel(), y0.ravel(), [edges, edges], weights=masses.ravel()
        )[0]
        np.testing.assert_allclose(shares, expected, atol=1e-9)
        assert shares.sum() == pytest.approx(1)
        assert lines == pytest.approx([sign * cost, sign * (cost + bounds[side])])
        harmed = masses[sign * (y1 - y0) < cost].sum()
        assert f"{harmed:.1%} lose" in axis.get_title()
    side = "above" if better == "higher" else "below"
    assert side in figure.legends[0].get_texts()[0].get_text()


def test_a_binary_outcome_shows_frechets_table_and_independence(data):
    res = qote_policy("binary ~ 1", "d", data, tau=0.1, marginals="empirical")
    p0, p1 = data.groupby("d")["binary"].mean()
    axes = res.plot_joint(assume=["none", "SI"]).axes
    most_harm = [[0, 1 - p1], [1 - p0, p1 + p0 - 1]]
    no_harm = [[1 - p1, 0], [p1 - p0, p0]]
    independent = np.outer([1 - p1, p1], [1 - p0, p0])
    tables = [most_harm, no_harm, independent, no_harm]
    for axis, expected in zip(axes, tables, strict=True):
        np.testing.assert_allclose(read(axis)[1], expected, atol=1e-9)
        written = [text.get_text() for text in axis.texts]
        assert written == [f"{share:.1%}" for share in np.ravel(expected)]


def test_counts_keep_their_own_masses_under_a_persons_own_cost(data):
    res = fit(data, "visits", marginals="distreg", better="lower", cost="price")
    person = PERSON | {"price": [0.3]}
    bounds = res.predict(person).iloc[0]
    for axis, side in zip(res.plot_joint(person).axes, ("lower", "upper"), strict=True):
        edges, shares, _ = read(axis)
        visits = edges[:-1] + 0.5
        np.testing.assert_allclose(visits, np.arange(len(visits)))
        gains = visits - visits[:, None] - 0.3
        assert shares[gains < bounds[side] - 0.5].sum() < 0.25
        assert shares[gains < bounds[side] + 0.5].sum() >= 0.25
        assert not np.allclose(40 * shares.sum(0), np.round(40 * shares.sum(0)))


def test_a_mass_point_is_written_out_and_does_not_set_the_colours(data):
    axis = fit(data, "capped").plot_joint({"x": [1.0]}).axes[1]
    shares = read(axis)[1]
    assert axis.collections[0].norm.vmax < shares[-1, -1] / 3
    assert [text.get_text() for text in axis.texts] == [f"{shares[-1, -1]:.1%}"]


@pytest.mark.parametrize(
    ("outcomes", "width", "cells"),
    [([3], 1, 1), ([0.2, 0.4, 1], 0.2, 5), (range(60), 3, 20), ([0, 1, 2.4], 0.1, 25)],
)
def test_cells_follow_a_lattice_only_if_the_outcomes_do(outcomes, width, cells):
    edges = cell_edges(np.array(outcomes, dtype=float))
    np.testing.assert_allclose(np.diff(edges), np.full(cells, width))
    assert edges[0] < min(outcomes) <= max(outcomes) < edges[-1]


def test_people_and_axes_are_chosen_as_in_the_other_plots(data):
    res = fit(data)
    axes = res.plot_joint(rows=[3, 8], assume=["TM", "RI"]).axes
    assert [axis.get_title().split("\n")[1] for axis in axes[:4]] == [
        f"{case} case under {name}"
        for name in ("TM", "RI")
        for case in ("Worst", "Best")
    ]
    assert [axis.get_title()[:5] for axis in axes] == 4 * ["Row 3"] + 4 * ["Row 8"]
    figure, mine = plt.subplots(2, 2)
    assert res.plot_joint(ax=mine) is figure
    assert len({axis.get_title().split("\n")[0] for axis in mine.ravel()}) == 2
    with pytest.raises(ValueError, match="has 2 panels, but ax= holds 1"):
        res.plot_joint(PERSON, ax=plt.subplots()[1])


def test_the_roy_model_shows_its_one_joint_distribution():
    rng = np.random.default_rng(1)
    x = rng.normal(size=1500)
    y1, y0 = x + rng.normal(size=1500), rng.normal(size=1500)
    chosen = pd.DataFrame({"x": x, "d": 1 * (y1 > y0), "y": np.maximum(y1, y0)})
    res = fit(chosen, assume="none", selection="RY")
    worst, best = map(read, res.plot_joint(PERSON).axes)
    np.testing.assert_array_equal(worst[1], best[1])
    assert worst[2][1] == pytest.approx(res.predict(PERSON)["lower"].iloc[0])
    with pytest.raises(ValueError, match="not those of the two outcomes"):
        res.update(normal=False).plot_joint(PERSON)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "SD(i)"}, "only bounded. Use plot_bounds"),
        ({"selection": "confounded", "gamma": 2}, "only bounded"),
        ({"welfare": "cvar"}, "this fit bounds the CVaR"),
        ({"welfare": "disadvantaged_qote", "threshold": 0}, "welfare='qote'"),
        ({"assume": "SY", "tau": 0.5}, "not a copula"),
    ],
)
def test_what_has_no_extreme_joint_is_refused(data, options, message):
    res = fit(data, rows=[0], **options)
    with pytest.raises(ValueError, match=message):
        res.plot_joint(PERSON)


def test_a_person_without_bounds_gets_empty_panels():
    rng = np.random.default_rng(2)
    x, z = rng.integers(0, 2, (2, 2000))
    # Where x is 1, the offer moves nobody into treatment.
    d = np.where(x == 1, rng.random(2000) < 0.5 - 0.1 * z, z)
    offers = pd.DataFrame({"x": x, "z": z, "d": 1 * d, "y": rng.normal(size=2000)})
    res = fit(offers, selection="compliers", instrument="z")
    axes = res.plot_joint({"x": [0, 1]}).axes
    assert [len(axis.collections) for axis in axes] == [1, 1, 0, 0]
    assert axes[2].texts[0].get_text() == "no bounds"


@pytest.mark.filterwarnings("ignore:method='bernstein'")
def test_the_figure_says_what_is_ranked_and_among_which_copulas(data):
    res = fit(data, method="bernstein", degree=4, rows=[0])
    figure = res.plot_joint(PERSON)
    assert "not the share who lose" in figure.legends[0].get_title().get_text()
    assert "Bernstein copulas only" in figure.axes[0].get_title()
