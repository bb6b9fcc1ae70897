"""Figures of bounds: bands along an axis, and intervals in a list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class PlottedBand:
    """Two curves. An outline is drawn without shading, as for a confidence band."""

    label: str
    lower: Floats
    upper: Floats
    is_outline: bool = False


@dataclass(frozen=True)
class Subplot:
    """One person's bands."""

    title: str
    x: Floats
    bands: Sequence[PlottedBand]


def plot_cdf_bands(
    people: Sequence[Subplot], gain: str, tau: float | None, ax: Ax
) -> Drawn:
    """Draw bounds on the distribution of gains, with lines at zero and at tau."""
    figure, axes = canvas.panels(len(people), ax, sharey=True)
    for axis, panel in zip(axes, people, strict=True):
        entries = _draw(axis, panel, step="post")
        canvas.zero_line(axis, vertical=True)
        axis.locator_params(axis="x", nbins=5)
        if tau is not None:
            entries[f"tau = {tau:g}"] = axis.axhline(tau, color="black", ls=":", lw=1)
        axis.set(xlabel=canvas.text(f"t, a {gain}", 40), ylim=(-0.02, 1.02))
        _label_left(axis, "Share who gain at most t")
    canvas.legend(axes, entries, ax is None)
    return figure


def plot_tau_bands(people: Sequence[Subplot], label: str, tau: float, ax: Ax) -> Drawn:
    """Draw bounds against the level tau."""
    figure, axes = canvas.panels(len(people), ax, sharey=True)
    for axis, panel in zip(axes, people, strict=True):
        entries = _draw(axis, panel)
        canvas.zero_line(axis)
        entries[f"tau = {tau:g}"] = axis.axvline(tau, color="black", ls=":", lw=1)
        axis.set(xlabel="tau", xlim=(0, 1))
        _label_left(axis, label)
    canvas.legend(axes, entries, ax is None)
    return figure


def _label_left(axis: "Axes", label: str) -> None:
    """Label the vertical axis, in the first column of panels only."""
    place = axis.get_subplotspec()
    if place is None or place.is_first_col():
        axis.set_ylabel(canvas.text(label, 36))


def _draw(axis: "Axes", panel: Subplot, step: str | None = None) -> dict[str, Any]:
    """Draw one panel's bands and its title. Return a line for each label, for the legend.

    A note says so if a bound is infinite, or if there are none.
    """
    entries = {}
    style = {"drawstyle": f"steps-{step}" if step else "default", "linewidth": 1.3}
    for place, band in enumerate(panel.bands):
        colour = canvas.SERIES[place % len(canvas.SERIES)]
        dash = canvas.DASHES[place % len(canvas.DASHES)]
        for curve in (band.lower, band.upper):
            (entries[band.label],) = axis.plot(
                panel.x, curve, color=colour, ls=dash, **style
            )
        if not band.is_outline:
            axis.fill_between(
                panel.x,
                band.lower,
                band.upper,
                step=step,
                color=colour,
                alpha=0.15,
                lw=0,
            )
    if any(np.isinf([band.lower, band.upper]).any() for band in panel.bands):
        axis.text(
            0.02,
            0.96,
            "infinite bounds are not drawn",
            transform=axis.transAxes,
            size=8,
        )
    if all(np.isnan(band.lower).all() for band in panel.bands):
        axis.text(0.5, 0.5, "no bounds", transform=axis.transAxes, ha="center")
    axis.set_title(canvas.text(panel.title, 42), fontsize=9)
    return entries


def plot_intervals(
    labels: Sequence[str], inner: PlottedBand, outer: PlottedBand, xlabel: str, ax: Ax
) -> Drawn:
    """Draw a thick interval within a thin one for each label."""
    figure, (axis,) = canvas.panels(1, ax, size=(7.0, 0.35 * len(labels) + 1))
    places = np.arange(len(labels))
    thin = axis.hlines(places, outer.lower, outer.upper, color=canvas.VERMILION, lw=1.3)
    axis.plot([outer.lower, outer.upper], [places, places], "|", color=canvas.VERMILION)
    thick = axis.hlines(places, inner.lower, inner.upper, color=canvas.BLUE, lw=5)
    axis.plot(
        [inner.lower, inner.upper], [places, places], "s", color=canvas.BLUE, ms=4
    )
    canvas.zero_line(axis, vertical=True)
    axis.set_yticks(places, [canvas.text(label, 45) for label in labels], fontsize=9)
    axis.set(xlabel=canvas.text(xlabel), ylim=(len(labels) - 0.5, -0.5))
    canvas.legend([axis], {inner.label: thick, outer.label: thin}, ax is None)
    return figure
