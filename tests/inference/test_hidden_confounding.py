"""Limits under selection="confounded", and the robustness values."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from qotereg import datasets, qote_policy
from tests.designs.hidden import HIDDEN

QUICK = {"marginals": "quantreg", "grid": 50}
G1, G0, SHARE_TREATED = (
    np.array([0.1, 0.1, 0.2, 0.6]),
    np.array([0.5, 0.3, 0.15, 0.05]),
    0.3,
)


def by_linear_programme(values, gamma):
    """Return the least and greatest mean of values[y1, y0, d] over the joint laws of the model."""
    cells = np.eye(32).reshape(32, 4, 4, 2)
    y1, y0 = cells.sum(axis=2).T, cells.sum(axis=1).T
    p = SHARE_TREATED
    unseen, centre = np.vstack([y1[0], y0[1]]), np.r_[(1 - p) * G1, p * G0]
    return [
        sign
        * linprog(
            sign * np.broadcast_to(values, (4, 4, 2)).ravel(),
            np.vstack([unseen, -unseen]),
            np.r_[gamma * centre, -centre / gamma],
            np.vstack([y1[1], y0[0]]),
            np.r_[p * G1, (1 - p) * G0],
        ).fun
        for sign in (1, -1)
    ]


@pytest.mark.parametrize(
    ("gamma", "better"), [(1, "higher"), (1.5, "higher"), (3, "lower")]
)
def test_bounds_are_those_of_a_linear_programme_over_the_joint_law(gamma, better):
    counts = 80_000 * np.r_[SHARE_TREATED * G1, (1 - SHARE_TREATED) * G0]
    df = pd.DataFrame(
        {"y": [0, 1, 2, 3] * 2, "d": np.repeat([1, 0], 4), "n": counts.round()}
    )
    options = {"selection": "confounded", "gamma": gamma, "better": better}
    res = qote_policy(
        "y ~ 1", "d", df, weights="n", frequency=True, **options
    ).cross_fit()
    gain = np.subtract.outer(range(4), range(4))[..., None] * (
        1 if better == "higher" else -1
    )
    treated = np.array([0, 1]) / SHARE_TREATED
    audit = res.evaluate("d")
    for row, values in (
        (res.mean_gain().iloc[0], gain),
        (res.harm().iloc[0], gain < 0),
        (res.benefit().iloc[0], gain > 0),
        (res.cdf(1).iloc[0], gain <= 1),
        (res.mean_gain(among="treated").iloc[0], gain * treated),
        (
            res.benefit(by="d").loc[0],
            (gain > 0) * np.array([1, 0]) / (1 - SHARE_TREATED),
        ),
        (audit.loc["harmed_among_treated"], (gain < 0) * treated),
        (res.evaluate("all", baseline="d").loc["mean_gain"], gain * np.array([1, 0])),
    ):
        assert row[["lower", "upper"]].tolist() == pytest.approx(
            by_linear_programme(1.0 * values, gamma), abs=0.005
        )


@pytest.mark.parametrize(
    "options", [{}, {"controls": "aps1", "cost": 1.0}, {"missing": "weight"}]
)
def test_at_gamma_one_the_limits_are_those_under_no_assumption(options):
    df = datasets.simulate(600)
    if "missing" in options:
        df.loc[::7, "y"] = np.nan
    res = qote_policy("y ~ age", "rhc", df, assume="SI", **QUICK, **options)
    one = res.update(selection="confounded", gamma=1)
    assert np.allclose(one.benefit(), res.benefit(assume="none"))
    assert np.allclose(one.mean_gain(), res.mean_gain())
    with pytest.raises(ValueError, match="hold under SI too"):
        one.harm(assume="SI")


@pytest.mark.parametrize("name", ["plain", "controls", "wrong outcome model"])
def test_limits_hold_the_sharp_bounds(name):
    design = HIDDEN[name]
    res = design.fit(
        design.draw(6000, 0), selection="confounded", gamma=design.gamma, **QUICK
    )
    for what, (lower, upper) in design.sharp.items():
        row = getattr(res, what)(alpha=0.01).loc["all"]
        assert row["ci_lower"] <= lower < upper <= row["ci_upper"]
        if name == "plain":
            assert [row["lower"], row["upper"]] == pytest.approx(
                [lower, upper], abs=0.08
            )


def test_a_certificate_allows_for_the_confounder():
    design = HIDDEN["plain"]
    res = design.fit(
        design.draw(6000, 0), selection="confounded", gamma=2, assume="SI", **QUICK
    )
    rule = res.certify_rule(0.45)
    treated = design.population[rule.predict(design.population) == 1]
    assert rule.certificate["assume"] == "none"
    assert 0.3 < 1 - design.least_above(design.gain(treated)).mean() <= 0.45


@pytest.fixture(scope="module")
def study():
    design = HIDDEN["plain"]
    res = design.fit(design.draw(1000, 0), marginals="quantreg", grid=200)
    return res, res.sensitivity(pd.DataFrame({"x0": [0], "x1": [0]}), vary="gamma")


@pytest.mark.parametrize("claim", ["mean_gain", "harm"])
def test_a_claim_is_shown_at_its_robustness_value_and_not_beyond(study, claim):
    res, hidden = study
    at, beyond = (
        getattr(
            res.update(selection="confounded", gamma=gamma), claim
        )().ci_lower.item()
        for gamma in hidden.robustness[claim] * np.array([1, 1.01])
    )
    assert at > 0 >= beyond


def test_the_summary_and_the_plot_lead_with_the_robustness(study):
    hidden = study[1]
    value = f"{np.floor(100 * hidden.robustness['mean_gain']) / 100:.2f}"
    assert hidden.summary().as_text().splitlines()[4].split() == [
        *["The", "mean", "gain", "is", "positive"],
        value,
    ]
    assert value in hidden.plot().axes[0].get_title()


def test_a_claim_that_is_not_shown_has_no_value():
    design = HIDDEN["no effect"]
    hidden = design.fit(design.draw(400, 0), grid=20).sensitivity(vary="gamma")
    assert hidden.robustness.isna().all()
    assert "not shown even at 1" in hidden.summary().as_text()


def test_a_covariate_has_the_gamma_of_leaving_it_out():
    """A flag takes the odds from 1/3 to 3, and without it they are 1."""
    df = pd.DataFrame({"flag": np.arange(4000) % 2, "noise": np.arange(4000) // 8 % 5})
    df["d"] = 1 * ((np.arange(4000) // 2 % 4 == 0) != df.flag)
    df["y"] = np.arange(4000) % 3
    hidden = qote_policy("y ~ noise", "d", df, controls="flag").sensitivity(
        vary="gamma"
    )
    assert hidden.covariates.to_dict() == pytest.approx(
        {"flag": 3, "noise": 1}, abs=0.01
    )


def test_a_variable_is_left_out_of_every_term():
    df = HIDDEN["plain"].draw(1000, 0)
    plain, spread = (
        qote_policy(formula, "d", df, rows=[0], **QUICK, **more)
        .sensitivity(vary="gamma")
        .covariates
        for formula, more in (
            ("y ~ x0 + x1", {}),
            ("y ~ np.exp(x0 / 2) + x1", {"controls": "x0"}),
        )
    )
    assert spread.index.tolist() == ["x0", "x1"]
    assert spread["x0"] == pytest.approx(plain["x0"], rel=0.15)


def test_predictors_do_not_change_what_gamma_means(study):
    res, hidden = study
    wider = res.cross_fit(predictors="x2")
    assert wider.sensitivity(
        pd.DataFrame({"x0": [0], "x1": [0]}), vary="gamma"
    ).robustness.equals(hidden.robustness)
    bounded = wider.update(selection="confounded", gamma=2)
    assert "given also" not in bounded.harm().columns.name
    with pytest.raises(ValueError, match="predictors= would change"):
        bounded.cross_fit(predictors="x2")


@pytest.mark.parametrize("lost", [0, 0.1])
def test_a_strong_control_narrows_the_bounds_though_outcomes_are_missing(lost):
    """Given the control, the noise is normal, and the sharp bounds have a closed form."""
    rng, n, gamma = np.random.default_rng(0), 6000, 1.5
    df = pd.DataFrame({"c": rng.normal(size=n), "d": rng.integers(0, 2, n)})
    df["y"] = (2 * df.c + rng.normal(size=n)).mask(rng.random(n) < lost)
    res = qote_policy(
        "y ~ 1", "d", df, controls="c", selection="confounded", gamma=gamma
    )
    gain = res.mean_gain().loc["all"]
    sharp = 2 * (gamma - 1 / gamma) * norm.pdf(norm.ppf(1 / (1 + gamma)))
    # The cutoff is a quantile of the whole outcome, and not of the noise, which costs a little.
    assert 0.95 * sharp < gain["upper"] - gain["lower"] < 1.15 * sharp
