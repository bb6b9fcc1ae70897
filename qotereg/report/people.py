"""The people whom a figure shows, and the assumptions that it shows them under."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.arguments import folded
from qotereg.common.arrays import Floats, Ints
from qotereg.data.frames import Rows, Table
from qotereg.data.mesh import describe_row
from qotereg.data.people import People
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.folds import quick_problem
from qotereg.inference.replicates import MOST_PLOTTED
from qotereg.marginals.fitted import midpoint_levels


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
