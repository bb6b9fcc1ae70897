"""Long work in parallel, with the same numbers for any number of workers."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from qotereg.common.errors import muted, warn
from qotereg.common.progress import (
    as_inner_work,
    describe_duration,
    is_inner_work,
    progress,
)
from qotereg.common.threads import (
    in_order,
    limit_threads,
    one_blas_thread,
    thread_count,
)

Given = TypeVar("Given")
Result = TypeVar("Result")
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


def _quietly(work: Callable[[Given], Result], given: Given, threads: int) -> Result:
    with muted(), as_inner_work(), limit_threads(threads), one_blas_thread():
        return work(given)


def in_parallel(
    work: Callable[[Given], Result],
    each: Sequence[Given],
    n_jobs: int | None,
    label: str,
    unit: str,
    suits_threads: bool = False,
) -> list[Result]:
    """Return [work(given) for given in each], with the work's own warnings and bars held back.

    With ``n_jobs``, joblib's workers do it. Without, it runs on this process's threads if it
    ``suits_threads``, and otherwise in turn. ``label`` and ``unit`` name it in the progress bar.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    threads = thread_count() if effective_n_jobs(n_jobs) == 1 else 1
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # This backend can only return everything at the end.
        parallel = Parallel(n_jobs)
    finished = []
    with progress(len(each), label, unit) as advance, one_blas_thread():
        if suits_threads and threads > 1:
            results = in_order(lambda given: _quietly(work, given, 1), each, threads)
        else:
            results = parallel(delayed(_quietly)(work, one, threads) for one in each)
        for result in results:
            finished.append(result)
            advance(1)
    return finished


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
        return _in_blocks(work, rows, label, thread_count() if is_thread_safe else 1)
    workers = max(min(thread_count(), rows), 1)
    expected = seconds_per_row * rows / workers
    if expected > _ANNOUNCED_SECONDS and not is_inner_work():
        warn(
            f"{label}: {rows:,} distinct rows each need a solver, which may take about "
            f"{describe_duration(expected)}. To be quicker, lower grid=, choose some rows "
            "with rows=, or keep method='auto'. Ctrl-C stops the run."
        )
    if workers == 1 or expected < _WORTH_PROCESSES_SECONDS:
        return _in_blocks(work, rows, label, 1)
    step = int(1 / seconds_per_row) + 1  # A block takes about a second.
    blocks = [slice(start, start + step) for start in range(0, rows, step)]
    return np.concatenate(in_parallel(work, blocks, workers, label, "block"))


def _in_blocks(
    work: Callable[[slice], np.ndarray], rows: int, label: str, threads: int
) -> np.ndarray:
    """Stack the work over blocks, in threads.

    Each block has as many rows as the last one's pace would finish in `_BLOCK_SECONDS`.
    """
    size = 1

    def timed(block: slice) -> np.ndarray:
        nonlocal size
        started = time.perf_counter()
        part = work(block)
        seconds = max(time.perf_counter() - started, 1e-6)
        size = int(np.clip(len(part) * _BLOCK_SECONDS / seconds, 1, _LARGEST_BLOCK))
        return part

    def blocks(start: int) -> Iterator[slice]:
        while start < rows:
            # Blocks shrink toward the end, so that the threads finish together.
            share = max((rows - start) // (2 * threads), _SHARED_BLOCK)
            stop = min(start + (min(size, share) if threads > 1 else size), rows)
            yield slice(start, stop)
            start = stop

    with progress(rows, label, "row") as advance:
        # The first row may pay for compiling, which threads cannot share.
        parts = [timed(slice(0, min(rows, 1)))]
        for part in in_order(timed, blocks(1), threads if rows > _SHARED_BLOCK else 1):
            parts.append(part)
            advance(len(part))
    return np.concatenate(parts)
