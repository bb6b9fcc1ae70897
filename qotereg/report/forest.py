"""Figures of bounds with their limits: by group, and across gains."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import plain_label
from qotereg.common.errors import muted
from qotereg.common.numbers import percent
from qotereg.data.frames import PerRow
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.scores import HARM
from qotereg.inference.cross_fit.shares import BOUNDS_AND_LIMITS, gain_axis
from qotereg.inference.figures import Inference
from qotereg.report import wording
from qotereg.report.estimates import cdf_frame, required, share_frame
from qotereg.report.intervals import format_for, interval_cell
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_intervals(
    axis: "Axes", places: ArrayLike, frame: pd.DataFrame, colour: str
) -> tuple[Any, Any]:
    """Draw each row's bounds as a thick bar, within a thin one for its limits. Return both."""
    limits, bounds = (
        frame[["ci_lower", "ci_upper"]].to_numpy().T,
        frame[["lower", "upper"]].to_numpy().T,
    )
    thin = axis.hlines(places, *limits.clip(*axis.get_xlim()), color=colour, lw=1.1)
    axis.plot(limits, [places] * 2, "|", color=colour)
    thick = axis.hlines(
        places, *bounds.clip(*axis.get_xlim()), color=colour, lw=6, alpha=0.5
    )
    axis.plot(bounds, [places] * 2, "|", color=colour, ms=6, mew=2)
    return thick, thin


def plot_forest(
    sections: Mapping[str, pd.DataFrame],
    xlabel: str,
    alpha: float,
    are_shares: bool,
    ax: Ax,
) -> Drawn:
    """Draw a line for each row of each frame, under its title, with its figures beside it."""
    from matplotlib.ticker import PercentFormatter

    names, places = list[str](), list[int]()
    for title, section in sections.items():
        names += [title] * bool(title)
        places += range(len(names), len(names) + len(section))
        names += map(str, section.index)
    frame = pd.concat(sections.values())[BOUNDS_AND_LIMITS]
    figure, (axis,) = canvas.panels(1, ax, size=(8.5, 0.27 * len(names) + 0.8))
    finite = np.append(frame.to_numpy()[np.isfinite(frame)], 0.0)
    margin = 0.03 * (np.ptp(finite) or 1.0)
    axis.set(
        xlabel=canvas.text(xlabel, 70),
        xlim=(finite.min() - margin, finite.max() + margin),
        ylim=(len(names) - 0.4, -0.6),
    )
    thick, thin = draw_intervals(axis, places, frame, canvas.BLUE)
    canvas.zero_line(axis, vertical=True)
    axis.set_yticks(
        range(len(names)), [canvas.text(name, 45) for name in names], fontsize=9
    )
    for place, tick in enumerate(axis.get_yticklabels()):
        tick.set_fontweight("normal" if place in places else "bold")
    show, figures = (
        percent if are_shares else format_for(frame),
        axis.secondary_yaxis("right"),
    )
    figures.set_yticks(
        places, [interval_cell(row, show) for _, row in frame.iterrows()], fontsize=8
    )
    figures.spines["right"].set_visible(False)
    for side in (axis, figures):
        side.tick_params(axis="y", length=0)
    axis.grid(axis="x", alpha=0.25)
    if are_shares:
        axis.xaxis.set_major_formatter(
            PercentFormatter(1, decimals=0 if finite.max() > 0.1 else 1)
        )
    canvas.legend(
        [axis],
        {"estimated bounds": thick, f"{100 * (1 - alpha):g}% interval": thin},
        ax is None,
    )
    return figure


def with_sizes(
    crossed: CrossFitting, by: PerRow | None, frame: pd.DataFrame
) -> pd.DataFrame:
    """Return a frame of groups, labelled with each one's rows and with any arm."""
    with muted():
        grouping = Grouping.of(crossed, by)
    arms = (
        [f", {label}" for label in crossed.fit.labels[1:]]
        if crossed.fit.labels
        else [""]
    )
    sizes = zip(grouping.groups, grouping.sizes(), strict=True)
    return frame.set_axis(
        [
            f"{'missing' if pd.isna(label) is True else plain_label(label)} (n = {size:,}){arm}"
            for label, size in sizes
            for arm in arms
        ]
    )


def plot_gains(inference: Inference, by: PerRow | None, alpha: float, ax: Ax) -> Drawn:
    """Draw bounds on the distribution of gains, and beside them the share harmed by group.

    Both are under the fit's assumption and under none. The limits are thin lines.
    """
    from matplotlib.ticker import PercentFormatter

    crossed = required(inference, "plot()")
    t, names = (
        gain_axis(crossed.splits[0].of_shares),
        [*dict.fromkeys([crossed.assumption(), "none"])],
    )
    harmed = [
        pd.concat(
            with_sizes(crossed, own, share_frame(inference, HARM, own, alpha, name))
            for own in ([None] if by is None else [None, by])
        )
        for name in names
    ]
    groups, entries = harmed[0].index, dict[str, Any]()
    figure, (left, right) = canvas.panels(
        2, ax, size=(5.0, 0.25 * len(groups) * len(names) + 1)
    )
    right.set(xlabel="Share harmed", xlim=(-0.02, 1.02), ylim=(len(groups) - 0.5, -0.5))
    for place, (name, colour) in enumerate(zip(names, canvas.SERIES, strict=False)):
        curves, style = (
            cdf_frame(inference, t, True, None, alpha, name),
            {"color": colour, "zorder": 3 - place},
        )
        label = curves.columns.name
        entries[f"bounds: {label}"] = left.fill_between(
            t,
            curves["lower"],
            curves["upper"],
            step="post",
            alpha=0.45 / (1 + place),
            lw=0,
            **style,
        )
        # Between two points, a rising function lies above the first and below the second.
        for limit, where in (("ci_lower", "post"), ("ci_upper", "pre")):
            (entries[f"{100 * (1 - alpha):g}% limits: {label}"],) = left.step(
                t, curves[limit], where=where, lw=1.1, **style
            )
        draw_intervals(
            right,
            np.arange(len(groups)) + 0.3 * (place - (len(names) - 1) / 2),
            harmed[place],
            colour,
        )
    canvas.zero_line(left, vertical=True)
    gain = wording.short_gain(inference.fit.provenance)
    left.set(
        xlabel=canvas.text(f"t, a {gain}", 50),
        ylabel="Share who gain at most t",
        ylim=(-0.02, 1.02),
    )
    left.set_title("Distribution of gains, with a uniform band", fontsize=10)
    right.set_yticks(
        range(len(groups)), [canvas.text(group, 30) for group in groups], fontsize=9
    )
    right.set_title("Share harmed by group", fontsize=10)
    right.grid(axis="x", alpha=0.25)
    for axis in (left.yaxis, right.xaxis):
        axis.set_major_formatter(PercentFormatter(1))
    canvas.legend([left, right], entries, ax is None)
    return figure
