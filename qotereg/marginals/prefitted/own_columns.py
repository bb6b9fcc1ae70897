"""A fitted model's own columns, computed for rows that it was not fitted to.

The package sees a row only through the formula's columns Z, and takes the model's columns
to be X = Z A. Within one arm that can hold by accident: abs(x) equals x where x > 0. So the
model's own recipe for X is run on other rows, and compared with Z A.
"""

from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from qotereg.common.arrays import Bools, Floats, two_valued
from qotereg.common.linear import Scaling
from qotereg.marginals.protocol import Sample

# Chosen: two columns are equal if they differ by less than this share of their size. It
# allows for data that were stored in single precision, which keeps seven digits.
SAME_COLUMN = 1e-6


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a statsmodels model makes its columns from a table.

    ``model`` is None after pickling, since its formula may call functions that cannot be
    pickled. Columns that are named after the table's are then still found.
    """

    names: list[str]
    model: Any

    def __reduce__(self) -> tuple[type, tuple[list[str], None]]:
        return Recipe, (self.names, None)

    def columns_for(self, table: Any) -> Floats:
        """Return the model's columns for a table's rows, with NaN where they are unknown."""
        columns = np.full((len(table), len(self.names)), np.nan)
        if hasattr(self.model, "formula"):
            # The formula is the user's code, and may refuse these rows.
            with suppress(Exception):
                columns[:] = self._by_formula(table)
                return columns
        for place, name in enumerate(self.names):
            if (values := _numbers_named(name, table)) is not None:
                columns[:, place] = values
        return columns

    def _by_formula(self, table: Any) -> Floats:
        """Have statsmodels predict with a model whose prediction is its design matrix."""
        from statsmodels.base.model import Results

        identity = SimpleNamespace(
            **vars(self.model) | {"predict": lambda params, exog: exog}
        )
        with np.errstate(all="ignore"):
            matrix = Results(identity, np.zeros(len(self.names))).predict(table)
        return np.asarray(matrix, dtype=float)


def _numbers_named(name: str, table: Any) -> Floats | None:
    """Return a table's column of this name, if there is one and it holds numbers."""
    if (
        name not in table
        or table[name].ndim != 1
        or table[name].dtype.kind not in "biuf"
    ):
        return None
    return table[name].to_numpy(dtype=float, na_value=np.nan)


def differs(first: Floats, second: Floats) -> Bools:
    """Mark the columns in which two matrices differ. A NaN differs from nothing."""
    sizes = np.abs(np.nan_to_num(second)).max(axis=0)
    return np.any(np.abs(first - second) > SAME_COLUMN * sizes, axis=0)


def bends_beyond_sample(
    recipe: Recipe, sample: Sample, scaling: Scaling, A: Floats
) -> Bools:
    """Mark the model's columns that leave Z A just outside the sample's range.

    Each of the formula's columns that is a plain variable, with over two values, is moved
    down and then up by its range. Only the model's columns that are made of those and the
    intercept can be judged, since the formula's other columns are not computed again.
    """
    is_moved = ~two_valued(sample.X) & [
        np.array_equal(_numbers_named(name, sample.data), column)  # type: ignore[arg-type]
        for name, column in zip(sample.names, sample.X.T, strict=True)
    ]
    is_left = ~is_moved & (np.ptp(sample.X, axis=0) > 0)
    can_be_judged = np.all(
        np.abs(A[is_left]) <= SAME_COLUMN * np.abs(A).max(axis=0), axis=0
    )
    extremes = np.union1d(sample.X.argmin(axis=0), sample.X.argmax(axis=0))
    bends = np.zeros(A.shape[1], dtype=bool)
    for direction in (-1, 1):
        X = sample.X[extremes] + direction * is_moved * np.ptp(sample.X, axis=0)
        table = sample.data.iloc[extremes].reset_index(drop=True)
        for place in np.flatnonzero(is_moved):
            table[sample.names[place]] = X[:, place]
        bends |= differs(recipe.columns_for(table), scaling(X) @ A)
    return bends & can_be_judged
