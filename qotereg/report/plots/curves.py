"""Figures of curves: coefficients across levels, and regret or welfare against budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.plots.bands import PlottedBand


def plot_curves(
    x: Floats,
    panels: Mapping[str, Mapping[str, Floats]],
    xlabel: str,
    ylabel: str,
    ax: Ax,
) -> Drawn:
    """Draw a panel for each title, with a line for each of its labels."""
    figure, axes = canvas.panels(len(panels), ax, columns=2 if len(panels) == 4 else 3)
    for axis, (title, curves) in zip(axes, panels.items(), strict=True):
        entries = {}
        for place, (label, curve) in enumerate(curves.items()):
            style = {"color": canvas.SERIES[place], "ls": canvas.DASHES[place]}
            (entries[label],) = axis.plot(x, curve, **style)
        axis.set(xlabel=canvas.text(xlabel), ylabel=canvas.text(ylabel, 36))
        axis.set_title(canvas.text(title, 60), fontsize=10)
        axis.grid(alpha=0.25)
    canvas.legend(axes, entries, ax is None)
    return figure


@dataclass(frozen=True)
class Curve:
    x: Floats
    y: Floats
    band: PlottedBand


def plot_budget_curves(
    curves: Sequence[Curve], ylabel: str, title: str, ax: Ax
) -> Drawn:
    """Draw each curve against the budget, with its band, and a line at zero."""
    figure, (axis,) = canvas.panels(1, ax)
    entries = {}
    for curve, colour, dash in zip(curves, canvas.SERIES, canvas.DASHES, strict=False):
        band = curve.band
        (entries[band.label],) = axis.plot(curve.x, curve.y, color=colour, ls=dash)
        axis.fill_between(
            curve.x, band.lower, band.upper, color=colour, alpha=0.18, lw=0
        )
    axis.axhline(0, color="black", linewidth=0.8)
    axis.set(
        xlabel="Budget: the share that can be treated", ylabel=canvas.text(ylabel, 36)
    )
    axis.set_title(canvas.text(title, 50), fontsize=10)
    axis.grid(alpha=0.25)
    canvas.legend([axis], entries, ax is None)
    return figure


def plot_coefficients(
    panels: Mapping[str, Sequence[Curve]], xlabel: str, title: str, ax: Ax
) -> Drawn:
    """Draw a panel of curves for each term. One that has no band is drawn faintly."""
    figure, axes = canvas.panels(
        len(panels), ax, 2 if len(panels) == 4 else 3, (3.6, 2.7)
    )
    for axis, (term, curves) in zip(axes, panels.items(), strict=True):
        entries, ends = {}, []
        for curve, colour, dash in zip(
            curves, canvas.SERIES, canvas.DASHES, strict=False
        ):
            band, has_band = curve.band, ~np.isnan(curve.band.lower)
            axis.plot(curve.x, curve.y, color=colour, ls=dash, alpha=0.4, lw=1)
            style = {
                "color": colour,
                "ls": dash,
                "marker": "o" if len(curve.x) < 12 else None,
                "ms": 3,
            }
            (entries[band.label],) = axis.plot(
                curve.x, np.where(has_band, curve.y, np.nan), **style
            )
            axis.fill_between(
                curve.x, band.lower, band.upper, color=colour, alpha=0.18, lw=0
            )
            if len(curve.x) == 1:
                axis.vlines(curve.x, band.lower, band.upper, color=colour)
            ends += [*band.lower[has_band], *band.upper[has_band], *curve.y[has_band]]
        if ends:  # A few wild bands in the tails must not flatten the rest.
            low, high = np.quantile(ends, [0.02, 0.98] if len(ends) > 100 else [0, 1])
            axis.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
        axis.axhline(0, color="black", linewidth=0.8)
        axis.set(xlabel=canvas.text(xlabel), ylabel="Coefficient")
        axis.set_title(canvas.text(term, 40), fontsize=10)
        axis.grid(alpha=0.25)
    canvas.legend(axes, entries, ax is None)
    if ax is None:
        figure.suptitle(
            canvas.text(title, int(11 * figure.get_figwidth())), fontsize=10
        )
    return figure
