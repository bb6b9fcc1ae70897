"""Estimates with their limits, as the cells of a table."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from qotereg.common.numbers import Shown, number_format, percent
from qotereg.inference.cross_fit.audit import SHARES
from qotereg.inference.cross_fit.shares import BOUNDS_AND_LIMITS
from qotereg.report.estimates import PLUG_IN
from qotereg.report.kit.blocks import Block, table

# Chosen: with three digits, two bounds and their limits fit in a third of a line.
_DIGITS = 3
TITLES = {
    "share_treated": "Share treated",
    "mean_gain": "Mean gain",
    "mean_gain_among_treated": "Mean gain of the treated",
    "harmed_among_treated": "Harmed, of those treated",
    "correctly_assigned": "Correctly assigned",
    "welfare": "Welfare",
    "max_regret": "Max. regret",
}
Format = Callable[[float], Shown]


def format_for(*rows: pd.Series | pd.DataFrame) -> Format:
    """Return one format for the bounds and limits of these figures, in the outcome's units."""
    return number_format(
        np.hstack([np.ravel(one[BOUNDS_AND_LIMITS]) for one in rows]), _DIGITS
    )


def estimate_cell(row: pd.Series, show: Format) -> Shown:
    """Return a figure, or its two bounds if they differ."""
    lower, upper = show(row["lower"]), show(row["upper"])
    return (
        lower
        if lower == upper
        else Shown(f"{lower} to {upper}", row[["lower", "upper"]].to_dict())
    )


def limits_cell(row: pd.Series, show: Format) -> Shown:
    limits = row[["ci_lower", "ci_upper"]]
    text = "" if limits.isna().all() else "[{}, {}]".format(*map(show, limits))
    return Shown(text, limits.to_dict())


def interval_cell(row: pd.Series, show: Format) -> Shown:
    """Return a figure and its limits in one cell. Behind it stands a dict of their numbers."""
    text = f"{estimate_cell(row, show)} {limits_cell(row, show)}".strip()
    return Shown(text, row[BOUNDS_AND_LIMITS].to_dict())


def estimates_table(
    title: str, rows: Iterable[tuple[str, pd.Series, Format]], alpha: float
) -> Block:
    """Return a line for each labelled figure, with its estimate and its limits."""
    lines = [
        [label, estimate_cell(row, show), limits_cell(row, show)]
        for label, row, show in rows
    ]
    if not any(line[2] for line in lines):
        return table([title, PLUG_IN], [line[:2] for line in lines])
    return table([title, "estimate", f"{100 * (1 - alpha):g}% limits"], lines)


def rule_table(title: str, frame: pd.DataFrame, alpha: float = 0.05) -> Block:
    """Return `estimates.rule_frame` as a table, without the figures that do not exist."""
    frame = frame.dropna(subset="lower")
    show = format_for(frame.drop(index=[*SHARES], errors="ignore"))
    has_limits = frame["ci_upper"].notna()
    rows = [
        (
            TITLES[name]
            + ", plug-in" * bool(has_limits.any() and not has_limits[name]),
            row,
            percent if name in SHARES else show,
        )
        for name, row in frame.iterrows()
    ]
    return estimates_table(title, rows, alpha)
