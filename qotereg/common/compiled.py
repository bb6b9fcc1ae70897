"""The one way in which this package compiles code."""

import ast
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event, types
from numba.extending import intrinsic, register_jitable

from qotereg.common.progress import is_interactive

F = TypeVar("F", bound=Callable[..., Any])

# Kernels release the GIL so that threads can share rows, divide by zero as NumPy does, and
# skip the wrapper for C callers, which none has.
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

    Leaving out reference counting shortens both compilation and calls. Unlike a jitted
    function, this is not compiled again for each literal argument.
    """
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def summing(function: F) -> F:
    """Compile a subroutine that may add its terms in any order, which vectorizes a sum."""
    return register_jitable(_nrt=False, fastmath={"reassoc"}, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """Compile a subroutine as part of its caller.

    Each level of calls optimizes all that is below it again, so this suits one that has
    one caller and does little but call others.
    """
    return numba.njit(inline="always", **_OPTIONS)(function)


@intrinsic
def _address(context: Any, array: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(
            context, builder, arguments[0]
        ).data
        return builder.gep(data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), build


# In compiled code, a contiguous array's entries from some place on, with no length and no
# negative indices. Arrays test each index's sign, which slows both compiling and running.
# The array must be the kernel's argument: numba frees one of its own after its last use by name.
flat: Callable[[Any, int], Any] = _address


@cache
def announce_compiling() -> None:
    """Explain the pause on first use, once, to a person who is watching."""
    if is_interactive():
        print(
            "qotereg: compiling its solvers for this machine. That takes a few seconds, once.",
            file=sys.stderr,
        )


class _CompilationNotice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("qotereg."):
            announce_compiling()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
