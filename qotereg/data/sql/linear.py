"""Standardized columns and their weighted sums, with Python's operations in Python's order."""

from collections.abc import Sequence

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.linear import Scaling
from qotereg.data.sql.syntax import literal


def standardized(scaling: Scaling, columns: Sequence[str]) -> list[str]:
    """Return (column - center) / spread for each column, or 0 for one that was constant."""
    return [
        f"({column} - {literal(center)}) / {literal(spread)}"
        if np.isfinite(spread)
        else "0"
        for column, center, spread in zip(
            columns, scaling.center, scaling.spread, strict=True
        )
    ]


def products(columns: Sequence[str], coefficients: Floats) -> list[str]:
    """Return each column times its coefficient, but for those that are zero."""
    return [
        f"{column} * {literal(coefficient)}"
        for column, coefficient in zip(columns, coefficients, strict=True)
        if coefficient != 0 and column != "0"
    ]


def weighted_sum(columns: Sequence[str], coefficients: Floats) -> str:
    return " + ".join(products(columns, coefficients)) or "0"
