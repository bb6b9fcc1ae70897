"""Progress bars, and times in words."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# Chosen: work that ends sooner than this shows no bar, which would only flicker.
_BAR_DELAY_SECONDS = 2.0
# Within work that has a bar, or that hides them, the function that tells it of an inner step.
_show_step: ContextVar[Callable[[str], None] | None] = ContextVar(
    "show_step", default=None
)


def is_inner_work() -> bool:
    """Tell whether this runs within other work, which shows the only progress bar."""
    return _show_step.get() is not None


def is_interactive() -> bool:
    """Tell whether a person is watching: a terminal or a notebook, not a log."""
    if os.environ.get("TQDM_DISABLE"):
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    try:
        return in_notebook or sys.stderr.isatty()
    except (
        AttributeError,
        ValueError,
    ):  # It is absent, closed, or only a logger's stand-in.
        return False


@contextmanager
def _within(show_step: Callable[[str], None]) -> Iterator[None]:
    token = _show_step.set(show_step)
    try:
        yield
    finally:
        _show_step.reset(token)


def without_progress() -> AbstractContextManager[None]:
    """Open no new progress bar within the block."""
    return _within(_show_step.get() or (lambda text: None))


@contextmanager
def progress(
    total: int | None, label: str, unit: str = ""
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. Without a ``total``, the bar shows only the time.

    Only the outermost work has a bar. Work within it shows its own count at that bar's end.
    """
    if show_step := _show_step.get():
        count = 0

        def advance(done: int) -> None:
            nonlocal count
            count += done
            show_step(f"{label} {count:,}" + (f"/{total:,}" if total else ""))

        yield advance
    elif not is_interactive():
        with without_progress():
            yield lambda done: None
    else:
        from tqdm import tqdm

        with tqdm(
            total=total,
            desc=label,
            unit=unit,
            delay=_BAR_DELAY_SECONDS,
            leave=False,
            miniters=0,
            bar_format=None if total else "{desc}: {elapsed}{postfix}",
        ) as bar:

            def show_on_bar(text: str) -> None:
                bar.set_postfix_str(text, refresh=False)
                bar.update(0)

            with _within(show_on_bar):
                yield bar.update


def describe_duration(seconds: float) -> str:
    """Put a length of time in the largest unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds"
