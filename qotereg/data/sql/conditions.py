"""Comparisons, choices and tests for missing values, as NumPy and pandas make them, in SQL."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from qotereg.data.sql import arithmetic, syntax, variables
from qotereg.data.sql.syntax import NoSQLError, case, double
from qotereg.data.sql.values import (
    Value,
    as_number,
    as_truth,
    as_value,
    condition,
    derived,
)


def _alike(*operands: Any) -> list[Value]:
    """Return the operands as values of one kind: their own, or else numbers."""
    values = [as_value(operand) for operand in operands]
    kinds = {value.kind for value in values}
    if len(kinds) > 1 and "text" in kinds:
        raise NoSQLError("a mix of text and numbers")
    return values if len(kinds) == 1 else [as_number(value) for value in values]


def compare(symbol: str, left: Any, right: Any) -> Value:
    a, b = _alike(left, right)
    if a.kind == "text" and symbol != "=":
        raise NoSQLError("the order of text, which depends on the database")
    return condition(f"{a.sql} {symbol} {b.sql}", a, b)


def differ(a: Any, b: Any) -> Value:
    """Return a != b, which is true if either is missing."""
    return arithmetic.invert(compare("=", a, b))


def between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Value:
    above = compare(">=" if inclusive in ("both", "left") else ">", x, left)
    below = compare("<=" if inclusive in ("both", "right") else "<", x, right)
    return arithmetic.logical("AND", above, below)


def is_in(x: Any, values: Any) -> Value:
    """Return x.isin(values), for a list of constants."""
    if not isinstance(values, list | tuple | set | range | np.ndarray):
        raise NoSQLError("isin() with anything but a list")
    if any(pd.isna(value) for value in values):
        raise NoSQLError("a missing value in the list of isin()")
    x, *listed = _alike(x, *(sorted(values) if isinstance(values, set) else values))
    return condition(syntax.one_of(x.sql, (value.sql for value in listed)), x)


def is_missing(x: Any) -> Value:
    x = as_value(x)
    return derived("truth", f"({x.sql} IS NULL)", x)


def is_present(x: Any) -> Value:
    return arithmetic.invert(is_missing(x))


def filled(x: Any, value: Any) -> Value:
    if not as_value(x).nullable:
        return as_value(x)
    a, b = _alike(x, value)
    sql = f"COALESCE({a.sql}, {b.sql})"
    sql = double(sql) if a.kind == "number" else sql
    return Value(a.kind, sql, b.nullable, a.undefined + b.undefined)


def where(test: Any, if_true: Any, if_false: Any) -> Value:
    """Return np.where(). An infinity in the branch that a row does not take does no harm."""
    test = as_truth(test)
    a, b = _alike(if_true, if_false)
    sql = case([(test.sql, a.sql)], b.sql)
    undefined = (
        *test.undefined,
        *(f"({test.sql} AND {infinite})" for infinite in a.undefined),
        *(f"(NOT {test.sql} AND {infinite})" for infinite in b.undefined),
    )
    sql = double(sql) if a.kind == "number" else sql
    return Value(a.kind, sql, a.nullable or b.nullable, undefined)


def digitize(x: Any, bins: Any, right: bool = False) -> Value:
    """Return how many of the rising bins x has reached. NaN has reached them all."""
    if not (len(bins) and np.all(np.diff(bins) >= 0)):
        raise NoSQLError("np.digitize() with bins that do not rise")
    short_of = (compare("<=" if right else "<", x, edge) for edge in bins)
    return reduce(arithmetic.add, (as_number(arithmetic.invert(s)) for s in short_of))


def has_affix(at_start: bool, x: Value, pat: Any, na: bool | None = None) -> Value:
    """Return x.str.startswith() or endswith(). LIKE would not do: SQLite's ignores case."""
    if x.nullable and na is not False:
        raise NoSQLError("a test of text that may be missing, without na=False")
    tests = []
    for affix in pat if isinstance(pat, tuple) else [pat]:
        start = "1" if at_start else f"LENGTH({x.sql}) - {len(affix) - 1}"
        tests.append(f"SUBSTR({x.sql}, {start}, {len(affix)}) = {syntax.string(affix)}")
    return condition(syntax.any_of(tests), x)


def stripped(x: Value) -> Value:
    return derived("text", variables.stripped(x.sql), x)


def length(x: Value) -> Value:
    return derived("number", double(f"LENGTH({x.sql})"), x)
