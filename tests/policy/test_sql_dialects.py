"""A rule's SQL decides as predict does in PostgreSQL and DuckDB, and parses in other dialects."""

import numpy as np
import pandas as pd
import pytest
import sqlglot

from qotereg import Rule, qote_policy
from qotereg.data.sql.dialects import in_dialect
from qotereg.data.sql.matrix import MatrixSQL
from qotereg.policy.tree import Node
from tests.policy import databases
from tests.policy.test_sql import (
    EXACT_TERMS,
    NAMES,
    ROUNDED_TERMS,
    learn,
    people,
    reopened,
    run,
    scrambled,
    with_model,
)

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
GROUPS = [*(EXACT_TERMS[start::6] for start in range(6)), ROUNDED_TERMS]


@pytest.fixture(scope="session")
def postgresql():
    with databases.postgresql() as runner:
        yield runner


@pytest.fixture(params=["sqlite", "postgresql", "duckdb"])
def database(request):
    """A dialect, and the function that runs it."""
    if request.param == "duckdb":
        with databases.duckdb() as runner:
            yield "duckdb", runner
    else:
        is_sqlite = request.param == "sqlite"
        yield request.param, run if is_sqlite else request.getfixturevalue("postgresql")


@pytest.fixture(scope="session")
def fitted():
    data = people(300, 0)
    data["smokes"] = np.where(data.z > 5, "Yes", "No")
    data["site"] = data.code.astype(int)
    return qote_policy("y ~ x", "d", data, 0.5, "SI", grid=10, marginals="quantreg")


def decided(database, rule, frame):
    dialect, runner = database
    return runner(rule.to_sql(dialect), frame)


@pytest.fixture(scope="module", params=GROUPS, ids=lambda terms: terms[0])
def design(request, fitted):
    return learn(fitted, " + ".join(request.param))._learned.without_rows().design


@pytest.mark.slow
@pytest.mark.sweep
def test_each_column_has_the_value_that_python_gives(database, design):
    dialect, runner = database
    frame = people(40, 1)[list(design.frame)]
    matrix, expected = MatrixSQL(design), design.full_matrix_for(design.read(frame)[0])
    fails = f"CASE WHEN {' OR '.join(matrix.failures)} THEN 1 ELSE 0 END"
    assert not runner(in_dialect(fails, dialect), frame).any()
    for place, column in enumerate(expected.T):
        found = runner(in_dialect(f"({matrix.column(place)})", dialect), frame)
        np.testing.assert_allclose(found, column, rtol=1e-13)


@pytest.mark.parametrize("is_default", [False, True])
@pytest.mark.parametrize("kind", ["tree", "linear"])
@pytest.mark.slow
@pytest.mark.sweep
def test_awkward_names_and_gaps(database, fitted, kind, is_default):
    terms = [
        "many",
        "gap.fillna(0)",
        "I(g == 'NULL')",
        *(f"Q({name!r})" for name in NAMES),
    ]
    rule = scrambled(learn(fitted, " + ".join(terms), kind), np.random.default_rng(0))
    rule = reopened(rule, False)
    frame = people(60, 1)[["many", "gap", "g", *NAMES]]
    frame = frame.mask(np.random.default_rng(2).random(frame.shape) < 0.02)
    dialect, runner = database
    found = runner(rule.to_sql(None if is_default else dialect), frame)
    np.testing.assert_array_equal(found, rule.predict(frame).to_numpy(float))


@pytest.mark.parametrize(
    ("term", "cut", "column", "expected"),
    [
        ("I(gap.fillna(50) / 100)", 0.25, {"gap": [np.nan, 1]}, [1, 0]),
        ("I(z**k / 2)", 0.25, {"z": [1, 2], "k": [3, -3]}, [1, 0]),
        ("I(np.exp(-900 * z) + 1)", 0.5, {"z": [1, 0.83]}, [1, 1]),
        ("I(x**2)", 0, {"x": [1e-200, 1]}, [0, 1]),
        ("I(x**3 * 0.1)", 0, {"x": [1e-200, 1]}, [0, 1]),
        ("flag", 0.5, {"flag": [True, False]}, [1, 0]),
        ("I(site == 1) + C(site)", 0.5, {"site": ["01", "02", "n/a"]}, [1, 0, np.nan]),
        ("x", 0, {"x": ["1.5", " -2", "", "n/a"]}, [1, 0, np.nan, np.nan]),
        ("smokes", 0.5, {"smokes": ["YES ", "no", "maybe"]}, [1, 0, np.nan]),
        (
            "I(smokes == 'Yes')",
            0.5,
            {"smokes": ["yES\u00a0", "No", "\u3000"]},
            [1, 0, np.nan],
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.sweep
def test_columns_as_databases_keep_them(database, fitted, term, cut, column, expected):
    rule = reopened(learn(fitted, term), False)
    rule = with_model(rule, Node(False, 0, cut, Node(False), Node(True)))
    np.testing.assert_array_equal(
        decided(database, rule, pd.DataFrame(column)), expected
    )


@pytest.mark.parametrize("dialect", [None, "duckdb"])
@pytest.mark.parametrize("term", ["smokes", "I(smokes == 'Yes')"])
def test_duckdb_reads_yes_and_no_as_booleans(fitted, term, dialect):
    rule = with_model(
        reopened(learn(fitted, term), False),
        Node(False, 0, 0.5, Node(False), Node(True)),
    )
    with databases.duckdb() as runner:
        found = runner(rule.to_sql(dialect), pd.DataFrame({"smokes": [True, False]}))
    assert found.tolist() == [1, 0]


@pytest.fixture(scope="module")
def rule_of_many_terms(fitted):
    terms = [*EXACT_TERMS[3::5], *ROUNDED_TERMS[::3]]
    rule = learn(fitted, " + ".join(["x", *terms]), "linear")
    return Rule(rule._learned.without_rows())


@pytest.mark.parametrize(
    ("dialect", "read", "quoted"),
    [
        ("mysql", "mysql", "`x`"),
        ("sqlserver", "tsql", "[x]"),
        ("bigquery", "bigquery", "`x`"),
    ],
)
@pytest.mark.slow
def test_the_other_dialects_parse_and_name_the_columns(
    rule_of_many_terms, dialect, read, quoted
):
    sql = rule_of_many_terms.to_sql(dialect)
    tree = sqlglot.parse_one(sql, read=read)
    assert quoted in sql
    assert {column.name for column in tree.find_all(sqlglot.exp.Column)} <= set(
        people(9, 0)
    )
    assert read != "tsql" or not tree.find(sqlglot.exp.Boolean)


def test_the_default_text_is_ascii_and_decides_nothing_where_names_are_text(fitted):
    sql = reopened(learn(fitted, "x + g.str.strip().str.len()"), False).to_sql()
    assert sql.isascii()
    as_mysql_reads_it = learn(fitted, "x").to_sql().replace('"x"', "'x'")
    assert np.isnan(run(as_mysql_reads_it, pd.DataFrame({"x": [1]})))


def test_an_unknown_dialect_is_refused(fitted):
    with pytest.raises(ValueError, match="postgresql"):
        learn(fitted, "x").to_sql("oracle")


def test_a_boolean_whose_text_is_needed_gets_no_decision(fitted):
    rule = reopened(learn(fitted, "smokes.str.startswith('Y')"), False)
    with databases.duckdb() as runner:
        assert np.isnan(runner(rule.to_sql(), pd.DataFrame({"smokes": [True]})))
