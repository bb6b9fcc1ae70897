"""The one way in which this package compiles code."""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from qotereg.common.progress import is_interactive

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _source_digest(module: str) -> str:
    """Hash a module with all that it has imported from its package, at any remove."""
    prefix, waiting, sources = module.split(".")[0] + ".", [module], {}
    while waiting:
        name = waiting.pop()
        path = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        if name in sources or path.suffix != ".py" or not path.is_file():
            continue
        sources[name] = path.read_bytes()
        for node in ast.parse(sources[name]).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                parent = getattr(node, "module", None)
                named = [".".join(filter(None, (parent, a.name))) for a in node.names]
                waiting += [n for n in (parent, *named) if n and n.startswith(prefix)]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:12]


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, and is cached."""
    # numba watches the function's own file only, but names its cache after this.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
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
