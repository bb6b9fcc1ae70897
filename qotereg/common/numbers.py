"""Numbers as text."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# What a table shows for NaN.
_MISSING = "n/a"


class Shown(str):
    """Text that remembers the value which it stands for, so that a table can give it back."""

    value: object

    def __new__(cls, text: str, value: object = None) -> "Shown":
        shown = super().__new__(cls, text)
        shown.value = value
        return shown


def number_format(values: ArrayLike, digits: int = 4) -> Callable[[float], Shown]:
    """Return one format that shows the largest of these values to so many digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0) or 1.0
    decimals = max(0, digits - 1 - int(np.floor(np.log10(largest))))
    spec = f",.{decimals}f" if 1e-3 <= largest < 1e7 else ".2e"

    def show(value: float) -> Shown:
        if np.isnan(value):
            return Shown(_MISSING, np.nan)
        text = format(value + 0.0, spec)
        # A sign decides treatment, so a small value must not pass for zero.
        return Shown(
            f"{value:.1g}" if value and not text.strip("-0.,") else text, float(value)
        )

    return show


def number(value: float) -> Shown:
    return number_format([value])(value)


def formatted(value: float, spec: str) -> Shown:
    return Shown(_MISSING if np.isnan(value) else format(value, spec), float(value))


def count(value: float | np.number[Any]) -> Shown:
    return Shown(f"{value:,.0f}", round(float(value)))


def percent(share: float) -> Shown:
    """Show a share, keeping 0% and 100% for nobody and everybody."""
    if 1e-12 < share < 0.0005:
        return Shown("<0.1%", float(share))
    return (
        Shown(">99.9%", float(share))
        if 0.9995 <= share < 1 - 1e-12
        else formatted(share, ".1%")
    )
