"""The figure of cross-fitted results: the distribution of gains, and harm by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.plots.bands import PlottedBand

# For each assumption's label: the estimated bounds, and their confidence limits.
Bands = Mapping[str, tuple[PlottedBand, PlottedBand]]


def plot_cross_fit(
    t: Floats,
    curves: Bands,
    groups: Sequence[str],
    bars: Bands,
    gain: str,
    alpha: float,
    ax: Ax,
) -> Drawn:
    """Draw bounds on the distribution of gains, and beside them the share harmed by group.

    ``curves`` are at the points t, and ``bars`` have a value for each of the ``groups``. The
    estimated bounds are shaded, and their limits at the level 1 - alpha are thin lines.
    """
    from matplotlib.ticker import PercentFormatter

    figure, (left, right) = canvas.panels(
        2, ax, size=(5.0, 0.25 * len(groups) * len(bars) + 1)
    )
    level, places = f"{100 * (1 - alpha):g}%", np.arange(len(groups))
    entries: dict[str, Any] = {}
    for place, (label, (bounds, band)) in enumerate(curves.items()):
        colour, order = canvas.SERIES[place], {"zorder": 3 - place}
        entries[f"bounds: {label}"] = left.fill_between(
            t,
            bounds.lower,
            bounds.upper,
            step="post",
            color=colour,
            alpha=0.45 / (1 + place),
            lw=0,
            **order,
        )
        # Between two points, a rising function lies above the first and below the second.
        for curve, where in ((band.lower, "post"), (band.upper, "pre")):
            (entries[f"{level} limits: {label}"],) = left.step(
                t, curve, where=where, color=colour, lw=1.1, **order
            )
        (inner, outer), at = bars[label], places + 0.3 * (place - (len(bars) - 1) / 2)
        right.hlines(at, outer.lower, outer.upper, color=colour, lw=1.1)
        right.plot([outer.lower, outer.upper], [at, at], "|", color=colour)
        right.hlines(
            at,
            inner.lower,
            inner.upper,
            color=colour,
            lw=7,
            alpha=0.45,
        )
    canvas.zero_line(left, vertical=True)
    left.set(
        xlabel=canvas.text(f"t, a {gain}", 50),
        ylabel="Share who gain at most t",
        ylim=(-0.02, 1.02),
    )
    left.set_title("Distribution of gains, with a uniform band", fontsize=10)
    right.set_yticks(places, [canvas.text(group, 30) for group in groups], fontsize=9)
    right.set(xlabel="Share harmed", xlim=(-0.02, 1.02), ylim=(len(groups) - 0.5, -0.5))
    right.set_title("Share harmed by group", fontsize=10)
    right.grid(axis="x", alpha=0.25)
    for axis in (left.yaxis, right.xaxis):
        axis.set_major_formatter(PercentFormatter(1))
    canvas.legend([left, right], entries, ax is None)
    return figure
