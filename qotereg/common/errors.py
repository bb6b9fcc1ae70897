"""The package's warning and error."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qotereg.common.caller import user_frame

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


def warn(message: str) -> None:
    """Issue a `QoteWarning` that points at the user's own line."""
    if not _is_muted.get():
        warnings.warn(message, QoteWarning, stacklevel=user_frame()[1])


@contextmanager
def muted() -> Iterator[None]:
    """Issue no `QoteWarning` in this thread, for refits that would repeat the fit's."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
