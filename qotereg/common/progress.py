"""Progress bars, and times in words."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Chosen: work that ends sooner than this shows no bar, which would only flicker.
_BAR_DELAY_SECONDS = 2.0
# Chosen: the seconds between a bar's ticks. Steps that are under two ticks apart are one wait.
_TICK_SECONDS = 0.5
_is_inner: ContextVar[bool] = ContextVar("is_inner", default=False)
# The seconds that the present wait's steps have taken, and when the last of them ended.
_wait = {"worked": 0.0, "paused": -math.inf}


def is_inner_work() -> bool:
    """Tell whether this runs within other work, which shows the only progress bar."""
    return _is_inner.get()


def is_interactive() -> bool:
    """Tell whether a person is watching: a terminal or a notebook, not a log."""
    if os.environ.get("TQDM_DISABLE"):
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    try:
        return in_notebook or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False  # It is absent, closed, or only a logger's stand-in.


@contextmanager
def as_inner_work() -> Iterator[None]:
    """Open no progress bar within the block."""
    token = _is_inner.set(True)
    try:
        yield
    finally:
        _is_inner.reset(token)


@contextmanager
def progress(
    total: int | None, label: str, unit: str = ""
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. Without a ``total``, the bar shows only the time.

    Only the outermost work has a bar. Its delay counts from the start of the wait, which may be a
    chain of short steps. A thread keeps its clock running through a long one.
    """
    if is_inner_work() or not is_interactive():
        with as_inner_work():
            yield lambda done: None
        return
    from tqdm import tqdm

    if (now := time.monotonic()) - _wait["paused"] > 2 * _TICK_SECONDS:
        _wait["worked"] = 0.0
    bar = tqdm(
        total=total,
        desc=label,
        unit=unit,
        delay=max(_BAR_DELAY_SECONDS - _wait["worked"], 0.0),
        leave=False,
        miniters=0,
        bar_format=None if total else "{desc}: {elapsed}",
    )

    def tick() -> None:
        while not is_over.wait(_TICK_SECONDS):
            bar.update(0)

    is_over, clock = threading.Event(), threading.Thread(target=tick, daemon=True)
    with bar, as_inner_work():
        clock.start()
        try:
            yield bar.update
        finally:
            is_over.set()
            # Ctrl-C during a draw leaves tqdm's lock held, and a tick then never returns.
            clock.join(_TICK_SECONDS)
            _wait["paused"] = time.monotonic()
            _wait["worked"] += _wait["paused"] - now


def describe_duration(seconds: float) -> str:
    """Put a length of time in the largest unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
