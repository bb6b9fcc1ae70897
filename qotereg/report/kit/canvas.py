"""What all figures share: axes, colours and safe labels."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The user's own axes, one for each panel; None makes a new figure.
Ax: TypeAlias = "Axes | Sequence[Axes] | None"
Drawn: TypeAlias = "Figure"

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
VERMILION = "#D55E00"
YELLOW = "#F0E442"
# For lines that carry no data.
GREY = "#808080"
# The colours of successive curves. Yellow is left out, as a thin line of it is hard to see.
SERIES = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY, "black")
# Their dashes, which tell them apart in black and white.
DASHES = ("-", "--", "-.", ":")
# For a decision whose sign is open, and for a tree's leaves.
PALE_TREAT, PALE_WITHHOLD = "#A6D4F2", "#F7CFA0"
# Of several arms, the control is grey. The others take these in turn.
ARM_COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, VERMILION, YELLOW)
# The opacity of an arm's colour where another may be better.
_PALE = 0.45
# Blue is for treating and vermilion for withholding, as in the maps.
STATUS_COLOURS = {
    "treat": BLUE,
    "ambiguous": YELLOW,
    "withhold": VERMILION,
    "indifferent": "#BBBBBB",
    "refuted": "black",
}


def text(label: object, width: int = 0) -> str:
    """Return a label that matplotlib shows as it is, wrapped if a width is given."""
    shown = textwrap.fill(str(label), width) if width else str(label)
    return shown.replace("$", r"\$")


def panels(
    count: int,
    ax: Ax = None,
    columns: int = 3,
    size: tuple[float, float] = (3.6, 3.0),
    **shared: Any,
) -> tuple[Any, list[Any]]:
    """Return a figure and its axes: new ones, or the user's own."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panels, but ax= holds {len(axes)}. Give "
                f"{count} axes, or leave ax= out."
            )
        return axes[0].figure.figure, axes
    from matplotlib import pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(max(6.4, size[0] * columns), max(3.8, size[1] * rows) + 0.5),
        layout="constrained",
        squeeze=False,
        **shared,
    )
    axes = list(grid.ravel())
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def count_of(ax: Ax, each: int = 1) -> int | None:
    """Return how many sets of so many panels the user's axes hold, or None if there are none."""
    return None if ax is None else np.array(ax, dtype=object).size // each


def legend(
    axes: list[Any], entries: dict[str, Any], own_figure: bool, title: str | None = None
) -> None:
    """Put a legend under a figure of ours, or inside the user's last axes."""
    handles, labels = list(entries.values()), [text(label) for label in entries]
    if own_figure:
        across = int(axes[0].figure.get_figwidth() * 12 / (max(map(len, labels)) + 6))
        axes[0].figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=max(across, 1),
            frameon=False,
            title=title,
        )
    else:
        axes[-1].legend(
            handles, labels, fontsize="small", title=title, title_fontsize="small"
        )


def zero_line(axis: "Axes", vertical: bool = False) -> None:
    (axis.axvline if vertical else axis.axhline)(0, color="black", linewidth=0.8)


def arm_colour(arm: int) -> str:
    return ARM_COLOURS[(arm - 1) % len(ARM_COLOURS)] if arm else "#BBBBBB"


def paled(colour: str) -> str:
    from matplotlib.colors import to_hex, to_rgb

    red, green, blue = (1 - _PALE * (1 - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))
