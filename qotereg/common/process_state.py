"""Temporary changes to settings that every thread of the process shares."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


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
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
