"""Running refits on joblib's workers, with the same numbers for any number of them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from qotereg.common.errors import muted
from qotereg.common.process_state import one_blas_thread
from qotereg.common.progress import progress, without_progress
from qotereg.common.threads import limit_threads, thread_count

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
) -> list[Found]:
    """Return the work's results in order. It issues no warning and shows no bar of its own."""
    from joblib import Parallel, delayed, effective_n_jobs

    threads = thread_count() if effective_n_jobs(n_jobs) == 1 else 1
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # This backend can only return everything at the end.
        parallel = Parallel(n_jobs)
    found = []
    with progress(len(each), label, unit) as advance, one_blas_thread():
        for result in parallel(
            delayed(_quietly)(work, given, threads) for given in each
        ):
            found.append(result)
            advance(1)
    return found
