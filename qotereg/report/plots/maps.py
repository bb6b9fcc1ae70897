"""Maps of decisions over two covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn

NO_DECISION = "no decision: too few such rows"
# Its colour is paler than any decision's colour.
UNSUPPORTED = "#EBEBEB"
# Dark for a sign that the bounds fix, and light for a sign that they leave open.
_COLOURS = {
    "treat": canvas.BLUE,
    "treat (sign ambiguous)": "#A6D4F2",
    "withhold (sign ambiguous)": "#F7CFA0",
    "withhold": canvas.VERMILION,
    "indifferent (not treated)": "#999999",
    "assumption refuted": "#333333",
    NO_DECISION: UNSUPPORTED,
    "indifferent (treated)": "#6F8FA8",
}


@dataclass(frozen=True)
class MapAxis:
    """A covariate, the values mapped, and those that the sample has."""

    name: str
    values: Sequence[Any]
    is_categorical: bool
    observed: Floats

    def edges(self) -> np.ndarray:
        """Return the cells' edges: halfway between the values, or around each category."""
        if self.is_categorical or len(self.values) == 1:
            return np.arange(len(self.values) + 1) - 0.5
        at = np.asarray(self.values, dtype=float)
        middles = (at[1:] + at[:-1]) / 2
        return np.concatenate(
            [[2 * at[0] - middles[0]], middles, [2 * at[-1] - middles[-1]]]
        )

    def label(self, axis: Any) -> None:
        axis.set_label_text(canvas.text(self.name))
        if self.is_categorical or len(self.values) == 1:
            axis.set_ticks(
                range(len(self.values)), [canvas.text(v) for v in self.values]
            )


@dataclass(frozen=True)
class DecisionMap:
    """Probabilities of treatment, y by x, and the status of each where it has one."""

    title: str
    probability: Floats
    status: np.ndarray | None = None
    is_stochastic: bool = False
    is_unsupported: Bools | bool = False

    def kinds(self) -> np.ndarray:
        """Return each cell's place in the table of colours.

        0 and 3 are to treat and to withhold, and 1 and 2 the same where the sign is ambiguous.
        4 and 7 are indifferent, 5 refuted, and 6 has no decision.
        """
        kinds = np.where(self.probability == 1, 0, 3)
        if self.status is not None:
            kinds = np.where(
                self.status == "ambiguous", 2 - (self.probability == 1), kinds
            )
            tied = np.where(self.probability == 1, 7, 4)
            kinds = np.where(self.status == "indifferent", tied, kinds)
        return np.where(
            self.is_unsupported, 6, np.where(np.isnan(self.probability), 5, kinds)
        )


def plot_maps(
    maps: Sequence[DecisionMap],
    x: MapAxis,
    y: MapAxis,
    held: str,
    columns: int,
    ax: Ax,
) -> Drawn:
    """Draw a panel for each map, with one legend of the colours that appear.

    A stochastic rule is shaded by its probability. The sample's rows are marked if both axes
    are continuous. ``held`` says at what values the other covariates are fixed.
    """
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    figure, axes = canvas.panels(len(maps), ax, columns, size=(3.3, 3.0))
    shades = LinearSegmentedColormap.from_list(
        "", [canvas.VERMILION, "white", canvas.BLUE]
    ).with_extremes(bad=UNSUPPORTED)
    seen: set[int] = set()
    shows_sample = len(x.observed) and not (x.is_categorical or y.is_categorical)
    for axis, panel in zip(axes, maps, strict=True):
        edges = x.edges(), y.edges()
        if panel.is_stochastic:
            shown = np.where(panel.is_unsupported, np.nan, panel.probability)
            mesh = axis.pcolormesh(*edges, shown, cmap=shades, vmin=0, vmax=1)
            seen |= set(panel.kinds().ravel()) & {6}
            figure.colorbar(mesh, ax=axis, label="Probability of treatment")
        else:
            colours = ListedColormap(list(_COLOURS.values()))
            axis.pcolormesh(
                *edges, panel.kinds(), cmap=colours, vmin=-0.5, vmax=len(_COLOURS) - 0.5
            )
            seen |= set(panel.kinds().ravel())
        if shows_sample:
            axis.plot(x.observed, y.observed, ".", color="black", ms=1.5, alpha=0.35)
        axis.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
        x.label(axis.xaxis)
        y.label(axis.yaxis)
        title = panel.title + (
            f"\n{canvas.text(held, 70)}"
            if held and ax is not None and len(maps) == 1
            else ""
        )
        axis.set_title(title, fontsize=10)
    entries: dict[str, Any] = {
        name: Patch(color=colour)
        for place, (name, colour) in enumerate(_COLOURS.items())
        if place in seen
    }
    if shows_sample:
        entries["rows of the sample"] = Line2D(
            [], [], marker=".", ls="", color="black", ms=3
        )
    if entries:
        canvas.legend(axes, entries, ax is None)
    if held and ax is None:
        figure.suptitle(canvas.text(held, int(11 * figure.get_figwidth())), fontsize=10)
    return figure
