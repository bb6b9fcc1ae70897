"""Changes in changes, against Athey and Imbens's formulas and known joint outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import ChangesInChanges, QoteWarning, qote_policy
from tests.designs.changes import DESIGNS, MODEL, Changes

pytestmark = pytest.mark.slow

PEOPLE = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})


def mean_bounds(data):
    """The bounds on the mean effect, from those on the cdf in their Theorem 4.1."""
    cells = dict(list(data.groupby(["group", "time"])))

    def cdf(key, y):
        return np.average(cells[key]["y"] <= y, weights=cells[key]["w"])

    support, before = np.unique(cells[0, 1]["y"]), np.unique(cells[0, 0]["y"])
    ranks, means = np.array([cdf((0, 0), y) for y in before]), []
    for inverse in (
        lambda q: before[ranks <= q + 1e-12].max(initial=-99),
        lambda q: before[ranks >= q - 1e-12].min(),
    ):
        heights = [cdf((1, 0), inverse(cdf((0, 1), y))) for y in support]
        means.append(support @ np.diff(heights, prepend=0))
    return np.average(cells[1, 1]["y"], weights=cells[1, 1]["w"]) - np.array(means)


@pytest.mark.parametrize("marginals", ["quantreg", "empirical", "distreg"])
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_tied_outcomes_get_athey_and_imbenss_bounds_in_each_cell(marginals, better):
    data = Changes().sample(0, 6000)
    rng = np.random.default_rng(0)
    data = data.assign(
        y=data["y"].round().clip(-1, 5), g=data["x"] > 0, w=rng.uniform(1, 3, 6000)
    )
    options = {"weights": "w", "marginals": marginals, "better": better}
    found = qote_policy("y ~ g", "d", data, selection=MODEL, **options).predict()
    for g, cell in data.groupby("g"):
        expected = np.sort(mean_bounds(cell) * (1 if better == "higher" else -1))
        own = found.loc[data["g"] == g, ["ate_lower", "ate_upper"]].iloc[0]
        assert own.to_numpy() == pytest.approx(expected, abs=1e-5)
        assert np.ptp(expected) > 0.5


def test_the_kentucky_injury_data(real_data):
    data = (
        pd.read_csv(real_data / "injury.csv.gz")
        .query("ky == 1")
        .eval("d = highearn * afchnge")
    )
    model = ChangesInChanges(group="highearn", time="afchnge")
    found = (
        qote_policy("np.log(durat) ~ 1", "d", data, selection=model).predict().iloc[0]
    )
    assert [found["ate_lower"], found["ate_upper"]] == pytest.approx(
        [0.1364867, 0.583609], abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "marginals"),
    [
        *((name, "quantreg") for name in DESIGNS),
        ("a covariate", "auto"),
        ("a covariate", "kernel"),
    ],
)
def test_the_qote_is_recovered_where_differences_in_differences_fail(name, marginals):
    design = DESIGNS[name]
    data = design.sample(0, 20_000)
    res = design.fit(
        data, tau=0.25, assume="RI", marginals=marginals, grid=40, rows=[3]
    )
    spread = data.query("d == 1")["y"].std()
    truth = [np.quantile(np.subtract(*design.quantiles(x)), 0.25) for x in PEOPLE["x"]]
    for side in ("lower", "upper"):
        assert res.predict(PEOPLE)[side].to_numpy() == pytest.approx(
            truth, abs=0.1 * spread
        )
    differences = data.groupby(["group", "time"])["y"].mean() @ [1, -1, -1, 1]
    assert differences - np.mean(np.subtract(*design.quantiles(0.0))) > 0.1 * spread


def test_a_model_of_ties_errs_outward_by_a_part_of_one_step():
    data = (
        Changes().sample(0, 8000).assign(y=lambda f: f["y"].round().clip(-1, 5), w=1.0)
    )
    res = qote_policy("y ~ x", "d", data, selection=MODEL, marginals="distreg")
    found = res.predict()[["ate_lower", "ate_upper"]].mean()
    outward = (found.to_numpy() - mean_bounds(data)) * [-1, 1]
    assert np.all((outward > -0.05) & (outward < 0.25))


def test_averages_are_over_the_treated():
    design = DESIGNS["a covariate"]
    data = design.sample(0, 3000)
    res = design.fit(data, grid=20)
    expected = res.predict().loc[data["d"] == 1, "lower"].mean()
    assert res.rules.loc["all", "welfare_lower"] == pytest.approx(expected)
    assert "only the treated group of group, after the change" in str(res.summary())


def test_several_periods_after_are_mixed_in_the_treated_rows_proportions():
    data = Changes(periods=(0, 1, 2, 2)).sample(0, 8000)
    whole, *each = (
        qote_policy("y ~ 1", "d", data.query(keep), selection=MODEL)
        .predict()["ate_lower"]
        .iloc[0]
        for keep in ("time >= 0", "time != 2", "time != 1")
    )
    assert whole == pytest.approx(
        np.average(each, weights=data.groupby("time")["d"].sum()[1:])
    )


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_outcomes_beyond_the_comparison_group_are_bounded(slope):
    design = Changes(slope=slope, shift=1.0)
    data = design.sample(0, 8000)
    u = data["y"] - slope * data["x"] * (1 + data["time"] / 2)
    data = data[(data["group"] == 1) | (u < design.outcome(1.2, 0, data["time"], 0))]
    with pytest.warns(
        QoteWarning, match=r"4\d\.\d% of the treated group's outcomes lie beyond"
    ):
        res = design.fit(data, tau=0.25, assume="RI")
    found, gains = res.predict(PEOPLE).iloc[1], np.subtract(*design.quantiles(0.0))
    assert found["ate_lower"] == found["lower"] == -np.inf
    assert gains.mean() < found["ate_upper"] < np.inf
    with pytest.warns(QoteWarning, match="lie beyond"):
        ranged = res.update(selection=replace(MODEL, outcome_range=(-20, 60)))
    assert -30 < ranged.predict(PEOPLE)["ate_lower"].iloc[1] < gains.mean()


@pytest.mark.parametrize("design", [Changes(), Changes(slope=1.0, is_panel=True)])
def test_the_placebo_test_finds_a_drift_and_not_a_common_trend(design):
    design = replace(design, periods=(-2, -1, 0, 1))
    res = design.fit(design.sample(0, 4000), grid=10)
    assert res.findings.loc["placebo", "severity"] == "info"
    assert "Placebo:" in str(res.summary())
    drifting = replace(design, drift=0.25)
    with pytest.warns(QoteWarning, match="ranks in the comparison group moved"):
        drifting.fit(drifting.sample(0, 4000), grid=10)


def test_a_wrong_linear_model_is_warned_of():
    design = Changes(slope=1.5, is_curved=True)
    with pytest.warns(QoteWarning, match="fits a group badly"):
        design.fit(design.sample(0, 3000), grid=10, marginals="quantreg")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.assign(d=f["d"] * ((f["time"] > 1) | (f["x"] > 0))),
            "staggered adoption",
        ),
        (
            lambda f: f.assign(d=1 * (f["time"] > f["group"])),
            "in which no one is treated",
        ),
        (
            lambda f: f.assign(d=f["group"] * (f["time"] == 1)),
            "untreated period follows",
        ),
        (
            lambda f: f.query("group == 1 or time != 0"),
            "comparison group, in the last period",
        ),
        (lambda f: f.assign(x=f["group"]), "tells the groups or the periods apart"),
    ],
)
def test_other_designs_are_refused_by_name(change, message):
    data = change(Changes(periods=(-1, 0, 1, 2)).sample(0, 800))
    with pytest.raises(ValueError, match=message):
        qote_policy("y ~ x", "d", data, selection=MODEL)


@pytest.mark.parametrize("selection", ["did", "cic", "changes-in-changes", "staggered"])
def test_its_names_point_to_the_object(selection):
    with pytest.raises(ValueError, match=r"selection=ChangesInChanges\(group="):
        qote_policy("y ~ 1", "d", Changes().sample(0, 200), selection=selection)


def test_tallies_are_their_people():
    people = Changes(periods=(-1, 0, 1)).sample(0, 3000)[["y", "group", "time", "d"]]
    people["y"] = people["y"].round().clip(-1, 5)
    table = people.value_counts().rename("n").reset_index()
    found = qote_policy(
        "y ~ 1", "d", table, selection=MODEL, weights="n", frequency=True
    )
    expected = qote_policy("y ~ 1", "d", people, selection=MODEL)
    pd.testing.assert_frame_equal(found.rules, expected.rules)


@pytest.mark.filterwarnings("ignore:Before the change")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ I(x > 0)"])
def test_it_is_saved_and_resampled(formula):
    data = (
        Changes(is_panel=True, periods=(-1, 0, 1))
        .sample(0, 1500)
        .assign(w=lambda f: 2 + f["x"])
    )
    res = qote_policy(
        formula, "d", data, selection=MODEL, cluster="unit", weights="w", grid=20
    )
    res.save("fit.qote")
    loaded = qotereg.load("fit.qote")
    assert str(loaded.summary()) == str(res.summary())
    draws = [one.bootstrap(5, newdata=PEOPLE).draws for one in (res, loaded)]
    assert np.array_equal(*draws)
    assert np.ptp(draws[0], axis=0).all()
    assert "treated group after the change" in " ".join(
        str(loaded.learn_rule("x")).split()
    )
    assert "common_support" in loaded.diagnostics().table.index


def without_effect(seed, rows, periods=2, groups=2):
    rng = np.random.default_rng(seed)
    group, time = rng.integers(0, groups, rows), rng.integers(0, periods, rows)
    data = pd.DataFrame({"group": group, "time": time, "x": rng.random(rows)})
    return rng, data.assign(d=1 * ((group >= groups / 2) & (time > 0)))


@pytest.mark.filterwarnings("ignore:A linear model fits")
@pytest.mark.parametrize("formula", ["y ~ s", "y ~ s + x"])
def test_later_periods_are_mixed_in_their_shares_at_each_x(formula):
    rng, data = without_effect(0, 12_000, periods=3)
    data["s"] = rng.random(12_000) < np.array([0.5, 0.25, 0.75])[data["time"]]
    data["y"] = rng.normal(size=12_000) + 2 * data["time"]
    res = qote_policy(formula, "d", data, selection=MODEL, grid=20)
    # The pooled shares would miss by 0.5.
    found = res.predict({"s": [False, True], "x": [0.5, 0.5]})
    assert np.abs(found[["ate_lower", "ate_upper"]].to_numpy()).max() < 0.2


def test_a_rare_cell_without_support_is_bounded_and_the_others_are_not():
    rng, data = without_effect(0, 40_000)
    data["s"] = rng.random(40_000) < 0.009
    data["y"] = rng.random(40_000) + 3 * data["group"] * data["s"] + data["time"]
    model = replace(MODEL, outcome_range=(0, 6))
    with pytest.warns(QoteWarning, match="lie beyond"):
        res = qote_policy("y ~ s", "d", data, selection=model, grid=20)
    common, rare = res.predict({"s": [False, True]})[
        ["ate_lower", "ate_upper"]
    ].to_numpy()
    assert rare[0] < -1 < 2 < rare[1]
    assert np.abs(common).max() < 0.05


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sweep
def test_a_gap_in_the_comparison_group_gives_both_of_its_sides(formula, seed):
    rng, data = without_effect(seed, 8000)
    level = np.where(data["group"], 2, 4 * rng.integers(0, 2, 8000))
    data["y"] = rng.random(8000) + level + data["time"]
    found = qote_policy(formula, "d", data, selection=MODEL, grid=20).predict(
        {"x": [0.5]}
    )
    assert found[["ate_lower", "ate_upper"]].iloc[0].tolist() == pytest.approx(
        [-1.5, 1.5], abs=0.25
    )


def test_a_group_that_the_baseline_lacks_is_warned_of():
    rng, data = without_effect(0, 6000, groups=6)
    data["y"] = rng.normal(size=6000) + data["group"] % 2
    whole = qote_policy("y ~ 1", "d", data, selection=MODEL)
    assert "moving_groups" not in whole.findings.index
    with pytest.warns(QoteWarning, match="their shares move by 3.%"):
        qote_policy("y ~ 1", "d", data.query("group < 5 or time == 1"), selection=MODEL)


def test_the_baseline_is_named_and_text_is_not_trusted_for_it():
    data, months = (
        Changes(shift=0, periods=(-1, 0, 1)).sample(0, 3000),
        ["Jan", "Feb", "Mar"],
    )
    data["time"] = pd.Categorical.from_codes(data["time"] + 1, months, ordered=True)
    summary = qote_policy("y ~ 1", "d", data, selection=MODEL).summary().as_text()
    assert "time = Feb" in summary
    with pytest.raises(ValueError, match="order is unknown"):
        qote_policy("y ~ 1", "d", data.astype({"time": str}), selection=MODEL)
