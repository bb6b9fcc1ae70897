"""Progress bars, and times in words."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Chosen: work that ends sooner than this shows no bar, which would only flicker.
_BAR_DELAY_SECONDS = 2.0
_bar_is_open: ContextVar[bool] = ContextVar("bar_is_open", default=False)


def is_inner_work() -> bool:
    """Tell whether this runs within other work, which shows the only progress bar."""
    return _bar_is_open.get()


def is_interactive() -> bool:
    """Tell whether a person is watching: a terminal or a notebook, not a log."""
    if os.environ.get("TQDM_DISABLE"):
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def without_progress() -> Iterator[None]:
    """Show no progress bar within the block."""
    token = _bar_is_open.set(True)
    try:
        yield
    finally:
        _bar_is_open.reset(token)


@contextmanager
def progress(total: int, label: str, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. Only the outermost work shows one."""
    shown = is_interactive() and not _bar_is_open.get()
    with without_progress():
        if not shown:
            yield lambda done: None
            return
        from tqdm import tqdm

        with tqdm(
            total=total, desc=label, unit=unit, delay=_BAR_DELAY_SECONDS, leave=False
        ) as bar:
            yield bar.update


def describe_duration(seconds: float) -> str:
    """Put a length of time in the largest unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
