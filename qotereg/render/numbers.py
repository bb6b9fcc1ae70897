"""Numbers as text."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_MISSING = "n/a"


def number_format(values: ArrayLike) -> Callable[[float], str]:
    """Return one format that shows the largest of these values to four digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0) or 1.0
    decimals = max(0, 3 - int(np.floor(np.log10(largest))))
    spec = f",.{decimals}f" if 1e-3 <= largest < 1e7 else ".2e"

    def show(value: float) -> str:
        if np.isnan(value):
            return _MISSING
        text = format(value + 0.0, spec)
        # A sign decides treatment, so a small value must not pass for zero.
        return f"{value:.1g}" if value and not text.strip("-0.,") else text

    return show


def number(value: float) -> str:
    return number_format([value])(value)


def percent(share: float) -> str:
    """Show a share, keeping 0% and 100% for nobody and everybody."""
    if np.isnan(share):
        return _MISSING
    if 1e-12 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"
