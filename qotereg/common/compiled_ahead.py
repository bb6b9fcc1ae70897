"""Compiling a kernel in a second process, which leaves it in numba's cache for this one.

numba compiles one function at a time in a process. Nothing depends on the second: if it cannot
start, fails or is late, the kernel is compiled here when it is first called.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from qotereg.common.compiled import announce_compiling
from qotereg.common.threads import thread_count

# Chosen: over ten times as long as a kernel takes to compile. A process that needs more is stuck.
_MOST_SECONDS = 90.0
# It leaves out the package's own __init__.py, which imports everything, and Python's cleanup at
# exit. Each would take about a second.
_PROGRAM = """
import importlib.util, os, sys
sys.modules["qotereg"] = importlib.util.module_from_spec(importlib.util.find_spec("qotereg"))
from {module} import {function}
{function}()
os._exit(0)
"""
# For each kernel that was asked for, any process that is compiling it, and the work for meanwhile.
_processes: dict[
    Any, tuple[subprocess.Popen[bytes], Callable[[], object] | None] | None
] = {}


def compile_ahead(
    kernel: Any,
    first_call: Callable[[], object],
    meanwhile: Callable[[], object] | None = None,
) -> None:
    """Run ``first_call``, which calls the kernel, in a second process if that would save time.

    ``meanwhile`` is work for this process, should it have to wait for that one.
    """
    if kernel in _processes:
        return
    _processes[kernel] = None
    if thread_count() < 2 or not _can_run_python() or not _awaits_caching(kernel):
        return
    code = _PROGRAM.format(module=first_call.__module__, function=first_call.__name__)
    # It must import this same copy of the package, and nothing else from the working folder.
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            env=os.environ | {"PYTHONPATH": paths},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _processes[kernel] = process, meanwhile
        atexit.register(_stop, process)
        announce_compiling()


def wait_for(kernel: Any) -> None:
    """Wait for any process that is compiling this kernel."""
    if started := _processes.get(kernel):
        process, meanwhile = started
        if meanwhile and process.poll() is None:
            meanwhile()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_MOST_SECONDS)
        _stop(process)
        _processes[kernel] = None


def _stop(process: subprocess.Popen[bytes]) -> None:
    """End a process, if it still runs. numba writes whole files, so its cache stays sound."""
    process.kill()
    process.wait()


def _can_run_python() -> bool:
    """Tell whether ``sys.executable`` is Python, and not a program that has Python built in."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


def _awaits_caching(kernel: Any) -> bool:
    """Tell whether the kernel has a cache folder, but is neither in it nor compiled here."""
    if getattr(kernel, "signatures", True) or not (folder := kernel.stats.cache_path):
        return False
    python = "py{}{}".format(*sys.version_info)
    return not any(Path(folder).glob(f"*{kernel.py_func.__qualname__}*{python}*.nbi"))
