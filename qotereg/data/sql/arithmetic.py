"""NumPy's arithmetic in SQL.

Each function is guarded, so that it is NULL where NumPy gives NaN and no database raises an error.
"""

import math
from typing import Any

import numpy as np

from qotereg.data.sql.syntax import NoSQLError, case, double, literal
from qotereg.data.sql.values import NUMBERS, Value, as_number, as_value, derived

# Derived: the log of the largest double is 709.78.
_EXP_OVERFLOWS = 709.78
# Derived: the log of the smallest is -744.4. Below it, PostgreSQL raises an error.
_EXP_UNDERFLOWS = -745
# Derived: whole numbers up to twice this are exact, which leaves room for one more divisor.
_EXACT = 2**52
# Chosen: a divisor may be a multiple of one over this, as 0.5 and 2.25 are.
_FINEST_DIVISOR = 1024


def _are_truths(*operands: Any) -> bool:
    return all(as_value(operand).kind == "truth" for operand in operands)


def _numbers(*operands: Any) -> list[Value]:
    """Return the operands as numbers. NumPy has other rules if all are truth values."""
    if _are_truths(*operands):
        raise NoSQLError("arithmetic on truth values without .astype(float)")
    return [as_number(operand) for operand in operands]


def _infix(symbol: str, left: Any, right: Any) -> Value:
    a, b = _numbers(left, right)
    return derived("number", f"({a.sql} {symbol} {b.sql})", a, b)


def logical(word: str, left: Any, right: Any) -> Value:
    if not _are_truths(left, right):
        raise NoSQLError("&, | or ^ on numbers")
    a, b = as_value(left), as_value(right)
    return derived("truth", f"({a.sql} {word} {b.sql})", a, b)


def invert(x: Any) -> Value:
    if not _are_truths(x := as_value(x)):
        raise NoSQLError("~ on numbers")
    return derived("truth", f"(NOT {x.sql})", x)


def add(a: Any, b: Any) -> Value:
    """Return a + b. In NumPy, the sum of two truth values is their "or"."""
    return logical("OR", a, b) if _are_truths(a, b) else _infix("+", a, b)


def subtract(a: Any, b: Any) -> Value:
    return _infix("-", a, b)


def multiply(a: Any, b: Any) -> Value:
    return logical("AND", a, b) if _are_truths(a, b) else _infix("*", a, b)


def divide(left: Any, right: Any) -> Value:
    """Return a / b. With b = 0 that is NaN if a = 0, and otherwise infinite."""
    if isinstance(right, NUMBERS) and right != 0:
        return _infix("/", left, right)
    a, b = _numbers(left, right)
    sql = f"({a.sql} / NULLIF({b.sql}, 0))"
    infinite = f"({b.sql} = 0 AND {a.sql} <> 0)"
    return derived("number", sql, a, b, nullable=True, undefined=infinite)


def floor_divide(left: Any, right: Any) -> Value:
    """Return a // b, as floor(a / b).

    Those agree if the multiples of b are exact doubles, as then a / b cannot round up to a whole
    number. They are not for b = 0.1: in Python 1 // 0.1 is 9, though 1 / 0.1 is 10.
    """
    if not (isinstance(right, NUMBERS) and right and right * _FINEST_DIVISOR % 1 == 0):
        raise NoSQLError("// or % by a column, or by a fraction such as 0.1")
    a, b = _numbers(left, right)
    limit = _EXACT / float(right).as_integer_ratio()[1]
    inexact = f"(ABS({a.sql}) > {literal(limit)})"
    return derived("number", f"FLOOR({a.sql} / {b.sql})", a, undefined=inexact)


def remainder(a: Any, b: Any) -> Value:
    """Return a % b = a - b (a // b), which has the sign of b. SQL's has that of a."""
    return subtract(a, multiply(b, floor_divide(a, b)))


def power(base: Any, exponent: Any) -> Value:
    """Return a ** b. It is 1 if a = 1 or b = 0, even if the other is NaN."""
    a, b = _numbers(base, exponent)
    if isinstance(exponent, NUMBERS):
        if exponent == 1:
            return a
        if exponent == 2:
            return multiply(a, a)
        if exponent == 0.5:
            return sqrt(a)
        if exponent == -1:
            return divide(1, a)
        if exponent > 0 and exponent % 1 == 0:
            return derived("number", f"POWER({a.sql}, {b.sql})", a)
    infinite = f"({a.sql} = 0 AND {b.sql} < 0)"
    no_real_root = f"({a.sql} < 0 AND {b.sql} <> FLOOR({b.sql}))"
    branches = [
        (f"{a.sql} = 1 OR {b.sql} = 0", "1"),
        (f"{infinite} OR {no_real_root}", "NULL"),
    ]
    sql = double(case(branches, f"POWER({double(a.sql)}, {b.sql})"))
    return derived("number", sql, a, b, nullable=True, undefined=infinite)


def plain(function: str, x: Any) -> Value:
    """Return a function that SQL defines alike, and for all numbers."""
    (x,) = _numbers(x)
    return derived("number", f"{function}({x.sql})", x)


def sqrt(x: Any) -> Value:
    (x,) = _numbers(x)
    return derived(
        "number", case([(f"{x.sql} >= 0", f"SQRT({x.sql})")]), x, nullable=True
    )


def exp(x: Any) -> Value:
    (x,) = _numbers(x)
    branches = [
        (f"{x.sql} < {_EXP_UNDERFLOWS}", "0"),
        (f"{x.sql} <= {_EXP_OVERFLOWS}", f"EXP({x.sql})"),
    ]
    infinite = f"({x.sql} > {_EXP_OVERFLOWS})"
    return derived(
        "number", double(case(branches)), x, nullable=True, undefined=infinite
    )


def log(x: Any, base: Any = None) -> Value:
    if base is not None:
        return divide(log(x), np.log(base) if isinstance(base, NUMBERS) else log(base))
    (x,) = _numbers(x)
    sql = case([(f"{x.sql} > 0", f"LN({x.sql})")])
    return derived("number", sql, x, nullable=True, undefined=f"({x.sql} = 0)")


def log_to(base: int, x: Any) -> Value:
    """Return ln(x) / ln(base), but exactly k where x = base^k, as a cut may well be k."""
    (x,) = _numbers(x)
    ratio = divide(log(x), math.log(base))
    nearest = f"FLOOR({ratio.sql} + 0.5)"
    sql = case(
        [(f"POWER({double(str(base))}, {nearest}) = {x.sql}", nearest)], ratio.sql
    )
    return derived("number", sql, ratio)


def log1p(x: Any) -> Value:
    """Return ln(u) x / (u - 1) with u = 1 + x, which undoes the rounding of u (Goldberg, 1991)."""
    (x,) = _numbers(x)
    u = add(1, x)
    corrected = f"{log(u).sql} * ({x.sql} / ({u.sql} - 1))"
    return derived("number", case([(f"{u.sql} = 1", x.sql)], corrected), log(u))


def rounded(x: Any, decimals: int = 0) -> Value:
    """Return x rounded with halves to even. SQL's ROUND takes them away from zero."""
    if decimals > 0:
        return divide(rounded(multiply(x, 10.0**decimals)), 10.0**decimals)
    if decimals < 0:
        return multiply(rounded(divide(x, 10.0**-decimals)), 10.0**-decimals)
    (x,) = _numbers(x)
    low = f"FLOOR({x.sql})"
    branches = [
        (f"{x.sql} - {low} < 0.5", low),
        (f"{x.sql} - {low} > 0.5", f"{low} + 1"),
    ]
    return derived("number", case(branches, f"2 * FLOOR(({low} + 1) / 2)"), x)


def truncated(x: Any) -> Value:
    """Return x.astype(int), which rounds toward zero and has no value for NaN."""
    x = as_number(x)
    sql = case([(f"{x.sql} < 0", f"CEIL({x.sql})")], f"FLOOR({x.sql})")
    return derived("number", sql, x, undefined=f"({x.sql} IS NULL)" * x.nullable)


def extreme(symbol: str, left: Any, right: Any) -> Value:
    """Return the maximum for ">", or the minimum for "<". It is NaN if either operand is."""
    a, b = _numbers(left, right)
    branches = [
        (f"{a.sql} {symbol}= {b.sql}", a.sql),
        (f"{b.sql} {symbol} {a.sql}", b.sql),
    ]
    return derived("number", double(case(branches)), a, b)


def clip(x: Any, lower: float | None = None, upper: float | None = None) -> Value:
    """Return x within two constants. NumPy and pandas differ on limits that are NaN or crossed."""
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not (isinstance(low, NUMBERS) and isinstance(high, NUMBERS) and low <= high):
        raise NoSQLError("clip() with limits other than two rising numbers")
    (x,) = _numbers(x)
    x = extreme(">", x, low) if low > -np.inf else x
    return extreme("<", x, high) if high < np.inf else x
