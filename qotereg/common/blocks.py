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

# Chosen: Python sees Ctrl-C between blocks, so a block is kept to about this long.
_BLOCK_SECONDS = 0.3
# Chosen: the most rows in a block, so that its grids stay in the processor's cache.
_LARGEST_BLOCK = 1024
# Chosen: fewer rows than this are not worth handing to a thread.
_SHARED_BLOCK = 64
# Chosen: shorter work would not repay the seconds that new processes take to start.
_WORTH_PROCESSES_SECONDS = 10.0
# Chosen: work whose cost is known beforehand gets a warning if it will take this long.
_ANNOUNCED_SECONDS = 60.0
# Chosen: other work gets one if, at its pace so far, this much remains.
_LONG_RUN_SECONDS = 600.0
# Chosen: that pace is measured over this long, to even out the first blocks.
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
    """Stack the work over blocks of ``step`` rows, which worker processes take in turn."""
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
    """Stack the work over blocks, in threads, and warn if it will be long.

    Each block has as many rows as the last one's pace would finish in `_BLOCK_SECONDS`.
    """
    size = 1

    def timed(block: slice) -> np.ndarray:
        nonlocal size
        started = time.perf_counter()
        part_done = work(block)
        rows_in_time = (
            len(part_done) * _BLOCK_SECONDS / max(time.perf_counter() - started, 1e-6)
        )
        size = int(np.clip(rows_in_time, 1, _LARGEST_BLOCK))
        return part_done

    def blocks(start: int) -> Iterator[slice]:
        while start < rows:
            # Blocks shrink toward the end, so that the threads finish together.
            share = (
                max((rows - start) // (2 * threads), _SHARED_BLOCK)
                if threads > 1
                else rows
            )
            stop = min(start + min(size, share), rows)
            yield slice(start, stop)
            start = stop

    with progress(rows, label, "row") as advance:
        # The first row may pay for compiling, which is not shared or timed.
        parts = [timed(slice(0, min(rows, 1)))]
        done = 1
        started = time.perf_counter()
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
