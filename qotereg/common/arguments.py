"""Checks of simple arguments, and the words of their errors."""

import difflib
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from qotereg.common.other_designs import design_advice, letters_of

T = TypeVar("T")
P = ParamSpec("P")

# Chosen: a message quotes about two lines of any one formula or value.
_LONGEST_QUOTE = 160
# Chosen: the least similarity, by difflib's ratio, of a slip of the hand. One wrong letter
# in five reaches it, and "censor" does not come near "normal".
_LEAST_SIMILARITY = 0.8
# Chosen: fewer letters than this begin too many names to be taken for an abbreviation.
_SHORTEST_ABBREVIATION = 3


def plain_label(value: object) -> str | int | float:
    """Return a label as a built-in value that prints well: 1 rather than 1.0."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


def shortened(text: str, longest: int = _LONGEST_QUOTE) -> str:
    """Return text for a message, without its middle if it is long."""
    if len(text) <= longest:
        return text
    half = longest // 2
    return f"{text[:half]} ... {text[-half:]}"


def quoted(value: object) -> str:
    """Return a value's repr for a message, without its middle if it is long."""
    return shortened(repr(value))


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values for a message."""
    shown = [quoted(v.item() if hasattr(v, "item") else v) for v in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def did_you_mean(name: object, known: Iterable[Any]) -> str:
    """Return a sentence that offers the known name which was probably meant, or "".

    Case and punctuation aside, that name is nearly the same, or has the same letters in
    another order, or begins with the given one.
    """
    given = letters_of(name)
    options = {letters_of(option): option for option in known}
    candidates = [
        *difflib.get_close_matches(given, options, 1, _LEAST_SIMILARITY),
        *(option for option in options if sorted(option) == sorted(given)),
    ]
    if len(given) >= _SHORTEST_ABBREVIATION:
        candidates += sorted((o for o in options if o.startswith(given)), key=len)
    if not (given and candidates):
        return ""
    return f" Did you mean {quoted(options[candidates[0]])}?"


def folded(name: object) -> str:
    """Return a name without the case and spaces that do not matter."""
    return str(name).strip().casefold()


def choose(argument: str, value: object, table: Mapping[str, T]) -> T:
    """Look a name up in a table of options, ignoring letter case."""
    for name, entry in table.items():
        if isinstance(value, str) and folded(name) == folded(value):
            return entry
    raise ValueError(
        f"{argument}={quoted(value)} is not known."
        f"{design_advice(value) or did_you_mean(value, table)} "
        f"Choose from {listing(table, most=30)}."
    )


def choose_name(argument: str, value: object, names: Iterable[str]) -> str:
    """Return the standard spelling of one of the given names."""
    return choose(argument, value, {name: name for name in names})


class UnknownKeywordError(TypeError, ValueError):
    """A misspelt keyword: a TypeError to Python, and bad input to this package."""


def refuse_keywords(unknown: Iterable[str], known: Iterable[str]) -> None:
    """Raise for the first unknown keyword, offering the nearest known one."""
    known = list(known)
    for name in unknown:
        if name not in known:
            raise UnknownKeywordError(
                f"There is no option {name!r} here."
                f"{design_advice(name) or did_you_mean(name, known)} "
                f"The options are {listing(known, most=30)}."
            )


def suggesting_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function answer a misspelt keyword with the nearest one that it takes."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        refuse_keywords(keywords, known)
        return function(*arguments, **keywords)

    return checked


def is_number(value: object) -> bool:
    """Tell whether the value is a single real number, and not True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_written(value: Any) -> float:
    """Return a number as the float that it prints as: 0.1 for a float32's 0.100000001."""
    return float(str(value)) if hasattr(value, "dtype") else float(value)


def check_share(argument: str, value: Any) -> float:
    """Return a number that lies strictly between 0 and 1."""
    if is_number(value) and 0 < value < 1:
        return as_written(value)
    percent = is_number(value) and 1 < value < 100
    hint = f" For {value:g}%, write {argument}={value / 100:g}." if percent else ""
    raise ValueError(
        f"{argument} must be one number strictly between 0 and 1, not {value!r}.{hint}"
    )


def check_count(argument: str, value: Any, least: int, most: int | None = None) -> int:
    """Return a whole number that lies within the given limits."""
    whole = is_number(value) and float(value).is_integer()
    if whole and value >= least and (most is None or value <= most):
        return int(value)
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{argument} must be a whole number {limits}, not {value!r}.")
