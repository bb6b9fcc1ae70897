"""Lets Ctrl-C stop compiled code that never looks for it."""

import multiprocessing
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def interruptibly(work: Callable[[], T]) -> T:
    """Do the work in another process, which is killed if this one is interrupted."""
    is_worker = multiprocessing.parent_process() is not None
    if is_worker or threading.current_thread() is not threading.main_thread():
        return work()  # Ctrl-C reaches the main thread of the main process only.
    from joblib.externals.loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(1)
    try:
        future = executor.submit(work)
        while True:
            try:
                # An endless wait ignores Ctrl-C on Windows.
                return future.result(timeout=0.2)
            except TimeoutError:
                continue
    finally:
        executor.shutdown(kill_workers=True)
