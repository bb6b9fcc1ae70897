"""A map of the arm that a rule gives, over two covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qotereg.common.arrays import Bools, Ints
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.plots.maps import NO_DECISION, UNSUPPORTED, MapAxis

# The control is grey. The treatments take the palette in turn, and then again with a hatch.
_CONTROL = "#BBBBBB"
_COLOURS = (
    canvas.BLUE,
    canvas.ORANGE,
    canvas.GREEN,
    canvas.PINK,
    canvas.SKY,
    canvas.VERMILION,
    canvas.YELLOW,
)
_HATCHES = ("", "//", "..")
# The opacity of a colour where another arm may be better.
_PALE = 0.45


def plot_arms(
    labels: Sequence[str],
    given: Ints,
    is_sure: Bools,
    x: MapAxis,
    y: MapAxis,
    title: str,
    ax: Ax,
) -> Drawn:
    """Draw each cell in its arm's colour: in full where it ``is_sure``, and otherwise pale.

    A cell that is ``given`` -1 has no decision.
    """
    from matplotlib.colors import ListedColormap, to_rgb
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    figure, (axis,) = canvas.panels(1, ax, size=(6.4, 4.2))
    edges = x.edges(), y.edges()
    entries: dict[str, Any] = {}
    if np.any(given < 0):
        axis.set_facecolor(UNSUPPORTED)
        entries[NO_DECISION] = Patch(facecolor=UNSUPPORTED)
    for arm in np.unique(given[given >= 0]):
        turn, place = divmod(arm - 1, len(_COLOURS))
        colour, hatch = (_COLOURS[place], _HATCHES[turn]) if arm else (_CONTROL, "")
        pale = 1 - _PALE * (1 - np.array(to_rgb(colour)))
        for cells, shade, remark in (
            (is_sure, colour, ""),
            (~is_sure, pale, " (ambiguous)"),
        ):
            if (cells := cells & (given == arm)).any():
                shown = np.ma.masked_array(cells, ~cells)
                axis.pcolor(
                    *edges, shown, cmap=ListedColormap([shade]), hatch=hatch or None
                )
                entries[labels[arm] + remark] = Patch(facecolor=shade, hatch=hatch)
    if len(x.observed) and not (x.is_categorical or y.is_categorical):
        axis.plot(x.observed, y.observed, ".", color="black", ms=1.5, alpha=0.35)
        entries["rows of the sample"] = Line2D(
            [], [], marker=".", ls="", color="black", ms=3
        )
    axis.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    x.label(axis.xaxis)
    y.label(axis.yaxis)
    axis.set_title(
        "\n".join(canvas.text(line, 70) for line in title.splitlines()), fontsize=10
    )
    canvas.legend([axis], entries, ax is None)
    return figure
