"""Rules that are saved with nothing about any person."""

import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

from qotereg import Panel, QoteWarning, compare, datasets, load, qote_policy
from qotereg.data.privacy import without_rows
from qotereg.storage import archive
from tests.helpers import fit

FORMULAS = [
    "age + aps1 + sex",
    "center(age) + C(sex, Sum):standardize(np.log(aps1)) + band",
    "I(age > 50) + C(np.round(aps1 / 40)) + scale(center(age) ** 2)",
    "aps1 + C(band, [[1, 0], [0, 1], [0, 0]])",
    "bs(aps1, knots=[50.5], lower_bound=0, upper_bound=200)",
    "1",
]


def people(n, seed):
    data = datasets.simulate(n, seed)
    data["age"] += np.random.default_rng(seed).random(n) / 10
    data["band"] = pd.cut(data["aps1"], [0, 40, 70, 200])
    return data.assign(w=1 + data["age"] / 7).set_axis(
        [f"patient-{i}" for i in range(n)]
    )


def numbers_in(node):
    if isinstance(node, dict | list):
        parts = node.values() if isinstance(node, dict) else node
        return [number for part in parts for number in numbers_in(part)]
    return [node] if isinstance(node, float) else []


@pytest.mark.parametrize("kind", ["tree", "linear"])
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.slow
@pytest.mark.sweep
def test_it_predicts_the_same_and_holds_nobody(formula, kind):
    data, new = people(500, 0), people(300, 1)
    new.iloc[0, new.columns.get_loc("age")] = np.nan
    res = fit(data, weights="w")
    rule = res.learn_rule(formula, kind)
    rule.save("rule.qote", rows=False)
    back = load("rule.qote")
    back.save("again.qote")
    for same in (back, load("again.qote"), pickle.loads(pickle.dumps(back))):
        assert same.predict(new).equals(rule.predict(new))
        assert same.predict(data).equals(rule.predict())
        assert same.performance.equals(rule.performance)
    assert compare([res, back]).as_text() == compare([res, rule]).as_text()
    assert res.evaluate(back).equals(res.evaluate(rule))
    assert "No. observations:  500" in back.summary().as_text()

    with zipfile.ZipFile("rule.qote") as file:
        manifest, arrays = archive.read_manifest(file), archive.read_arrays(file)
    assert "patient" not in str(manifest)
    assert max(array.size for array in arrays) < 300
    held = np.concatenate([numbers_in(manifest), *map(np.ravel, arrays)])
    assert not np.isin(held, [data["age"], data["w"], *res.bounds.to_numpy().T]).any()


@pytest.mark.parametrize(
    ("formula", "kept"),
    [
        ("bs(age, df=4) + aps1", "knots of bs"),
        ("te(cr(age, df=3), cc(aps1, df=3), constraints='center')", "knots of te"),
        ("aps1 + ward", "1 values of ward that one person has"),
        ("aps1 + I(age == age_of_first)", "1 levels of I"),
        ("age + aps1.isin(watched)", "the values in watched"),
    ],
)
def test_a_rule_that_would_keep_a_personal_value_is_refused(formula, kept):
    data = people(500, 0).assign(ward=["a"] + ["b"] * 499)
    age_of_first = data["age"].iloc[0]
    watched = data["aps1"][:20].tolist()
    assert np.sum(data["age"] == age_of_first) == 1 < data["aps1"].isin(watched).sum()
    rule = fit(data).learn_rule(formula, "linear")
    with pytest.raises(ValueError, match=kept):
        rule.save("rule.qote", rows=False)
    assert not Path("rule.qote").exists()


def test_a_kernel_rule_is_refused(res, tmp_path):
    rule = res.learn_rule("age + aps1", "rbf", penalty=0.01, bandwidth=1)
    with pytest.raises(ValueError, match="support points"):
        rule.save("rule.qote", rows=False)
    assert not list(tmp_path.iterdir())


def test_a_rule_from_a_few_people_is_refused(res):
    with pytest.raises(ValueError, match="Means over 2 people"):
        res.update(rows=[5, 6]).learn_rule("age").save("rule.qote", rows=False)


def test_what_needs_the_rows_says_so(res):
    res.learn_rule("aps1", depth=1).save("rule.qote", rows=False)
    back = load("rule.qote")
    assert str(back).splitlines()[1:] == ["    withhold", "else:", "    treat"]
    assert {"TREAT", "WITHHOLD"} < {
        text.get_text() for text in back.plot().axes[0].texts
    }
    for call in (back.predict, lambda: back.plot("aps1")):
        with pytest.raises(ValueError, match="saved without rows=True"):
            call()


def test_a_changed_function_is_noticed(res):
    def halved(x):
        return x / 2

    res.learn_rule("halved(aps1)").save("rule.qote", rows=False)
    assert not load("rule.qote", functions={"halved": halved}).is_constant
    with pytest.raises(ValueError, match="no longer gives"):
        load("rule.qote", functions={"halved": np.sqrt})


def with_postcodes(n, seed):
    data, rng = people(n, seed), np.random.default_rng(seed)
    area = np.where(data["aps1"] > 60, "N", rng.choice(["E", "W"], n))
    codes = [f"{letter}{seed}{i} XQ" for i, letter in enumerate(area)]
    return data.assign(pc=codes, zip=10_000.5 + rng.permutation(n))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "term",
    ["pc.str.startswith('N')", "I(pc > 'M')", "I(pc.str.len() + 9 * (pc > 'M'))"],
)
@pytest.mark.slow
@pytest.mark.sweep
def test_text_that_only_feeds_a_term_is_not_kept(term, dtype):
    data, new = with_postcodes(300, 0), with_postcodes(100, 1)
    if dtype == "category" and ">" in term:
        term = "C(pc.str.startswith('N'))"  # Unordered categories cannot be compared.
    formula = f"age + {term}"
    rule = fit(data.astype({"pc": dtype}), tau=0.5).learn_rule(formula, "linear")
    rule.save("rule.qote", rows=False)
    with zipfile.ZipFile("rule.qote") as file:
        assert not any(b"XQ" in file.read(name) for name in file.namelist())
    back = load("rule.qote")
    assert back.predict(data).equals(rule.predict())
    index = patsy.dmatrix(formula, new) @ back.params.to_numpy()
    assert 0 < np.mean(index > 0) < 1
    new.iloc[0, new.columns.get_loc("pc")] = None
    decided = back.predict(new)
    assert np.isnan(decided.iloc[0])
    np.testing.assert_array_equal(decided[1:], index[1:] > 0)
    with pytest.raises(ValueError, match="Read it as text"):
        back.predict(new.assign(pc=1234))


@pytest.mark.parametrize(
    ("term", "dtype"),
    [
        ("zip.between(0, 10150, inclusive='both')", float),
        ("I(zip.astype(float) > 10150)", "category"),
    ],
)
@pytest.mark.slow
def test_nor_are_numbers(term, dtype):
    data = with_postcodes(300, 0).astype({"zip": dtype})
    rule = fit(data, tau=0.5).learn_rule(f"aps1 + {term}", "linear")
    rule.save("rule.qote", rows=False)
    back = load("rule.qote")
    assert len(back._learned.design.frame) == 2
    assert back.predict(data).equals(rule.predict())


def test_a_level_is_matched_in_any_case_and_an_unseen_one_is_refused(res):
    res.learn_rule("aps1 + I(sex == 'Female')").save("rule.qote", rows=False)
    rule, new = (
        load("rule.qote")._learned,
        pd.DataFrame({"aps1": [50], "sex": "female"}),
    )
    assert rule.design.read(new)[0]["sex"].tolist() == ["Female"]
    res.learn_rule("aps1 + sex").save("rule.qote", rows=False)
    with pytest.raises(ValueError, match="never saw"):
        load("rule.qote").predict({"aps1": 50, "sex": "F"})


def panel_design(formula, persons):
    """Return a rule's design on six rows a person, of whom the first is unusual."""
    data = people(6 * persons, 0)
    person = np.arange(len(data)) // 6
    data = data.assign(
        born=1950.0 + person,
        ward=np.where(person == 0, "a1", "b1"),
        dose=np.where(person == 0, 7.0, np.nan),
    )
    return fit(data, "y ~ 1").learn_rule(formula, depth=1)._learned.design, person


@pytest.mark.parametrize(
    ("formula", "kept"),
    [
        ("age + ward", "1 values of ward that one"),
        ("age + ward.str.startswith('a')", "1 levels of ward.str"),
        ("age + I(born < 1951)", "1 levels of I"),
        ("age + dose.fillna(0)", "the mean of dose"),
    ],
)
def test_guards_count_people_and_not_rows(formula, kept):
    design, person = panel_design(formula, 40)
    with pytest.raises(ValueError, match=kept):
        without_rows(design, person)
    assert without_rows(design, np.arange(240)).column_names == design.all_names


def test_a_few_people_with_many_rows():
    design, person = panel_design("born", 8)
    for people in (person, None):
        with pytest.raises(ValueError, match="Means over 8 people"):
            without_rows(design, people)


def test_a_panel_tells_the_guards_whose_rows_are_whose():
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(1200), 6)
    data = pd.DataFrame({"unit": unit, "time": time, "x": rng.normal(size=1200)})
    data["ward"] = np.where(unit == 1, "rare", np.where(unit % 4 < 2, "a", "b"))
    data["d"] = (unit % 2 == 1) & (time > 2)
    data["y"] = data.x * data.d + rng.normal(size=1200)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        res = qote_policy("y ~ x", "d", data, selection=Panel("unit", "time"), grid=10)
        rule = res.learn_rule("x + ward", depth=1)
    with pytest.raises(ValueError, match="1 values of ward that one"):
        rule.save("rule.qote", rows=False)


def test_identical_rows_are_taken_for_one_person():
    with pytest.raises(ValueError, match="1 values of ward that one"):
        without_rows(panel_design("born + ward", 40)[0])


@pytest.mark.parametrize(
    "formula", ["sex", "C(aps1 // 15) + sex", "np.round(aps1) + band"]
)
@pytest.mark.slow
def test_different_people_who_are_alike_are_not(formula):
    for seed in range(20):
        design = (
            fit(people(300, seed), "y ~ 1").learn_rule(formula, depth=1)._learned.design
        )
        assert without_rows(design).column_names == design.info.column_names
