"""The default SQL, rewritten for one database.

sqlglot spells names, text and functions. What it cannot know is how to read a column that may be of
any type, and that is in `_READERS`.
"""

from dataclasses import dataclass
from typing import Any

from qotereg.common.arguments import choose_name
from qotereg.data.sql.variables import WHITE_SPACE

# Text that is a number. The exponent is short of overflow and underflow, which are errors.
_NUMBER = "'^ *[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,3})? *$'"
_SPACES = " + ".join(f"NCHAR({ord(space)})" for space in WHITE_SPACE)


@dataclass(frozen=True)
class _Reader:
    """SQL in which x is a column, or for ``stripped`` any text. None keeps the default.

    ``number`` is NULL unless x is one, and ``text`` tells cases apart.
    """

    sqlglot_name: str
    number: str
    text: str | None = None
    is_text: str | None = None
    stripped: str | None = None


_READERS = {
    "postgresql": _Reader(
        "postgres",
        "CASE WHEN CAST(x AS TEXT) = 'true' THEN 1 WHEN CAST(x AS TEXT) = 'false' THEN 0 "
        f"WHEN CAST(x AS TEXT) ~ {_NUMBER} THEN CAST(CAST(x AS TEXT) AS DOUBLE PRECISION) END",
    ),
    "duckdb": _Reader("duckdb", "TRY_CAST(x AS DOUBLE)"),
    "mysql": _Reader(
        "mysql",
        f"CASE WHEN REGEXP_INSTR(CAST(x AS CHAR), {_NUMBER}) = 1 THEN CAST(x AS DOUBLE) END",
        "(CONVERT(x USING utf8mb4) COLLATE utf8mb4_bin)",
        "CHARSET(x) <> 'binary'",
        "REGEXP_REPLACE(x, '^[[:space:]]+|[[:space:]]+$', '')",
    ),
    "sqlserver": _Reader(
        "tsql",
        "CASE WHEN TRIM(CAST(x AS NVARCHAR(99))) <> '' THEN TRY_CAST(x AS FLOAT) END",
        "(CAST(x AS NVARCHAR(4000)) COLLATE Latin1_General_100_BIN2)",
        "SQL_VARIANT_PROPERTY(x, 'Collation') IS NOT NULL",
        f"TRIM({_SPACES} FROM x)",
    ),
    "bigquery": _Reader(
        "bigquery",
        "CASE CAST(x AS STRING) WHEN 'true' THEN 1 WHEN 'false' THEN 0 "
        "ELSE SAFE_CAST(CAST(x AS STRING) AS FLOAT64) END",
        stripped="TRIM(x)",
    ),
}
_ALIASES = {"postgres": "postgresql", "tsql": "sqlserver"}  # sqlglot's own names
DIALECTS = ("sqlite", *_READERS)

# PostgreSQL raises an error where a product underflows. Derived: ln of the least double is -744.4.
_UNLESS_TINY = (
    "(SELECT CASE WHEN LN(ABS(NULLIF(a, 0))) {} < -744 THEN 0 ELSE {} END "
    "FROM (VALUES (CAST(x AS DOUBLE PRECISION), CAST(y AS DOUBLE PRECISION))) AS operands(a, b))"
)
_GUARDS = {
    "mul": _UNLESS_TINY.format("+ LN(ABS(NULLIF(b, 0)))", "a * b"),
    "div": _UNLESS_TINY.format("- LN(ABS(NULLIF(b, 0)))", "a / b"),
    "pow": _UNLESS_TINY.format("* b", "POWER(a, b)"),
}


def in_dialect(sql: str, dialect: str | None) -> str:
    """Return an expression of the default SQL for one of the DIALECTS."""
    name = "sqlite" if dialect is None else _ALIASES.get(str(dialect).lower(), dialect)
    if (name := choose_name("dialect", name, DIALECTS)) == "sqlite":
        return sql
    try:
        import sqlglot
    except ImportError:
        raise ImportError(
            "dialect= needs sqlglot: pip install 'qotereg[sql]'."
        ) from None
    tree, reader = sqlglot.parse_one(sql, read="duckdb"), _READERS[name]
    # Operands come before their operations, so each is rewritten once.
    nodes = [(node, _template(node, reader)) for node in tree.dfs()]
    for node, template in reversed(nodes):
        if template:
            node.replace(_filled(template, node, reader))
    return tree.sql(reader.sqlglot_name, unsupported_level=sqlglot.ErrorLevel.RAISE)


def _template(node: Any, reader: _Reader) -> str | None:
    """Return the SQL to put in a node's place, with x and y for its operands."""
    from sqlglot import exp

    match node:
        case exp.Cast(this=exp.Column()):
            return reader.number if node.to.is_type("double") else reader.text
        # SQLite's test of a number, which the reader has made.
        case exp.EQ(expression=exp.Column()):
            return "x IS NOT NULL"
        case exp.EQ(this=exp.DPipe()):
            return reader.is_text
        case exp.Trim() if node.expression:
            return reader.stripped
    if reader.sqlglot_name == "postgres" and node.key in _GUARDS and _may_be_tiny(node):
        return _GUARDS[node.key]
    return _without_booleans(node) if reader.sqlglot_name == "tsql" else None


def _without_booleans(node: Any) -> str | None:
    """SQL Server has conditions, but no values that are true or false."""
    from sqlglot import exp

    match node:
        case exp.Is(expression=exp.Boolean(this=is_true)):
            return "IIF(x, 1, 0) = 1" if is_true else "IIF(NOT (x), 1, 0) = 1"
        case exp.Paren(parent=exp.Is(expression=exp.Boolean())):
            return None
        case exp.Paren(parent=parent, arg_key=role):
            is_operand = isinstance(parent, exp.Predicate | exp.Coalesce)
            is_test = isinstance(node.unnest(), exp.Predicate | exp.Connector | exp.Not)
            if is_test and (is_operand or role in ("true", "default")):
                return "CASE WHEN x THEN 1 WHEN NOT (x) THEN 0 END"
    return None


def _may_be_tiny(node: Any) -> bool:
    """A constant is not, and nor is a sum with one."""
    node = node.unnest()
    if node.key in ("add", "sub"):
        parts = node.this.unnest(), node.expression.unnest()
        return not any(part.is_number and part.to_py() for part in parts)
    if node.key in ("mul", "div"):
        return _may_be_tiny(node.this) or _may_be_tiny(node.expression)
    return not node.is_number


def _filled(template: str, node: Any, reader: _Reader) -> Any:
    """Return a template with a node's operands."""
    from sqlglot import exp

    operand = node.this.this if isinstance(node.this, exp.DPipe) else node.this
    operands = {"x": operand, "y": node.expression}
    tree = exp.paren(exp.maybe_parse(template, dialect=reader.sqlglot_name))
    for column in list(tree.find_all(exp.Column)):
        if column.name in operands:
            column.replace(operands[column.name].copy())
    return tree
