"""Names, constants, CASE and sums, in SQL that SQLite, PostgreSQL and DuckDB read alike."""

import sys
from collections.abc import Iterable, Sequence

import numpy as np

from qotereg.common.arguments import quoted
from qotereg.common.arrays import Floats
from qotereg.common.linear import Scaling

TRUE, FALSE = "(1 = 1)", "(1 = 0)"
# A number with at most this many decimals is written as Python prints it. Derived: a parser may
# divide the digits by 10^k with 11 spare bits, which rounds correctly if 5^k < 2^11.
_SHORT_DECIMALS = 4
# Derived: below this, those digits make a whole number under 2^53, which a double holds.
_SHORT_SIZE = 1e11
# Chosen: 1e308 is the last power of ten that a double holds, so beyond it counts as infinite.
_LARGEST = f"1e{sys.float_info.max_10_exp}"


class NoSQLError(ValueError):
    """Something has no exact counterpart in SQL. The message is a phrase that names it."""


def identifier(name: str) -> str:
    if not name or "\0" in name:
        raise NoSQLError(f"the column name {quoted(name)}")
    return '"' + name.replace('"', '""') + '"'


def string(text: str) -> str:
    if "\0" in text:
        raise NoSQLError(f"the null character in {quoted(text)}")
    return "'" + text.replace("'", "''") + "'"


def literal(number: float) -> str:
    """Return a finite number in digits that are read back as the same double.

    The shortest digits may lie almost halfway between two doubles, where SQLite can round the
    wrong way. Eighteen digits do not, and their exponent keeps DuckDB from reading a decimal.
    """
    number = float(number)
    if not abs(number) <= sys.float_info.max:
        raise NoSQLError(f"the number {number}")
    is_short = abs(number) < _SHORT_SIZE and round(number, _SHORT_DECIMALS) == number
    digits = repr(abs(number)).removesuffix(".0") if is_short else f"{abs(number):.17e}"
    return f"(-{digits})" if number < 0 else digits


def double(sql: str) -> str:
    return f"CAST({sql} AS DOUBLE PRECISION)"


def is_finite(sql: str) -> str:
    """Return a condition that fails for infinity, and for NaN, which databases sort above it."""
    return f"ABS({sql}) <= {_LARGEST}"


def one_of(sql: str, constants: Iterable[str]) -> str:
    listed = ", ".join(dict.fromkeys(constants))
    return f"({sql} IN ({listed}))" if listed else FALSE


def any_of(conditions: Iterable[str]) -> str:
    distinct = [c for c in dict.fromkeys(conditions) if c != FALSE] or [FALSE]
    return distinct[0] if len(distinct) == 1 else f"({' OR '.join(distinct)})"


def case(branches: Iterable[tuple[str, str]], otherwise: str = "NULL") -> str:
    """Return the value of the first (condition, value) whose condition holds."""
    whens = "".join(f"WHEN {condition} THEN {value} " for condition, value in branches)
    if not whens:
        return otherwise
    return f"CASE {whens}{'' if otherwise == 'NULL' else f'ELSE {otherwise} '}END"


def standardized(scaling: Scaling, columns: Sequence[str]) -> list[str]:
    """Return (column - center) / spread for each column, or 0 for one that was constant."""
    return [
        f"({column} - {literal(center)}) / {literal(spread)}"
        if np.isfinite(spread)
        else "0"
        for column, center, spread in zip(
            columns, scaling.center, scaling.spread, strict=True
        )
    ]


def products(columns: Sequence[str], coefficients: Floats) -> list[str]:
    """Return each column times its coefficient, but for those that are zero."""
    return [
        f"{column} * {literal(coefficient)}"
        for column, coefficient in zip(columns, coefficients, strict=True)
        if coefficient != 0 and column != "0"
    ]


def weighted_sum(columns: Sequence[str], coefficients: Floats) -> str:
    return " + ".join(products(columns, coefficients)) or "0"
