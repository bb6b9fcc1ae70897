"""exact=True: each step of its proof, and what it refuses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qotereg
from qotereg import datasets, qote_policy
from qotereg.data.design import row_by_row
from qotereg.inference.cross_fit.scores import HARM
from qotereg.inference.exact.betting import least_mean
from qotereg.inference.exact.claims import exact_certificate
from qotereg.inference.exact.trial import Trial
from tests.designs.trials import TRIALS

EVENTS = [HARM, HARM.complement]
QUICK = {"marginals": "quantreg", "grid": 20}


def trial_of(res, learning=0.1):
    return Trial.of(res._fit.problem, res._fit.study, learning, 0)


@pytest.fixture(scope="module")
def res():
    return TRIALS["heavy tails"].fit(TRIALS["heavy tails"].draw(400, 0))


def test_a_score_depends_on_no_other_row_of_its_own_or_a_later_block(res):
    trial, X = trial_of(res), res._fit.sample.X
    watched = np.flatnonzero(trial.block == 2)[::2]
    changed = trial.block >= 2
    changed[watched] = False
    rng = np.random.default_rng(0)
    y = np.where(changed, rng.integers(0, 2, 400) * 1e6, trial.sample.y)
    other = replace(trial, sample=replace(trial.sample, y=y))
    scores = trial.scores(X, EVENTS)
    again = other.scores(
        np.where(changed[:, None], rng.normal(size=X.shape), X), EVENTS
    )
    assert scores[:, watched].any()
    assert np.allclose(scores[:, watched], again[:, watched], atol=1e-12)
    assert not np.allclose(scores[:, trial.block == 3], again[:, trial.block == 3])


def test_columns_are_learned_from_the_first_block_alone():
    df = datasets.simulate(300)
    df.loc[::5, "aps1"] = np.nan
    other = df.copy()
    other.loc[200:, ["age", "aps1"]] += 30
    first, second = (
        row_by_row(
            qote_policy("y ~ bs(age, 4) + aps1", "rhc", one, **QUICK)._fit.study.design,
            np.arange(30),
        ).full_matrix
        for one in (df, other)
    )
    assert np.array_equal(first[:200], second[:200])


def test_a_score_has_at_most_the_mean_of_its_event_for_each_person(res):
    """Over the two arms, whatever the person's two outcomes are."""
    trial, X, rng = trial_of(res), res._fit.sample.X, np.random.default_rng(0)
    earlier, rows = trial.block < 3, np.flatnonzero(trial.block >= 3)
    y1, y0 = rng.normal(2, 3, (2, 400)).round()
    parts = []
    for arm, y in ((True, y1), (False, y0)):
        sample = replace(
            trial.sample,
            y=np.where(earlier, trial.sample.y, y),
            treated=np.where(earlier, trial.sample.treated, arm),
        )
        parts.append(replace(trial, sample=sample).parts(X, earlier, rows, EVENTS))
    (mass, treated), (_, untreated) = parts
    assert np.all(
        mass + treated + untreated <= np.array([y1 < y0, y1 >= y0])[:, rows] + 1e-9
    )
    assert (mass + treated + untreated).max() == pytest.approx(1)
    for e in (0.1, 0.5):
        assert (
            min((mass + treated / e).min(), (mass + untreated / (1 - e)).min())
            >= -1 / e
        )


@pytest.mark.parametrize("p", [0.05, 0.3, 0.7])
@pytest.mark.parametrize("n", [30, 200])
def test_betting_errs_at_most_as_often_as_it_says(n, p):
    """The untreated score 2 if they succeed, and half are treated, so the mean is p."""
    counts = np.arange(n // 2 + 1)
    limits = [
        least_mean(2.0 * (np.arange(n) < k), np.full(n, 0.5), n, 0.2) for k in counts
    ]
    assert stats.binom.pmf(counts, n // 2, p) @ (np.array(limits) > p) <= 0.2
    assert limits[-1] > 0.5


def test_each_stratum_and_block_uses_its_own_share_treated():
    design = TRIALS["rare events"]
    df = design.draw(600, 0)
    trial = trial_of(design.fit(df))
    scored = df.assign(block=trial.block, used=trial.propensity).query("block > 0")
    assert np.allclose(
        scored.used, scored.groupby(["site", "block"]).d.transform("mean")
    )
    assert scored.used.between(0.2, 0.7).all()
    assert np.allclose(
        np.bincount(trial.block) / 600, [0.1, 0.1, 0.15, 0.25, 0.4], atol=0.03
    )


def test_a_propensity_of_ones_own_is_used_as_stated():
    design = TRIALS["wrong model"]
    df = design.draw(200, 0)
    assert np.array_equal(trial_of(design.fit(df)).propensity, df.e)


@pytest.mark.parametrize("name", [*TRIALS][:5])
def test_limits_hold_the_sharp_bounds_and_are_near_the_usual_ones(name):
    design = TRIALS[name]
    res = design.fit(design.draw(4000, 0), **{} if "events" in name else QUICK)
    exact, usual = (
        res.harm(exact=one).loc["all", "ci_lower":] for one in (True, False)
    )
    assert exact.iloc[0] <= design.sharp[0] <= design.sharp[1] <= exact.iloc[1]
    assert np.abs(exact - usual).max() < 0.1


def test_data_as_people_keep_them_give_the_same_limits():
    df = TRIALS["rare events"].draw(600, 1)

    def limits(data, controls="C(site)", **more):
        res = qote_policy("y ~ 1", "d", data, propensity="e", controls=controls, **more)
        return res.harm(exact=True)

    clean, tallies = limits(df), df.value_counts(["y", "d", "site", "e"]).reset_index()
    assert clean.columns.name == "exact; assume none; strata: C(site)"
    assert np.allclose(clean, limits(df.sort_values("y"), "site"))
    assert np.allclose(clean, limits(tallies, weights="count", frequency=True))
    assert np.allclose(clean, limits(df.assign(y=7 * df.y + 3)))


def test_better_lower_and_a_cost_are_those_of_the_gain():
    df = datasets.simulate(600)
    limits = [
        qote_policy("y ~ age", "rhc", data, propensity=0.5, **QUICK, **more).benefit(
            exact=True
        )
        for data, more in (
            (df, {}),
            (df.assign(y=-df.y), {"better": "lower"}),
            (df, {"cost": 100.0}),
        )
    ]
    assert limits[0].ci_lower.item() > 0
    assert limits[1].ci_lower.item() > 0
    assert limits[2].ci_upper.item() < 0.1


def test_missing_outcomes_count_against_either_claim():
    """Everyone is harmed, and a quarter of the outcomes are missing."""
    df = pd.DataFrame({"d": np.arange(2000) % 2}).assign(y=lambda df: 1.0 - df.d)
    df.loc[np.arange(2000) % 8 < 2, "y"] = np.nan
    row = qote_policy("y ~ 1", "d", df, propensity=0.5).harm(exact=True).loc["all"]
    assert row["lower"] == pytest.approx(0.5, abs=0.03)
    assert row["upper"] == 1


def test_groups_have_limits_of_their_own():
    df = TRIALS["heavy tails"].draw(2000, 0).assign(high=lambda df: df.x1 > 0)
    limits = TRIALS["heavy tails"].fit(df, **QUICK).harm("high", exact=True)
    assert limits.loc[True, "ci_upper"] < 0.45
    assert limits.loc[False, "ci_lower"] > 0.15


def test_an_exact_certificate_keeps_its_cap_and_is_saved(tmp_path):
    design = TRIALS["heavy tails"]
    rule = design.fit(design.draw(3000, 0), assume="SI", **QUICK).certify_rule(
        0.4, exact=True
    )
    people = design.draw(20_000, 1)
    treated = people[rule.predict(people) == 1]
    assert len(treated) > 5000
    assert design.bounds(treated)[1].mean() <= 0.4
    rule.save(tmp_path / "rule.qote")
    loaded = qotereg.load(tmp_path / "rule.qote")
    assert loaded.certificate[["exact", "assume"]].tolist() == [True, "none"]
    assert loaded.predict(people).equals(rule.predict(people))
    assert "It is proved" in " ".join(loaded.summary().as_text().split())


def test_a_certified_ranking_reads_no_tested_row(monkeypatch):
    design = TRIALS["heavy tails"]
    res = design.fit(design.draw(1500, 0), **QUICK)
    learned = res.certify_rule(0.5, exact=True)._learned
    trial, inputs = trial_of(res, 0.2), learned.inputs
    moved = np.where(trial.block[:, None] > 0, 1.01 * inputs, inputs)
    monkeypatch.setattr(Trial, "of", lambda *given, **more: trial)
    first, second = (
        exact_certificate(res._fit, trial.source, X, learned.certificate.claim)[
            0
        ].indices[0](inputs)
        for X in (inputs, moved)
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"propensity": None}, "an estimated propensity score"),
        ({"cluster": "school"}, "cluster="),
        ({"weights": "w", "frequency": False}, "sampling weights"),
        ({"trim": 0.1}, "trim="),
        ({"selection": "confounded", "gamma": 1.5}, "selection='confounded'"),
        ({"missing": "drop"}, "missing outcome"),
        ({"missing": "monotone"}, "monotone"),
    ],
)
def test_what_is_not_proved_is_refused_by_name(options, cause):
    df = datasets.simulate(200).assign(
        school=np.arange(200) // 4, w=np.linspace(1, 2, 200)
    )
    df.loc[::20, "y"] = np.nan
    res = qote_policy("y ~ age", "rhc", df, **QUICK | {"propensity": 0.5} | options)
    for method in (res.harm, res.benefit, res.certify_rule):
        with pytest.raises(ValueError, match=f"not proved for .*{cause}"):
            method(exact=True)


def test_so_are_arguments_that_it_cannot_prove(res):
    for call, cause in (
        (lambda: res.harm(exact=True, assume="SI"), "assume="),
        (lambda: res.harm("status", exact=True), "status"),
        (lambda: res.harm("d", exact=True), "treatment"),
        (lambda: res.certify_rule(exact=True, predictors="x2"), "predictors="),
        (
            lambda: res.certify_rule(
                exact=True, rule=res.learn_rule("x1", depth=1, min_leaf=5)
            ),
            "rule=",
        ),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_propensity_that_a_pattern_contradicts_is_refused():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["x", "z"])
    u = np.sign(df.x * df.z)
    df["d"] = 1 * (rng.random(1500) < 0.5 + 0.4 * u)
    df["y"] = 3 * u - 0.2 * df.d + 0.1 * rng.normal(size=1500)
    res = qote_policy("y ~ x + z", "d", df, propensity=0.5, **QUICK)
    with pytest.raises(ValueError, match="that the data contradict"):
        res.certify_rule(0.5, exact=True)


def test_each_of_a_few_groups_is_tested():
    df = pd.DataFrame({"y": [0, 1] * 4, "d": [0, 0, 1, 1] * 2, "g": [*"aaaabbbb"]})
    df["w"] = [1500, 500, 200, 1800, 1000, 1000, 1500, 500]
    res = qote_policy("y ~ g", "d", df, weights="w", frequency=True, propensity=0.5)
    assert res.certify_rule(0.25, exact=True).predict({"g": ["a", "b"]}).tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("gaps", [2, 60])
def test_a_missing_covariate_is_no_obstacle(gaps):
    df = datasets.simulate(600)
    df.loc[: gaps - 1, "age"] = np.nan
    res = qote_policy("y ~ age + aps1", "rhc", df, propensity=0.5, **QUICK)
    assert 0 < res.benefit(exact=True).ci_lower.item() < np.mean(df.effect > 0)


def test_no_control_is_left_out_of_the_strata_and_no_group_comes_from_the_fit(res):
    df = datasets.simulate(300)
    by_age = qote_policy("y ~ sex", "rhc", df, propensity=0.5, controls="age", **QUICK)
    with pytest.raises(ValueError, match="strata that lack an arm, as those of 'age'"):
        by_age.harm(exact=True)
    with pytest.raises(ValueError, match="fit's predictions"):
        res.harm(pd.qcut(res.bounds["lower"], 3, labels=False), exact=True)
