"""What a part of a formula stands for, while it is being translated.

It is a Python constant, a `Value` that the database computes, or a `Lookup` that Python computes
at each level of a category.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from qotereg.common.arguments import quoted
from qotereg.data.sql import syntax
from qotereg.data.sql.syntax import NoSQLError, case, double, literal

Kind = Literal["number", "truth", "text"]
NUMBERS = (int, float, np.integer, np.floating, np.bool_)


@dataclass(frozen=True)
class Value:
    """A SQL expression that needs no further brackets.

    A number is a constant or a double, so no division is of integers. It is NULL where Python
    has NaN. A truth value is never NULL. Where any condition in ``undefined`` holds, Python has met
    an infinity or an error, and ``sql`` does not follow it.
    """

    kind: Kind
    sql: str
    nullable: bool = False
    undefined: tuple[str, ...] = ()


def derived(
    kind: Kind, sql: str, *parts: Value, nullable: bool = False, undefined: str = ""
) -> Value:
    """Return a value that may be NULL or undefined wherever one of its parts is."""
    conditions = [c for part in parts for c in part.undefined] + [undefined]
    nullable = kind != "truth" and (nullable or any(p.nullable for p in parts))
    return Value(kind, sql, nullable, tuple(dict.fromkeys(filter(None, conditions))))


def condition(sql: str, *parts: Value) -> Value:
    """Return a comparison that is false where a part is missing, as it is with NaN."""
    is_nullable = any(part.nullable for part in parts)
    return derived("truth", f"(({sql}) IS TRUE)" if is_nullable else f"({sql})", *parts)


@dataclass(frozen=True)
class Category:
    """A column with known levels: level i is where ``sql`` is one of ``spellings[i]``.

    If the formula provides for missing values, they are one more level, where ``missing`` holds.
    """

    sql: str
    spellings: list[list[str]]
    missing: str | None

    def among(self, places: Sequence[int]) -> str:
        """Return the condition, never NULL in a row that can be read, that it has these levels."""
        count = len(self.spellings)
        listed = (s for place in places if place < count for s in self.spellings[place])
        is_listed = syntax.one_of(self.sql, listed)
        if self.missing is None:
            return is_listed
        return syntax.any_of(
            [f"({is_listed} IS TRUE)", *[self.missing] * (count in places)]
        )


@dataclass(frozen=True, eq=False)
class Lookup:
    """A function of one category, as its result at each level."""

    category: Category
    results: pd.Series

    def where(self, marks: Iterable[Any]) -> str:
        return self.category.among([place for place, mark in enumerate(marks) if mark])

    def as_value(self) -> Value:
        """Return the table as a CASE, with one branch for each distinct result."""
        results = self.results.tolist()
        if self.results.dtype == bool:
            return Value("truth", self.where(results))
        places: dict[str, list[int]] = {}
        is_infinite = [isinstance(r, float) and np.isinf(r) for r in results]
        is_text = any(isinstance(result, str) for result in results)
        for place, result in enumerate(results):
            if pd.isna(result) or is_infinite[place]:
                continue
            if isinstance(result, bool | np.bool_) or not isinstance(
                result, str if is_text else NUMBERS
            ):
                raise NoSQLError(f"the level {quoted(result)} as a number or as text")
            constant = as_value(result).sql
            places.setdefault(constant, []).append(place)
        sql = case((self.category.among(at), result) for result, at in places.items())
        return derived(
            "text" if is_text else "number",
            sql if is_text else double(sql),
            nullable=sum(map(len, places.values())) < len(results),
            undefined=self.where(is_infinite) if any(is_infinite) else "",
        )


def as_value(operand: Any) -> Value:
    """Return a constant, a lookup or a value as a value."""
    if isinstance(operand, Value):
        return operand
    if isinstance(operand, Lookup):
        return operand.as_value()
    if isinstance(operand, bool | np.bool_):
        return Value("truth", syntax.TRUE if operand else syntax.FALSE)
    if isinstance(operand, str):
        return Value("text", syntax.string(operand))
    if not isinstance(operand, NUMBERS):
        raise NoSQLError(f"a {type(operand).__name__} in place of a single value")
    if np.isnan(operand):
        return Value("number", double("NULL"), nullable=True)
    return Value("number", literal(float(operand)))


def as_number(operand: Any) -> Value:
    """Return an operand as a number, with 1 for true and 0 for false."""
    value = as_value(operand)
    if value.kind == "text":
        raise NoSQLError("arithmetic on text")
    if value.kind == "number":
        return value
    return derived("number", double(case([(value.sql, "1")], "0")), value)


def as_truth(operand: Any) -> Value:
    """Return an operand as a truth value. Any number but 0 is true, and so is NaN."""
    value = as_value(operand)
    if value.kind == "truth":
        return value
    return derived("truth", f"(({as_number(value).sql} = 0) IS NOT TRUE)", value)
