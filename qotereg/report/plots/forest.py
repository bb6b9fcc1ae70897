"""Bounds and confidence intervals by subgroup, as a forest plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.numbers import number_format, percent


@dataclass(frozen=True)
class Subgroup:
    label: str
    rows: int
    bounds: tuple[float, float]
    interval: tuple[float, float]


def plot_forest(
    sections: Mapping[str, Sequence[Subgroup]],
    xlabel: str,
    level: str,
    are_shares: bool,
    ax: Ax,
) -> Drawn:
    """Draw a line for each subgroup, under its section's title, with its figures beside it."""
    from matplotlib.ticker import PercentFormatter

    lines: list[str | Subgroup] = []
    for title, subgroups in sections.items():
        lines += [title, *subgroups] if title else subgroups
    figure, (axis,) = canvas.panels(1, ax, size=(8.5, 0.27 * len(lines) + 0.8))
    groups = {
        place: line for place, line in enumerate(lines) if isinstance(line, Subgroup)
    }
    ends = np.array([[*group.bounds, *group.interval] for group in groups.values()])
    show = percent if are_shares else number_format(ends)
    finite = np.append(ends[np.isfinite(ends)], 0.0)
    margin = 0.03 * (np.ptp(finite) or 1.0)
    low, high = finite.min() - margin, finite.max() + margin
    drawn, places = ends.clip(low, high), list(groups)
    thin = axis.hlines(places, *drawn[:, 2:].T, color="black", lw=1)
    axis.plot(ends[:, 2:].T, [places] * 2, "|", color="black")
    thick = axis.hlines(places, *drawn[:, :2].T, color=canvas.BLUE, lw=6)
    axis.plot(ends[:, :2].T, [places] * 2, "|", color=canvas.BLUE, ms=6, mew=2)
    canvas.zero_line(axis, vertical=True)
    names = [
        line if isinstance(line, str) else f"{line.label} (n = {line.rows:,})"
        for line in lines
    ]
    axis.set_yticks(
        range(len(lines)), [canvas.text(name, 45) for name in names], fontsize=9
    )
    for tick, line in zip(axis.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if isinstance(line, str) else "normal")
    figures = axis.secondary_yaxis("right")
    figures.set_yticks(
        places,
        ["{} to {}  [{}, {}]".format(*map(show, row)) for row in ends],
        fontsize=8,
    )
    figures.spines["right"].set_visible(False)
    for side in (axis, figures):
        side.tick_params(axis="y", length=0)
    axis.set(
        xlabel=canvas.text(xlabel, 70), xlim=(low, high), ylim=(len(lines) - 0.4, -0.6)
    )
    axis.grid(axis="x", alpha=0.25)
    if are_shares:
        axis.xaxis.set_major_formatter(
            PercentFormatter(1, decimals=0 if high > 0.1 else 1)
        )
    canvas.legend(
        [axis], {"estimated bounds": thick, f"{level} interval": thin}, ax is None
    )
    return figure
