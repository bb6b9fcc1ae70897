"""The operators, functions, methods and learned transforms in SQL. Each works row by row."""

import ast
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from qotereg.data.r_functions import R_NAMES, Poly
from qotereg.data.sql import arithmetic, conditions
from qotereg.data.sql.arithmetic import divide, multiply, power, subtract
from qotereg.data.sql.values import Value, as_number, as_truth

Translation = Callable[..., Value]

# Each operator in Python, and in SQL.
OPERATORS: dict[type, tuple[Callable[..., Any], Translation]] = {
    ast.Add: (operator.add, arithmetic.add),
    ast.Sub: (operator.sub, subtract),
    ast.Mult: (operator.mul, multiply),
    ast.Div: (operator.truediv, divide),
    ast.FloorDiv: (operator.floordiv, arithmetic.floor_divide),
    ast.Mod: (operator.mod, arithmetic.remainder),
    ast.Pow: (operator.pow, power),
    ast.USub: (operator.neg, partial(arithmetic.plain, "-")),
    ast.UAdd: (operator.pos, partial(arithmetic.plain, "")),
    ast.Invert: (operator.invert, arithmetic.invert),
    ast.BitAnd: (operator.and_, partial(arithmetic.logical, "AND")),
    ast.BitOr: (operator.or_, partial(arithmetic.logical, "OR")),
    ast.BitXor: (operator.xor, partial(arithmetic.logical, "<>")),
    ast.Eq: (operator.eq, partial(conditions.compare, "=")),
    ast.NotEq: (operator.ne, conditions.differ),
    ast.Lt: (operator.lt, partial(conditions.compare, "<")),
    ast.LtE: (operator.le, partial(conditions.compare, "<=")),
    ast.Gt: (operator.gt, partial(conditions.compare, ">")),
    ast.GtE: (operator.ge, partial(conditions.compare, ">=")),
}

# Keyed by the function itself, so that a user's own function named log is not taken for NumPy's.
FUNCTIONS: dict[object, Translation] = {
    **dict.fromkeys([abs, np.abs, np.fabs], partial(arithmetic.plain, "ABS")),
    **dict.fromkeys([np.isnan, pd.isna], conditions.is_missing),
    R_NAMES["log"]: arithmetic.log,
    np.log: lambda x: arithmetic.log(x),
    np.log2: partial(arithmetic.log_to, 2),
    np.log10: partial(arithmetic.log_to, 10),
    np.log1p: arithmetic.log1p,
    np.exp: arithmetic.exp,
    np.sqrt: arithmetic.sqrt,
    np.square: lambda x: power(x, 2),
    np.power: power,
    np.floor: partial(arithmetic.plain, "FLOOR"),
    np.ceil: partial(arithmetic.plain, "CEIL"),
    np.round: arithmetic.rounded,
    np.maximum: partial(arithmetic.extreme, ">"),
    np.minimum: partial(arithmetic.extreme, "<"),
    np.clip: arithmetic.clip,
    np.where: conditions.where,
    np.digitize: conditions.digitize,
    # NumPy takes a set for one element, so that nothing is in it.
    np.isin: lambda x, values: conditions.is_in(x, np.ravel(values)),
    np.nan_to_num: lambda x, *, nan=0.0: conditions.filled(x, nan),
    pd.notna: conditions.is_present,
}

# What astype() may be given.
CASTS: dict[object, Translation] = {
    **dict.fromkeys([float, "float", "float64"], as_number),
    **dict.fromkeys([int, "int", "int64"], arithmetic.truncated),
    **dict.fromkeys([bool, "bool"], as_truth),
}

METHODS: dict[str, Translation] = {
    **dict.fromkeys(["isna", "isnull"], conditions.is_missing),
    **dict.fromkeys(["notna", "notnull"], conditions.is_present),
    "fillna": conditions.filled,
    "isin": conditions.is_in,
    "between": conditions.between,
    "astype": lambda x, dtype: CASTS[dtype](x),
    "abs": partial(arithmetic.plain, "ABS"),
    "clip": arithmetic.clip,
    "round": arithmetic.rounded,
    "str.startswith": partial(conditions.has_affix, True),
    "str.endswith": partial(conditions.has_affix, False),
    "str.strip": conditions.stripped,
    "str.len": conditions.length,
}

# Methods without a counterpart in SQL, which need none on a category whose levels are known.
LOOKUP_METHODS = frozenset(
    {"map", "replace", "str.lower", "str.upper", "str.contains", "str.slice"}
)


def _centered(state: Any, x: Any) -> Value:
    return subtract(x, float((state._sum / state._count).item()))


def _standardized(
    state: Any, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Value:
    """Return (x - mean) / sd. patsy's mean is a long double, so it is taken off in two parts."""
    x = as_number(x)
    if center:
        high = float(state.current_mean[0])
        x = subtract(subtract(x, high), float(state.current_mean[0] - high))
    variance = state.current_M2[0] / (state.current_n - ddof)
    return divide(x, float(np.sqrt(variance))) if rescale else x


def _polynomials(
    state: Poly, x: Any, degree: int = 1, raw: bool = False
) -> list[Value]:
    """Return the columns of `Poly.transform`, by the same recurrence in the same order."""
    x = as_number(x)
    if raw:
        return [power(x, exponent) for exponent in range(1, degree + 1)]
    centers, norms = state._centers, state._norms
    columns: list[Any] = [1.0, subtract(x, centers[0])]
    for k in range(1, degree):
        previous = multiply(norms[k] / norms[k - 1], columns[k - 1])
        columns.append(
            subtract(multiply(subtract(x, centers[k]), columns[k]), previous)
        )
    return [divide(columns[k], np.sqrt(norms[k])) for k in range(1, degree + 1)]


# Each takes the state that it learned, and then its arguments.
TRANSFORMS: dict[type, Any] = {
    Center: _centered,
    Standardize: _standardized,
    Poly: _polynomials,
}
