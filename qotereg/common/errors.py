"""The package's warning and error, and checks of simple arguments."""

import difflib
import inspect
import numbers
import warnings
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

_PACKAGE_FOLDER = str(Path(__file__).parents[1] / "_")[:-1]
_is_muted: ContextVar[bool] = ContextVar("is_muted", default=False)


class QoteWarning(UserWarning):
    """Something about the data or the run needs your attention.

    Examples
    --------
    Silence these warnings once you have read them:

    >>> import warnings, qotereg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", qotereg.QoteWarning)
    """


class SolverError(RuntimeError):
    """A solver did not reach a verified optimum, so there is no number to give.

    Examples
    --------
    >>> import qotereg
    >>> issubclass(qotereg.SolverError, RuntimeError)
    True
    """


def _user_frame() -> tuple[FrameType | None, int]:
    """Return the innermost call that is not in this package, and how far out it is."""
    frame, distance = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def user_variables() -> Mapping[str, Any]:
    """Return the variables that the user's calling code can see."""
    frame = _user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def warn(message: str) -> None:
    """Issue a `QoteWarning` that points at the user's own line."""
    if not _is_muted.get():
        warnings.warn(message, QoteWarning, stacklevel=_user_frame()[1])


@contextmanager
def muted() -> Iterator[None]:
    """Issue no `QoteWarning` in this thread, for refits that would repeat the fit's."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values for a message."""
    shown = [repr(v.item() if hasattr(v, "item") else v) for v in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def did_you_mean(name: object, known: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest known name, if one is near."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, 1, 0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def choose(argument: str, value: object, table: Mapping[str, T]) -> T:
    """Look a name up in a table of options, ignoring letter case."""
    for name, entry in table.items():
        if isinstance(value, str) and name.casefold() == value.strip().casefold():
            return entry
    raise ValueError(
        f"{argument}={value!r} is not known.{did_you_mean(value, table)} "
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
                f"There is no option {name!r} here.{did_you_mean(name, known)} "
                f"The options are {listing(known, most=30)}."
            )


def is_number(value: object) -> bool:
    """Tell whether the value is a single real number, and not True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_written(value: Any) -> float:
    """Return a number as it prints, so that a float32's 0.1 is not a little more."""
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
