"""Formulas and columns as users of R and Stata bring them."""

import re
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest

from qotereg import Forest, load, qote_policy
from qotereg.data.formula import parse
from tests.helpers import assert_same, fit


@pytest.fixture
def data(df):
    rng = np.random.default_rng(0)
    return df[["y", "rhc", "age", "sex", "aps1"]].assign(
        state=rng.integers(3, 7, 400),
        female=1 * (df.sex == "Female"),
        t=pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(0, 1000, 400), "D"),
        z=df.aps1.mask(rng.random(400) < 0.2),
    )


@pytest.mark.parametrize(
    ("written", "remedy", "meant"),
    [
        ("y ~ age + age^2", "I(age**2)", "y ~ age + I(age**2)"),
        ("y ~ age + I(age^2)", "Write I(age**2)", "y ~ age + I(age**2)"),
        ("y ~ age | state", "C(state)", "y ~ age + C(state)"),
        ("y ~ age + age**2", "I(age**2)", "y ~ age + I(age**2)"),
        ("y ~ age*age", "I(age**2)", "y ~ I(age**2)"),
        ("y ~ age + age:sex:age", "I(age**2)", "y ~ age + I(age**2):sex"),
        ("y ~ log(age)**2", "I(log(age)**2)", "y ~ I(log(age)**2)"),
        (
            "y ~ age - (aps1 + state)",
            "I(age - (aps1 + state))",
            "y ~ I(age - (aps1 + state))",
        ),
        ("y ~ age/aps1", "I(age/aps1)", "y ~ I(age/aps1)"),
        ("y ~ sex + (age - 1)", "I(age - 1)", "y ~ sex + I(age - 1)"),
        ("y ~ I(state.astype(int)^2)", "**2", "y ~ I(state.astype(int)**2)"),
        ("y^2 ~ age", "y**2", "y**2 ~ age"),
        ("y ~ female | female", "put it in I()", "y ~ I(female | female)"),
        (
            "y ~ age | state^female",
            "C(state):C(female)",
            "y ~ age + C(state):C(female)",
        ),
        ("y ~ age | C(state)", "add + C(state) ", "y ~ age + C(state)"),
        (
            "y ~ . - t - z - stat",
            "Did you mean 'state'",
            "y ~ . - t - z - female - state - rhc",
        ),
        ("y ~ log(.)", "List the terms", "y ~ log(age)"),
        ("y ~ I(age > 50 & age < 70)", "parentheses", "y ~ I((age > 50) & (age < 70))"),
        ("y ~ poly(age, 2, raw=T)", "Write True", "y ~ poly(age, 2, raw=True)"),
        ("y ~ age + (1 | state)", "C(state)", "y ~ age + C(state)"),
        ("y ~ age / 10", "inside I()", "y ~ I(age / 10)"),
        ("y ~ i.state", "C(state)", "y ~ C(state)"),
        ("y ~ sex##age", "a*b", "y ~ sex*age"),
        ("y ~ (age + sex)^2", "(a + b)**2", "y ~ (age + sex)**2"),
        ("y ~ state %in% c(3, 4)", "isin", "y ~ state.isin([3, 4])"),
        ("y ~ ns(age, 3)", "cr(x", "y ~ cr(age, df=3, constraints='center')"),
        ("y ~ ifelse(age > 60, 1, 0)", "np.where", "y ~ np.where(age > 60, 1, 0)"),
        (
            "y ~ relevel(sex, 'Male')",
            "Treatment(",
            "y ~ C(sex, Treatment(reference='Male'))",
        ),
        ("y ~ cut(age, 3)", "np.digitize", "y ~ C(np.digitize(age, [50, 70]))"),
        ("y ~ is.na(z)", "x.isna()", "y ~ z.isna()"),
    ],
)
def test_a_misread_formula_gets_the_spelling_meant(data, written, remedy, meant):
    with pytest.raises(ValueError, match=re.escape(remedy)):
        fit(data, written)
    assert fit(data, meant, assume="none").nobs == 400


@pytest.mark.parametrize(
    ("left", "compute"),
    [
        ("y - aps1", lambda t: t.y - t.aps1),
        ("y + aps1", lambda t: t.y + t.aps1),
        ("100 * (y - age) / aps1", lambda t: 100 * (t.y - t.age) / t.aps1),
        ("y**2", lambda t: t.y**2),
        ("-y", lambda t: -t.y),
        ("log(y) - Q('aps1') - 1", lambda t: np.log(t.y) - t.aps1 - 1),
    ],
)
def test_arithmetic_on_the_left_is_computed(data, left, compute):
    assert_same(fit(data, f"{left} ~ age"), fit(data.assign(y=compute), "y ~ age"))


def test_an_object_named_like_statas_prefix_is_read(data):
    c = SimpleNamespace(age=np.sqrt)  # noqa: F841
    res = qote_policy(
        "y ~ c.age(aps1)", "rhc", data, 0.25, "SI", grid=20, marginals="quantreg"
    )
    assert_same(res, fit(data, "y ~ sqrt(aps1)"))


def test_a_partly_labelled_number_may_be_compared(data):
    grade = pd.Categorical((data.aps1 // 10).astype(object).replace(10, "top"))
    assert_same(
        fit(data.assign(grade=grade), "y ~ I(grade == 3)"),
        fit(data, "y ~ I(aps1 // 10 == 3)"),
    )


def test_a_categoricals_codes_may_be_filled(data):
    coded = data.astype({"state": "category"})
    assert_same(fit(coded, "y ~ state.cat.codes.fillna(0)"), fit(data, "y ~ state"))


def wide(columns, rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(y=rng.normal(size=rows), rhc=np.arange(rows) % 2)


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.slow
def test_a_dot_may_stand_for_as_many_columns_as_the_limit():
    data = wide(500, 1200)
    res = fit(data, "y ~ . - x499", grid=4, rows=[0, 1], marginals=Forest(trees=2))
    np.testing.assert_array_equal(res.model.exog[:, 1:], data.iloc[:, :499])
    res.save("wide.qote")
    assert load("wide.qote").predict(data[:2]).equals(res.predict(data[:2]))


@pytest.mark.slow
def test_a_long_sum_within_a_term_is_saved_and_loaded():
    data = wide(450, 300)
    res = fit(data, f"y ~ I({' + '.join(data.columns[:450])})")
    res.save("sum.qote")
    assert_same(
        load("sum.qote"), fit(data.assign(s=data.iloc[:, :450].sum(axis=1)), "y ~ s")
    )


@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        (500, "y ~ .", "makes 501 columns, and the limit is 500. An intercept"),
        (5000, "y ~ .", "names 5,001 variables, and the limit is 500"),
        (600, "y ~ . +", "cannot be read"),
        (600, "y + . ~ x0", "needs one outcome"),
    ],
)
def test_an_error_quotes_little_of_a_long_formula(columns, formula, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit(wide(columns, 20), formula)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + 0 + 1",
        "y ~ 0 + a - 0",
        "~ (a + b)**2 - a:b - 1",
        "y ~ a/(b + c)*d",
        "-1 + a",
    ],
)
def test_terms_are_expanded_as_patsy_expands_them(formula):
    assert parse(formula).describe() == patsy.ModelDesc.from_formula(formula).describe()


def test_controls_and_rules_are_read_as_carefully(data):
    for call in (
        lambda: fit(data, "y ~ sex", controls="age**2"),
        lambda: fit(data).learn_rule("age*age"),
    ):
        with pytest.raises(ValueError, match=re.escape("I(age**2)")):
            call()


def test_an_array_of_the_users_own_is_read_as_carefully(data):
    years = data["age"].to_numpy()  # noqa: F841
    with pytest.raises(ValueError, match=re.escape("I(years**2)")):
        qote_policy("y ~ years + years**2", "rhc", data)
    assert qote_policy("y ~ years + I(years**2)", "rhc", data, grid=4).nobs == 400


@pytest.mark.parametrize(
    ("r", "python"),
    [
        ("log(y) ~ log(age) + sqrt(aps1)", "np.log(y) ~ np.log(age) + np.sqrt(aps1)"),
        (
            "y ~ exp(age / 100) + log(aps1, 10)",
            "y ~ np.exp(age / 100) + np.log10(aps1)",
        ),
        ("y ~ factor(state) + as.factor(female)", "y ~ C(state) + C(female)"),
        ("y ~ poly(age, 3)", "y ~ age + I(age**2) + I(age**3)"),
        ("y ~ poly(age, degree=2, raw=TRUE)", "y ~ age + I(age**2)"),
        ("y ~ . - t - z - female", "y ~ age + sex + aps1 + state"),
        ("I(y - aps1) ~ . - t - z - female", "I(y - aps1) ~ age + sex + state"),
        ("y + 0 ~ age + female:female + C(state)**2", "y ~ age + female + C(state)"),
        ("y ~ age.fillna(z)", "y ~ age"),
        ("y ~ I(age . abs())", "y ~ age"),
        ("y ~ C(t.dt.year)", "y ~ C(year)"),
        ("y ~ z.fillna(-9) + z.isna()", "y ~ filled + I(filled == -9)"),
    ],
)
@pytest.mark.slow
def test_rs_spellings_and_pandas_methods_fit_predict_and_save(data, r, python):
    wider = data.assign(year=data.t.dt.year, filled=data.z.fillna(-9))
    found, expected = fit(data, r), fit(wider, python)
    assert_same(found, expected)
    found.save("fit.qote")
    new = wider[:20].assign(t=data.t[:20].astype(str))
    pd.testing.assert_frame_equal(
        load("fit.qote").predict(new), expected.predict(new), atol=1e-6
    )


def test_poly_is_rs():
    """The figures are those of poly(1:5, 2) in R."""
    from qotereg.data.r_functions import Poly

    poly = Poly()
    poly.memorize_chunk(np.arange(1, 6), 2)
    expected = np.array(
        [[-2, -1, 0, 1, 2] / np.sqrt(10), [2, -1, -2, -1, 2] / np.sqrt(14)]
    ).T
    np.testing.assert_allclose(poly.transform(np.arange(1, 6), 2), expected, atol=1e-12)


def test_the_users_own_names_win(data):
    def log(x):
        return x**2

    def factor(x):
        return -x

    from qotereg import qote_policy

    own = qote_policy(
        "y ~ log(age) + factor(aps1)",
        "rhc",
        data,
        0.25,
        "SI",
        grid=20,
        marginals="quantreg",
    )
    assert_same(own, fit(data, "y ~ I(age**2) + aps1"))
    assert_same(
        fit(data.rename(columns={"age": "log"}), "y ~ log"), fit(data, "y ~ age")
    )


def test_the_dot_leaves_out_what_other_options_name(data):
    data = data.drop(columns=["t", "z"]).assign(
        w=2.5, price=0.1, site=np.arange(400) % 50
    )
    options = {
        "weights": "w",
        "cost": "price",
        "cluster": "site",
        "controls": "C(state) + female",
    }
    res = fit(data.rename(columns={"aps1": "aps.1"}), "log(y) ~ .", **options)
    assert list(res.params) == ["Intercept", "sex[T.Male]", "age", "Q('aps.1')"]
    assert (
        res.learn_rule(".")
        .predict()
        .equals(res.learn_rule("age + sex + Q('aps.1')").predict())
    )
    assert (
        "state"
        in fit(data[["y", "rhc", "age", "state"]], "y ~ age", controls=".")
        .diagnostics()
        .balance.index
    )


@pytest.mark.parametrize(
    "formula", ["z.fillna(-9) + age", "C(t.dt.year) + poly(aps1, 2)"]
)
def test_rules_take_them_too_and_save_without_rows(data, formula):
    rule = fit(data, tau=0.5).learn_rule(formula, depth=2, min_leaf=1)
    rule.save("rule.qote", rows=False)
    assert rule.predict().nunique() == 2
    assert load("rule.qote").predict(data).equals(rule.predict())


def test_a_fill_that_depends_on_other_rows_cannot_predict(data):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit(data, "y ~ z.fillna(z.mean())").predict(data[:9])


def test_a_rules_dot_takes_dates_and_gaps_as_the_fit_did(data):
    rule = fit(data, "y ~ age + z.fillna(0) + t.dt.year", tau=0.5).learn_rule(".")
    assert "age + z.fillna(0) + t.dt.year" in rule.summary().as_text()


def through_stata(data, labels=None, **reading):
    data.to_stata("data.dta", write_index=False, value_labels=labels)
    return pd.read_stata("data.dta", **reading)


def test_statas_missing_values_are_missing(data):
    read = through_stata(data.drop(columns="t"), convert_missing=True)
    assert read.z.dtype == object
    assert_same(fit(read, "y ~ age + z"), fit(data, "y ~ age + z"))


@pytest.mark.filterwarnings("ignore:The outcome .* takes only")
def test_a_partly_labelled_number_gets_advice_that_works(data):
    data = data.drop(columns="t").round().astype({"y": int, "age": int})
    labels = {
        "y": {int(data.y.max()): "top-coded"},
        "age": {int(data.age.max()): "oldest"},
    }
    with pytest.raises(ValueError, match="convert_categoricals=False"):
        fit(through_stata(data, labels), "y ~ sex")
    with pytest.raises(ValueError, match="convert_categoricals=False"):
        fit(through_stata(data, labels), "log(y) ~ sex")
    with pytest.raises(ValueError, match=r"C\(age\).*convert_categoricals=False"):
        fit(through_stata(data, labels), "aps1 ~ age")
    assert_same(fit(through_stata(data, labels, convert_categoricals=False)), fit(data))


@pytest.mark.parametrize("term", ["name", "C(number)", "C(number + 1):d2"])
@pytest.mark.slow
def test_an_identifier_is_refused_before_memory_is_spent(term):
    number = np.arange(12_000)
    data = {
        "y": number % 7,
        "d": number % 2,
        "d2": number % 3,
        "number": number,
        "name": [f"p{i}x" for i in number],
    }
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="has 12,000 levels"):
            fit(data, f"y ~ {term}", "d")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "written", "words", "meant"),
    [
        (
            {"y": lambda t: t.y.mask(t.index < 9, 999)},
            "y ~ age",
            "999 in 9 rows",
            "I(y) ~ age",
        ),
        (
            {"y": lambda t: t.y.mask(t.index < 9, 999)},
            "log(y) ~ 1",
            "I(y)",
            "log(I(y)) ~ 1",
        ),
        (
            {"age": lambda t: t.age.mask(t.index < 80, -9999)},
            "y ~ age",
            "set it to NaN",
            "y ~ np.where(age == -9999, 0, age)",
        ),
        (
            {"zip": lambda t: "0" + t.state.astype(str)},
            "y ~ zip",
            "C(zip)",
            "y ~ C(zip)",
        ),
        (
            {"zip": lambda t: "0" + t.state.astype(str)},
            "y ~ zip",
            "I(zip)",
            "y ~ I(zip)",
        ),
        (
            {"days": lambda t: t.y, "died": lambda t: t.female},
            "days ~ age",
            "Surv(days, event)",
            "I(days) ~ age",
        ),
    ],
)
def test_a_column_with_two_readings_is_refused_until_confirmed(
    data, change, written, words, meant
):
    data = data.assign(**change)
    with pytest.raises(ValueError, match=re.escape(words)):
        fit(data, written)
    assert fit(data, meant, assume="none").nobs == 400
