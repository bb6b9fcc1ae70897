"""The one way in which this package compiles code."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from qotereg.common.running import is_interactive

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder is writable, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: F) -> F:
    """Compile a function that only kernels call and that allocates nothing.

    Leaving out the Python wrapper and reference counting shortens both
    compilation and calls.
    """
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


class _CompilationNotice(event.Listener):
    """Explains the pause on first use."""

    told = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("qotereg.")
        if ours and not self.told and is_interactive():
            self.told = True
            print(
                "qotereg: compiling for this machine. It takes a few seconds, once.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
