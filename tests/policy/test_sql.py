"""A rule's SQL, run in SQLite, decides as predict does."""

import sqlite3
import warnings
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, Rule, load, qote_policy
from qotereg.data.design import Design
from qotereg.data.sql.matrix import MatrixSQL
from qotereg.data.sql.syntax import literal
from qotereg.policy.tree import Node
from qotereg.rules.learned import Certificate, Claim

pytestmark = pytest.mark.slow

NAMES = ["select", 'say "hi"', "it's", "two words", "âge 年齢", "a;--b", "x.y", "%s ?"]
LEVELS = ["O'Neil", 'a "b"', "NULL", "né 北", "%_", "back\\slash", "x'; --"]
# Terms that are computed with Python's own rounding.
EXACT_TERMS = [
    *("x", "k", "digits", "flag", "g", "C(k)", "C(flag)", "C(code)", "grade", "band"),
    *("C(g, Sum)", "C(grade, Poly)", "C(k, Helmert)", "C(g, Treatment('NULL'))"),
    *("x:g", "g:flag", "C(flag):grade:z", "0 + g", "poly(x, 2):grade", "poly(z, 3)"),
    *("I(k / 2)", "I(k // 2)", "I(k % 3)", "I(x % -2.5)", "I(x // 0.5)", "I(-x**2)"),
    *("I(x - -1)", "I(x / z)", "I(1 / z)", "I((x > 0) / 3)", "center(x)", "abs(x)"),
    *("I((x > 0) + (k > 0))", "I((x > 0) * (k > 0))", "I((x > 0) + 1 + (k > 0))"),
    *("I(~flag)", "I(flag & (x > 0))", "I((k != 1) | (g == 'NULL'))", "I(digits > 9)"),
    *("I((x > 0) ^ (k < 0))", "np.maximum(x, k)", "np.minimum(x, 0)", "x.clip(-1, 2)"),
    *("np.where(x > 0, k, z)", "np.where(k > 0, 'up', 'down')", "np.sqrt(z)"),
    *("np.round(x)", "z.round(1)", "x.astype(int)", "np.floor(x)", "C(np.ceil(x / 5))"),
    *("k.isin([-1, 2])", "np.isin(k, range(2))", "x.between(-1, 1.5)"),
    *("C(np.digitize(x, [-1, 0.5]))", "g.isin(['NULL', '%_'])", "I(grade >= 'mid')"),
    *(
        "g.str.startswith('n')",
        "g.str.endswith(('_', 'il'))",
        "g.str.strip().str.len()",
    ),
    *("gap.fillna(0)", "gap.isna()", "gap.fillna(x.fillna(0))", "np.nan_to_num(gap)"),
    *("I((gap > 0) | gap.isna())", "I((gap != 1) & gap.notna())", "C(gap.fillna(9))"),
    *("np.maximum(gap, 0).fillna(-1)", "note.fillna('none')", "note.isna()"),
    *("I(note.fillna('b') == 'b')", "I(np.sqrt(x) > 1)", "I(x * (g == '%_'))"),
]
ROUNDED_TERMS = [
    *("np.log(z)", "log(z, 3)", "log10(z)", "np.log2(z)", "np.log1p(z)", "np.exp(x)"),
    *("I(x**3)", "I(z**x)", "I(2**k)", "I(z**-1.5)", "standardize(x)"),
    *("scale(z, ddof=1)", "poly(x, 3, raw=True)", "np.where(x > 0, np.log(x), 0)"),
]
LOOKUP_TERMS = [
    *("g.str.upper()", "g.str.contains('l')", "grade.cat.codes"),
    "note.fillna('a').map({'a': 1.5, 'b': 2, 'E': -1})",
]


def people(n, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.integers(-16, 17, n) / 4, rng.integers(1, 200, n) / 20
    grades = ["low", "mid", "high"]
    frame = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "k": rng.integers(-3, 4, n),
            "digits": rng.integers(5, 15, n).astype(str),
            "flag": rng.random(n) < 0.5,
            "g": rng.choice(LEVELS[:5], n),
            "many": rng.choice(LEVELS, n),
            "code": rng.choice(["01", "02", "10"], n),
            "grade": pd.Categorical(rng.choice(grades, n), grades, ordered=True),
            "band": pd.Categorical(rng.choice([1, 2, 5], n)),
            "gap": rng.choice([-1, 0, 1, 2.5, np.nan], n),
            "note": rng.choice(np.array(["a", "b", "E", None]), n),
            "d": rng.integers(0, 2, n),
        }
    )
    for place, name in enumerate(NAMES):
        frame[name] = rng.choice(LEVELS[:3], n) if place % 2 else rng.normal(size=n)
    return frame.assign(y=rng.normal(size=n) + 2 * frame.d * x)


@pytest.fixture(scope="module")
def fitted():
    return qote_policy("y ~ x", "d", people(300, 0), 0.5, "SI", grid=10)


@pytest.fixture(scope="module")
def new():
    """New rows, with a few missing values in every column."""
    frame, rng = people(100, 1).drop(columns=["y", "d"]), np.random.default_rng(2)
    frame = frame.astype({"flag": float})
    return frame.mask(rng.random(frame.shape) < 0.04)


@pytest.fixture
def _no_row_by_row_check(monkeypatch):
    """Skip a check that these terms all pass, and that would take half of the time."""
    monkeypatch.setattr(Design, "check_row_by_row", lambda self: None)


def run(sql, frame):
    names = ", ".join('"' + name.replace('"', '""') + '"' for name in frame)
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE t ({names})")
        marks = ", ".join("?" * frame.shape[1])
        database.executemany(f"INSERT INTO t VALUES ({marks})", rows)
        values = database.execute(f"SELECT {sql} FROM t").fetchall()
    return np.array(values, dtype=float).squeeze(1)


def assert_agree(rule, frame):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*get no decision|The fit describes")
        decisions = run(rule.to_sql(), frame)
        np.testing.assert_array_equal(decisions, rule.predict(frame).to_numpy(float))
    return decisions


def learn(res, formula, kind="tree"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        settings = {"penalty": 0.01} if kind == "linear" else {"depth": 1}
        return res.learn_rule(formula, kind=kind, **settings)


def reopened(rule, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        rule.save("rule.qote", rows=rows)
    return load("rule.qote", trusted=True)


def with_model(rule, model):
    """Return the rule with another model, and no limit on how far out a row may be."""
    return Rule(replace(rule._learned, model=model, ranges={}))


def scrambled(rule, rng):
    """Return the rule with random splits or slopes, so that every term decides something."""
    learned = rule._learned
    inputs = learned.inputs

    def grow(depth):
        if not depth:
            return Node(bool(rng.integers(2)))
        feature = int(rng.integers(inputs.shape[1]))
        cut = float(rng.choice(inputs[:, feature]))
        return Node(False, feature, cut, grow(depth - 1), grow(depth - 1))

    if isinstance(learned.model, Node):
        return with_model(rule, grow(4))
    slopes = rng.normal(size=inputs.shape[1])
    return with_model(rule, replace(learned.model, coefficients=slopes))


@pytest.mark.parametrize(
    "terms",
    [*(EXACT_TERMS[start::12] for start in range(12)), ROUNDED_TERMS, LOOKUP_TERMS],
    ids=" + ".join,
)
@pytest.mark.usefixtures("_no_row_by_row_check")
@pytest.mark.sweep
def test_each_column_has_the_value_that_python_gives(fitted, new, terms):
    learned = learn(fitted, " + ".join(terms))._learned
    designs = [learned.design]
    if terms is not LOOKUP_TERMS:
        designs.append(learned.without_rows().design)
    for design in designs:
        matrix, frame = MatrixSQL(design), new[list(design.frame)]
        rows, complete = design.read(frame)
        fails = " OR ".join(f"({failure})" for failure in matrix.failures)
        np.testing.assert_array_equal(run(fails, frame) == 1, ~complete)
        for place, column in enumerate(design.full_matrix_for(rows).T):
            np.testing.assert_allclose(
                run(matrix.column(place), frame[complete]),
                column,
                rtol=1e-14 if terms is ROUNDED_TERMS else 0,
            )


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.usefixtures("_no_row_by_row_check")
@pytest.mark.sweep
def test_random_rules_on_awkward_names_decide_as_predict_does(fitted, new, seed):
    rng = np.random.default_rng(seed)
    terms = [*rng.choice([*EXACT_TERMS, "many"], 3), f"Q({NAMES[seed % len(NAMES)]!r})"]
    rule = learn(fitted, " + ".join(["x", *terms]), ["tree", "linear"][seed % 3 == 0])
    assert_agree(rule, new)
    assert_agree(scrambled(rule, rng), new)


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("kind", ["tree", "linear"])
@pytest.mark.usefixtures("_no_row_by_row_check")
@pytest.mark.sweep
def test_a_loaded_rule_has_the_same_sql(fitted, new, kind, rows):
    rule = learn(fitted, "standardize(x) * C(g, Sum) + poly(z, 2) + grade", kind)
    loaded = reopened(rule, rows)
    assert loaded.to_sql() == rule.to_sql()
    assert {0, 1} <= set(assert_agree(loaded, new))


def test_text_saved_without_its_levels_may_be_any_text(fitted):
    rule = reopened(learn(fitted, "I(x * g.str.startswith('n'))"), False)
    texts = ["new", "New", "n", " n", "", " \t\u00a0", None]
    assert_agree(rule, pd.DataFrame({"g": texts * 2, "x": [-3.0] * 7 + [3.0] * 7}))
    assert np.isnan(run(rule.to_sql(), pd.DataFrame({"g": [7], "x": [1]})))
    assert np.isnan(run(rule.to_sql(), pd.DataFrame({"x": [1]})))


@pytest.mark.parametrize(
    ("term", "name", "value"),
    [
        *[("g", "g", level) for level in ("unseen", "NUL")],
        *[("C(k)", "k", level) for level in (9, 0.5, "none")],
        *[("z", "z", value) for value in ("n/a", "1,5", ".", "10-20", np.inf)],
        *[("np.log(z)", "z", value) for value in (0, -1)],
        ("g.str.startswith('n')", "g", "new"),
        ("gap.fillna(0)", "gap", "n/a"),
        ("note.fillna('a')", "note", "c"),
        ("C(k // 2)", "k", 40),
        ("I(~flag)", "flag", 2),
        ("I(1 / z)", "z", 0),
        ("np.exp(z)", "z", 1000),
    ],
)
@pytest.mark.sweep
def test_a_row_that_predict_refuses_is_null_though_no_split_uses_it(
    fitted, term, name, value
):
    rule = with_model(learn(fitted, f"x + {term}"), Node(True))
    row = pd.DataFrame({"x": [1.0], name: [value]})
    with pytest.raises(ValueError, match=r"Column|term"):
        rule.predict(row)
    assert np.isnan(run(rule.to_sql(), row))


def test_values_are_read_alike_however_they_are_stored(fitted):
    rule = learn(fitted, "x + digits + C(code) + C(k) + gap.fillna(1)", "linear")
    frame = pd.DataFrame(
        {
            "x": ["-3", " 3 ", "1e0", "", "2"],
            "digits": ["9", "10", "11.0", "5", "6"],
            "code": [1, 2, 10, 1, 2],
            "k": ["1", "-2.0", "0", "3", " "],
            "gap": ["", "2", " ", None, "1"],
        }
    )
    assert np.isnan(assert_agree(rule, frame)).tolist() == [0, 0, 0, 1, 1]


def test_an_absent_column_decides_nothing(fitted):
    assert np.isnan(run(learn(fitted, "x").to_sql(), pd.DataFrame({"z": [1]})))


@pytest.mark.parametrize("cut", [0.1, -0.3, 1 / 3, 1e-7, 2.0**53, 0.1 + 0.2, 0.0])
def test_rows_on_and_beside_a_cut(fitted, cut):
    rule = with_model(learn(fitted, "x"), Node(False, 0, cut, Node(False), Node(True)))
    x = [np.nextafter(cut, -np.inf), cut, np.nextafter(cut, np.inf)]
    assert assert_agree(rule, pd.DataFrame({"x": x})).tolist() == [0, 0, 1]


def test_a_power_of_ten_is_on_the_cut_of_its_logarithm(fitted):
    rule = learn(fitted, "log10(z)")
    for cut in (-3, 0, 3, 6, 15):
        for at in cut, np.nextafter(cut, -np.inf):
            tree = Node(False, 0, at, Node(False), Node(True))
            assert_agree(
                with_model(rule, tree), pd.DataFrame({"z": [float(f"1e{cut}")]})
            )


def test_constants_are_read_back_exactly():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=6000) * 10.0 ** rng.integers(-30, 30, 6000)
    short = [round(x, k % 9) for k, x in enumerate(rng.normal(0, 100, 6000).tolist())]
    with closing(sqlite3.connect(":memory:")) as database:
        for number in [*numbers, *short]:
            assert database.execute(f"SELECT {literal(number)}").fetchone() == (number,)


def test_a_linear_rule_agrees_where_f_is_zero_to_rounding(fitted):
    rule = learn(fitted, "x + z + k + digits + I(z * k) + center(z**2)", "linear")
    rule = scrambled(rule, np.random.default_rng(0))
    rule = with_model(rule, rule._learned.model)
    frame, learned = people(500, 3).assign(x=0.0), rule._learned
    frame["x"] = -learned.model(learned.inputs_for(frame)[0]) / rule.params["x"]
    f = learned.model(learned.inputs_for(frame)[0])
    assert set(np.sign(f)) == {-1, 0, 1}
    assert not assert_agree(rule, frame)[f == 0].any()


@pytest.mark.parametrize("kind", ["tree", "linear"])
@pytest.mark.parametrize("formula", ["1", "z + g"])
def test_a_constant_rule_still_needs_its_variables(new, kind, formula):
    data = people(200, 0).assign(y=lambda frame: frame.z + 100 * frame.d)
    rule = learn(qote_policy("y ~ x", "d", data, 0.5, "SI", grid=10), formula, kind)
    assert rule.is_constant
    assert np.isnan(assert_agree(rule, new)).any() == (formula != "1")


@pytest.mark.parametrize(
    "term",
    ["bs(x, df=4)", "cr(x, df=3)", "log(z)", "np.sin(x)", "I(x // 0.1)", "I(x % z)"],
)
def test_a_term_without_sql_is_named(fitted, term):
    def log(x):
        return x + 1

    rule = fitted.learn_rule(f"0 + {term}", depth=1)
    with pytest.raises(ValueError, match="Compute it as a column") as refusal:
        rule.to_sql()
    assert repr(term) in str(refusal.value)


def test_other_refusals(fitted):
    with pytest.raises(ValueError, match="kernel rule"):
        fitted.learn_rule("x", kind="rbf", penalty=0.1, bandwidth=1).to_sql()
    with pytest.raises(ValueError, match="depends on the other rows"):
        learn(fitted, "I(x - x.mean())").to_sql()
    with pytest.raises(ValueError, match="through infinity"):
        learn(fitted, "I(x / k > 1)").to_sql()
    data = people(200, 0).rename(columns={"z": "X"})
    with pytest.raises(ValueError, match="differ only in case"):
        learn(qote_policy("y ~ x", "d", data, grid=10), "x + X").to_sql()


def test_a_certified_rule_has_sql_only_if_it_is_plain(new):
    res = qote_policy("y ~ x", "d", people(1000, 0), 0.25, "SI", grid=10)
    ranked = res.certify_rule()
    assert ranked.certificate["certified"]
    with pytest.raises(ValueError, match="ranks people"):
        ranked.to_sql()
    for kind in "tree", "linear":
        certified = res.certify_rule(rule=learn(res, "x + grade", kind))
        assert {0, 1} <= set(assert_agree(certified, new))


@pytest.mark.parametrize("rows", [True, False])
def test_a_row_far_outside_the_sample_gets_no_decision(rows):
    data = people(300, 0).assign(age=np.linspace(20, 50, 300))
    rule = reopened(learn(qote_policy("y ~ age", "d", data, grid=10), "age"), rows)
    decided = assert_agree(rule, pd.DataFrame({"age": [-1, 15, 35, 60, 90]}))
    assert np.isnan(decided).tolist() == [1, 0, 0, 0, 1]


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("is_certified", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"propensity": "p", "trim": 0.05}),
        ("y ~ x + z", {"controls": "k", "trim": 0.3}),
        ("y ~ x + site", {}),
        ("y ~ x", {"controls": "site"}),
        ("y ~ x", {"controls": "gaps"}),
        ("y ~ x", {"weights": "w"}),
    ],
)
@pytest.mark.sweep
def test_those_whom_the_fit_left_out_get_no_decision(formula, options, is_certified):
    data = people(600, 0)[["y", "d", "x", "z", "k"]]
    is_odd = data.index % 5 == 0
    data = data.assign(
        p=np.where(is_odd, 0.01, 0.5),
        site=np.where(is_odd, "far", np.where(data.index % 2, "east", "west")),
        gaps=data.z.mask(is_odd),
        w=1.0 - is_odd,
        d=data.d * ~is_odd
        if "k" not in options.values()
        else data.d * (data.x + data.z**2 > 0.3),
    )
    res = qote_policy(formula, "d", data, grid=10, **options)
    rule = learn(res, "x")
    if is_certified:
        certificate = Certificate(Claim(0.25, 0.05, 0), "SI", 1, 1, 1, 0.1, 0.2, [])
        rule = Rule(replace(rule._learned, certificate=certificate))
    has_decision = ~np.isnan(assert_agree(reopened(rule, False), data))
    assert data.index[has_decision].equals(res.bounds.index)
    assert res.nobs < len(data)
    # Where the columns that tell are blank, only a certificate needs to know.
    assert_agree(rule, data.assign(**dict.fromkeys(["p", "k", "site", "w"])))
