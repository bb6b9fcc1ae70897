"""Finds columns that are functions of others, such as a square that was computed beforehand."""

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats
from qotereg.data.columns import is_labels

_MOST_ROWS = 5000
_FEWEST_ROWS = 30
# Along x, a function of x has steps this small beside its variance. Noise has steps of 2.
_ROUGHNESS = 0.02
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
            _follows(ranks[name], ranks[other]) or _follows(ranks[other], ranks[name])
            for other in varied
            if other != name
        )
        or (name in held and _is_product(rows, name, varied))
    ]


def _follows(values: np.ndarray, along: np.ndarray) -> bool:
    order = np.argsort(along, kind="stable")
    steps, is_within = np.diff(values[order]), np.diff(along[order]) == 0
    if np.bincount(values).max() > len(values) - _FEWEST_ROWS / 3:
        return False
    if is_within.mean() > 0.5:
        return not steps[is_within].any()
    return bool(np.mean(steps**2) < _ROUGHNESS * values.var())


def _is_product(rows: pd.DataFrame, name: str, varied: list[str]) -> bool:
    """Tell whether a column is a varied one times any other."""
    numbers = [other for other in rows if not is_labels(rows[other])]
    if name not in numbers:
        return False
    target: Floats = rows[name].to_numpy()
    for first in set(varied) & set(numbers):
        for second in set(numbers) - {name}:
            product = rows[first].to_numpy() * rows[second].to_numpy()
            if (
                np.ptp(product)
                and np.ptp(target)
                and np.corrcoef(product, target)[0, 1] ** 2 > 1 - _UNEXPLAINED
            ):
                return True
    return False
