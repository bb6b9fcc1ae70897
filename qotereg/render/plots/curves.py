"""Figures of curves: coefficients across levels, and regret against budget."""

from collections.abc import Mapping

from qotereg.common.arrays import Floats
from qotereg.render.plots import canvas
from qotereg.render.plots.canvas import Ax, Drawn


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
