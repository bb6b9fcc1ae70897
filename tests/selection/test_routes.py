"""Compliers, the local copula, panels, hidden confounding, and Roy without normality."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import fsolve, linprog
from scipy.stats import multivariate_normal, norm

from qotereg import QoteWarning, datasets, load, qote_policy
from tests.designs import selection as designs
from tests.designs.selection import BOUNDED, IDENTIFIED, PERSON, TAU
from tests.helpers import assert_same

ROUTES = IDENTIFIED | {"confounded": BOUNDED["confounded"]}


def drawn(design, n=3000, seed=0, **settings):
    return design(np.random.default_rng(seed), n, **settings)


def fit(data, route, formula="y ~ x1 + x2", **options):
    return qote_policy(
        formula,
        "d",
        data,
        **{"tau": TAU, "grid": 14, "marginals": "quantreg"}
        | ROUTES[route][1]
        | options,
    )


def text_of(report):
    return " ".join(report.summary().as_text().split())


def cdfs(res, points):
    """Return both outcomes' cdfs for the first row, from its exact atoms."""
    arms = res._fit.marginals.grids(res._fit.study.design.matrix[:1]).worst
    return [[arm.mean(arm.values <= y)[0] for y in points] for arm in arms]


@pytest.mark.parametrize("route", IDENTIFIED)
@pytest.mark.slow
@pytest.mark.sweep
def test_each_route_finds_the_quantile_that_ignoring_selection_misses(route):
    design = ROUTES[route][0]
    people, data = (
        drawn(design, 200_000, at=PERSON).query("who"),
        drawn(design, 30_000, 1),
    )
    truth, spread = np.quantile(people["y1"] - people["y0"], TAU), data["y"].std()
    res = fit(data, route, grid=30, rows=[0])
    assert res.predict(PERSON).iloc[0, :2].tolist() == pytest.approx(
        [truth] * 2, abs=0.1 * spread
    )
    naive = res.update(selection=None, assume="RI").predict(PERSON)["lower"].iloc[0]
    assert abs(naive - truth) > 0.2 * spread


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
@pytest.mark.sweep
def test_each_route_saves_resamples_and_says_whom_it_describes(route):
    data = drawn(ROUTES[route][0], 4000)
    res = fit(data, route)
    res.save("route.qote")
    again = load("route.qote")
    assert again.predict(data[:20]).equals(res.predict(data[:20]))
    assert again.update(tau=0.6).bounds.equals(res.update(tau=0.6).bounds)
    text = text_of(res)
    assert text_of(again) == text
    assert "Describes: " in text
    boot = again.bootstrap(6, newdata=PERSON)
    assert boot.n_failed == 0
    assert np.all(boot.bse > 0)
    assert len(res.diagnostics().table) > 3


@pytest.mark.filterwarnings("ignore:.*rows repeat another")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
@pytest.mark.sweep
def test_weights_undo_oversampling_and_direction_and_units_do_not_matter(route):
    data = drawn(ROUTES[route][0], 4000)
    plain = fit(data, route)
    turned = fit(data.assign(y=5 - 1e3 * data["y"]), route, better="lower")
    np.testing.assert_allclose(
        turned.bounds / 1e3, plain.bounds, atol=0.12 * data["y"].std()
    )
    # Half the people are drawn three times, at a third of the weight.
    rank = (
        data["y"] if route != "panel" else data.groupby("unit")["y"].transform("first")
    )
    high = rank.rank(method="first") > len(data) / 2

    def repeated(times):
        rows = data.assign(w=1 / times).loc[data.index.repeat(times)]
        rows["unit"] = rows.get("unit", 0) + 10_000 * rows.groupby(level=0).cumcount()
        res = fit(rows.reset_index(), route, weights="w", cluster=False)
        return res.predict(PERSON)[["lower", "upper"]]

    np.testing.assert_allclose(
        repeated(1 + 2 * high), repeated(2 + 0 * high), atol=0.01 * data["y"].std()
    )


def scored(n=4000):
    data = drawn(designs.local_copula, n)
    return data.assign(y=np.digitize(data["y"], [0.8, 1.1, 1.5]))


def test_compliers_follow_the_formula_and_their_mean_is_walds_ratio():
    data = scored()
    res = fit(data, "compliers", "y ~ 1", marginals="empirical")

    def contrast(values):
        return values.groupby(data["z"]).mean().diff().iloc[1]

    expected = [
        [
            contrast((data["y"] <= y) & (data["d"] == d)) / contrast(data["d"] == d)
            for y in range(4)
        ]
        for d in (1, 0)
    ]
    np.testing.assert_allclose(cdfs(res, range(4)), expected, atol=1e-9)
    assert res.predict()["ate"].iloc[0] == pytest.approx(
        contrast(data["y"]) / contrast(data["d"])
    )
    swapped = fit(
        data.assign(z=np.where(data["z"], "a", "b")),
        "compliers",
        "y ~ 1",
        marginals="empirical",
    )
    assert_same(swapped, res)


@pytest.mark.filterwarnings("ignore:For 3,003 of 9,000 rows")
def test_averages_weight_each_row_by_its_share_of_compliers():
    rng, n = np.random.default_rng(0), 9000
    g, z = rng.integers(0, 3, n), rng.integers(0, 2, n)
    d = z * (rng.random(n) < np.array([0.9, 0.3, 0.008])[g])
    data = pd.DataFrame({"y": rng.random(n) + d * (4 - 8 * g), "d": d, "z": z, "g": g})
    with pytest.warns(
        QoteWarning, match=f"In {np.sum(g == 2):,} of 9,000 rows, 'z' raises the share"
    ):
        res = fit(data, "compliers", "y ~ C(g)")
    assert res.bounds["lower"].isna().equals(data["g"] == 2)
    assert res.rules.loc["all", "welfare_lower"] == pytest.approx(
        0.75 * 4 - 0.25 * 4, abs=0.2
    )
    assert res.rules.loc["deterministic", "share_treated"] == pytest.approx(
        0.75, abs=0.02
    )


@pytest.mark.parametrize("route", ["compliers", "local-copula"])
def test_a_weak_instrument_is_named_with_its_f(route):
    data = drawn(ROUTES[route][0], 2000)
    data["z"] = 1 * (np.random.default_rng(4).random(2000) < 0.48 + 0.04 * data["d"])
    statistic = smf.ols("I(1 * d) ~ z + x2", data).fit(cov_type="HC0").tvalues["z"] ** 2
    with pytest.warns(QoteWarning) as seen:
        fit(data, route, "y ~ x2")
    assert any(f"first-stage F of {statistic:.1f}," in str(one.message) for one in seen)


def test_the_local_copula_solves_its_two_equations():
    data = scored().groupby(["z", "d", "y"]).size().rename("n").reset_index()
    res = fit(
        data.assign(n=10_000 * data["n"]),
        "local-copula",
        "y ~ 1",
        weights="n",
        frequency=True,
    )
    shares = data.pivot_table("n", ["z", "d"], "y").to_numpy().reshape(2, 2, 4)
    shares = shares / shares.sum(axis=(1, 2), keepdims=True)

    def solved(arm, y):
        def gaps(unknown):
            joint = multivariate_normal(
                cov=[[1, np.tanh(unknown[1])], [np.tanh(unknown[1]), 1]]
            )
            return [
                joint.cdf([unknown[0], norm.ppf(at[arm].sum())])
                - at[arm, : y + 1].sum()
                for at in shares
            ]

        return norm.cdf(fsolve(gaps, [0.0, 0.0], epsfcn=1e-8)[0])

    expected = [[solved(arm, y) for y in range(3)] for arm in (1, 0)]
    np.testing.assert_allclose(cdfs(res, range(3)), expected, atol=1e-4)


def test_job_training_has_compliers_but_is_too_weak_for_the_local_copula(jtpa):
    data, options = datasets.load_jtpa(instrument=True), {"instrument": "assigned"}
    res = qote_policy("earnings ~ 1", "trained", data, selection="compliers", **options)
    means = data.groupby("assigned")[["earnings", "trained"]].mean().diff().iloc[1]
    assert res.predict()["ate"].iloc[0] == pytest.approx(
        means["earnings"] / means["trained"], rel=1e-5
    )
    with pytest.warns(
        QoteWarning, match="local copula is weak here: only 54 effective rows"
    ):
        res.update(selection="local-copula")


def test_a_panel_removes_period_effects_and_counts_each_switcher_once():
    data = drawn(designs.panel, 400)
    res = fit(data, "panel", "y ~ 1", grid=50)
    shifts = (
        smf.ols("y ~ C(time) + C(2 * unit + d)", data.assign(d=1 * data["d"]))
        .fit()
        .params
    )
    data["net"] = data["y"] - np.append(0, shifts.filter(like="C(time)"))[data["time"]]
    means = data[data["who"]].groupby(["d", "unit"])["net"].mean().groupby("d").mean()
    assert res.predict()["ate"].iloc[0] == pytest.approx(means.diff().iloc[1])
    assert f"Switchers: {data['who'].sum() // 4} units" in text_of(res)
    assert "100 clusters of unit" in text_of(res.bootstrap(3))
    assert len(res.learn_rule("x1").predict()) == data["who"].sum()


def test_a_panel_keeps_ties_unless_the_periods_differ():
    data = drawn(designs.panel)
    data["y"] = 1 * (np.random.default_rng(0).random(len(data)) < 0.3)
    res = fit(data, "panel", "y ~ 1", marginals="empirical", assume="none")
    assert res.harm_bounds()["lower"].iloc[0] < 0.05
    with pytest.raises(ValueError, match="would break the ties"):
        fit(
            data.assign(y=data["y"] * (data["time"] > 0)),
            "panel",
            "y ~ 1",
            marginals="empirical",
        )


def test_a_covariate_that_moves_with_treatment_is_doubted():
    data = drawn(designs.panel)
    with pytest.warns(
        QoteWarning, match=r"Within a unit, age \(by 0.\d+ s.d.\) changes along"
    ):
        fit(data.assign(age=5 * data["x1"] + data["time"]), "panel", "y ~ age")


@pytest.mark.slow
def test_gamma_of_one_is_the_default_model_with_or_without_controls():
    data = drawn(designs.confounded, 800)
    for options in ({}, {"controls": "x2", "marginals": "kernel", "welfare": "cvar"}):
        plain = qote_policy("y ~ x1", "d", data, TAU, "SI", grid=20, **options)
        assert_same(plain.update(selection="confounded", gamma=1), plain)


@pytest.mark.parametrize("gamma", [1.3, 4.0])
def test_gamma_bounds_equal_an_lp_over_each_arms_joint_law(gamma):
    data = scored(1000)
    res = fit(data, "confounded", "y ~ 1", gamma=gamma, marginals="empirical")
    seen = pd.crosstab(data["d"], data["y"], normalize="index").to_numpy()
    margins = np.kron(np.ones(4), np.eye(4)), np.kron(np.eye(4), np.ones(4))
    harmed = np.less.outer(range(4), range(4)).ravel()

    def extreme(sign, arm):
        hidden, limits = margins[1 - arm], seen[1 - arm]
        ratios = (
            np.vstack([hidden, -hidden]),
            np.append(gamma * limits, -limits / gamma),
        )
        return sign * linprog(sign * harmed, *ratios, margins[arm], seen[arm]).fun

    p = data["d"].mean()
    expected = [
        (1 - p) * extreme(sign, 0) + p * extreme(sign, 1) for sign in (1.0, -1.0)
    ]
    assert res.harm_bounds().iloc[0].tolist() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"formula": "y ~ x2", "controls": "x1"}])
def test_the_true_gamma_holds_an_effect_that_ignoring_it_misses(options):
    data = drawn(designs.confounded, 20_000, effect=0.0)
    res = fit(data, "confounded", rows=[0], **options)
    held, naive = (one.predict(PERSON).iloc[0] for one in (res, res.update(gamma=1.2)))
    assert held["ate_lower"] < 0 < naive["ate_lower"]


@pytest.mark.slow
def test_each_decision_turns_at_the_gamma_that_is_reported():
    data = drawn(designs.confounded, 1500)
    res = qote_policy("y ~ x1", "d", data, 0.4, "SI", grid=26, rows=range(200))
    found = res.sensitivity(vary="gamma")
    assert (
        res.update(selection="confounded", gamma=2)
        .sensitivity()
        .people.equals(found.people)
    )
    assert found.people["decision_at_1"].equals(res.predict()["decision"])

    def at(gamma, row):
        return (
            res.update(selection="confounded", gamma=gamma, rows=[row])
            .predict()
            .iloc[0]
        )

    turning, ambiguous = (
        found.people[name].where(lambda g: g > 1.05).dropna()[:2]
        for name in ("turning_gamma", "ambiguous_gamma")
    )
    assert len(turning) == len(ambiguous) == 2
    for row, gamma in turning.items():
        assert at(gamma, row)["decision"] != found.people.loc[row, "decision_at_1"]
    for row, gamma in ambiguous.items():
        assert (
            at(gamma / 1.02, row)["status"] != at(gamma, row)["status"] == "ambiguous"
        )
    assert np.all(np.diff(found.table["ambiguous"]) >= 0)
    assert len(found.plot().axes) == 3
    assert "median gamma" in text_of(found)


@pytest.mark.parametrize("route", ["compliers", "local-copula"])
def test_a_group_that_the_instrument_does_not_move_is_named(route):
    rng, n = np.random.default_rng(0), 4000
    b, z, taste = 1 * (rng.random(n) < 0.3), rng.integers(0, 2, n), rng.normal(size=n)
    data = {
        "b": b,
        "z": z,
        "d": taste + 1.6 * z * (1 - b) > 0.8,
        "y": taste + rng.normal(size=n),
    }
    with pytest.warns(QoteWarning) as seen:
        fit(data, route, "y ~ b")
    assert any(
        f"For {b.sum():,} of 4,000 rows, mostly with a high b" in str(one.message)
        for one in seen
    )


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("0.5 * time * x2", "Trends over time differ"),
        ("0.5 * spell", "periods already treated"),
    ],
)
def test_a_panel_tests_that_periods_differ_by_a_shared_shift_alone(added, message):
    data = drawn(designs.panel, 6000)
    data["spell"] = data.groupby("unit")["d"].cumsum()
    with pytest.warns(QoteWarning) as seen:
        fit(data.assign(y=data["y"] + data.eval(added)), "panel")
    assert any(message in str(one.message) for one in seen)


def test_people_who_chose_their_worse_outcome_speak_against_roy():
    with pytest.warns(QoteWarning, match="EVERY SIGN MAY BE REVERSED. Check better="):
        fit(drawn(designs.roy, 8000), "RY", better="lower")


def test_roy_bounds_one_side_where_the_choices_do_not_reach():
    data = drawn(designs.roy, 40_000).query("abs(x1) < 1")
    people = drawn(designs.roy, 200_000, at=PERSON)
    res = fit(data.reset_index(), "RY", tau=0.95, rows=[0], grid=20)
    row = res.predict(PERSON).iloc[0]
    assert (
        0
        < row["lower"]
        < np.quantile(people["y1"] - people["y0"], 0.95)
        < row["upper"]
        == np.inf
    )
    assert row[["qte_lower", "ate_upper"]].tolist() == [-np.inf, np.inf]
    with pytest.raises(ValueError, match="distribution of the gain"):
        res.quantiles(side="lower")


def test_roy_keeps_the_sign_where_outcomes_are_not_additive():
    rng, n = np.random.default_rng(0), 8000
    x1, x2, u1, u0 = rng.normal(size=(4, n))
    y1, y0 = np.exp(0.6 * x1 + 0.5 * u1), np.exp(0.4 * x2 + 0.5 * u0)
    data = pd.DataFrame({"y": np.maximum(y1, y0), "d": y1 > y0, "x1": x1, "x2": x2})
    with pytest.warns(QoteWarning, match="Only their sign is given"):
        res = fit(data, "RY")
    chosen, found = norm.cdf((0.6 * x1 - 0.4 * x2) / 0.5**0.5), res.predict()
    assert set(map(tuple, found.loc[chosen > 0.8, ["lower", "upper"]].to_numpy())) == {
        (0, np.inf)
    }
    assert set(found.loc[chosen < 0.7, "status"]) == {"withhold"}
    assert np.abs(res.harm_bounds().sub(1 - chosen, axis=0)).mean().max() < 0.02
    res.save("signs.qote")
    assert (
        np.isinf(load("signs.qote").bootstrap(3, newdata=PERSON).draws)
        .any(axis=1)
        .all()
    )


@pytest.mark.parametrize(
    ("route", "change", "options", "message"),
    [
        ("confounded", {}, {"gamma": 0.5}, "at least 1, not 0.5"),
        ("confounded", {}, {"gamma": None}, "needs gamma="),
        ("compliers", {}, {"instrument": None}, "needs instrument="),
        ("compliers", {}, {"gamma": 2}, "selection= that takes it: 'confounded'"),
        ("compliers", {"z": "x1 * 1"}, {}, "must have 2 values, but has 400"),
        ("compliers", {"z": "x2 * 2"}, {}, "F of 0.0.*no compliers"),
        (
            "compliers",
            {},
            {"controls": "y0"},
            "takes treatment to be as good as random",
        ),
        (
            "local-copula",
            {"d": "d & (z == 1)"},
            {},
            "but 0 effective rows have d = 1 and z = 0",
        ),
        ("local-copula", {}, {"marginals": "kernel"}, "its own probit"),
        (
            "panel",
            {"d": "unit % 2 == 0"},
            {},
            "0 of the 100 units of 'unit' are seen both",
        ),
        ("panel", {"d": "time > 1"}, {}, "cannot be told from the treatment's"),
        ("panel", {}, {"unit": None}, "needs unit="),
        ("panel", {}, {"cluster": "time"}, "100 units in more than one cluster"),
        ("RY", {}, {"normal": "no"}, "True or False"),
        ("RY", {}, {"welfare": "tail_mean", "threshold": 0}, "only bounded"),
    ],
)
def test_what_a_route_cannot_do_is_refused_with_the_figure(
    route, change, options, message
):
    data = drawn(ROUTES[route][0], 400)
    with pytest.raises(ValueError, match=message):
        fit(
            data.assign(**{name: data.eval(code) for name, code in change.items()}),
            route,
            **options,
        )


@pytest.mark.slow
def test_the_compliers_bounds_do_not_depend_on_the_rows_order():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(700, 2)), columns=["x", "w"])
    data["g"], data["z"] = rng.integers(0, 3, 700), rng.integers(0, 2, 700)
    data["d"] = data["z"] + 0.6 * rng.normal(size=700) > 0.5
    data["y"] = data["x"] + data["d"] * (1 + data["w"]) + rng.normal(size=700)
    first, second = (
        qote_policy(
            "y ~ x + w + C(g)", "d", rows, selection="compliers", instrument="z"
        )
        .predict()[["lower", "upper", "qte", "ate"]]
        .sort_index()
        for rows in (data, data[::-1])
    )
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_trend_that_ties_keep_in_a_panel_is_reported_with_its_size():
    rng, (unit, time) = np.random.default_rng(2), np.divmod(np.arange(2000), 10)
    y = 5 * rng.normal(size=200)[unit] + 0.15 * time + 8 * rng.normal(size=2000)
    data = pd.DataFrame({"y": y, "unit": unit, "time": time})
    data["d"] = 1 * (time >= rng.integers(1, 10, 200)[unit])
    with pytest.warns(QoteWarning, match="The mean gain is net of that") as caught:
        kept = fit(data.assign(y=2 * (data["y"] / 2).round()), "panel", "y ~ 1")
    untied = fit(data, "panel", "y ~ 1").predict()["ate"].iloc[0]
    assert kept.predict()["ate"].iloc[0] == pytest.approx(untied, abs=0.05)
    assert float(re.search(r"periods ([\d.]+) above", str(caught[0].message))[1]) > 0.4


def assigned_by_cell():
    """The instrument is randomized within cells, at rates that are not additive."""
    rng = np.random.default_rng(0)
    (a, b), (u, other, x) = (
        rng.integers(0, 2, (2, 12_000)),
        rng.normal(size=(3, 12_000)),
    )
    z = 1 * (rng.random(12_000) < 0.25 + 0.5 * (a ^ b))
    d = 1 * (0.5 * u + 0.866 * other < 0.4 + 0.5 * z - 1.4 * (a ^ b))
    return pd.DataFrame(
        {"a": a, "b": b, "x": x, "z": z, "d": d, "y": 2 * (a ^ b) + u + d}
    )


def test_an_instrument_that_was_randomized_within_cells_is_valid_and_points_the_right_way():
    additive, crossed = (
        fit(assigned_by_cell(), "compliers", formula, marginals="empirical")
        for formula in ("y ~ a + b", "y ~ a * b")
    )
    pd.testing.assert_frame_equal(additive.predict(), crossed.predict())
    assert additive.predict()["ate"].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ a + b + x"])
def test_linear_marginals_are_told_of_the_instruments_interactions(formula):
    with pytest.warns(QoteWarning) as caught:
        fit(assigned_by_cell(), "compliers", formula)
    said = " ".join(str(one.message) for one in caught)
    assert "depends on squares or interactions" in said
    assert "is not valid" not in said


def test_a_summary_without_inference_does_not_point_to_a_method_that_refuses():
    res = qote_policy(
        "y ~ x1", "d", drawn(designs.compliers), selection="worst-case", grid=14
    )
    notes = res.summary(inference=False).notes
    assert "get_prediction()" in " ".join(notes)
    assert "cross_fit()" not in " ".join(notes)
