"""Bounds for those who bring their own marginal distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qotereg.bounds.assumptions import find_assumption, find_dependence
from qotereg.bounds.bernstein import Degree
from qotereg.bounds.dependence import Dependence
from qotereg.bounds.gaussian import Correlation
from qotereg.common.arguments import check_share
from qotereg.common.arrays import Floats, distinct_rows
from qotereg.common.atoms import Atoms
from qotereg.common.blocks import map_rows
from qotereg.common.errors import warn
from qotereg.common.grids import MAX_GRID, Grids


def qote_bounds(
    q1: ArrayLike,
    q0: ArrayLike,
    tau: float,
    assume: str = "none",
    method: str = "auto",
    *,
    rho: Correlation | None = None,
    degree: Degree | None = None,
) -> tuple[Any, Any]:
    """Bound the tau-quantile of the individual effects Y1 - Y0.

    Parameters
    ----------
    q1, q0 : array_like of shape (k,) or (rows, k)
        Quantiles of the treated and the untreated outcome at the levels
        (i - 1/2) / k. Each is an atom of mass 1/k, so their order does not matter.
    tau : float
        The quantile level, strictly between 0 and 1.
    assume : str, default "none"
        How the two outcomes may depend on each other, such as "none", "PQD", "TM",
        "SI" or "RI". See `qote_policy`.
    method : str, default "auto"
        "auto" is an exact reduction that takes under a millisecond a row at k = 100.
        "cvxopt" gets the same numbers from the copula LP, in up to a minute a row.
        "bernstein" searches the Bernstein copulas only, so its bounds lie inside.
    rho : float or pair of floats, optional
        The correlation, or its range, for ``assume="Gaussian"``.
    degree : int or pair of ints, optional
        The degree for ``method="bernstein"``; the default is 20. A pair is for q1 and q0.

    Returns
    -------
    lower, upper : float or ndarray of shape (rows,)

    References
    ----------
    Cui, Y. and S. Han, "Policy Learning with Distributional Welfare", Section 5.

    Examples
    --------
    >>> from qotereg import qote_bounds
    >>> qote_bounds([2, 4, 6, 8], [1, 2, 3, 4], tau=0.5)
    (0.0, 3.0)
    >>> qote_bounds([2, 4, 6, 8], [1, 2, 3, 4], tau=0.5, assume="SI")
    (2.0, 3.0)
    """
    tau = check_share("tau", tau)
    dependence = find_dependence(assume, method, rho, degree)
    find_assumption(assume).check_tau(tau)

    def bounds(grids: Grids, t: Floats) -> tuple[Floats, Floats]:
        return dependence.quantile_bounds(grids, tau)

    return _solve(bounds, dependence.seconds_per_row, assume, dependence, q1, q0, 0.0)


def cdf_bounds(
    q1: ArrayLike,
    q0: ArrayLike,
    t: ArrayLike,
    assume: str = "none",
    method: str = "auto",
    *,
    rho: Correlation | None = None,
    degree: Degree | None = None,
) -> tuple[Any, Any]:
    """Bound P(Y1 - Y0 <= t), the distribution function of the individual effects.

    Parameters
    ----------
    q1, q0 : array_like of shape (k,) or (rows, k)
        Quantile grids, as in `qote_bounds`.
    t : float or array_like of shape (rows,)
        Where to evaluate. One pair of grids may be given with many values of t.
    assume, method, rho, degree
        As in `qote_bounds`.

    Returns
    -------
    lower, upper : float or ndarray of shape (rows,)

    Examples
    --------
    >>> from qotereg import cdf_bounds
    >>> cdf_bounds([2, 4, 6, 8], [1, 2, 3, 4], t=0)
    (0.0, 0.5)
    """
    dependence = find_dependence(assume, method, rho, degree)
    seconds = dependence.seconds_per_point
    return _solve(dependence.cdf_bounds, seconds, assume, dependence, q1, q0, t)


def _solve(
    bounds: Callable[[Grids, Floats], tuple[Floats, Floats]],
    seconds: Callable[[int], float],
    assume: str,
    dependence: Dependence,
    q1: ArrayLike,
    q0: ArrayLike,
    t: ArrayLike,
) -> tuple[Any, Any]:
    a, b, points = _checked(q1, q0, t)
    single, k = a.ndim == 1, a.shape[-1]
    a, b, points = a.reshape(-1, k), b.reshape(-1, k), points.reshape(-1)
    first, place = distinct_rows(a, b, points)

    def solve(block: slice) -> Floats:
        rows = first[block]
        grids = Grids.known(Atoms(np.sort(a[rows])), Atoms(np.sort(b[rows])))
        return np.column_stack(
            [*bounds(grids, points[rows]), dependence.check(grids)[0]]
        )

    lower, upper, against = map_rows(solve, len(first), "Bounds", seconds(k), True)[
        place
    ].T
    if against.any():
        warn(find_assumption(assume).complaint(int(against.sum()), len(against)))
    return (float(lower[0]), float(upper[0])) if single else (lower, upper)


def _checked(q1: ArrayLike, q0: ArrayLike, t: ArrayLike) -> tuple[Floats, ...]:
    a, b, points = (_floats(*named) for named in (("q1", q1), ("q0", q0), ("t", t)))
    if not (a.ndim in (1, 2) and b.ndim in (1, 2) and a.shape[-1] == b.shape[-1]):
        raise ValueError(
            f"q1 and q0 have shapes {a.shape} and {b.shape}. Give each as (k,) or "
            "(rows, k), at the same k levels."
        )
    k = a.shape[-1]
    if not 1 <= k <= MAX_GRID:
        raise ValueError(
            f"q1 and q0 hold {k:,} quantiles a row; give from 1 to {MAX_GRID:,}. For a "
            "sample y, use np.quantile(y, (np.arange(100) + 0.5) / 100)."
        )
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ValueError(
            "q1 and q0 must be finite, but hold missing or infinite values. Use the "
            "levels (i - 1/2) / k, which avoid 0 and 1."
        )
    if np.isnan(points).any() or points.ndim > 1:
        raise ValueError("t must be a number or a vector of numbers, none missing.")
    try:
        rows = np.broadcast_shapes(a.shape[:-1], b.shape[:-1], points.shape)
    except ValueError:
        raise ValueError(
            f"q1, q0 and t have shapes {a.shape}, {b.shape} and {points.shape}. Give "
            "each the same number of rows, or a single row."
        ) from None
    shape = (*rows, k)
    return (
        np.broadcast_to(a, shape),
        np.broadcast_to(b, shape),
        np.broadcast_to(points, rows),
    )


def _floats(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
