"""How many threads compiled code may use, and the sharing of rows among them."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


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
