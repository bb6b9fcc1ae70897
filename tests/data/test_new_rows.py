"""predict reads new rows as the fit read its own."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning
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


def test_rows_beyond_the_samples_reach_are_pointed_out(df):
    res = fit(df.assign(y=df["y"] + df["age"]))
    for age, message in ((110, "was clipped"), (400, "far outside.*'age'")):
        with pytest.warns(QoteWarning, match=f"1 of 2 new rows.*{message}"):
            res.predict({"age": [50, age], "sex": "Male", "aps1": 50})


def test_a_missing_weight_leaves_a_new_row_out(df):
    df["w"] = 1.0 + df.index % 3
    res = fit(df, weights="w")
    with pytest.warns(QoteWarning, match="1 rows of newdata"):
        found = res.evaluate("all", df.assign(w=df["w"].mask(df.index == 0)))
    pd.testing.assert_series_equal(found, res.evaluate("all", df[1:]))
