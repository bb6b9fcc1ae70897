"""Finds columns that are functions of others, such as a square that was computed beforehand."""

import numpy as np
import pandas as pd

from qotereg.data.columns import is_labels

# Chosen: a sample of this many rows shows an exact relation, and bounds the time.
_MOST_ROWS = 5000
# Chosen: in fewer rows, one column can follow another by chance.
_FEWEST_ROWS = 30
# Chosen: von Neumann's ratio (see `_is_function_of`) is about 2 for unrelated columns and
# near 0 for a smooth function. This is a hundredth of the former.
_ROUGHNESS = 0.02
# Chosen: the share of variance that rounding may leave unexplained in an exact product.
_UNEXPLAINED = 1e-6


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
