"""Rows that span two covariates and hold the others fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from qotereg.common.arguments import did_you_mean, listing, plain_label
from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import warn
from qotereg.data.columns import is_dates, is_labels, levels_of
from qotereg.data.filling import typical_value

# Chosen: a sample of this many rows shows an exact relation, and bounds the time.
_MOST_ROWS = 5000
# Chosen: in fewer rows, one column can follow another by chance.
_FEWEST_ROWS = 30
# Chosen: von Neumann's ratio (see `_is_function_of`) is about 2 for unrelated columns and
# near 0 for a smooth function. This is a hundredth of the former.
_ROUGHNESS = 0.02
# Chosen: the share of variance that rounding may leave unexplained in an exact product.
_UNEXPLAINED = 1e-6


@dataclass(frozen=True)
class Mesh:
    """The rows run through the values of x first."""

    rows: pd.DataFrame
    xs: list[Any]
    ys: list[Any]
    held: dict[str, Any]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ys), len(self.xs)

    def is_near(self, frame: pd.DataFrame, categorical: list[str]) -> Bools:
        """Mark the rows that share the held categories, and are close to the held numbers.

        Close is half a standard deviation for one number. For k, the squared distance is within
        the same quantile of chi-squared, so typical values keep about as many rows.
        """
        is_same, squares = np.ones(len(frame), dtype=bool), []
        for name, value in self.held.items():
            column = frame[name]
            if name in categorical or is_labels(column) or column.nunique() <= 2:
                is_same &= column.isin([value]).to_numpy()
            else:
                held = pd.Series([value]).astype(column.dtype).iloc[0]
                squares.append(((column - held) / column.std()).to_numpy(float) ** 2)
        if not squares:
            return is_same
        return is_same & (chdtr(len(squares), sum(squares)) <= chdtr(1, 0.5**2))

    def filled(self, rows: Bools, values: np.ndarray, otherwise: object) -> np.ndarray:
        """Return every cell, y by x: the values in these rows, and ``otherwise`` in the rest."""
        cells = np.full(len(self.rows), otherwise, dtype=values.dtype)
        cells[rows] = values
        return cells.reshape(self.shape)


def describe_row(values: Mapping[str, Any]) -> str:
    """Return covariates as text, such as "age=61.5, sex=Male"."""
    labels = {name: plain_label(value) for name, value in values.items()}
    return ", ".join(
        f"{name}={f'{value:.5g}' if isinstance(value, float) else value}"
        for name, value in labels.items()
    )


def mesh_over(
    frame: pd.DataFrame,
    categorical: list[str],
    weights: Floats,
    x: str,
    y: str | None,
    at: Mapping[str, Any] | None,
    steps: int,
) -> Mesh:
    """Span x and y. The others take their value in ``at``, or else a typical one."""
    at = {} if at is None else dict(at)
    varied = [x] if y is None else [x, y]
    for name in (*varied, *at):
        if name not in frame.columns:
            raise ValueError(
                f"{name!r} is not among the covariates.{did_you_mean(name, frame.columns)} "
                f"They are {listing(frame.columns, most=12) or 'none'}."
            )
    if dates := [name for name in varied if is_dates(frame[name])]:
        raise ValueError(
            f"A map cannot run along the dates in {listing(dates)}. Fit with a column of numbers."
        )
    if x == y:
        raise ValueError(f"x and y are both {x!r}. Give two different covariates.")
    spans = {n: _span(frame[n], n in categorical, at.get(n), steps) for n in varied}
    xs, ys = spans[x], [""] if y is None else spans[y]
    held = {
        name: at[name]
        if name in at
        else typical_value(column, weights, name in categorical)
        for name, column in frame.items()
        if name not in varied
    }
    if bad := [name for name, one in held.items() if np.ndim(one) or pd.isna(one)]:
        raise ValueError(f"at= must give one value, not missing, for {listing(bad)}.")
    if tied := tied_columns(frame, varied, list(held)):
        warn(
            f"In the sample, {listing(tied)} cannot move apart from "
            f"{listing([n for n in varied if n not in tied])}, but the figure moves them "
            "apart. So it shows decisions for people unlike any there. Compute such columns "
            "in the formula, as I(age**2) does, and fit again."
        )
    rows = pd.DataFrame({x: xs * len(ys), **held})
    if y is not None:
        rows[y] = [value for value in ys for _ in xs]
    return Mesh(rows, xs, ys, held)


def _span(column: pd.Series, is_categorical: bool, given: Any, steps: int) -> list[Any]:
    """Return the values along an axis: those given, all that occur, or even steps.

    The steps run from the 1st percentile to the 99th.
    """
    if given is not None:
        values = list(np.atleast_1d(given))
        return values if is_categorical else sorted(set(values))
    if is_categorical or column.nunique() <= steps:
        return levels_of(column)
    low, high = column.quantile([0.01, 0.99])
    if low == high:
        low, high = column.min(), column.max()
    return list(np.linspace(low, high, steps))


def tied_columns(frame: pd.DataFrame, varied: list[str], held: list[str]) -> list[str]:
    """Return the columns that are a function of a varied one, or the reverse, or their product."""
    # In a random order, neighbours among equal values say nothing of the other columns.
    rows = frame.dropna()
    rows = rows.sample(min(len(rows), _MOST_ROWS), random_state=0)
    if len(rows) < _FEWEST_ROWS:
        return []
    ranks = {
        name: pd.factorize(rows[name], sort=not is_labels(rows[name]))[0]
        for name in rows
    }
    return [
        name
        for name in [*varied[1:], *held]
        if any(
            _is_function_of(ranks[name], ranks[other])
            or _is_function_of(ranks[other], ranks[name])
            for other in varied
            if other != name
        )
        or (name in held and _is_product(rows, name, varied))
    ]


def _is_function_of(values: np.ndarray, along: np.ndarray) -> bool:
    """Tell whether one column is a function of another. Both are given as ranks.

    Sort the rows by ``along``. If most neighbours tie in it, ``values`` must be equal within
    every tie. Otherwise von Neumann's ratio, mean(diff(values)^2) / var(values), must be
    small. A column that is constant but for under ten rows is a function of nothing.
    """
    order = np.argsort(along, kind="stable")
    steps, is_within = np.diff(values[order]), np.diff(along[order]) == 0
    if np.bincount(values).max() > len(values) - _FEWEST_ROWS / 3:
        return False
    if is_within.mean() > 0.5:
        return not steps[is_within].any()
    return bool(np.mean(steps**2) < _ROUGHNESS * values.var())


def _is_product(rows: pd.DataFrame, name: str, varied: list[str]) -> bool:
    """Tell whether a column is a varied one times any other."""
    numbers = rows.select_dtypes(float)
    if name not in numbers:
        return False
    for first in numbers.columns.intersection(varied):
        products = numbers.drop(columns=name).mul(numbers[first], axis=0)
        with np.errstate(all="ignore"):  # A constant has no correlation.
            if np.any(products.corrwith(numbers[name]) ** 2 > 1 - _UNEXPLAINED):
                return True
    return False
