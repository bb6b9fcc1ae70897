"""Censored times: the estimates against Kaplan and Meier's, and the errors for bad input."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from qotereg import QoTE, QoteWarning, datasets, qote_policy
from qotereg.marginals.protocol import Sample
from qotereg.weighting.censoring import Censoring
from qotereg.weighting.cox import hazard_ratios
from qotereg.weighting.hazards import Hazard
from tests.designs.unseen import CENSORED
from tests.helpers import assert_same

FORMULA = "Surv(time, event) ~ x0 + x2"


@pytest.fixture
def data():
    return CENSORED["by arm and covariates"].sample(0, 500)


def fit(data, formula=FORMULA, **options):
    return qote_policy(formula, "d", data, **{"horizon": 1.5, "grid": 20} | options)


def restricted_mean(time, event, weights, horizon):
    """The area under the product-limit curve, from its definition."""
    alive, last, area = 1.0, 0.0, 0.0
    for t in np.unique(time[(event == 1) & (time < horizon)]):
        area, last = area + alive * (t - last), t
        alive *= (
            1 - weights[(time == t) & (event == 1)].sum() / weights[time >= t].sum()
        )
    return area + alive * (horizon - last)


@pytest.mark.filterwarnings("ignore:The outcome .* takes only")
@pytest.mark.parametrize("marginals", ["quantreg", "empirical", "auto"])
@pytest.mark.parametrize(
    ("name", "horizon"), [("half censored", 1.5), ("tied times", 7)]
)
def test_without_covariates_the_means_are_kaplan_and_meiers(name, horizon, marginals):
    data = CENSORED[name].sample(1, 400)
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    res = fit(
        data, "Surv(time, event) ~ 1", horizon=horizon, weights="w", marginals=marginals
    )
    untreated, treated = (
        restricted_mean(*arm[["time", "event", "w"]].to_numpy().T, horizon)
        for _, arm in data.groupby("d")
    )
    assert res.predict()["ate"].to_numpy() == pytest.approx(
        treated - untreated, abs=1e-9
    )


@pytest.mark.parametrize(
    ("arm", "mean", "alive"),
    [(1, 921.0, 0.7922), (2, 918.4, 0.7868), (3, 902.6, 0.7577)],
)
def test_the_hiv_trials_published_means(real_data, arm, mean, alive):
    trial = datasets.load_actg175().query(f"arms in (0, {arm})")
    res = qote_policy("Surv(days, cens) ~ 1", "arms", trial, treated=arm, horizon=1000)
    assert res.predict()["ate"].iloc[0] == pytest.approx(mean - 827.9, abs=0.1)
    curves = res.diagnostics().survival.iloc[-1]
    assert curves["treated", "kaplan_meier"] == pytest.approx(alive, abs=0.004)
    assert curves["treated", "fitted"] == pytest.approx(alive, abs=0.01)


@pytest.mark.slow
def test_with_nothing_censored_the_results_are_a_capped_outcomes(data):
    data["event"] = 1 * (data["time"] < 2)
    found, plain = fit(data), fit(data, "np.minimum(time, 1.5) ~ x0 + x2", horizon=None)
    pd.testing.assert_frame_equal(found.predict(), plain.predict())
    pd.testing.assert_frame_equal(found.cross_fit().harm(), plain.cross_fit().harm())


@pytest.mark.slow
def test_shorter_follow_up_is_not_harm():
    data = CENSORED["no effect, treated followed less"].sample(0, 4000)
    with pytest.raises(
        ValueError, match=r"'event' like its event.*Surv\(time, event\)"
    ):
        fit(data, "time ~ x0 + x1", horizon=None)
    raw = fit(data, "I(time) ~ x0 + x1", horizon=None)
    assert raw.cross_fit().harm().loc["all", "ci_lower"] > 0.1
    right = fit(data, "Surv(time, event) ~ x0 + x1")
    assert right.cross_fit().harm().loc["all", "ci_lower"] == 0
    assert right.nobs == len(right.predict().dropna()) == 4000


@pytest.mark.filterwarnings("error")
def test_times_that_are_capped_in_full_get_no_warning(data):
    data = data.assign(event=1 * (data["time"] < 1), time=data["time"].clip(upper=1))
    assert fit(data, "time ~ x0", horizon=None).nobs == 500


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(time, flag)",
        "Surv(time, status == 2)",
        "Surv(time, word == 'dead')",
        "Surv(time, 1 - alive)",
        "Surv(time, ~(flag == 0), type='right')",
        "Surv(event=event, time=Q('the time'))",
    ],
)
def test_ways_to_write_the_event(data, outcome):
    event = data["event"]
    data = data.assign(flag=event == 1, status=event + 1, alive=1 - event)
    data["word"], data["the time"] = np.where(event, "dead", "alive"), data["time"]
    found = fit(data, f"{outcome} ~ x0 + x2", marginals="quantreg")
    assert_same(found, fit(data, marginals="quantreg"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, event + 1) ~ x0", {}, r"If 2 is the event, as in R.*== 2"),
        ("Surv(time, event * 3) ~ x0", {}, r"values 0, 3.*== 3"),
        ("Surv(time - 1, event) ~ x0", {}, "is negative in"),
        ("Surv(0 * time, time, event) ~ x0", {}, "late entry"),
        ("Surv(event, time) ~ x0", {}, "The time comes first"),
        ("Surv(time, event == 2) ~ x0", {}, "never 1 or True"),
        ("Surv(time, event) ~ x0 + event", {}, "'event' is also on the right"),
        ("Surv(time, event) ~ x0 + time", {}, "'time' is also on the right"),
        ("time ~ x0", {}, "horizon= is for a censored time"),
        (
            FORMULA,
            {"horizon": 50},
            "past the follow-up: no one with d = . was followed",
        ),
        (FORMULA, {"horizon": -1}, "positive number"),
        (FORMULA, {"horizon": "1 year"}, "positive number"),
        (FORMULA, {"missing": "weight"}, "missing='weight' cannot be combined"),
        (
            FORMULA,
            {"selection": "RY"},
            "censored time cannot be combined with selection='RY'",
        ),
    ],
)
def test_clear_errors(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, formula, **options)


def test_the_proposed_horizon_works(data):
    with pytest.raises(ValueError, match="needs horizon=") as caught:
        fit(data, horizon=None)
    horizon = float(re.search(r"supports horizon=([\d.]+),", str(caught.value))[1])
    weights = fit(data, "Surv(time, event) ~ 1", horizon=horizon).diagnostics().weights
    assert 3 < weights.max() <= 4


def test_the_horizon_is_read_with_the_data(data):
    res = QoTE.from_formula(FORMULA, "d", data, horizon=1.5).fit(grid=20)
    assert_same(res, fit(data))
    with pytest.raises(TypeError, match="read with the data"):
        res.update(horizon=1)


def test_surv_is_the_censored_time_whatever_else_has_that_name(data):
    def Surv(time, event):
        return time * event

    with pytest.raises(ValueError, match="needs horizon="):
        qote_policy(FORMULA, "d", data)


def test_people_who_are_never_followed_to_the_horizon_are_warned_of():
    data = CENSORED["by arm and covariates"].truth.sample(0)
    end = np.where(
        data["x4"] > 0.5, np.linspace(0.2, 1, len(data)), 9
    )  # Late entrants.
    data = data.assign(time=np.minimum(data["y"], end), event=data["y"] <= end)
    with pytest.warns(QoteWarning, match="chance of being followed.*Lower horizon="):
        fit(data, "Surv(time, event) ~ x0 + I(x4 > 0.5)")


def test_tallies_are_their_people():
    people = CENSORED["tied times"].sample(0, 3000).assign(g=lambda f: np.sign(f["x0"]))
    people = people[["time", "event", "d", "g"]]
    table = people.value_counts().rename("n").reset_index()
    options = {"formula": "Surv(time, event) ~ g", "horizon": 8, "marginals": "distreg"}
    found = fit(table, weights="n", frequency=True, **options)
    expected = fit(people.sample(frac=1, random_state=0), **options)
    assert found.findings.loc["censoring", "values"]["is_adjusted"] == [True, True]
    new = pd.DataFrame({"g": [-1, 1]})
    pd.testing.assert_frame_equal(found.predict(new), expected.predict(new))


def sample_of(time, seen, X=None, weights=None):
    ones = np.ones(len(time))
    X, weights = ones[:, None] if X is None else X, ones if weights is None else weights
    groups = np.full(X.shape[1], -1)
    return Sample(
        time, ones > 0, X, weights, [], groups, None, weights, 0 * ones, seen=seen
    )


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.slow
def test_hazard_ratios_are_those_of_the_exact_times(is_weighted):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    end, time = rng.exponential(np.exp(-x @ [0.7, -0.3])), rng.exponential(size=3000)
    y, is_censored = np.minimum(end, time), end < time
    repeats = (
        np.where((x[:, 0] > 0) & (y > 0.3), 3, 1) if is_weighted else np.ones(3000, int)
    )
    rows = np.repeat(np.arange(3000), repeats)
    exact = PHReg(y[rows], x[rows], 1 * is_censored[rows], ties="efron").fit().params
    weights = repeats + is_weighted * rng.uniform(-0.01, 0.01, 3000)
    sample = sample_of(y, ~is_censored, np.column_stack([np.ones(3000), x]), weights)
    slopes = np.linalg.lstsq(sample.X, np.log(hazard_ratios(sample, sample.treated)))[0]
    assert slopes[1:] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    ("right_censoring", "right_law"), [(True, False), (False, True), (False, False)]
)
def test_the_score_is_right_if_either_model_is(right_censoring, right_law):
    """Enumerate every pair of a time and an end of follow-up, ties included."""
    times, masses = np.array([1.0, 2, 3, 5]), np.array([0.2, 0.3, 0.1, 0.4])
    ends, hazards = np.array([0.5, 2, 3, 4]), np.array([0.1, 0.3, 0.2, 0.25])
    followed = np.append(1, np.cumprod(1 - hazards))
    T, C = np.array(list(product(times, [*ends, 9]))).T
    chances = np.outer(masses, np.append(-np.diff(followed), followed[-1])).ravel()
    sample = sample_of(np.minimum(T, C), T <= C)
    hazard = Hazard(ends, -np.log(followed) * (1 if right_censoring else 0.4))
    inverse = sample.seen * np.exp(hazard.before(sample.y))
    model = Censoring(
        inverse, None, None, sample, [hazard], np.zeros(len(T), int), np.ones(len(T))
    )
    atoms, fitted = (
        (times, masses) if right_law else ([0.7, 2, 2.5, 3.5], [0.5, 0, 0.2, 0.3])
    )
    atoms, fitted = (np.tile(part, (len(T), 1)) for part in (atoms, fitted))
    weights = model.outcome_weights(np.arange(len(T)), atoms, fitted)
    scores = np.sum(weights * np.cos(np.column_stack([sample.y, atoms])), axis=1)
    is_right = chances @ scores == pytest.approx(masses @ np.cos(times), abs=1e-12)
    assert is_right == (right_censoring or right_law)


def two_sites(rows, follow_up):
    """Treatment does nothing. ``follow_up`` has the site, the arm and uniform draws."""
    rng = np.random.default_rng(0)
    site, d = rng.random(rows) < 0.25, rng.integers(0, 2, rows)
    time, end = rng.exponential(2, rows), follow_up(site, d, rng.random(rows))
    columns = {
        "time": np.minimum(time, end),
        "event": time <= end,
        "d": d,
        "site": site,
    }
    return pd.DataFrame(columns)


def test_hazards_that_cross_get_a_baseline_each():
    def follow_up(site, d, u):
        return np.where((u < 0.5) & (d == 1), np.where(site, 0.6 * u, 1.4 + 0.2 * u), 9)

    data = two_sites(8000, follow_up)
    found = (
        fit(data, "Surv(time, event) ~ site", marginals="quantreg")
        .predict()["ate"]
        .groupby(data["site"])
        .first()
    )
    for site, cell in data.assign(w=1.0).groupby("site"):
        untreated, treated = (
            restricted_mean(*arm[["time", "event", "w"]].to_numpy(float).T, 1.5)
            for _, arm in cell.groupby("d")
        )
        assert found[site] == pytest.approx(treated - untreated, abs=0.002)


def test_a_site_that_is_never_followed_to_the_horizon_is_not_harmed():
    data = two_sites(
        4000, lambda site, d, u: np.where(site & (d == 1), 1.2 + 0.2 * u, 9)
    )
    with pytest.warns(QoteWarning, match="2[45]% of people have under a 10% chance"):
        res = fit(data, "Surv(time, event) ~ site", marginals="empirical")
    assert res.cross_fit().harm().loc["all", "ci_lower"] == 0


def test_a_timedelta_gets_advice_that_works(data):
    data["span"] = pd.to_timedelta(100 * data["time"], unit="D")
    with pytest.raises(ValueError, match=r"timedelta.*span\.dt\.days"):
        fit(data, "Surv(span, event) ~ x0", horizon=150)
    assert fit(data, "Surv(span.dt.days, event) ~ x0", horizon=150).nobs == 500


def test_censoring_by_an_interaction_is_found():
    data = two_sites(6000, lambda site, d, u: 9 + u)
    rng = np.random.default_rng(1)
    a, b = rng.integers(0, 2, (2, 6000))
    end = np.where((a == b) & (data["d"] == 1), rng.exponential(1.5, 6000), 9)
    data = data.assign(
        a=a, b=b, event=data["time"] <= end, time=np.minimum(data["time"], end)
    )
    weights = fit(data, "Surv(time, event) ~ a + b").diagnostics().weights
    assert weights[a != b].to_numpy() == pytest.approx(1)
    assert weights[(a == b) & (data["d"] == 1)].mean() == pytest.approx(1, abs=0.01)
