"""What goes into the figures of people's bounds and of decisions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.analysis.effects import Effects
from qotereg.analysis.fit import Fit
from qotereg.common.arguments import choose
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.data.columns import is_labels
from qotereg.data.frames import as_frame
from qotereg.data.mesh import Mesh, describe_row
from qotereg.render.plots.maps import DecisionMap, MapAxis
from qotereg.results import wording

MOST_PEOPLE = 24
TAUS = np.arange(1, 40) / 40
_POINTS = 200
_DOTS = 600


@dataclass(frozen=True)
class Person:
    """One row, and a title that says who it is."""

    title: str
    X: Floats
    cost: Floats

    def cdf_bounds(self, effects: Effects, t: Floats) -> Floats:
        return effects.cdf_bounds(self.X.repeat(len(t), 0), self.cost.repeat(len(t)), t)


def titles_of(fit: Fit, newdata: Any) -> list[str]:
    """Describe the complete rows of new data."""
    frame = as_frame(newdata, "newdata")
    frame = frame[list(fit.study.covariates())].iloc[
        np.flatnonzero(fit.people(frame).complete)
    ]
    return _titles(frame, frame.index)


def _titles(covariates: pd.DataFrame, index: pd.Index) -> list[str]:
    rows = covariates.to_dict("records") or [{}] * len(index)
    return [
        f"{label if isinstance(label, str) else f'Row {label}'}: {describe_row(row)}".rstrip(
            ": "
        )
        for label, row in zip(index, rows, strict=True)
    ]


def chosen_people(
    fit: Fit, newdata: Any, rows: Any, typical: Sequence[float]
) -> list[Person]:
    """Return the people asked for, or else those at some quantiles of the score."""
    if newdata is not None and rows is not None:
        raise ValueError("Give either newdata= or rows=, not both.")
    if newdata is not None:
        people, titles = fit.people(newdata), titles_of(fit, newdata)
        if not people.complete.all():
            raise ValueError(
                "A row of newdata lacks a covariate. Fill it in, or drop it."
            )
    else:
        positions = (
            _typical(fit, typical) if rows is None else fit.study.positions(rows)
        )
        people = fit.study.people(positions)
        titles = _titles(fit.study.covariates().iloc[positions], people.index)
    if not 1 <= len(titles) <= MOST_PEOPLE:
        raise ValueError(
            f"Each person gets a panel, so choose from 1 to {MOST_PEOPLE} rows, not "
            f"{len(titles):,}."
        )
    return [
        Person(title, people.X[[i]], people.cost[[i]]) for i, title in enumerate(titles)
    ]


def _typical(fit: Fit, levels: Sequence[float]) -> Any:
    found = fit.estimates
    order = np.lexsort((found.ate_lower, found.interval.score))
    order = order[: max(1, np.sum(~found.refuted))]  # NaN sorts last.
    positions = np.arange(len(fit.study.y))[fit.positions]
    positions = positions[order[(np.array(levels) * (len(order) - 1)).astype(int)]]
    distinct = np.unique(fit.study.design.matrix[positions], axis=0, return_index=True)[
        1
    ]
    return positions[np.sort(distinct)]


def quick_effects(fit: Fit, **changes: Any) -> Effects:
    """The reduction gives the copula LP's numbers, and a figure needs hundreds of them."""
    if fit.question.method == "cvxopt":
        changes["method"] = "auto"
    return fit.asking(**changes)


def under_assumptions(fit: Fit, assume: Any) -> dict[str, Effects]:
    """Return the effects under each assumption; by default, none and the fit's own."""
    own = wording.assumption_label(fit)
    quick = quick_effects(fit)
    if assume is None and fit.setup.kind.joint_model:
        return {own: quick}
    names = (
        ["none", fit.question.assume]
        if assume is None
        else np.atleast_1d(assume).tolist()
    )
    found = {}
    for name in names:
        if str(name).casefold() == own.split(",")[0].casefold():
            found[own] = quick
        else:
            effects = fit.asking(assume=name, method="auto")
            found[effects.question.assume] = effects
    if not found:
        raise ValueError("assume= is empty. Name an assumption, such as 'SI'.")
    return {"no assumption" if name == "none" else name: e for name, e in found.items()}


def gain_axis(grids: Grids) -> Floats:
    """Return points that span one row's plausible gains, with zero and its left limit."""
    q1, q0 = (
        grid[np.isfinite(grid)] for grid in map(np.append, grids.worst, grids.best)
    )
    if not (len(q1) and len(q0)):
        return np.linspace(-1, 1, 3)
    (low1, high1), (low0, high0) = (
        np.quantile(q1, [0.03, 0.97]),
        np.quantile(q0, [0.03, 0.97]),
    )
    low, high = min(low1 - high0, 0.0), max(high1 - low0, 0.0)
    margin = 0.04 * (high - low) or 1.0
    return np.unique(
        [*np.linspace(low - margin, high + margin, _POINTS), -1e-4 * margin, 0.0]
    )


def across_tau(effects: Effects, grids: Grids) -> Floats:
    """Return the criterion's bounds at TAUS, as (2, rows, levels); NaN where refuted."""
    if not effects.criterion.uses_tau or effects.is_median_only:
        raise ValueError(
            "These bounds do not vary with tau, or exist at one tau only. Use the QoTE or "
            "the CVaR, under an assumption other than 'SY'."
        )
    found, valid = np.full((2, len(grids), len(TAUS)), np.nan), ~grids.refuted
    for place, tau in enumerate(TAUS):
        at = replace(effects, question=replace(effects.question, tau=tau))
        found[:, valid, place] = at.welfare_bounds(grids.take(valid), at.dependence)[:2]
    return found


def map_axes(
    frame: pd.DataFrame, categorical: list[str], mesh: Mesh, x: str, y: str | None
) -> list[MapAxis]:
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
    people, maps = fit.people(mesh.rows), []
    found = {
        tau: quick_effects(fit, tau=tau).estimates(people.X, people.cost)
        for tau in taus
    }
    criterion = fit.effects.criterion
    for rule in rules:
        for tau in taus[:1] if rule == "ate" else taus:
            is_effect = rule in ("qte", "ate")
            level = (
                f", tau = {tau:g}"
                if rule == "qte" or (criterion.uses_tau and not is_effect)
                else ""
            )
            title = (
                rule.upper()
                if is_effect
                else criterion.title + (f" ({rule})" if rule != "deterministic" else "")
            )
            chance = found[tau].decisions(fit.question.treat_ties)[rule]
            status = found[tau].status(rule if is_effect else "")
            maps.append(
                DecisionMap(
                    title + level,
                    chance.reshape(mesh.shape),
                    status.reshape(mesh.shape),
                    rule == "stochastic",
                )
            )
    return maps
