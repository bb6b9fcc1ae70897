"""Long work over rows, in blocks that Ctrl-C can come between."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from qotereg.common.errors import warn
from qotereg.common.progress import (
    describe_duration,
    is_inner_work,
    progress,
    without_progress,
)
from qotereg.common.threads import in_order, thread_count

# Python sees Ctrl-C between blocks, so a block is kept to about this long.
_BLOCK_SECONDS = 0.3
# A larger block no longer fits the cache, and a smaller one is not worth a thread.
_LARGEST_BLOCK, _SHARED_BLOCK = 1024, 64
_WORTH_PROCESSES_SECONDS = 10.0
_ANNOUNCED_SECONDS = 60.0
_LONG_RUN_SECONDS = 600.0
_PILOT_SECONDS = 5.0


def map_rows(
    work: Callable[[slice], np.ndarray],
    rows: int,
    label: str,
    seconds_per_row: float = 0.0,
    is_thread_safe: bool = False,
) -> np.ndarray:
    """Stack ``work(block)`` over blocks of rows.

    Work that is known to be slow is announced first, and spread over processes. Other
    work is spread over threads, if it is safe in them.
    """
    if not seconds_per_row:
        threads = thread_count() if is_thread_safe else 1
        return _in_blocks(work, rows, label, not is_inner_work(), threads)
    workers = max(min(thread_count(), rows), 1)
    expected = seconds_per_row * rows / workers
    if expected > _ANNOUNCED_SECONDS and not is_inner_work():
        _announce(f"{label}: {rows:,} distinct rows each need a solver", expected)
    if workers == 1 or expected < _WORTH_PROCESSES_SECONDS:
        return _in_blocks(work, rows, label, False, 1)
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
    work: Callable[[slice], np.ndarray],
    rows: int,
    label: str,
    may_warn: bool,
    threads: int,
) -> np.ndarray:
    """Take the rows in turn, in blocks that grow for as long as they are quick."""
    size = 1

    def timed(block: slice) -> np.ndarray:
        nonlocal size
        started = time.perf_counter()
        found = work(block)
        pace = len(found) * _BLOCK_SECONDS / max(time.perf_counter() - started, 1e-6)
        size = int(np.clip(pace, 1, _LARGEST_BLOCK))
        return found

    def blocks(start: int) -> Iterator[slice]:
        while start < rows:
            # Blocks shrink toward the end, so that the threads finish together.
            fair = (
                max((rows - start) // (2 * threads), _SHARED_BLOCK)
                if threads > 1
                else rows
            )
            stop = min(start + min(size, fair), rows)
            yield slice(start, stop)
            start = stop

    with progress(rows, label, "row") as advance:
        # The first row may pay for compiling, which is not shared or timed.
        parts, done, started = [timed(slice(0, min(rows, 1)))], 1, time.perf_counter()
        for part in in_order(timed, blocks(1), threads if rows > _SHARED_BLOCK else 1):
            parts.append(part)
            done += len(part)
            advance(len(part))
            if may_warn and (seconds := time.perf_counter() - started) > _PILOT_SECONDS:
                may_warn = False
                if (remaining := seconds / done * (rows - done)) > _LONG_RUN_SECONDS:
                    _announce(f"{label}: {rows - done:,} rows remain", remaining)
    return np.concatenate(parts)


def _announce(work: str, seconds: float) -> None:
    warn(
        f"{work}, which may take about {describe_duration(seconds)}. To be quicker, "
        "lower grid=, choose some rows with rows=, or keep method='auto'. Ctrl-C "
        "stops the run."
    )
