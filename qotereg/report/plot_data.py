"""What goes into the figures of people's bounds and of decisions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.arguments import choose, folded
from qotereg.common.arrays import Floats, Ints
from qotereg.common.grids import Grids
from qotereg.data.columns import is_labels
from qotereg.data.frames import Rows, Table
from qotereg.data.mesh import Mesh, describe_row
from qotereg.data.people import People
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.cross_fitting import quick_problem
from qotereg.inference.replicates import MOST_PLOTTED
from qotereg.report.plots.maps import DecisionMap, MapAxis

# The levels of a plot against tau. Chosen: steps of 0.025 hold the usual levels, and each
# costs a solve.
TAUS = np.arange(1, 40) / 40
# The points along a plot of the distribution of gains. Chosen: enough to look smooth.
_POINTS = 200
# The most rows of the sample that a map marks. Chosen: more would hide the map.
_DOTS = 600
# A map greys out places with fewer effective rows in an arm. Chosen: a kernel's decision is
# then mostly noise.
_MAPPED_NEIGHBOURS = 30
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

    def cdf_bounds(self, effects: Effects, t: Floats) -> Floats:
        """Return the lower and the upper bound on P(gain <= t | x), at each t."""
        return effects.cdf_bounds(self.X.repeat(len(t), 0), self.cost.repeat(len(t)), t)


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
    fit: Fit, newdata: Table | None, rows: Rows, typical: Sequence[float]
) -> list[Person]:
    """Return the people in ``newdata`` or ``rows``.

    If neither is given, `_rows_at_quantiles` picks them, at the levels ``typical``.
    """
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


def quick_effects(fit: Fit) -> Effects:
    """Return the fit's effects, with the reduction in place of method="cvxopt".

    The two give the same numbers, and a figure needs hundreds of them.
    """
    return Effects(quick_problem(fit), fit.marginals)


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
            quick_effects(fit)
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


def gain_axis(grids: Grids) -> Floats:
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
    """Return the criterion's bounds at TAUS, as (2, rows, levels); NaN where refuted."""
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
    return bounds


def map_axes(
    frame: pd.DataFrame, categorical: list[str], mesh: Mesh, x: str, y: str | None
) -> list[MapAxis]:
    """Return a map's two axes, with evenly spaced rows of the sample to mark on them."""
    dots = frame.iloc[:: 1 + len(frame) // _DOTS]
    return [
        MapAxis("", values, True, np.empty(0))
        if name is None
        else MapAxis(
            name,
            values,
            name in categorical or is_labels(dots[name]),
            dots[name].to_numpy(),
        )
        for name, values in ((x, mesh.xs), (y, mesh.ys))
    ]


def held_fixed(mesh: Mesh) -> str:
    return f"Held fixed: {describe_row(mesh.held)}" if mesh.held else ""


def decision_maps(
    fit: Fit, mesh: Mesh, rules: Sequence[str], taus: Sequence[float]
) -> list[DecisionMap]:
    """Return a map for each rule and tau; the ATE has one, whatever tau is."""
    names = {n: n for n in ("deterministic", "stochastic", "maximin", "qte", "ate")}
    rules = [choose("rule", rule, names | {"qote": "deterministic"}) for rule in rules]
    people = fit.people(mesh.rows, is_mesh=True)
    effects = quick_effects(fit)
    maps = []
    estimates = {
        tau: effects.asking(tau=tau).estimates(people.X, people.cost) for tau in taus
    }
    neighbours = fit.marginals.neighbours(people.X)
    is_thin = np.zeros(len(people.X), dtype=bool)
    if neighbours is not None:
        is_thin = neighbours < _MAPPED_NEIGHBOURS
    is_unsupported = mesh.filled(people.complete, is_thin, True)
    for rule in rules:
        effect = rule if rule in ("qte", "ate") else ""
        variant = "" if rule == "deterministic" else f" ({rule})"
        title = effect.upper() or effects.criterion.title + variant
        has_level = effect == "qte" or (effects.criterion.uses_tau and not effect)
        for tau in taus[:1] if rule == "ate" else taus:
            decided = mesh.filled(
                people.complete, estimates[tau].decisions()[rule], np.nan
            )
            status = mesh.filled(people.complete, estimates[tau].status(effect), "")
            level = f", tau = {tau:g}" if has_level else ""
            maps.append(
                DecisionMap(
                    title + level, decided, status, rule == "stochastic", is_unsupported
                )
            )
    return maps
