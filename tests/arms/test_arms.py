"""qote_arms, against qote_policy and against designs with known marginals."""

import pickle
import sqlite3

import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import QoteWarning, datasets, qote_arms, qote_policy
from qotereg.fit.population import Population
from qotereg.policy.arms import Box
from tests.designs.arms import DESIGNS
from tests.designs.unseen import DESIGNS as UNSEEN
from tests.helpers import interval_of

pytestmark = pytest.mark.slow


@pytest.fixture
def trial():
    return datasets.simulate_arms(600)


def fit(data, formula="y ~ age + sex", **options):
    defaults = {"tau": 0.25, "assume": "SI", "control": "placebo", "grid": 20}
    return qote_arms(formula, "arm", data, **defaults | options)


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cost": "c", "weights": "w", "better": "lower", "ties": "treat"},
        {"controls": "sex", "cluster": "site", "trim": 0.3},
        {"propensity": 0.5, "marginals": "auto"},
        {"missing": "weight"},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_with_two_arms_it_is_qote_policy(df, options):
    df = df.assign(c=df["age"] / 50, w=1 + df.index % 3 / 2, site=df.index // 4)
    df.loc[::9, "y"] = np.nan
    call = ("y ~ age + aps1", "rhc", df, 0.25, "SI")
    arms, res = (
        qote_arms(*call, grid=20, **options),
        qote_policy(*call, grid=20, **options),
    )
    assert arms.bounds[1].to_numpy() == pytest.approx(res.bounds.to_numpy())
    assert arms.predict()["decision"].equals(res.predict()["decision"])
    assert arms.probabilities()[1].to_numpy() == pytest.approx(res.predict()["prob"])
    assert arms.regret.to_numpy() == pytest.approx(res.regret.to_numpy())
    trees = [one.learn_rule("age + aps1", depth=2, min_leaf=20) for one in (arms, res)]
    assert arms.harm().to_numpy() == pytest.approx(res.harm().to_numpy())
    for own, other in (("stochastic", "stochastic"), trees, (1, "all")):
        assert arms.evaluate(own).to_numpy() == pytest.approx(
            res.evaluate(other).to_numpy(), nan_ok=True
        )


def test_in_a_trial_each_arm_is_its_pairs_fit_on_every_row(trial):
    arms = fit(trial, cost={"therapy": 0.5})
    for label, cost in (("drug", 0), ("therapy", 0.5)):
        pair = trial[trial["arm"].isin(["placebo", label])]
        res = qote_policy(
            "y ~ age + sex", "arm", pair, 0.25, "SI", treated=label, cost=cost, grid=20
        )
        expected = res.predict(trial)[["lower", "upper"]]
        assert arms.bounds[label].to_numpy() == pytest.approx(expected.to_numpy())
    assert arms.probabilities().sum(axis=1).to_numpy() == pytest.approx(1)
    assert arms.regret["stochastic"] < arms.regret["deterministic"]


@pytest.mark.parametrize("is_stated", [False, True])
def test_every_arm_describes_everyone_and_not_its_pair(is_stated):
    """Arm 2 is given mostly in one stratum, which the pair of arms 0 and 1 then seldom sees."""
    rng = np.random.default_rng(0)
    z = rng.random(6000) < 0.5
    chances = np.where(z[:, None], [0.1, 0.1, 0.8], [0.45, 0.45, 0.1])
    arm = np.sum(rng.random((6000, 1)) > chances.cumsum(axis=1), axis=1)
    data = pd.DataFrame(
        {"z": z, "arm": arm, "y": 4 * z * (arm == 1) + rng.normal(size=6000)}
    )
    options = {"propensity": pd.DataFrame(chances)} if is_stated else {"controls": "z"}
    arms = qote_arms(
        "y ~ 1", "arm", data, welfare=lambda y1, y0: y1 - y0, grid=10, **options
    )
    means = data.groupby(["arm", "z"])["y"].mean().unstack() @ np.bincount(z) / 6000
    close = {"abs": 0.15 if is_stated else 1e-6}
    assert arms.bounds.iloc[0].to_numpy() == pytest.approx(
        np.repeat(means[1:] - means[0], 2), **close
    )
    gain = arms.cross_fit().mean_gain().loc[1]
    assert 1.6 < gain["ci_lower"] < 2 < gain["ci_upper"] < 2.4


@pytest.mark.filterwarnings("ignore:For .* new rows")
@pytest.mark.parametrize(
    "name", ["effects that cross", "effects, assigned by a control"]
)
@pytest.mark.sweep
def test_in_a_large_sample_the_figures_are_near_the_true_ones(name):
    design = DESIGNS[name]
    arms = design.fit(design.sample(0, 12_000), tau=0.25, grid=40)
    crossed, people = arms.cross_fit(folds=3), design.people(1024)
    control, *others = design.quantiles(people, 400)
    truth = np.array(
        [np.mean(qotereg.cdf_bounds(q, control, 0), axis=1) for q in others]
    )
    found = crossed.harm()
    assert found[["lower", "upper"]].to_numpy() == pytest.approx(truth, abs=0.05)
    assert np.all(
        (found["ci_lower"] <= truth[:, 0]) & (truth[:, 1] <= found["ci_upper"])
    )
    box = Box.of([interval_of(*qotereg.qote_bounds(q, control, 0.25)) for q in others])
    true = Population(box, np.ones(1024), np.ones((len(others), 1024))).performance(
        arms.probabilities(people).to_numpy().T[1:]
    )
    table = crossed.welfare("stochastic")
    assert 0 < true["welfare_lower"] - table.loc["welfare", "ci_lower"] < 0.3
    assert 1 < table.loc["max_regret", "ci_upper"] / true["max_regret"] < 1.25


def test_limits_that_hold_together_are_wider_and_an_arm_is_a_rule(trial):
    crossed = fit(trial).cross_fit()
    together, alone = (
        crossed.mean_gain().loc["drug"],
        crossed.evaluate("drug").loc["mean_gain"],
    )
    assert together["lower"] == pytest.approx(alone["lower"])
    assert (
        1.08
        < (together["lower"] - together["ci_lower"])
        / (alone["lower"] - alone["ci_lower"])
        < 1.17
    )
    harmed = crossed.evaluate("drug").loc["harmed_among_treated", "upper"]
    assert harmed == pytest.approx(crossed.harm().loc["drug", "upper"])
    assert not crossed.welfare("drug", "drug").loc["welfare"].any()


def test_the_summary_says_when_ties_loosen_welfare_and_regret(trial):
    capped = trial.assign(y=trial["y"].clip(upper=trial["y"].quantile(0.8)))
    assert "loosen" in fit(capped, marginals="distreg").summary().as_text()
    assert "loosen" not in fit(trial).summary().as_text()


def test_a_spline_is_learned_from_all_the_rows(trial):
    assert fit(trial, "y ~ bs(age, df=4)").bounds.notna().all(axis=None)


def test_a_tree_decides_alike_in_sql_and_after_saving(trial):
    rule = fit(trial).learn_rule("age + sex", min_leaf=30)
    new = trial.assign(age=trial["age"].mask(trial.index == 3))
    expected = rule.predict(new)
    assert {"drug", "therapy"} <= set(expected)
    assert expected.isna().sum() == 1
    database = sqlite3.connect(":memory:")
    new.to_sql("people", database)
    found = pd.read_sql(f"SELECT {rule.to_sql()} AS arm FROM people", database)["arm"]
    database.close()
    assert found.fillna("").tolist() == expected.fillna("").tolist()
    for rows in (True, False):
        rule.save("rule.qote", rows=rows)
        loaded = qotereg.load("rule.qote")
        assert loaded.predict(new).equals(expected)
        assert loaded.performance.equals(rule.performance)
    assert rule.plot().axes


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize(
    "name", ["by arm and covariates", "at random", "by outcome, worst case"]
)
@pytest.mark.sweep
def test_unseen_outcomes_and_other_options_survive_saving(name):
    design = UNSEEN[name]
    data = design.sample(0, 1200)
    data["arm"] = data["d"] * (1 + data.index % 2)
    data = data.assign(
        site=data.index // 4, w=1 + data.index % 3 / 2, c=data["x5"].abs() / 9
    )
    data.loc[:5, "c"] = np.nan
    options = design.options | ({"horizon": 2} if "time" in data else {})
    options |= {
        "controls": "x1",
        "cluster": "site",
        "weights": "w",
        "cost": {2: "c"},
        "trim": 0.15,
        "marginals": "quantreg",
    }
    arms = qote_arms(
        design.formula.split("~")[0] + "~ x0 + x2", "arm", data, grid=20, **options
    )
    assert 1100 < arms.nobs <= 1194
    arms.save("arms.qote")
    for copy in (qotereg.load("arms.qote"), pickle.loads(pickle.dumps(arms))):
        assert str(copy.summary()) == str(arms.summary())
        pd.testing.assert_frame_equal(copy.predict(data), arms.predict(data))
    assert "could not be cross-fitted" not in str(arms.summary())
    assert arms.predict(data)["decision"].iloc[:6].isna().all()
    assert arms.plot_policy("x0", "x2", steps=5).axes
    assert arms.findings.loc[(0, "missing"), "values"]["rows"] == 6


def test_an_arm_that_a_stratum_lacks_leaves_it_out_for_all(trial):
    trial["site"] = np.where(
        (trial.index < 150) & (trial["arm"] != "drug"), "far", "near"
    )
    with pytest.warns(QoteWarning, match="No row with arm = drug has site = 'far'"):
        arms = fit(trial, controls="site")
    assert arms.bounds.index.equals(trial.index[trial["site"] == "near"])
    assert "NOT the whole population" in " ".join(str(arms.summary()).split())
    with pytest.warns(QoteWarning, match="like those left out"):
        arms.learn_rule("age").predict(trial)


def test_attrition_is_tested_for_each_arm(trial):
    trial.loc[(trial["arm"] == "drug") & (trial.index % 3 == 0), "y"] = np.nan
    with pytest.warns(
        QoteWarning, match="of those with arm = drug, and 0.0% of those with arm = pl"
    ):
        fit(trial, missing="drop")
    with pytest.raises(ValueError, match="those with arm = drug"):
        fit(trial)


def test_tallies_are_their_people(trial):
    people = trial.assign(y=trial["y"].round())[["y", "arm", "sex"]]
    table, options = (
        people.value_counts().rename("n").reset_index(),
        {"marginals": "empirical"},
    )
    found = fit(table, "y ~ sex", weights="n", frequency=True, **options)
    expected = fit(people, "y ~ sex", **options)
    assert found.predict({"sex": ["Male", "Female"]}).equals(
        expected.predict({"sex": ["Male", "Female"]})
    )
    gains = [one.cross_fit().mean_gain().to_numpy() for one in (found, expected)]
    assert gains[0] == pytest.approx(gains[1], abs=0.01)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"control": None}, "Say which level of 'arm'"),
        (None, {"control": "placebos"}, "Did you mean 'placebo'"),
        (None, {"cost": {"drugs": 1}}, "cost= names 'drugs', which is no arm"),
        (None, {"cost": {"placebo": 1}}, "what each treatment costs beyond it"),
        (None, {"propensity": {"drug": 0.3}}, "lacks the arms 'therapy'"),
        (None, {"propensity": 0.5}, "must add up to 1"),
        (None, {"selection": "RY", "assume": "none"}, "cannot take selection='RY'"),
        (None, {"missing": "monotone"}, "cannot take missing='monotone'"),
        (lambda f: f.assign(p=0.3), {"propensity": "p"}, "whose probability"),
        (
            lambda f: f.assign(y=f["y"].mask(f["arm"] == "drug")),
            {"missing": "drop"},
            "Every row of the arm 'drug'",
        ),
        (None, {"treated": "drug"}, "takes no treated="),
        (lambda f: f.assign(arm=f["age"]), {}, "continuous dose is not supported"),
        (
            lambda f: f.assign(arm=f["arm"].mask(f.index < 2, "rare")),
            {},
            "2 with arm = rare",
        ),
    ],
)
def test_clear_errors(trial, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(change(trial) if change else trial, **options)


def test_an_arms_diagnostics_are_those_of_its_pair(trial):
    pair = trial[trial["arm"] != "therapy"]
    alone = qote_policy(
        "y ~ age + sex", "arm", pair, 0.25, "SI", treated="drug", grid=20
    )
    found = fit(trial).diagnostics("drug").table
    assert found["value"].to_dict() == pytest.approx(
        alone.diagnostics().table["value"].to_dict()
    )
    with pytest.raises(ValueError, match="is the control"):
        fit(trial).diagnostics("placebo")


def test_three_levels_point_here(trial):
    with pytest.raises(ValueError, match="use qote_arms"):
        qote_policy("y ~ age", "arm", trial)


def test_the_hiv_trial_has_kaplan_and_meiers_gains(real_data):
    arms = qote_arms(
        "Surv(days, cens) ~ 1", "arms", datasets.load_actg175(), horizon=1000
    )
    crossed = arms.cross_fit()
    expected = np.array([921.0, 918.4, 902.6]) - 827.9
    assert crossed.mean_gain()["lower"].to_numpy() == pytest.approx(expected, abs=1)
    assert crossed.benefit()["ci_lower"].min() > 0


def test_the_bonus_experiment_keeps_the_quarters_that_have_every_arm(real_data):
    data = pd.read_csv(real_data / "penn_bonus.csv.gz")
    data["quarter"] = data.filter(regex="^q[1-6]").idxmax(axis=1)
    with pytest.warns(QoteWarning, match="No row with tg = 6 has quarter = 'q5', 'q6'"):
        arms = qote_arms(
            "inuidur1 ~ female",
            "tg",
            data,
            controls="quarter",
            better="lower",
            marginals="empirical",
        )
    kept = data[data["quarter"] < "q5"]
    means = kept.groupby(["tg", "quarter"])["inuidur1"].mean().unstack()
    means = means @ kept["quarter"].value_counts(normalize=True)
    assert arms.cross_fit().mean_gain()["lower"].to_numpy() == pytest.approx(
        means[0] - means[1:], abs=0.1
    )
