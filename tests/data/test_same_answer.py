"""Data that are stored differently give the clean frame's bounds."""

from functools import cache

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qotereg import Forest, datasets, qote_policy
from tests.helpers import FORMULA, assert_same, fit

SQUARED = "y ~ age + I(age**2) + sex + aps1"
CLEAN = datasets.simulate(300, seed=2)[["y", "rhc", "age", "sex", "aps1"]]
CLEAN = CLEAN.assign(
    y=(CLEAN["y"] * 16).round() / 16, age=CLEAN["age"].round(), aps1=CLEAN["aps1"] * 1.0
)

WHOLE_NUMBERS = {
    "int8": lambda c: c.astype("int8"),
    "uint8": lambda c: c.astype("uint8"),
    "float32": lambda c: c.astype("float32"),
    "Int64": lambda c: c.astype("Int64"),
    "Float64": lambda c: c.astype("Float64"),
    "arrow": lambda c: c.astype("int64[pyarrow]"),
    "object": lambda c: c.astype(object),
    "text": lambda c: c.map(" {:g}".format),
    "string": lambda c: c.astype(str).astype("string"),
}
LABELS = {
    "object": lambda c: c.astype(object),
    "string": lambda c: c.astype("string[pyarrow]"),
    "category": lambda c: pd.Categorical(c, ["Other", "Male", "Female"]),
    "bool": lambda c: c == "Female",
    "boolean": lambda c: (c == "Male").astype("boolean"),
}
TREATMENTS = {
    "float": (lambda d: d * 1.0, None),
    "bool": (lambda d: d == 1, None),
    "boolean": (lambda d: (d == 1).astype("boolean"), None),
    "text": (lambda d: d.astype(str), None),
    "yes/no": (lambda d: d.map({1: "Yes", 0: "no"}), None),
    "1/2": (lambda d: 2 - d, 1),
    "flipped": (lambda d: 1 - d, 0),
    "labels": (lambda d: d.map({1: "RHC", 0: "none"}), "RHC"),
    "category": (
        lambda d: pd.Categorical(d.map({1: "A", 0: "B"}), ["A", "B", "C"]),
        "A",
    ),
}
TABLES = {
    "pandas": lambda f: f,
    "polars": polars.from_pandas,
    "arrow": pyarrow.Table.from_pandas,
    "dict": lambda f: {name: column.to_numpy() for name, column in f.items()},
}


@cache
def clean_fit(formula, marginals):
    return fit(CLEAN, formula, marginals=marginals)


@pytest.fixture
def expected():
    return clean_fit(SQUARED, "quantreg")


@pytest.mark.parametrize("kind", WHOLE_NUMBERS)
def test_numbers_in_any_storage(kind, expected):
    data = CLEAN.assign(age=WHOLE_NUMBERS[kind](CLEAN["age"]))
    assert_same(fit(data, SQUARED), expected)
    assert expected.predict(data).equals(expected.predict())


@pytest.mark.parametrize("kind", TREATMENTS)
def test_treatment_in_any_coding(kind, expected):
    recode, treated = TREATMENTS[kind]
    assert_same(
        fit(CLEAN.assign(rhc=recode(CLEAN["rhc"])), SQUARED, treated=treated), expected
    )


@pytest.mark.parametrize("kind", TABLES)
def test_any_table(kind, expected):
    table = TABLES[kind](CLEAN)
    assert_same(fit(table, SQUARED), expected)
    assert expected.predict(table).equals(expected.predict())


@pytest.mark.parametrize("marginals", ["quantreg", "kernel"])
@settings(max_examples=30)
@given(
    numbers=st.sampled_from(list(WHOLE_NUMBERS)),
    labels=st.sampled_from(list(LABELS)),
    coding=st.sampled_from(list(TREATMENTS)),
    table=st.sampled_from(list(TABLES)),
    outcome=st.sampled_from([(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)]),
    covariate=st.sampled_from([(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6), (-1, 0)]),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_recoded_retyped_rescaled_and_shuffled(
    marginals, numbers, labels, coding, table, outcome, covariate, seed
):
    recode, treated = TREATMENTS[coding]
    messy = CLEAN.assign(
        y=CLEAN["y"] * outcome[0] + outcome[1],
        aps1=CLEAN["aps1"] * covariate[0] + covariate[1],
        age=WHOLE_NUMBERS[numbers](CLEAN["age"]),
        sex=LABELS[labels](CLEAN["sex"]),
        rhc=recode(CLEAN["rhc"]),
    ).sample(frac=1, random_state=seed)
    before = messy.copy()
    found = fit(TABLES[table](messy), SQUARED, treated=treated, marginals=marginals)
    clean = clean_fit(SQUARED, marginals).predict().loc[messy.index]
    np.testing.assert_allclose(
        found.bounds / outcome[0], clean[["lower", "upper"]], atol=1e-6
    )
    assert found.predict()["status"].tolist() == clean["status"].tolist()
    pd.testing.assert_frame_equal(messy, before)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.slow
def test_the_default_outcome_model_ignores_coding_scale_and_order(labels):
    messy = CLEAN.assign(
        y=CLEAN["y"] * 1e8, aps1=CLEAN["aps1"] + 1e6, sex=LABELS[labels](CLEAN["sex"])
    )
    found = fit(messy.sample(frac=1, random_state=0), marginals=None).bounds
    expected = clean_fit(FORMULA, None).bounds
    np.testing.assert_allclose(found.loc[CLEAN.index] / 1e8, expected, atol=1e-6)


@pytest.mark.parametrize(
    "index",
    [
        np.zeros(300, dtype=int),
        np.arange(300)[::-1],
        [f"id{i % 70}" for i in range(300)],
        pd.MultiIndex.from_arrays([np.arange(300) % 3, np.arange(300) % 7]),
    ],
    ids=["duplicate", "unsorted", "string", "multi"],
)
def test_any_index_with_missing_rows(index):
    data = CLEAN.assign(w=1 + np.arange(300) % 3, unused=np.nan).astype(
        {"age": object, "w": "Int64", "rhc": "Float64"}
    )
    for row, (name, gap) in enumerate(
        {"y": np.nan, "rhc": pd.NA, "age": None, "w": pd.NA}.items()
    ):
        data.loc[[row, 9], name] = gap
    kept = ~data.index.isin([0, 1, 2, 3, 9])
    data = data.set_axis(index)
    res = fit(data, weights="w", frequency=False, missing="drop")
    assert_same(res, fit(CLEAN[kept], weights=0.5 + np.flatnonzero(kept) % 3 / 2))
    assert res.bounds.index.equals(data.index[kept])
    assert (
        "Dropped 5 rows with missing values (by column: y 2, rhc 2, w 2, age 2; by arm"
        in " ".join(res.summary(False).notes)
    )
    with pytest.raises(ValueError, match="'age' in 2 rows"):
        fit(data, missing="raise")


def test_a_boolean_outcome_counts_true_as_one():
    good = CLEAN["y"] > 41
    expected = fit(CLEAN.assign(y=1.0 * good), marginals="distreg")
    assert_same(fit(CLEAN.assign(y=good), marginals="distreg"), expected)
    assert_same(
        fit(CLEAN, "I(y > 41) ~ age + sex + aps1", marginals="distreg"), expected
    )


@pytest.mark.parametrize(
    "marginals", ["quantreg", "kernel", "distreg", Forest(trees=5)], ids=str
)
@pytest.mark.slow
def test_a_constant_outcome_is_indifferent(marginals):
    res = fit(CLEAN.assign(y=0.1), marginals=marginals)
    assert (res.bounds == 0).all(axis=None)
    assert set(res.predict()["status"]) == {"indifferent"}
    assert res.findings.loc["indifferent", "values"]["share"] == 1


def test_identical_arms_give_no_sign():
    both = pd.concat(
        [CLEAN.assign(rhc=0), CLEAN.sample(frac=1, random_state=0).assign(rhc=1)]
    )
    found = fit(both, assume="RI").predict()
    assert (found[["lower", "upper", "qte", "ate"]] == 0).all(axis=None)


def test_collinear_columns_and_unused_levels_are_dropped_and_named():
    data = CLEAN.assign(months=12 * CLEAN["age"], sex=LABELS["category"](CLEAN["sex"]))
    res = fit(data, "y ~ age + months + sex + aps1")
    assert_same(res, fit(CLEAN))
    notes = " ".join(res.summary(False).notes)
    assert "'months'" in notes
    assert "'Other'" in notes


def test_awkward_names_work_when_quoted():
    data = CLEAN.rename(columns={"y": "días vivo", "age": "age.years", "rhc": "got it"})
    assert_same(
        fit(data, 'Q("días vivo") ~ Q("age.years") + sex + aps1', "got it"), fit(CLEAN)
    )


def test_the_callers_functions_and_variables_work():
    def analysis():
        shift = 3  # noqa: F841 (the formula reads it)

        def halved(x):
            return x / 2

        return qote_policy(
            "y ~ halved(age) + sex + I(aps1 - shift)",
            "rhc",
            CLEAN,
            0.25,
            "SI",
            grid=20,
            marginals="quantreg",
        )

    res = analysis()
    assert_same(res, fit(CLEAN))
    assert res.predict(CLEAN).equals(res.predict())


def test_codes_stay_labels_where_the_formula_treats_them_so():
    male = CLEAN["sex"] == "Male"
    coded = CLEAN.assign(text=np.where(male, "1", "2"), big=male + 10**17)
    for term in ("text.isin(['1'])", "text.str.startswith('1')", "C(big)"):
        res = fit(coded, f"y ~ age + {term} + aps1")
        assert_same(res, fit(CLEAN))
        assert res.predict(coded).equals(res.predict())
    assert "stored as text: 'text'" in " ".join(
        fit(coded, "y ~ text").summary(False).notes
    )


def test_dummies_mark_rows_and_narrow_floats_mean_what_they_say():
    old = CLEAN["age"] > 60
    assert_same(
        fit(CLEAN, rows=1.0 * old, tau=np.float32(0.1)), fit(CLEAN, rows=old, tau=0.1)
    )
