"""Rows that lack a covariate stay in the study."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, datasets, load
from tests.helpers import assert_same, fit


@pytest.fixture
def gappy():
    df, rng = datasets.simulate(700, seed=2), np.random.default_rng(0)
    return df.assign(
        age=df.age.mask(rng.random(700) < 0.2), sex=df.sex.mask(rng.random(700) < 0.1)
    )


def by_hand(df):
    age = df.age.quantile(0.5, interpolation="lower")
    filled = df.fillna({"age": age, "sex": df.sex.mode()[0]})
    return filled.assign(no_age=1 * df.age.isna(), no_sex=1 * df.sex.isna())


def test_it_is_the_fit_with_the_gaps_filled_and_marked_by_hand(gappy):
    res = fit(gappy, "y ~ np.log(age) + sex * aps1")
    assert_same(
        res, fit(by_hand(gappy), "y ~ np.log(age) + sex * aps1 + no_age + no_sex")
    )
    assert res.model.exog_names[-2:] == ["age is missing", "sex is missing"]
    assert res.findings.loc["filled", "values"]["by_column"] == dict(
        gappy[["age", "sex"]].isna().sum()
    )
    res.save("fit.qote")
    pd.testing.assert_frame_equal(load("fit.qote").predict(gappy), res.predict())
    assert res.predict(gappy.assign(aps1=np.nan))["decision"].isna().all()


def test_controls_are_filled_too_and_survive_saving(gappy):
    res = fit(gappy, "y ~ aps1", controls="age + sex")
    assert_same(
        res, fit(by_hand(gappy), "y ~ aps1", controls="age + sex + no_age + no_sex")
    )
    res.save("fit.qote")
    assert load("fit.qote")._fit.study.assignment.controls.design is not None


def test_a_rare_gap_is_dropped_and_so_is_any_on_request(gappy):
    rare = gappy.assign(aps1=gappy.aps1.mask(gappy.index < 3))
    assert fit(rare).nobs == 697
    assert fit(rare).findings.loc["missing", "values"]["by_column"] == {"aps1": 3}
    assert_same(fit(gappy, missing="drop"), fit(gappy.dropna(subset=["age", "sex"])))
    with pytest.raises(ValueError, match="Values are missing"):
        fit(gappy, missing="raise")


def test_gaps_that_go_together_share_an_indicator(gappy):
    nearly_the_same = gappy.age.isna() | (gappy.index == gappy.age.first_valid_index())
    res = fit(gappy.assign(aps1=gappy.aps1.mask(nearly_the_same)), "y ~ age + aps1")
    assert res.model.exog_names == ["Intercept", "age", "aps1", "age is missing"]
    assert res.nobs == 700


def test_tallies_are_filled_as_their_rows_are(gappy):
    counts = 1 + 3 * (gappy.age > 60)
    tallied = fit(gappy, weights=counts, frequency=True)
    rows = fit(gappy.loc[gappy.index.repeat(counts)], cluster=False)
    assert tallied._fit.study.design.fills == rows._fit.study.design.fills


def test_a_gap_that_treatment_causes_is_warned_of(gappy):
    caused = gappy.assign(
        aps1=gappy.aps1.mask(gappy.index % np.where(gappy.rhc, 3, 20) == 0)
    )
    with pytest.warns(QoteWarning, match="aps1 is missing for .* leave aps1 out"):
        assert fit(caused).nobs == 700


def in_sqlite(rule, table):
    with closing(sqlite3.connect(":memory:")) as database:
        table.to_sql("people", database)
        return pd.read_sql(f"SELECT {rule.to_sql()} AS d FROM people", database).d


@pytest.mark.parametrize(
    ("is_like_the_young", "words"),
    [(True, ", or missing"), (False, ", and not missing")],
)
def test_a_tree_sends_a_missing_value_where_it_belongs(is_like_the_young, words):
    rng = np.random.default_rng(1)
    age, d, is_missing = (
        rng.uniform(20, 80, 800),
        rng.integers(2, size=800),
        rng.random(800) < 0.25,
    )
    gains = np.where(
        is_missing, is_like_the_young, age < (35 if is_like_the_young else 65)
    )
    df = pd.DataFrame(
        {"age": np.where(is_missing, np.nan, age), "rhc": d, "gains": 1 * gains}
    )
    df["y"] = d * (6 * gains - 3) + rng.normal(size=800)
    rule = fit(df, "y ~ gains").learn_rule("age", depth=1, min_leaf=1)
    np.testing.assert_array_equal(rule.predict(df), gains)
    np.testing.assert_array_equal(in_sqlite(rule, df), gains)
    assert words in str(rule)


@pytest.mark.parametrize(
    "options",
    [
        {"depth": 3, "min_leaf": 5},
        {"kind": "linear", "penalty": 1e-3},
        {"depth": 2, "min_leaf": 5, "unit": "ward"},
    ],
)
def test_a_rule_reads_gaps_alike_in_sql_and_from_a_file(gappy, options):
    gappy["ward"] = gappy.index // 5
    rule = fit(gappy, tau=0.5).learn_rule(
        "np.log(age) + sex + aps1 + age:aps1", **options
    )
    rule.save("rule.qote")
    assert rule.predict().nunique() == 2
    np.testing.assert_array_equal(load("rule.qote").predict(gappy), rule.predict())
    np.testing.assert_array_equal(in_sqlite(load("rule.qote"), gappy), rule.predict())
