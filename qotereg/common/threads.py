"""How many threads compiled code and linear algebra may use, and the sharing of rows among them."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


class SharedChange:
    """A change that the first thread to enter makes, and the last to leave undoes.

    If each thread restored what it had found, overlapping uses would leave it in force.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


@SharedChange
def one_blas_thread() -> AbstractContextManager[object]:
    """Keep linear algebra on one thread, so that its sums do not depend on the cores."""
    return _libraries(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Return the loaded thread pools. Finding them is slow, and only an import adds one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def thread_count() -> int:
    """Return how many threads compiled code may use."""
    if limit := _thread_limit.get():
        return limit
    # joblib sets this variable in its workers, which prevents oversubscription.
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    return _cores()


@cache
def _cores() -> int:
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


def in_threads(
    work: Callable[[slice], None], rows: int, most: int | None = None
) -> None:
    """Share rows among threads, at ``most`` so many at a time. ``work`` must release the GIL."""
    threads = min(thread_count(), rows)
    # Rows differ in cost, so many small pieces keep all the threads busy.
    step = math.ceil(rows / (8 * threads)) if threads > 1 else max(rows, 1)
    step = min(step, most or step)
    pieces = [slice(start, start + step) for start in range(0, rows, step)]
    list(in_order(work, pieces, threads))


def in_order(
    work: Callable[[Task], Result], blocks: Iterable[Task], threads: int
) -> Iterator[Result]:
    """Yield ``work(block)`` for each block in order, computed in threads.

    At most twice as many blocks as threads are begun ahead, so that Ctrl-C waits for few.
    """
    if threads <= 1:
        yield from map(work, blocks)
        return

    def single_threaded(block: Task) -> Result:
        with limit_threads(1):
            return work(block)

    waiting: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for block in blocks:
            waiting.append(pool.submit(copy_context().run, single_threaded, block))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
