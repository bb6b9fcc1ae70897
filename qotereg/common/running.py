"""Long work over rows: blocks, threads and progress bars."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from qotereg.common.errors import warn

# Python sees Ctrl-C between blocks, so a block is kept to about this long.
_BLOCK_SECONDS = 0.3
_BAR_DELAY_SECONDS = 2.0
_LARGEST_BLOCK = 4096
_WORTH_PROCESSES_SECONDS = 10.0
_ANNOUNCED_SECONDS = 60.0
_LONG_RUN_SECONDS = 600.0
_PILOT_SECONDS = 5.0

_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_bar_is_open: ContextVar[bool] = ContextVar("bar_is_open", default=False)


def is_interactive() -> bool:
    """Tell whether a person is watching: a terminal or a notebook, not a log."""
    if os.environ.get("TQDM_DISABLE"):
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def thread_count() -> int:
    """Return how many threads compiled code may use."""
    if limit := _thread_limit.get():
        return limit
    # joblib sets this variable in its workers, which prevents oversubscription.
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    from joblib import cpu_count

    return cpu_count()


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Hold compiled code to this many threads within the block."""
    token = _thread_limit.set(count)
    try:
        yield
    finally:
        _thread_limit.reset(token)


@contextmanager
def without_progress() -> Iterator[None]:
    """Show no progress bar within the block."""
    token = _bar_is_open.set(True)
    try:
        yield
    finally:
        _bar_is_open.reset(token)


@contextmanager
def progress(total: int, label: str, unit: str) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar. Only the outermost work shows one."""
    shown = is_interactive() and not _bar_is_open.get()
    with without_progress():
        if not shown:
            yield lambda done: None
            return
        from tqdm import tqdm

        with tqdm(
            total=total, desc=label, unit=unit, delay=_BAR_DELAY_SECONDS, leave=False
        ) as bar:
            yield bar.update


def describe_duration(seconds: float) -> str:
    """Put a length of time in the largest unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"


def map_rows(
    work: Callable[[slice], np.ndarray],
    rows: int,
    label: str,
    seconds_per_row: float = 0.0,
) -> np.ndarray:
    """Stack ``work(block)`` over blocks of rows.

    Work that is known to be slow is announced first, and spread over processes.
    """
    if not seconds_per_row:
        return _in_blocks(work, rows, label, may_warn=not _bar_is_open.get())
    workers = max(min(thread_count(), rows), 1)
    expected = seconds_per_row * rows / workers
    if expected > _ANNOUNCED_SECONDS and not _bar_is_open.get():
        _announce(f"{label}: {rows:,} distinct rows each need a solver", expected)
    if workers == 1 or expected < _WORTH_PROCESSES_SECONDS:
        return _in_blocks(work, rows, label, may_warn=False)
    return _in_processes(work, rows, label, workers, int(1 / seconds_per_row) + 1)


def _in_processes(
    work: Callable[[slice], np.ndarray], rows: int, label: str, workers: int, step: int
) -> np.ndarray:
    from joblib import Parallel, delayed

    parts = []
    with progress(rows, label, "row") as advance:
        for part in Parallel(workers, return_as="generator")(
            delayed(_without_bar)(work, slice(start, start + step))
            for start in range(0, rows, step)
        ):
            parts.append(part)
            advance(len(part))
    return np.concatenate(parts)


def _without_bar(work: Callable[[slice], np.ndarray], block: slice) -> np.ndarray:
    with without_progress():
        return work(block)


def _in_blocks(
    work: Callable[[slice], np.ndarray], rows: int, label: str, may_warn: bool
) -> np.ndarray:
    """Take the rows in turn, in blocks that grow for as long as they are quick."""
    parts: list[np.ndarray] = []
    done, size, timed_rows, timed_seconds = 0, 1, 0, 0.0
    with progress(rows, label, "row") as advance:
        while done < rows or not parts:
            block = slice(done, min(done + size, rows))
            started = time.perf_counter()
            parts.append(work(block))
            seconds = max(time.perf_counter() - started, 1e-6)
            advance(block.stop - done)
            if done:  # The first block may have paid for compilation.
                timed_rows += block.stop - done
                timed_seconds += seconds
            done = block.stop
            if may_warn and timed_seconds > _PILOT_SECONDS:
                may_warn = False
                remaining = timed_seconds / timed_rows * (rows - done)
                if remaining > _LONG_RUN_SECONDS:
                    _announce(f"{label}: {rows - done:,} rows remain", remaining)
            growth = min(16, _BLOCK_SECONDS / seconds)
            size = int(np.clip(size * growth, 1, _LARGEST_BLOCK))
    return np.concatenate(parts)


def _announce(work: str, seconds: float) -> None:
    warn(
        f"{work}, which may take about {describe_duration(seconds)}. To be quicker, "
        "lower grid=, choose some rows with rows=, or keep method='auto'. Ctrl-C "
        "stops the run."
    )


def in_threads(work: Callable[[slice], None], rows: int) -> None:
    """Share rows among threads. ``work`` must release the GIL to gain from it."""
    threads = min(thread_count(), rows)
    if threads <= 1:
        work(slice(0, rows))
        return
    # Rows differ in cost, so many small pieces keep all the threads busy.
    step = -(-rows // (16 * threads))
    pieces = [slice(start, start + step) for start in range(0, rows, step)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, pieces))
