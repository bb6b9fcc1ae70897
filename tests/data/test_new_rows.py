"""predict reads new rows as the fit read its own."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, datasets, qote_arms
from tests.helpers import fit


@pytest.mark.parametrize(
    "term",
    [
        "center(age)",
        "standardize(age)",
        "bs(age, df=4)",
        "cr(age, df=3, constraints='center')",
    ],
)
def test_stateful_terms_keep_their_training_state(df, term):
    res = fit(df, f"y ~ {term} + sex")
    young = df[df["age"] < 40]
    pd.testing.assert_frame_equal(res.predict(young), res.predict().loc[young.index])


@pytest.mark.parametrize("marginals", ["quantreg", "kernel", "distreg", "forest"])
def test_one_row_no_rows_and_other_columns(df, marginals):
    res = fit(df, marginals=marginals)
    whole = res.predict()
    assert res.predict(df.iloc[[7], ::-1].assign(extra="x")).equals(whole.iloc[[7]])
    assert res.predict(df.loc[7]).equals(whole.iloc[[7]])
    assert res.predict(df[:0]).shape == (0, 7)
    assert res.quantiles(df[:0])[0].shape == (0, 20)
    assert res.harm_bounds(df[:0]).shape == (0, 2)


def test_a_missing_covariate_leaves_the_row_missing_throughout(df, res):
    new = df[:4].assign(age=[30, np.nan, 50, 60], sex=["Male", "Male", None, "Female"])
    for found in (
        res.predict(new),
        res.harm_bounds(new),
        pd.DataFrame(res.quantiles(new)[0]),
    ):
        assert found.isna().all(axis=1).tolist() == [False, True, True, False]
        assert found.iloc[[0, 3]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(sex="Other"), "'sex'.*'Other'"),
        (lambda d: d.drop(columns="aps1"), "no column 'aps1'"),
        (lambda d: d.assign(age="old"), "'age' must be numeric"),
        (lambda d: d.assign(age=np.inf), "'age' is infinite"),
    ],
)
def test_bad_new_rows(df, res, change, message):
    with pytest.raises(ValueError, match=message):
        res.predict(change(df))


def test_a_term_that_depends_on_other_rows_is_refused(df):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit(df, "y ~ I(age - age.mean())").predict(df[:5])


def test_later_changes_to_the_frame_do_not_reach_the_result(df):
    res = fit(df)
    before = res.update(tau=0.5).predict()
    df.loc[:, ["y", "age"]] = 0.0
    assert res.update(tau=0.5).predict().equals(before)


@pytest.mark.parametrize(
    ("age", "why"), [(110, "past its edge"), (400, "far outside.*'age'")]
)
def test_a_row_beyond_the_samples_reach_gets_no_decision(df, age, why):
    res = fit(df.assign(y=df["y"] + df["age"]))
    with pytest.warns(QoteWarning, match=f"1 of 2 new rows.*{why}"):
        found = res.predict({"age": [50, age], "sex": "Male", "aps1": 50})
    assert found.isna().all(axis=1).tolist() == [False, True]


def test_a_rule_is_held_to_the_range_of_its_fits_covariates(df):
    rule = fit(df).learn_rule("sex")
    with pytest.warns(QoteWarning, match="far outside its range of 'age'"):
        found = rule.predict({"sex": "Male", "age": [50, 400]})
    assert found.isna().tolist() == [False, True]


@pytest.mark.slow
def test_several_arms_have_no_decision_there_either():
    arms = qote_arms(
        "y ~ age", "arm", datasets.simulate_arms(), control="placebo", grid=10
    )
    for predict in (
        arms.learn_rule("age").predict,
        lambda rows: arms.predict(rows)["decision"],
    ):
        with pytest.warns(QoteWarning, match="1 of 2 new rows") as heard:
            assert predict({"age": [50, 400]}).isna().tolist() == [False, True]
        assert len(heard) == 1
    legend = arms.plot_policy("age", at={"age": [50, 400]}).legends[0]
    assert "no decision" in legend.get_texts()[-1].get_text()


def test_a_missing_weight_leaves_a_new_row_out(df):
    df["w"] = 1.5 + df.index % 3
    res = fit(df, weights="w")
    with pytest.warns(QoteWarning, match="1 rows of newdata"):
        found = res.evaluate("all", df.assign(w=df["w"].mask(df.index == 0)))
    pd.testing.assert_frame_equal(found, res.evaluate("all", df[1:]))
