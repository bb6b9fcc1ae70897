"""Progress bars, and times in words."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Chosen: work that ends sooner than this shows no bar, which would only flicker.
_BAR_DELAY_SECONDS = 2.0
# Within other work, what inner work calls in place of advancing a bar of its own.
_tick: ContextVar[Callable[[int], object] | None] = ContextVar("tick", default=None)


def is_inner_work() -> bool:
    """Tell whether this runs within other work, which shows the only progress bar."""
    return _tick.get() is not None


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
def as_inner_work(tick: Callable[[int], object] = lambda done: None) -> Iterator[None]:
    """Open no progress bar within the block. Work there calls ``tick`` as it advances."""
    token = _tick.set(_tick.get() or tick)
    try:
        yield
    finally:
        _tick.reset(token)


@contextmanager
def progress(
    total: int | None, label: str, unit: str = ""
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. Without a ``total``, the bar shows only the time.

    Only the outermost work has a bar. Work within it keeps that bar's clock running.
    """
    if is_inner_work() or not is_interactive():
        with as_inner_work():
            yield _tick.get() or (lambda done: None)
        return
    from tqdm import tqdm

    bar = tqdm(
        total=total,
        desc=label,
        unit=unit,
        delay=_BAR_DELAY_SECONDS,
        leave=False,
        miniters=0,
        bar_format=None if total else "{desc}: {elapsed}",
    )
    with bar, as_inner_work(lambda done: bar.update(0)):
        yield bar.update


def describe_duration(seconds: float) -> str:
    """Put a length of time in the largest unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
