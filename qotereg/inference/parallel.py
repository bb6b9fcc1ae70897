"""Running refits on joblib's workers, with the same numbers for any number of them."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from qotereg.common.errors import muted, warn
from qotereg.common.process_state import one_blas_thread
from qotereg.common.progress import describe_duration, progress, without_progress
from qotereg.common.threads import in_order, limit_threads, thread_count

# Chosen: the time that is left is estimated once, after this many seconds of work.
_PILOT_SECONDS = 5.0
# Chosen: the user is warned if over ten minutes are then left.
_LONG_RUN_SECONDS = 600.0

Given = TypeVar("Given")
Result = TypeVar("Result")


def _quietly(work: Callable[[Given], Result], given: Given, threads: int) -> Result:
    with muted(), without_progress(), limit_threads(threads), one_blas_thread():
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
    finished, may_warn = [], True

    def results() -> Iterable[Result]:
        if suits_threads and threads > 1:
            return in_order(lambda given: _quietly(work, given, 1), each, threads)
        return parallel(delayed(_quietly)(work, given, threads) for given in each)

    with progress(len(each), label, unit) as advance, one_blas_thread():
        for result in results():
            finished.append(result)
            advance(1)
            # The first is not timed: it may have paid for starting workers, or compiling.
            if len(finished) == 1:
                started = time.perf_counter()
            elif (
                may_warn and (seconds := time.perf_counter() - started) > _PILOT_SECONDS
            ):
                may_warn, left = False, len(each) - len(finished)
                if (
                    expected := seconds / (len(finished) - 1) * left
                ) > _LONG_RUN_SECONDS:
                    warn(
                        f"{label}: {left:,} {unit}s remain, which may take about "
                        f"{describe_duration(expected)}. Ask for fewer, or use more cores "
                        "with n_jobs=. Ctrl-C stops the run."
                    )
    return finished
