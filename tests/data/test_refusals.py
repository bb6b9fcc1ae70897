"""Bad input gets an error or a warning that names the cause."""

import numpy as np
import pytest

from qotereg import QoTE, QoteWarning, qote_policy
from tests.helpers import FORMULA, fit


def with_text(df, value):
    column = df["age"].astype(str)
    return df.assign(age=column.mask(df.index == 5, value))


@pytest.mark.parametrize("value", ["1,5", "$3,000", ".", "n/a"])
def test_a_mostly_numeric_column_shows_its_strays(df, value):
    with pytest.raises(ValueError, match="'age' is mostly numbers") as error:
        fit(with_text(df, value))
    assert repr(value) in str(error.value)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"age": lambda d: d["age"].mask(d.index == 0, np.inf)},
            {},
            "'age' is infinite",
        ),
        (
            {"aps1": lambda d: d["aps1"] - d["aps1"].min()},
            {"formula": "y ~ np.log(aps1)"},
            r"np.log\(aps1\)",
        ),
        ({"rhc": lambda d: d["rhc"] + 1}, {}, "levels 1, 2.*treated="),
        (
            {"rhc": lambda d: d["rhc"].map({0: "a", 1: "b"})},
            {"treated": "c"},
            "'a', 'b'",
        ),
        ({"rhc": 1}, {}, r"1 \(400 rows\)"),
        ({"rhc": lambda d: d.index % 3}, {}, r"has 3 .*\(134 rows\)"),
        ({"rhc": lambda d: d.index < 3}, {}, "there are 3 with rhc"),
        ({}, {"formula": "y ~ age + rhc"}, "own model"),
        (
            {"dose": lambda d: d["rhc"] * d["age"]},
            {"formula": "y ~ dose"},
            "rhc = 0, 'dose'.*no rows",
        ),
        ({"my age": 1.0}, {"formula": "y ~ my age"}, r'Q\("my age"\)'),
        ({"a.b": 1.0}, {"formula": "y ~ a.b"}, r'Q\("a.b"\)'),
        ({}, {"formula": "y ~ agee"}, "Did you mean 'age'"),
        ({}, {"treat": "rch"}, "Did you mean 'rhc'"),
        ({}, {"assume": "PDQ"}, "Did you mean 'PQD'"),
        ({}, {"wieghts": "age"}, "Did you mean 'weights'"),
        ({}, {"better": "low"}, "Did you mean 'lower'"),
        ({}, {"tau": 25}, "tau=0.25"),
        ({}, {"tau": 0}, "strictly between"),
        ({"w": -1}, {"weights": "w"}, "'w' is negative"),
        ({}, {"weights": "rhc"}, "arm 0 has .* a weight of zero"),
        ({}, {"weights": [1, 2]}, "400 rows"),
        ({}, {"cost": "sex"}, "'sex' must be numeric"),
        ({}, {"grid": 100_000}, "grid must be"),
        (
            {"id": lambda d: d.index},
            {"formula": "y ~ C(id):age + C(id)"},
            "limit is 500",
        ),
        ({}, {"formula": "~ age"}, "one outcome"),
        ({}, {"formula": "sex ~ age"}, "'sex' must be numeric"),
        ({}, {"rows": [1000]}, "1000"),
        ({}, {"rows": [1, 1, 2]}, "repeats"),
        ({}, {"rows": slice(3)}, "labels or a mask"),
        ({}, {"formula": "y ~ age + y"}, "also on the right"),
        ({}, {"formula": "y ~ tanh(age)"}, r"np\.tanh"),
        ({}, {"formula": "y ~ I(age^2)"}, r"I\(age\*\*2\)"),
    ],
)
def test_errors(df, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(df.assign(**change), **options)


def test_misspelt_keywords_are_refused_everywhere(df, res):
    for call in (
        lambda: QoTE.from_formula(FORMULA, "rhc", df, asume="SI"),
        lambda: QoTE.from_formula(FORMULA, "rhc", df).fit(asume="SI"),
        lambda: res.update(asume="SI"),
    ):
        with pytest.raises(ValueError, match="Did you mean 'assume'"):
            call()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"sex": lambda d: d["sex"].mask(d.index < 60, "male ")},
            {},
            "'Male', 'male '",
        ),
        (
            {"y": lambda d: d["y"] // 10},
            {"marginals": "quantreg"},
            "marginals='auto' or 'distreg'",
        ),
        (
            {"age": lambda d: d["age"] + 60 * d["rhc"]},
            {},
            r"barely overlap: of 400 rows, \d+",
        ),
        (
            {"sex": lambda d: d["sex"].mask((d.index < 20) & (d["rhc"] == 1), "X")},
            {"marginals": "kernel"},
            r"rhc = 0.*sex = 'X'",
        ),
    ],
)
def test_warnings_point_at_the_callers_line(df, change, options, message):
    with pytest.warns(QoteWarning, match=message) as seen:
        qote_policy(FORMULA, "rhc", df.assign(**change), grid=10, **options)
    assert seen[0].filename == __file__


def test_poor_overlap_reaches_the_summary(df):
    with pytest.warns(QoteWarning):
        res = fit(df.assign(age=df["age"] + 60 * df["rhc"]))
    assert "barely overlap" in res.summary().as_text()
    assert res.diagnostics().table.loc["no_overlap", "flagged"]


def test_a_long_run_is_announced_before_it_starts(df):
    with pytest.raises(QoteWarning, match=r"hours.*grid="):
        fit(df, method="cvxopt", grid=100)


def test_nothing_is_printed(df, capfd):
    fit(df).summary()
    assert capfd.readouterr() == ("", "")


def test_a_formula_may_not_read_from_another_table(df):
    with pytest.raises(ValueError, match="may not line up"):
        qote_policy("y ~ df.age", "rhc", df.sort_values("aps1"))
