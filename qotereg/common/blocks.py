"""Long work over rows, in blocks that Ctrl-C can come between."""

import time
from collections.abc import Callable

import numpy as np

from qotereg.common.errors import warn
from qotereg.common.progress import (
    describe_duration,
    is_inner_work,
    progress,
    without_progress,
)
from qotereg.common.threads import thread_count

# Python sees Ctrl-C between blocks, so a block is kept to about this long.
_BLOCK_SECONDS = 0.3
_LARGEST_BLOCK = 4096
_WORTH_PROCESSES_SECONDS = 10.0
_ANNOUNCED_SECONDS = 60.0
_LONG_RUN_SECONDS = 600.0
_PILOT_SECONDS = 5.0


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
        return _in_blocks(work, rows, label, may_warn=not is_inner_work())
    workers = max(min(thread_count(), rows), 1)
    expected = seconds_per_row * rows / workers
    if expected > _ANNOUNCED_SECONDS and not is_inner_work():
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
