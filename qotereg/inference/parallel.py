"""Running refits on joblib's workers, with the same numbers for any number of them."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from qotereg.common.errors import muted, warn
from qotereg.common.process_state import one_blas_thread
from qotereg.common.progress import describe_duration, progress, without_progress
from qotereg.common.threads import in_order, limit_threads, thread_count

_PILOT_SECONDS, _LONG_RUN_SECONDS = 5.0, 600.0

Given = TypeVar("Given")
Found = TypeVar("Found")


def _quietly(work: Callable[[Given], Found], given: Given, threads: int) -> Found:
    with muted(), without_progress(), limit_threads(threads), one_blas_thread():
        return work(given)


def in_parallel(
    work: Callable[[Given], Found],
    each: Sequence[Given],
    n_jobs: int | None,
    label: str,
    unit: str,
    suits_threads: bool = False,
) -> list[Found]:
    """Return the work's results in order. The work's own warnings and bars are held back.

    Without workers, work that ``suits_threads`` is shared among this process's.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    threads = thread_count() if effective_n_jobs(n_jobs) == 1 else 1
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # This backend can only return everything at the end.
        parallel = Parallel(n_jobs)
    found, may_warn = [], True

    def results() -> Iterable[Found]:
        if suits_threads and threads > 1:
            return in_order(lambda given: _quietly(work, given, 1), each, threads)
        return parallel(delayed(_quietly)(work, given, threads) for given in each)

    with progress(len(each), label, unit) as advance, one_blas_thread():
        for result in results():
            found.append(result)
            advance(1)
            if (
                len(found) == 1
            ):  # The first may have paid for starting workers, or compiling.
                started = time.perf_counter()
            elif (
                may_warn and (seconds := time.perf_counter() - started) > _PILOT_SECONDS
            ):
                may_warn, left = False, len(each) - len(found)
                if (expected := seconds / (len(found) - 1) * left) > _LONG_RUN_SECONDS:
                    warn(
                        f"{label}: {left:,} {unit}s remain, which may take about "
                        f"{describe_duration(expected)}. Ask for fewer, or use more cores "
                        "with n_jobs=. Ctrl-C stops the run."
                    )
    return found
