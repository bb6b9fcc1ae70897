"""A person's worst and best joint distribution of the two outcomes, as heat maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qotereg.bounds.extreme_joint import attaining_joint
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arrays import Floats, Ints
from qotereg.common.numbers import number_format, percent
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.people import Person

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Chosen by eye: past this many cells a side, their figures no longer fit in them.
_MOST_LABELLED = 6
# Chosen by eye. Colour follows the square root of the share, so that thinly spread mass
# shows beside mass that lies along a line.
_COLOUR_POWER = 0.5
# Chosen by eye: a cell with this many times the share of any other is a mass point.
_MASS_POINT_RATIO = 3.0
# The cases attain the bounds on a quantile, so more people can lose in the best than in the worst.
_WHAT_IS_RANKED = "Worst and best rank the QoTE, not the share who lose"


# Chosen by eye: on the default grid a cell then spans about four atoms of each outcome.
_MOST_CELLS = 25

# Chosen: outcomes within this share of a step from a lattice look as if they were on it.
_EVEN_WITHIN = 1e-3

# The titles of the panels of the lower and the upper bound.
_CASES = ("Worst case", "Best case")


@dataclass(frozen=True)
class HeatMap:
    """The share of people in each cell, Y1's by Y0's. Both axes have the same ``edges``.

    The two lines are y1 = y0 + ``no_gain`` and y1 = y0 + ``at_bound``. ``shares`` is None
    for a person who has no bounds.
    """

    title: str
    edges: Floats
    shares: Floats | None
    no_gain: float = 0.0
    at_bound: float = 0.0


@dataclass(frozen=True)
class WorstAndBest:
    """One row of the figure: a person's two cases under one assumption."""

    person: str
    cases: tuple[HeatMap, HeatMap]


def require_joint(fit: Fit) -> None:
    """Refuse a fit whose bounds are not those of a QoTE with two known marginals."""
    selection, criterion = fit.problem.selection, fit.problem.criterion
    selection.require_outcomes()
    selection.require_identified(
        "plot_joint() couples two known distributions", "Use plot_bounds()."
    )
    if not isinstance(criterion, Quantile):
        raise ValueError(
            "plot_joint() draws the joint distributions that attain the QoTE's bounds, and "
            f"this fit bounds the {criterion.title}. Draw it from a fit with welfare='qote'."
        )


def worst_and_best(effects: Effects, assumption: str, person: Person) -> WorstAndBest:
    """Return heat maps of the joint distributions that attain a person's two bounds.

    The bounds are found for gains, that is for v1 = sign y1 - cost and v0 = sign y0. The
    maps are in the outcome's own units, where a gain of g is the line
    y1 = y0 + sign (g + cost).
    """
    grids = effects.grids(person.X, person.cost)
    if grids.refuted[0]:
        worst, best = (HeatMap(case, np.empty(0), None) for case in _CASES)
        return WorstAndBest(person.title, (worst, best))
    marginals, sign, cost = effects.marginals, effects.problem.sign, person.cost[0]
    tau = effects.problem.tau
    joints, bounds = zip(
        *(
            attaining_joint(effects.dependence, *grids.worst, tau, upper)
            for upper in (False, True)
        ),
        strict=True,
    )
    y1 = marginals.snap(sign * (joints[0].y1[:, 0] + cost))
    y0 = sign * joints[0].y0[0]
    edges = cell_edges(np.append(y1, y0))
    rows, columns = _cells_of(y1, edges), _cells_of(y0, edges)
    gains = marginals.without_noise(np.array(bounds))
    if not effects.dependence.is_sharp:
        assumption += ", of Bernstein copulas only"
    show, cases = number_format(gains), []
    for case, joint, gain in zip(_CASES, joints, gains, strict=True):
        shares = np.zeros((len(edges) - 1, len(edges) - 1))
        np.add.at(shares, (rows[:, None], columns), joint.mass)
        harmed = joint.mean(joint.effect < -marginals.rounding)
        title = (
            f"{case} under {assumption}\n"
            f"QoTE({tau:g}) = {show(gain)}; here {percent(harmed)} lose"
        )
        cases.append(HeatMap(title, edges, shares, sign * cost, sign * (gain + cost)))
    return WorstAndBest(person.title, (cases[0], cases[1]))


def cell_edges(outcomes: Floats) -> Floats:
    """Return the edges of equal cells that span the outcomes.

    If the outcomes are evenly spaced, as counts are, each has a cell of its own, or else
    every cell holds equally many. Otherwise the outermost are in the middle of their cells.
    """
    distinct = np.unique(outcomes)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    places = (distinct - distinct[0]) / gap
    if not np.allclose(places, places.round(), rtol=0, atol=_EVEN_WITHIN):
        gap = np.ptp(distinct) / (_MOST_CELLS - 1)
    steps = np.round(np.ptp(distinct) / gap) + 1
    steps_per_cell = np.ceil(steps / _MOST_CELLS)
    cells = np.ceil(steps / steps_per_cell)
    return distinct[0] - gap / 2 + gap * steps_per_cell * np.arange(cells + 1)


def _cells_of(outcomes: Floats, edges: Floats) -> Ints:
    return np.searchsorted(edges[1:-1], outcomes, side="right")


def plot_joints(
    rows: Sequence[WorstAndBest], outcome: str, gaining_side: str, ax: Ax
) -> Drawn:
    """Draw the worst and the best case side by side, on one scale of colours for each row.

    ``gaining_side`` is "above" or "below": where those who gain lie from the line of no gain.
    """
    from matplotlib.colors import PowerNorm
    from matplotlib.lines import Line2D
    from matplotlib.ticker import PercentFormatter

    figure, axes = canvas.panels(2 * len(rows), ax, columns=2, size=(4.3, 4.0))
    if (
        ax is None
    ):  # The usual layout can push the title of a square panel off the figure.
        figure.set_layout_engine("compressed")
    no_gain = {"color": "black", "lw": 1.0}
    at_bound = {"color": canvas.VERMILION, "lw": 1.3, "ls": "--"}
    for place, row in enumerate(rows):
        pair, mesh = axes[2 * place : 2 * place + 2], None
        drawn = [case.shares for case in row.cases if case.shares is not None]
        top = max(map(_top_of_scale, drawn), default=1.0)
        scale = PowerNorm(_COLOUR_POWER, 0.0, top)
        for axis, case in zip(pair, row.cases, strict=True):
            title = f"{canvas.text(row.person, 50)}\n{canvas.text(case.title)}"
            axis.set_title(title, fontsize=9)
            axis.set_xlabel(canvas.text(f"{outcome} if untreated", 40))
            axis.set_ylabel(canvas.text(f"{outcome} if treated", 36))
            if case.shares is None:
                axis.text(0.5, 0.5, "no bounds", transform=axis.transAxes, ha="center")
                continue
            mesh = _draw_cells(axis, case.edges, case.shares, scale)
            ends = case.edges[[0, -1]]
            axis.plot(ends, ends + case.no_gain, **no_gain)
            axis.plot(ends, ends + case.at_bound, **at_bound)
            axis.set(xlim=ends, ylim=ends, aspect="equal")
        if mesh is not None:
            bar = pair[1].inset_axes((1.04, 0.0, 0.04, 1.0))
            figure.colorbar(
                mesh, cax=bar, label="Share of such people", format=PercentFormatter(1)
            )
    entries = {
        f"no gain: those {gaining_side} it gain": Line2D([], [], **no_gain),
        "gain equal to the bound": Line2D([], [], **at_bound),
    }
    canvas.legend(axes, entries, ax is None, _WHAT_IS_RANKED)
    return figure


def _top_of_scale(shares: Floats) -> float:
    """Return the largest share, leaving out a mass point that would bleach all the rest."""
    if len(shares) <= _MOST_LABELLED:
        return float(shares.max())
    second, first = np.sort(shares, axis=None)[-2:]
    return float(second if first > _MASS_POINT_RATIO * second > 0 else first)


def _draw_cells(axis: "Axes", edges: Floats, shares: Floats, scale: Any) -> Any:
    """Colour the cells, and return the mesh.

    If they are few, each has its share written in it. Otherwise only one that is off the
    scale has, and it is drawn in black.
    """
    from matplotlib.colors import LinearSegmentedColormap

    colours = LinearSegmentedColormap.from_list("", ["white", canvas.SKY, canvas.BLUE])
    colours = colours.with_extremes(over="black")
    mesh = axis.pcolormesh(edges, edges, shares, cmap=colours, norm=scale)
    centres = (edges[1:] + edges[:-1]) / 2
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
    style = {"ha": "center", "va": "center", "size": 8, "bbox": box}
    if len(centres) > _MOST_LABELLED:
        axis.locator_params(nbins=7, steps=[1, 2, 5, 10])
        for i, j in np.argwhere(shares > scale.vmax):
            right, up = (1 if 2 * place < len(centres) else -1 for place in (j, i))
            axis.annotate(
                f"{shares[i, j]:.1%}",
                (centres[j], centres[i]),
                (45 * right, 15 * up),
                textcoords="offset points",
                arrowprops={"arrowstyle": "-", "lw": 0.6},
                **style,
            )
        return mesh
    labels = [f"{centre:g}" for centre in centres]
    axis.set_xticks(centres, labels)
    axis.set_yticks(centres, labels)
    for (i, j), share in np.ndenumerate(shares):
        axis.text(centres[j], centres[i], f"{share:.1%}", **style)
    return mesh
