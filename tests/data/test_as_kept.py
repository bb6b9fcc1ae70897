"""Survival data, leaked outcomes and odd columns, as trials and surveys keep them."""

import numpy as np
import pandas as pd
import pytest

from qotereg import datasets, qote_arms, qote_policy

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
QUICK = {"marginals": "quantreg", "grid": 20}


def trial(n=600):
    rng = np.random.default_rng(0)
    x, d = rng.integers(0, 5, n), rng.integers(0, 2, n)
    event, end = rng.exponential(100 + 100 * d), rng.exponential(400 / (1 + x))
    t = np.minimum(event, end).round(-1) + 1
    return pd.DataFrame({"x": x, "d": d, "t": t, "e": 1 * (event < end)})


def bounds(outcome, data, **options):
    return qote_policy(
        f"{outcome} ~ x", "d", data, horizon=150, **QUICK, **options
    ).bounds


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_alive"])
def test_a_flag_named_for_no_event_must_say_which_way(name):
    data = trial().assign(**{name: lambda rows: 1 - rows.e})
    with pytest.raises(ValueError, match=f"{name} == 0.*{name} == 1"):
        bounds(f"Surv(t, {name})", data)
    assert bounds(f"Surv(t, {name} == 0)", data).equals(bounds("Surv(t, e)", data))


@pytest.mark.parametrize("missing", [None, "drop"])
@pytest.mark.parametrize(
    ("blank", "share"), [(["t"], 1), (["e"], 1), (["t", "e"], 1), (["t"], 0.5)]
)
def test_blanks_for_survivors_are_refused(blank, share, missing):
    data = trial().astype(float)
    data.loc[(data.e == 0) & (data.index < 600 * share), blank] = np.nan
    with pytest.raises(ValueError, match="time for which they were followed"):
        bounds("Surv(t, e)", data, missing=missing)


def test_blanks_at_random_are_dropped():
    data = trial().assign(t=lambda rows: rows.t.mask(rows.index % 10 == 0))
    assert len(bounds("Surv(t, e)", data)) == 540


def test_competing_events_are_advised_to_count_as_one():
    data = trial().assign(status=lambda rows: rows.e * (1 + rows.index % 2))
    with pytest.raises(ValueError, match=r"Competing events.*status > 0"):
        bounds("Surv(t, status)", data)
    assert bounds("Surv(t, status > 0)", data).equals(bounds("Surv(t, e)", data))


@pytest.mark.parametrize(
    ("as_in_r", "plain"),
    [
        ("Surv(e, time=t)", "Surv(t, e)"),
        ("Surv(t, time2=e)", "Surv(t, e)"),
        ("Surv(t)", "Surv(t, t > 0)"),
    ],
)
def test_the_arguments_are_matched_as_in_r(as_in_r, plain):
    assert bounds(as_in_r, trial()).equals(bounds(plain, trial()))


@pytest.mark.parametrize("marginals", ["empirical", "quantreg", "auto"])
def test_tallies_of_censored_times_are_their_people(marginals):
    data = trial(6000)
    early = (data.x == 4) & (data.index % 2 == 0) & (data.t > 21)
    data.loc[early, ["t", "e"]] = 21, 0
    table = data.value_counts().reset_index()
    fits = [
        qote_policy(
            "Surv(t, e) ~ x",
            "d",
            rows,
            horizon=150,
            marginals=marginals,
            grid=20,
            **options,
        )
        for rows, options in (
            (data, {}),
            (table, {"weights": "count", "frequency": True}),
        )
    ]
    by_rows, by_tallies = (
        res.predict({"x": range(5)})[["lower", "upper", "ate"]] for res in fits
    )
    np.testing.assert_allclose(by_rows, by_tallies, atol=1e-4)


def test_a_marital_status_is_no_event():
    data = trial().assign(status=lambda rows: np.where(rows.e, "single", "married"))
    assert qote_policy("days ~ x", "d", data.rename(columns={"t": "days"})).nobs == 600


@pytest.mark.parametrize(
    "leak",
    [
        lambda rows: 100 * rows.y,
        lambda rows: (100 * rows.y).round(),
        lambda rows: -np.exp(rows.y / 50),
        lambda rows: (rows.y - rows.age).round(2),
        lambda rows: 100 * (rows.y / rows.age - 1),
        lambda rows: 100 * rows.y * (rows.index > 2),
    ],
)
def test_a_leaked_outcome_is_named(leak):
    data = datasets.simulate(500)[["y", "rhc", "age", "sex"]].assign(other=leak)
    for formula, controls in ("y ~ .", None), ("y ~ age", "other"):
        with pytest.raises(ValueError, match=r"determined by ('age', )?'other'"):
            qote_policy(formula, "rhc", data, controls=controls)
    assert qote_policy("y ~ . - other", "rhc", data, **QUICK).nobs == 500


def test_a_binary_outcome_that_is_cut_from_a_covariate_is_refused():
    with pytest.raises(ValueError, match="determined by 't'"):
        qote_policy("lived ~ t", "d", trial().assign(lived=lambda rows: rows.t > 60))


NAMES = [f"v{j}" for j in range(600)]


@pytest.mark.parametrize(
    "formula",
    [
        f"t ~ ({' + '.join(NAMES[:40])})**6",
        f"t ~ {' * '.join(NAMES[:40])}",
        f"Surv({' + '.join(NAMES)}, e) ~ x",
    ],
    ids=["power", "product", "deep"],
)
def test_a_huge_formula_is_refused_before_its_columns_are_read(formula):
    with pytest.raises(ValueError, match="limit"):
        qote_policy(formula, "d", trial())


@pytest.mark.parametrize(
    ("formula", "message", "remedy"),
    [
        ("t ~ stay", r"stay\.dt\.days", "t ~ stay.dt.days"),
        ("stay ~ x", r"stay\.dt\.days", "stay.dt.days ~ x"),
        ("grade ~ x", r"grade\.cat\.codes", "grade.cat.codes ~ x"),
        ("t ~ day.dt.year", "holds 'Total'", None),
        ("t ~ serial.dt.year", "1899-12-30", None),
    ],
)
def test_the_advice_fits_the_column(formula, message, remedy):
    data = trial().assign(
        stay=pd.to_timedelta(np.arange(600) % 9, unit="D"),
        grade=pd.Categorical(
            ["low", "high", "mid"] * 200, ["low", "mid", "high"], True
        ),
        day=["2020-01-01"] * 599 + ["Total"],
        serial=np.arange(44000, 44600),
    )
    with pytest.raises(ValueError, match=message):
        qote_policy(formula, "d", data)
    assert remedy is None or qote_policy(remedy, "d", data, **QUICK).nobs == 600


def test_a_series_of_costs_may_be_by_arm():
    data, costs = datasets.simulate_arms(300), {"drug": 1.0, "therapy": 2.0}
    by_dict, by_series = (
        qote_arms("y ~ age", "arm", data, control="placebo", cost=cost, grid=10)
        for cost in (costs, pd.Series(costs))
    )
    assert by_series.predict().equals(by_dict.predict())
    with pytest.raises(ValueError, match=r"^cost= is a Series"):
        qote_arms("y ~ age", "arm", data, control="placebo", cost=data.age[:99])


def test_tiny_weights_count_in_proportion():
    data, weights = trial(), np.linspace(1, 2, 600)
    for scaled, same in (
        (weights * 1e-200, weights),
        (np.where(data.x == 0, 1e-200, weights), weights * (data.x != 0)),
    ):
        fits = (
            qote_policy("t ~ x", "d", data, weights=w).bounds for w in (scaled, same)
        )
        pd.testing.assert_frame_equal(*fits)


@pytest.mark.parametrize("summary", ["summary", "summary2"])
def test_a_regressions_levels_stay_text(summary):
    data = trial().assign(g=["<img src=x>", r"\input{x}", "a,=1", "0"] * 150)
    slopes = (
        qote_policy("t ~ x", "d", data, grid=10).cross_fit().regress("C(g)", "mean")
    )
    table = getattr(slopes, summary)()
    assert "<img src=x>" in str(table)
    assert "&lt;img" in table._repr_html_()
    assert "<img" not in table.as_html() + table.as_latex()
    assert r"\input" not in table.as_latex()


def test_a_copy_of_a_count_is_refused():
    with pytest.raises(ValueError, match="determined by 'logged'"):
        qote_policy("x ~ logged", "d", trial().eval("logged = log1p(x)"))


def test_blank_survivors_are_refused_beside_dropouts_and_in_a_plain_time():
    data = trial().astype(float)
    data.loc[data.t > 150, ["t", "e"]] = np.nan
    with pytest.raises(ValueError, match="missing='drop'"):
        bounds("Surv(t, e)", data)
    data = trial().assign(
        days=lambda rows: rows.t.where(rows.e == 1), died=lambda rows: rows.e
    )
    with pytest.raises(ValueError, match=r"Surv\(days, event\)"):
        qote_policy("days ~ x", "d", data)


def test_a_wrapped_flag_must_still_say_which_way():
    with pytest.raises(ValueError, match="CNSR == 0"):
        bounds("Surv(t, CNSR.astype(int))", trial().eval("CNSR = 1 - e"))
