"""center(), standardize() and poly() in SQL, with the state that they learned."""

from typing import Any

import numpy as np
from patsy.state import Center, Standardize

from qotereg.data.r_functions import Poly
from qotereg.data.sql.arithmetic import divide, multiply, power, subtract
from qotereg.data.sql.values import Value, as_number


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


TRANSFORMS: dict[type, Any] = {
    Center: _centered,
    Standardize: _standardized,
    Poly: _polynomials,
}
