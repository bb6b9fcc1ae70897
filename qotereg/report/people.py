"""Figures of chosen people's bounds: on the distribution of gains, and across tau."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import folded
from qotereg.common.arrays import Floats, Ints
from qotereg.common.grids import Grids
from qotereg.data.frames import Rows, Table
from qotereg.data.mesh import describe_row
from qotereg.data.people import People
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.folds import quick_problem
from qotereg.inference.replicates import MOST_PLOTTED
from qotereg.marginals.fitted import midpoint_levels
from qotereg.report import wording
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
# The levels of a plot against tau. Chosen: steps of 0.025 hold the usual levels, and each
# costs a solve.
TAUS = np.arange(1, 40) / 40
# The points along a plot of the distribution of gains. Chosen: enough to look smooth.
_POINTS = 200
# The quantiles of each outcome that set the axis of gains. Chosen: long tails would squeeze
# the rest of the plot.
_AXIS_LEVELS = (0.03, 0.97)
# The room at each end of that axis, as a share of its length. Chosen, for appearance.
_AXIS_MARGIN = 0.04


@dataclass(frozen=True)
class Person:
    """One row, and a title that says who it is."""

    title: str
    X: Floats
    cost: Floats


def titles_of(fit: Fit, people: People) -> list[str]:
    """Return a title for each complete row, made of its label and its covariates."""
    return _titles(people.columns(fit.study.covariates()))


def _titles(covariates: pd.DataFrame) -> list[str]:
    rows = covariates.to_dict("records") or [{}] * len(covariates)
    names = [x if isinstance(x, str) else f"Row {x}" for x in covariates.index]
    return [
        f"{n}: {describe_row(row)}" if row else n
        for n, row in zip(names, rows, strict=True)
    ]


def chosen_people(
    fit: Fit,
    newdata: Table | None,
    rows: Rows,
    typical: Sequence[float],
    panels: int | None,
) -> list[Person]:
    """Return the people in ``newdata`` or ``rows``.

    If neither is given, `_rows_at_quantiles` picks them, at the levels ``typical``. If the user has
    axes for so many ``panels``, the levels are evenly spaced to fill them.
    """
    typical = typical if panels is None else midpoint_levels(max(panels, 1)).tolist()
    if newdata is not None and rows is not None:
        raise ValueError("Give either newdata= or rows=, not both.")
    if newdata is not None:
        people = fit.people(newdata)
        titles = titles_of(fit, people)
        if not people.complete.all():
            raise ValueError(
                "A row of newdata lacks a covariate, or is out of the sample's reach. Drop it."
            )
    else:
        positions = fit.study.positions(rows)
        positions = _rows_at_quantiles(fit, typical) if positions is None else positions
        people = fit.study.people(positions)
        titles = _titles(fit.study.covariates().iloc[positions].set_axis(people.index))
    if not 1 <= len(titles) <= MOST_PLOTTED:
        raise ValueError(
            f"Each person gets a panel, so choose from 1 to {MOST_PLOTTED} rows, not "
            f"{len(titles):,}."
        )
    return [
        Person(title, people.X[[i]], people.cost[[i]]) for i, title in enumerate(titles)
    ]


def _rows_at_quantiles(fit: Fit, levels: Sequence[float]) -> Ints:
    """Return the positions of the rows at these quantiles of the score, without repeats.

    The score, max(upper, 0) - max(-lower, 0), is how much treating lowers the maximum regret.
    Ties are ordered by the ATE's lower bound. Weights are ignored, and refuted rows left out.
    """
    estimates = fit.estimates
    order = np.lexsort((estimates.ate_lower, estimates.interval.score))
    order = order[: max(1, np.sum(~estimates.refuted))]  # NaN sorts last.
    positions = np.arange(len(fit.study.y))[fit.positions]
    positions = positions[order[(np.array(levels) * (len(order) - 1)).astype(int)]]
    _, distinct = np.unique(fit.study.design.matrix[positions], True, axis=0)
    return positions[np.sort(distinct)]


def under_assumptions(
    fit: Fit, assume: str | Sequence[str] | None
) -> dict[str, Effects]:
    """Return the labelled effects under each assumption; by default, none and the fit's."""
    fitted = fit.problem.dependence
    by_label = {}
    for name in (
        fitted.compared_with() if assume is None else np.atleast_1d(assume).tolist()
    ):
        is_fitted = folded(name) == folded(fitted.name)
        effects = (
            Effects(quick_problem(fit), fit.marginals)
            if is_fitted
            else fit.effects.asking(assume=name, method="auto")
        )
        dependence = effects.problem.dependence
        by_label["no assumption" if dependence.name == "none" else dependence.label] = (
            effects
        )
    if not by_label:
        raise ValueError("assume= is empty. Name an assumption, such as 'SI'.")
    return by_label


@dataclass(frozen=True)
class Bands:
    """One person's labelled bands, each of the shape (2, len(x)). ``outline`` has no shading."""

    title: str
    x: Floats
    bands: dict[str, Floats]
    outline: str = ""


def across_gains(effects: Effects, grids: Grids, t: Floats) -> Floats:
    """Return the bounds on P(gain <= t), as (rows, 2, points); NaN where refuted."""
    bounds = np.full((len(grids), 2, len(t)), np.nan)
    for row in np.flatnonzero(~grids.refuted):
        bounds[row] = effects.cdf_of(grids.take(np.full(len(t), row)), t)
    return bounds


def gains_to_draw(grids: Grids) -> Floats:
    """Return the points t at which to draw the bounds on one row's P(gain <= t).

    They run from min(low1 - high0, 0) to max(high1 - low0, 0), plus a margin, where low and
    high are each outcome's quantiles at _AXIS_LEVELS. Zero and a point just below it are added,
    so that a mass of zero gains shows as a jump.
    """
    q1, q0 = (
        [x for x in np.append(low.values, high.values) if np.isfinite(x)]
        for low, high in zip(grids.worst, grids.best, strict=True)
    )
    if not (len(q1) and len(q0)):
        return np.linspace(-1, 1, 3)
    low1, high1 = np.quantile(q1, _AXIS_LEVELS)
    low0, high0 = np.quantile(q0, _AXIS_LEVELS)
    low, high = min(low1 - high0, 0.0), max(high1 - low0, 0.0)
    margin = _AXIS_MARGIN * (high - low) or 1.0
    return np.unique(
        [*np.linspace(low - margin, high + margin, _POINTS), -1e-4 * margin, 0.0]
    )


def across_tau(effects: Effects, grids: Grids) -> Floats:
    """Return the criterion's bounds at TAUS, as (rows, 2, levels); NaN where refuted."""
    if (
        not effects.criterion.uses_tau
        or effects.problem.dependence.assumption.median_only
    ):
        raise ValueError(
            "These bounds do not vary with tau, or exist at one tau only. Use the QoTE or "
            "the CVaR, under an assumption other than 'SY'."
        )
    bounds = np.full((2, len(grids), len(TAUS)), np.nan)
    valid = ~grids.refuted
    for place, tau in enumerate(TAUS):
        at = effects.asking(tau=tau)
        bounds[:, valid, place] = at.welfare_bounds(grids.take(valid), at.dependence)[
            :2
        ]
    return bounds.swapaxes(0, 1)


def plot_cdf_bands(fit: Fit, people: Sequence[Bands], ax: Ax) -> Drawn:
    """Draw bounds on the distribution of gains, with lines at zero and at tau."""
    figure, axes = canvas.panels(len(people), ax, sharey=True)
    for axis, panel in zip(axes, people, strict=True):
        entries = _draw(axis, panel, "Share who gain at most t", step="post")
        canvas.zero_line(axis, vertical=True)
        axis.locator_params(axis="x", nbins=5)
        if fit.problem.criterion.uses_tau:
            tau = fit.problem.tau
            entries[f"tau = {tau:g}"] = axis.axhline(tau, color="black", ls=":", lw=1)
        xlabel = f"t, a {wording.short_gain(fit.provenance)}"
        axis.set(xlabel=canvas.text(xlabel, 40), ylim=(-0.02, 1.02))
    canvas.legend(axes, entries, ax is None)
    return figure


def plot_tau_bands(fit: Fit, people: Sequence[Bands], ax: Ax) -> Drawn:
    """Draw bounds against the level tau."""
    figure, axes = canvas.panels(len(people), ax, sharey=True)
    tau, label = (
        fit.problem.tau,
        f"{fit.problem.criterion.title} ({wording.short_gain(fit.provenance)})",
    )
    for axis, panel in zip(axes, people, strict=True):
        entries = _draw(axis, panel, label)
        canvas.zero_line(axis)
        entries[f"tau = {tau:g}"] = axis.axvline(tau, color="black", ls=":", lw=1)
        axis.set(xlabel="tau", xlim=(0, 1))
    canvas.legend(axes, entries, ax is None)
    return figure


def _draw(
    axis: "Axes", panel: Bands, ylabel: str, step: str | None = None
) -> dict[str, Any]:
    """Draw one panel's bands and its title. Return a line for each label, for the legend.

    A note says so if a bound is infinite, or if there are none.
    """
    entries, curves = {}, np.array([*panel.bands.values()])
    style = {"drawstyle": f"steps-{step}" if step else "default", "linewidth": 1.3}
    for (label, band), colour, dash in zip(
        panel.bands.items(), cycle(canvas.SERIES), cycle(canvas.DASHES)
    ):
        entries[label], _ = axis.plot(panel.x, band.T, color=colour, ls=dash, **style)
        if label != panel.outline:
            axis.fill_between(panel.x, *band, step=step, color=colour, alpha=0.15, lw=0)
    if np.isinf(curves).any():
        axis.text(
            0.02,
            0.96,
            "infinite bounds are not drawn",
            transform=axis.transAxes,
            size=8,
        )
    if np.isnan(curves).all():
        axis.text(0.5, 0.5, "no bounds", transform=axis.transAxes, ha="center")
    axis.set_title(canvas.text(panel.title, 42), fontsize=9)
    if (place := axis.get_subplotspec()) is None or place.is_first_col():
        axis.set_ylabel(canvas.text(ylabel, 36))
    return entries
