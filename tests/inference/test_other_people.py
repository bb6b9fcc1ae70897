"""A rule's table in a cohort and in a holdout, and under the criterion "mean"."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, datasets, load, qote_arms
from tests.designs import programmes
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(past its edge|rows of newdata have no bounds)"
)


def drawn(seed, rows, shift=0.0):
    return programmes.trial(np.random.default_rng(seed), rows, shift)


def quick(people, formula="y ~ x0 + x1", **options):
    return fit(people, formula, "d", **{"tau": 0.5, "assume": "none"} | options)


def holds(row, truth):
    return row["ci_lower"] < truth < row["ci_upper"]


@pytest.fixture(scope="module")
def study():
    return quick(drawn(0, 1000))


@pytest.fixture(scope="module")
def rule(study):
    return study.learn_rule("x0", depth=1, min_leaf=50, budget=0.3)


@pytest.mark.filterwarnings("ignore:Limits on welfare")
def test_weights_mend_an_outcome_model_that_is_wrong_for_the_cohort():
    def curved(people):
        return people.assign(
            y=people.y + people.d * people.x0**2, effect=people.effect + people.x0**2
        )

    cohort = curved(drawn(2, 3000, 0.8))
    res = quick(curved(drawn(1, 4000)), "y ~ x0")
    row = res.evaluate("all", cohort[["x0"]]).loc["mean_gain"]
    assert holds(row, cohort.effect.mean())
    assert not holds(row, res.predict(cohort)["ate"].mean())


def test_a_cohorts_table_holds_the_truth_for_each_kind_of_rule(study, rule):
    cohort = drawn(3, 1000, 0.7).query("x0 < 3")
    covariates = cohort[["x0", "x1", "fee"]]
    allocated = study.allocate(60_000, newdata=covariates, price="fee")
    for asked, given in (
        (rule, rule.predict(cohort)),
        (allocated, allocated),
        (0.5, 0.5 + 0 * allocated),
    ):
        table = study.evaluate(asked, covariates, "lottery" if asked is rule else None)
        baseline = given.mean() * (asked is rule)
        assert table.notna().all(axis=None)
        assert table.loc["share_treated", "lower"] == pytest.approx(given.mean())
        assert holds(
            table.loc["mean_gain"], np.mean((given - baseline) * cohort.effect)
        )
        assert holds(
            table.loc["harmed_among_treated"],
            np.average(cohort.gain < 0, weights=given),
        )


def test_the_two_tables_variances_add(study):
    cohort = drawn(4, 400)
    fitted = study._inference.crossed.splits[0].of_shares[0].gain
    expected = np.sqrt(
        fitted.correction.var() / 1000 + study.predict(cohort)["ate"].var() / 400
    )
    assert study.evaluate("all", cohort).loc["mean_gain", "lower_se"] == pytest.approx(
        expected, rel=0.05
    )


def test_a_cohort_that_the_sample_does_not_cover_is_refused(study, rule):
    with pytest.raises(ValueError, match=r"does not cover newdata.*'x0'"):
        study.evaluate(rule, drawn(5, 500, 2.5).query("x0 < 5"))


def test_bare_decisions_and_a_handful_of_rows_have_no_limits(study, rule):
    cohort = drawn(6, 200)
    with pytest.warns(QoteWarning, match="Pass the rule itself"):
        bare = study.evaluate(rule.predict(cohort), cohort)
    for table in (bare, study.evaluate(rule, cohort[:10])):
        assert table["ci_lower"].isna().all()
        assert "plug-in" in table.columns.name


def test_a_holdout_gives_the_plain_difference_in_means_within_noise(study, rule):
    other = drawn(7, 1500)
    for asked, given in (
        (rule, rule.predict(other)),
        ("deterministic", study.predict(other)["decision"]),
    ):
        table = study.evaluate(asked, holdout=other)
        assert table.attrs["held_fixed"]
        assert table.loc["share_treated", "lower"] == pytest.approx(given.mean())
        assert holds(table.loc["mean_gain"], np.mean(given * other.effect))
        means = other[given == 1].groupby("d").y.mean()
        assert holds(table.loc["mean_gain_among_treated"], means[1] - means[0])
    pd.testing.assert_frame_equal(
        study.evaluate("deterministic", holdout=quick(other)), table
    )


def test_a_holdout_has_its_own_propensity(rule):
    other = drawn(8, 3000)
    other = other[(other.d == 0) | (other.index % 4 == 0)]
    table = quick(drawn(0, 1000), propensity=0.5).evaluate(rule, holdout=other)
    assert holds(table.loc["mean_gain"], np.mean(rule.predict(other) * other.effect))


def test_a_holdout_of_the_samples_own_rows_is_refused(study, rule):
    with pytest.raises(ValueError, match="sample's own"):
        study.evaluate(
            rule, holdout=pd.concat([drawn(0, 1000)[:200].round(6), drawn(9, 300)])
        )


def test_a_holdout_runs_no_code_from_an_untrusted_file():
    quick(drawn(0, 300), "y.map(float) ~ x0").save("fit.qote")
    with pytest.raises(ValueError, match="trusted=True"):
        load("fit.qote").evaluate("all", holdout=drawn(1, 300))


@pytest.mark.slow
def test_several_arms_carry_to_other_people():
    def arms_of(people):
        return qote_arms(
            "y ~ age", "arm", people, control="placebo", marginals="quantreg", grid=20
        )

    arms, other = (
        arms_of(datasets.simulate_arms(900)),
        datasets.simulate_arms(1500, seed=5),
    )
    older = other[other.age > 45]
    effect = 1 - (older.age.mean() - 50) / 15
    for table in (arms.evaluate("drug", older), arms.evaluate("drug", holdout=older)):
        assert holds(table.loc["mean_gain"], effect)
        assert table.loc["welfare"].notna().all()


@pytest.mark.parametrize(
    "options", [{"assume": "SI"}, {"better": "lower", "cost": 0.2}]
)
def test_the_mean_criterion_is_the_mean_gain_and_has_limits(options):
    people = drawn(10, 1000)
    res = quick(people, welfare="mean", **options)
    found = res.predict()
    np.testing.assert_array_equal(found[["lower", "upper"]], found[["ate", "ate"]])
    table = res.evaluate("all")
    np.testing.assert_allclose(table.loc["welfare"], res.mean_gain().loc["all"])
    effect = people.effect if "assume" in options else -people.effect - 0.2
    assert holds(table.loc["max_regret"], np.maximum(-effect, 0).mean())
    assert "plug-in" not in res.summary().as_text()


def with_a_trait(seed, share):
    people = drawn(seed, 1500)
    trait = 1 * (np.random.default_rng(seed).random(1500) < share)
    y, effect = people.y + 3 * trait * people.d, people.effect + 3 * trait
    return people.assign(e=trait, y=y, effect=effect, fee=1.0 + 9 * (1 - trait))


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_the_sample_is_weighted_by_a_rules_column_its_price_and_the_controls():
    sample, cohort = with_a_trait(11, 0.2), with_a_trait(12, 0.7)
    res = quick(sample, "y ~ x0")
    allocated = res.allocate(900, newdata=cohort, price="fee")
    cases = [
        (res, "e", cohort.e),
        (res, allocated, allocated),
        (quick(sample, "y ~ x0", controls="e"), "all", 1),
    ]
    for results, asked, given in cases:
        assert holds(
            results.evaluate(asked, cohort).loc["mean_gain"],
            np.mean(given * cohort.effect),
        )


@pytest.mark.parametrize("argument", ["newdata", "holdout"])
def test_an_allocation_is_not_matched_to_other_people_by_their_labels(study, argument):
    other = drawn(13, 600)
    with pytest.raises(ValueError, match="made for other people"):
        study.evaluate(study.allocate(0.3), **{argument: other})
    given = study.allocate(0.3, newdata=other)
    table = study.evaluate(given, **{argument: other})
    assert holds(table.loc["mean_gain"], np.mean(given * other.effect))


def test_a_lottery_spends_its_budget_on_those_who_get_a_decision(study):
    cohort = drawn(14, 400).assign(x1=lambda df: df.x1.mask(df.index < 100))
    curve = study.budget_curve([0.3, 0.75], cohort)["lower"]
    assert curve["mean_gain_by_lottery", 0.3] == pytest.approx(
        0.4 * curve["mean_gain_by_lottery", 0.75]
    )


def test_a_holdouts_rows_without_a_decision_are_untreated(study, rule):
    other = drawn(15, 400).assign(
        x0=lambda df: df.x0.where(df.index >= 100, df.x0 + 30)
    )
    with pytest.warns(QoteWarning, match="no decision for 100 of"):
        table = study.evaluate(rule, holdout=quick(other, "y ~ x1"))
    assert table.loc["share_treated", "lower"] == pytest.approx(
        rule.predict(other[100:]).sum() / 400
    )


def test_a_cohort_of_one_value_or_of_other_schools_is_covered(study):
    cohort = drawn(16, 300).assign(x1=0.5, school=lambda df: df.index // 10)
    assert holds(
        study.evaluate("all", cohort).loc["mean_gain"], 0.65 + 0.6 * cohort.x0.mean()
    )
    res = quick(drawn(0, 1000).assign(school=lambda df: df.index // 25))
    by_school = res.learn_rule(
        "x0 + x1 + x2", depth=1, min_leaf=50, budget=0.3, unit="school"
    )
    assert (
        res.evaluate(by_school, drawn(17, 300).assign(school=cohort.school))
        .notna()
        .all(axis=None)
    )
    assert by_school.plot("x0").axes


def test_tallies_are_a_cohort_of_people_and_may_be_treated_in_part():
    people = drawn(18, 1200).assign(x0=lambda df: df.x0.round().clip(-1, 1), n=1)
    res = quick(people, "y ~ C(x0)", weights="n", frequency=True)
    tallies = people.groupby("x0", as_index=False).n.sum()
    np.testing.assert_allclose(
        res.evaluate("ate", tallies), res.evaluate("ate", people), atol=0.01
    )
    given = res.allocate(0.2, newdata=tallies)
    assert (given * tallies.n).tolist() == pytest.approx([0, 0, 240])


def test_a_rule_that_happens_to_treat_none_of_a_cohort_still_has_limits(study, rule):
    cohort = drawn(19, 200).query("x0 < 0")
    row = study.evaluate(rule, cohort).loc["mean_gain"]
    assert row["ci_lower"] < row["lower"] == 0 < row["ci_upper"]
    assert not study.evaluate("none", cohort).loc["mean_gain"].any()
