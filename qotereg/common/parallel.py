"""Running work on joblib's workers, with the same numbers for any number of them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from qotereg.common.errors import muted
from qotereg.common.process_state import one_blas_thread
from qotereg.common.progress import as_inner_work, progress
from qotereg.common.threads import in_order, limit_threads, thread_count

Given = TypeVar("Given")
Result = TypeVar("Result")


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
