"""The package's warning and error, and the user's own code, at which a warning points."""

import inspect
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

from qotereg.common.findings import Finding, warning

# It ends in a separator, so that a neighbouring folder such as qotereg2 does not match.
_PACKAGE_FOLDER = str(Path(__file__).parents[1] / "_")[:-1]
_is_muted: ContextVar[bool] = ContextVar("is_muted", default=False)
_heard: ContextVar[list[Finding] | None] = ContextVar("heard", default=None)


def user_frame() -> tuple[FrameType | None, int]:
    """Return the innermost call that is not in this package, and how far out it is."""
    frame, distance = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def user_variables() -> Mapping[str, Any]:
    """Return the variables that the user's calling code can see."""
    frame = user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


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


def warn(message: str) -> None:
    """Issue a `QoteWarning` that points at the user's own line."""
    if not _is_muted.get():
        warnings.warn(message, QoteWarning, stacklevel=user_frame()[1])


def warn_of_reading(name: str, message: str) -> None:
    """Warn of how a column is read, and tell `heard_while_reading` under that name.

    Columns are also read where no result keeps findings, as in ``predict``. So these
    warnings are worded where they are issued.
    """
    warn(message)
    if (heard := _heard.get()) is not None and not _is_muted.get():
        finding = warning(name, text=message)
        heard += [finding] * (finding not in heard)


@contextmanager
def heard_while_reading() -> Iterator[list[Finding]]:
    """Yield a list that gets a finding for each `warn_of_reading` in this thread."""
    heard: list[Finding] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Issue no `QoteWarning` in this thread, for refits that would repeat the fit's."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
