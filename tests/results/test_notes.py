"""Data that give a wrong answer unless the user is told."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning
from qotereg.data.far_values import far_values
from tests.helpers import fit


def notes(res):
    return " ".join(res.summary(inference=False).notes)


def blocks(rows_an_arm):
    b = np.repeat(np.arange(len(rows_an_arm)), 2 * np.array(rows_an_arm))
    d = np.arange(len(b)) % 2
    return pd.DataFrame(
        {"b": b, "d": d, "y": 0.3 * d + np.random.default_rng(0).normal(size=len(b))}
    )


def test_thin_levels_are_named_and_the_remedies_work():
    data = blocks([10] * 30)
    res = fit(data, "y ~ C(b)", "d")
    assert "'b=0', 'b=1'" in notes(res)
    assert res.diagnostics().table.loc[
        "thin_levels", ["value", "flagged"]
    ].tolist() == [1, True]
    assert np.mean(res.predict()["status"] != "ambiguous") > 0.1
    for mended in (
        fit(data, "y ~ 1", "d", controls="C(b)"),
        fit(data, "y ~ C(b)", "d", marginals="auto"),
    ):
        assert "These levels" not in notes(mended)
        assert np.mean(mended.predict()["status"] != "ambiguous") < 0.05
    assert "in an arm: 'b=2'. " in notes(fit(blocks([100, 100, 3]), "y ~ C(b)", "d"))


@pytest.mark.parametrize("scale", [1, 0.001, 200_000])
def test_notes_do_not_depend_on_the_weights_scale(scale):
    data = blocks([12, 12]).assign(w=np.arange(48) % 3 + 1)
    scaled = notes(
        fit(
            data.assign(w=scale * data.w), "y ~ C(b)", "d", weights="w", frequency=False
        )
    )
    assert "The smaller arm has about 21" in scaled
    assert scaled == notes(fit(data.assign(w=data.w / 7), "y ~ C(b)", "d", weights="w"))


def test_a_prediction_on_few_neighbours_warns(df):
    res = fit(df, "y ~ age + aps1", marginals="kernel")
    res.predict({"age": [df.age.median()], "aps1": [df.aps1.median()]})
    with pytest.warns(QoteWarning, match="fewer than 10 neighbours"):
        res.predict({"age": [df.age.max()], "aps1": [df.aps1.max()]})


def test_far_values_are_shown(df):
    res = fit(df.assign(y=df.y.mask(df.index < 3, -2147483648)), "I(y) ~ age")
    assert "y is -2147483648 in 3 rows" in notes(res)
    assert "age is 4321 in 1 rows" in notes(
        fit(df.assign(age=df.age.mask(df.index < 1, 4321)))
    )


def test_long_tails_and_rare_dummies_are_not_far_values():
    rng = np.random.default_rng(0)
    assert (
        sum(len(far_values(rng.lognormal(0, 1.5, 2000))) > 0 for _ in range(100)) <= 2
    )
    assert not len(far_values(1.0 * (np.arange(1000) < 3)))
    assert sorted(far_values(np.append(rng.normal(size=500), [-999, 999, 999]))) == [
        -999,
        999,
        999,
    ]


@pytest.mark.parametrize(
    "made", ["(age - 60)**2", "age * aps1", "age // 10", "log(age)"]
)
def test_a_map_warns_of_a_column_that_it_cannot_hold_fixed(df, made):
    res = fit(
        df.sort_values("age").eval(f"made = {made}", engine="python"),
        "y ~ age + aps1 + made",
        assume="none",
        marginals="kernel",
    )
    with pytest.warns(QoteWarning, match="'made' cannot move apart"):
        res.plot_policy("age", "aps1", steps=3)


def test_a_map_of_free_columns_does_not(df):
    res = fit(
        df.sort_values(["sex", "age"]),
        "y ~ age + I(age**2) + sex + aps1",
        assume="none",
    )
    assert len(res.plot_policy("sex", "aps1", steps=3).axes) == 1


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("y", {"formula": "log(y) ~ age"}),
        ("aps1", {"formula": "y ~ age", "controls": "aps1"}),
    ],
)
def test_a_code_is_found_however_common_and_wherever_it_is_used(df, column, options):
    with pytest.raises(ValueError, match=f"{column}' is 9999 in 80 rows"):
        fit(df.assign(**{column: df[column].mask(df.index < 80, 9999)}), **options)
