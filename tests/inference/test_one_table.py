"""A rule has one table, and is learned again in each fold as it was learned."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import QoteWarning, datasets, load, qote_policy
from tests.helpers import fit

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trial():
    return datasets.simulate(900, seed=2).assign(price=lambda t: t["aps1"] / 20)


@pytest.fixture(scope="module")
def res(trial):
    return fit(trial, tau=0.5, propensity=0.5)


def placebo(seed, size=600):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=["x", "z", "v", "y"])
    return data.assign(y=data["y"] + data["x"], d=rng.integers(0, 2, size))


def test_every_route_to_a_rule_s_regret_gives_one_number(res):
    tree = res.learn_rule("age + aps1")
    tree.save("tree.qote")
    cells = qotereg.compare([res, tree]).as_frames()[0].loc["Cross-fitted regret"]
    assert {
        res.evaluate().loc["max_regret", "upper"],
        res.cross_fit().evaluate().loc["max_regret", "upper"],
        res.welfare().loc["max_regret", "upper"],
        res.rules.loc["deterministic", "max_regret"],
        cells.iloc[0]["upper"],
    } == {res.regret["deterministic"]}
    assert {
        res.evaluate(tree).loc["max_regret", "upper"],
        tree.performance["max_regret"],
        load("tree.qote").max_regret,
        pickle.loads(pickle.dumps(tree)).max_regret,
        cells.iloc[1]["upper"],
    } == {tree.max_regret}
    assert tree.performance["share_treated"] == pytest.approx(tree.predict().mean())
    assert type(res.cross_fit(seed=1)) is type(res)


def test_the_mean_gain_is_that_of_treating_everyone(res):
    np.testing.assert_allclose(
        res.mean_gain().iloc[0], res.evaluate("all").loc["mean_gain"]
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"cost": 3.0},
        {"cost": "price"},
        {"tau": 0.2, "assume": "TM"},
        {"marginals": "distreg"},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_a_rule_from_an_update_is_learned_again_under_its_own_options(res, changes):
    """The folds' decisions must be those that its own results give it."""
    other = res.update(**changes)
    tree, allocated = (
        other.learn_rule("age + aps1", depth=2, min_leaf=50),
        other.allocate(0.4),
    )
    tree.save("tree.qote")
    json.dumps(allocated.attrs)  # pandas does so in writing parquet.

    def decided(results, rule):
        audit = results._inference.audit(getattr(rule, "_learned", rule))
        return audit.decisions[0].held_out

    for rule in (tree, load("tree.qote"), allocated):
        assert not res.evaluate(rule).attrs["held_fixed"]
        assert np.array_equal(decided(res, rule), decided(other, rule))
    assert not np.array_equal(
        decided(res, tree),
        decided(res, res.learn_rule("age + aps1", depth=2, min_leaf=50)),
    )


def test_a_rule_from_another_formula_or_fewer_rows_is_learned_again_too(trial, res):
    rule = fit(trial, "y ~ aps1", tau=0.5).learn_rule("aps1", depth=1, min_leaf=50)
    gapped = fit(trial.assign(sex=trial["sex"].mask(trial.index % 50 == 0)), tau=0.5)
    assert not res.evaluate(rule).attrs["held_fixed"]
    assert not gapped.evaluate(rule).attrs["held_fixed"]
    with pytest.warns(QoteWarning, match="held fixed"):
        assert fit(datasets.simulate(900, seed=5)).evaluate(rule).attrs["held_fixed"]


def test_differences_from_a_baseline_are_paired(trial, res):
    """Against the augmented score by hand, for a rule that is fixed in advance."""
    scorer = res._inference.crossed.splits[0].of_shares[0]
    score, rule = (
        scorer.gain.fitted + scorer.gain.correction,
        1.0 * (trial["aps1"] > 60),
    )
    fixed = fit(trial.assign(rule=rule), tau=0.5, propensity=0.5)
    share = rule.groupby(scorer.fold).transform("mean")
    for baseline, terms in {
        "all": (rule - 1) * score,
        "lottery": (rule - share) * (score - score.mean()),
    }.items():
        found = fixed.evaluate("rule", baseline=baseline).loc["mean_gain"]
        assert found["lower"] == pytest.approx(terms.mean())
        assert found["lower_se"] == pytest.approx(terms.sem())
        true = np.mean(
            (rule - (1 if baseline == "all" else rule.mean())) * trial["effect"]
        )
        assert found["ci_lower"] < true < found["ci_upper"]


def test_a_placebo_gets_a_constant_rule_and_a_real_effect_a_tree():
    data = placebo(0)
    rule = fit(data, "y ~ x + z + v", "d", tau=0.5).learn_rule("x + z + v")
    assert rule.is_constant
    assert (
        not fit(data, "y ~ x + z + v", "d", tau=0.5)
        .learn_rule("x + z + v", depth=2)
        .is_constant
    )
    data["y"] += data["d"] * np.where(data["z"] > 0, 1.5, -1.5)
    tree = fit(data, "y ~ x + z + v", "d", tau=0.5).learn_rule("x + z + v")
    assert np.mean(tree.predict() == (data["z"] > 0)) > 0.9
    assert str(tree).count("if ") == 1


def test_a_tree_finds_an_effect_on_the_spread_alone():
    """Everyone gains 1 on average. Where z > 0 treatment is a gamble, which a prudent tau shuns."""
    data = placebo(1, 3000)
    gamble = np.random.default_rng(9).normal(size=3000)
    data["y"] = 0.3 * data["v"] + data["d"] * (1 + 5 * gamble * (data["z"] > 0))
    res = fit(data.assign(g=data["z"] > 0), "y ~ g", "d", tau=0.25)
    assert np.array_equal(res.learn_rule("g").predict(), data["z"] <= 0)


@pytest.mark.simulation
def test_placebos_get_constant_rules_in_nine_samples_of_ten():
    fits = (fit(placebo(seed), "y ~ x + z + v", "d", tau=0.5) for seed in range(100))
    assert np.mean([res.learn_rule("x + z + v").is_constant for res in fits]) >= 0.9


def test_several_arms_have_certified_rules_and_comparisons():
    data = datasets.simulate_arms()
    arms = qotereg.qote_arms(
        "y ~ age", "arm", data, 0.25, "SI", "placebo", grid=20, marginals="quantreg"
    )
    tree = arms.learn_rule("age")
    for rule in (arms.certify_rule(0.3), arms.certify_rule(0.3, rule=tree)):
        assert type(rule) is qotereg.Rule
        assert rule.certificate["certified"]
        assert rule.predict({"age": [25, 75]}).tolist() == ["drug", "therapy"]
    assert not arms.certify_rule(0.005).certificate["certified"]
    table = qotereg.compare([arms, tree]).as_frames()[0]
    assert (
        table.loc["Mean gain, drug", "(1)"]["lower"]
        == arms.mean_gain().loc["drug", "lower"]
    )
    assert table.loc["Cross-fitted regret", "(2)"]["upper"] == tree.max_regret
    assert arms.harm(by="sex").index.names == ["sex", "arm"]
    assert (
        arms.regress("age", arm="drug").params["age"]
        < 0
        < arms.regress("age", arm="therapy").params["age"]
    )
    assert (
        arms.quantile().index.tolist()
        == arms.cdf(0).index.tolist()
        == ["drug", "therapy"]
    )


def test_the_settings_of_a_cross_fit_survive_saving_and_an_update():
    df = qotereg.datasets.simulate(600)
    plain = qotereg.qote_policy("y ~ age", "rhc", df, grid=40, marginals="quantreg")
    res = plain.cross_fit(3, 4, predictors="aps1")
    res.save("own.qote")
    assert not res.harm().equals(plain.harm())
    for again in (qotereg.load("own.qote"), res.update(tau=0.5)):
        pd.testing.assert_frame_equal(again.harm(), res.harm())
        pd.testing.assert_series_equal(again.regret, res.regret)


def test_treating_no_one_gains_exactly_nothing_and_a_loss_is_called_one():
    df = qotereg.datasets.simulate(600)
    res = qotereg.qote_policy("y ~ 1", "rhc", df, tau=0.1, grid=40)
    assert not res.evaluate("none").loc["mean_gain"].any()
    assert "WORSE than treating everyone" in " ".join(str(res.summary()).split())
    assert "Constant rule" in str(res.learn_rule("age").summary())


def test_an_audited_tree_names_the_bounds_that_its_leaves_show():
    df = qotereg.datasets.simulate(600)
    res = qotereg.qote_policy("y ~ aps1", "rhc", df, tau=0.25, grid=40)
    tree = res.update(tau=0.6).learn_rule("aps1", depth=1, min_leaf=150)
    assert "tau = 0.6" in res.plot_tree(tree).axes[0].get_title()


@pytest.mark.parametrize(
    "change", [{"tau": 0.5}, {"assume": "none"}, {"cost": 1.0}, {"grid": 30}]
)
@pytest.mark.filterwarnings("ignore:Too small for reliable")
def test_an_update_refits_only_if_the_marginals_change(change):
    df, options = datasets.simulate(400), {"tau": 0.25, "assume": "SI", "grid": 20}
    res = qote_policy("y ~ age", "rhc", df, **options)
    res.harm()
    updated = res.update(**change)
    assert updated.evaluate().equals(
        qote_policy("y ~ age", "rhc", df, **options | change).evaluate()
    )
    old, new = (
        one._inference.folds_in_hand[0].refit(0).effects.marginals
        for one in (res, updated)
    )
    assert (old is new) == ("grid" not in change)


def test_a_rule_from_bernstein_bounds_is_audited_by_those_bounds():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.integers(0, 2, 1000), "d": rng.integers(0, 2, 1000)})
    df["y"] = rng.normal(size=1000) + df.d * np.where(df.x, 0.3, -1)
    options = {"method": "bernstein", "degree": 5, "grid": 20, "marginals": "empirical"}
    with warnings.catch_warnings(action="ignore", category=QoteWarning):
        gain = qote_policy("y ~ x", "d", df, assume="SI", **options).evaluate("maximin")
    assert gain.loc["mean_gain", "ci_lower"] < 0.15 < gain.loc["mean_gain", "ci_upper"]


def test_decisions_that_are_lists_are_refused_by_name():
    res = qote_policy("y ~ age", "rhc", datasets.simulate(200), marginals="quantreg")
    with pytest.raises(ValueError, match="holds lists"):
        res.evaluate(pd.Series([[1], [0]] * 100))
