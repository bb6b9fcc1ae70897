"""What goes into the figure of a person's worst and best joint distribution."""

import numpy as np

from qotereg.bounds.extreme_joint import attaining_joint
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arrays import Floats, Ints
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.report.kit.numbers import number_format, percent
from qotereg.report.plot_data import Person
from qotereg.report.plots.joints import HeatMap, WorstAndBest

# Chosen by eye: on the default grid a cell then spans about four atoms of each outcome.
_MOST_CELLS = 25
# Chosen: outcomes within this share of a step from a lattice look as if they were on it.
_EVEN_WITHIN = 1e-3
# The titles of the panels of the lower and the upper bound.
_CASES = ("Worst case", "Best case")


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
