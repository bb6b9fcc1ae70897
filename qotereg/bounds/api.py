"""Bounds, and joint distributions that attain them, for marginals that the user brings."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qotereg.bounds.assumptions import find_assumption, find_dependence
from qotereg.bounds.bernstein import Degree
from qotereg.bounds.dependence import Dependence
from qotereg.bounds.extreme_joint import attaining_joint
from qotereg.bounds.gaussian import Correlation
from qotereg.common.arguments import check_share, choose
from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.atoms import Atoms
from qotereg.common.errors import warn
from qotereg.common.grids import MAX_GRID, Grids
from qotereg.common.parallel import map_rows

# Chosen: probabilities that were rounded to single precision still add up to 1 within this.
_TOTAL_TOLERANCE = 1e-6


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


def extreme_joint(
    q1: ArrayLike,
    q0: ArrayLike,
    tau: float,
    assume: str,
    bound: str = "lower",
    *,
    p1: ArrayLike | None = None,
    p0: ArrayLike | None = None,
    method: str = "auto",
    rho: Correlation | None = None,
    degree: Degree | None = None,
) -> Floats:
    """Return a joint distribution of Y1 and Y0 that attains a bound of `qote_bounds`.

    It has the given marginals, it obeys the assumption, and its tau-quantile of Y1 - Y0 is
    the bound. Other joint distributions may attain the bound too.

    Parameters
    ----------
    q1, q0 : array_like of shape (k,) or (rows, k)
        The atoms of the treated and the untreated outcome, in any order, and perhaps tied.
    tau : float
        The quantile level, strictly between 0 and 1.
    assume : str
        As in `qote_bounds`, except for "SY" and "DC", which do not restrict a copula.
    bound : {"lower", "upper"}, default "lower"
    p1, p0 : array_like of shape (k,) or (rows, k), optional
        The probabilities of the atoms in q1 and in q0. The default is 1/k each. With
        either, the two outcomes may have different numbers of atoms. As in a fit, a
        value whose probability is under 1e-7 is counted with its neighbour.
    method, rho, degree
        As in `qote_bounds`. Under "none", "PQD", "TM" and "SI", "auto" builds the copula
        of the proof that the bounds are sharp, and the other methods solve their LP.

    Returns
    -------
    ndarray of shape (k1, k0) or (rows, k1, k0)
        Entry [i, j] is P(Y1 = q1[i], Y0 = q0[j]), in the order that the atoms were given.
        Tied atoms share their value's mass in proportion to their probabilities.

    Raises
    ------
    SolverError
        If the result misses its marginals or its class by over 1e-9, has negative masses,
        or does not have the bound for its quantile.

    See Also
    --------
    QoTEResults.plot_joint : Draw a person's two extreme joint distributions.

    Examples
    --------
    >>> from qotereg import extreme_joint
    >>> extreme_joint([2, 4, 6, 8], [1, 2, 3, 4], tau=0.5, assume="SI")
    array([[0.25  , 0.    , 0.    , 0.    ],
           [0.    , 0.125 , 0.125 , 0.    ],
           [0.    , 0.0625, 0.0625, 0.125 ],
           [0.    , 0.0625, 0.0625, 0.125 ]])

    A treatment raises the share of successes from 50% to 70%. Under SI it can still harm
    15% of people, so the lower bound at tau = 0.1 is -1:

    >>> extreme_joint([0, 1], [0, 1], 0.1, "SI", p1=[0.3, 0.7], p0=[0.5, 0.5])
    array([[0.15, 0.15],
           [0.35, 0.35]])
    """
    tau = check_share("tau", tau)
    upper = choose("bound", bound, {"lower": False, "upper": True})
    dependence = find_dependence(assume, method, rho, degree)
    are_equal = p1 is None and p0 is None
    y1, y0 = (
        _checked_grids(q1, q0)
        if are_equal
        else (_checked("q1", q1), _checked("q0", q0))
    )
    mass1, mass0 = _checked_masses("p1", p1, y1), _checked_masses("p0", p0, y0)
    y1, y0, mass1, mass0 = _with_same_rows(q1=y1, q0=y0, p1=mass1, p0=mass0)
    rows = y1.shape[:-1]
    size = max(y1.shape[-1], y0.shape[-1])
    dependence.seconds_per_point(size)  # This refuses a grid too large for the method.
    masses = np.empty((*rows, y1.shape[-1], y0.shape[-1]))
    for row in np.ndindex(rows):
        a, b = (
            Atoms(np.sort(y[row])[None]) if are_equal else _atoms(y[row], p[row], size)
            for y, p in ((y1, mass1), (y0, mass0))
        )
        joint = attaining_joint(dependence, a, b, tau, upper)[0]
        place1, share1 = _shares(joint.y1[:, 0], y1[row], mass1[row])
        place0, share0 = _shares(joint.y0[0], y0[row], mass0[row])
        masses[row] = joint.mass[np.ix_(place1, place0)] * np.outer(share1, share0)
    return masses


def _atoms(values: Floats, masses: Floats, size: int) -> Atoms:
    """Return one row of ``size`` sorted atoms, from values in any order and their masses."""
    support, place = np.unique(values, return_inverse=True)
    return Atoms.on(support, np.bincount(place, masses).cumsum()[None]).padded(size)


def _shares(support: Floats, values: Floats, masses: Floats) -> tuple[Ints, Floats]:
    """Return each atom's place in the support, and its share of the mass at that place.

    A value that was left out for its tiny mass goes where `Atoms.on` put it: with the next
    lower value, or else with the lowest.
    """
    place = np.maximum(np.searchsorted(support, values, side="right") - 1, 0)
    return place, masses / np.bincount(place, masses)[place]


def _solve(
    bounds: Callable[[Grids, Floats], tuple[Floats, Floats]],
    seconds: Callable[[int], float],
    assume: str,
    dependence: Dependence,
    q1: ArrayLike,
    q0: ArrayLike,
    t: ArrayLike,
) -> tuple[Any, Any]:
    """Check the user's grids, and return ``bounds`` of each row, solving equal rows once.

    ``seconds`` gives a row's rough time from the grid's size. A single pair of grids gives two
    floats. It warns of rows that contradict the assumption.
    """
    (a, b), points = _checked_grids(q1, q0), _floats("t", t)
    if np.isnan(points).any() or points.ndim > 1:
        raise ValueError("t must be a number or a vector of numbers, none missing.")
    a, b, points = _with_same_rows(q1=a, q0=b, t=points[..., None])
    single, k = a.ndim == 1, a.shape[-1]
    a, b, points = a.reshape(-1, k), b.reshape(-1, k), points.reshape(-1)
    first, place = distinct_rows(a, b, points)

    def solve(block: slice) -> Floats:
        rows = first[block]
        grids = Grids.known(Atoms(np.sort(a[rows])), Atoms(np.sort(b[rows])))
        return np.column_stack(
            [*bounds(grids, points[rows]), dependence.check(grids)[0]]
        )

    solved = map_rows(solve, len(first), "Bounds", seconds(k), is_thread_safe=True)
    lower, upper, contradicted = solved[place].T
    if count := int(contradicted.sum()):
        warn(find_assumption(assume).complaint(count, len(contradicted)))
    return (float(lower[0]), float(upper[0])) if single else (lower, upper)


def _checked(name: str, atoms: ArrayLike) -> Floats:
    """Return one outcome's atoms as floats, or raise an error that says why not."""
    values = _floats(name, atoms)
    if values.ndim not in (1, 2) or not 1 <= values.shape[-1] <= MAX_GRID:
        raise ValueError(
            f"{name} has shape {values.shape}. Give it as (k,) or (rows, k), with k from 1 to "
            f"{MAX_GRID:,}. For a sample y, use np.quantile(y, (np.arange(100) + 0.5) / 100)."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} must be finite, but holds missing or infinite values. For quantiles, use "
            "the levels (i - 1/2) / k, which avoid 0 and 1."
        )
    return values


def _checked_grids(q1: ArrayLike, q0: ArrayLike) -> tuple[Floats, Floats]:
    """Return both outcomes' quantiles, which must be as many."""
    a, b = _checked("q1", q1), _checked("q0", q0)
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(
            f"q1 and q0 have shapes {a.shape} and {b.shape}. Give both at the same k levels."
        )
    return a, b


def _checked_masses(name: str, masses: ArrayLike | None, atoms: Floats) -> Floats:
    """Return the atoms' probabilities, scaled to add up to exactly 1."""
    k = atoms.shape[-1]
    p = np.full(k, 1 / k) if masses is None else _floats(name, masses)
    if p.ndim not in (1, 2) or p.shape[-1] != k:
        raise ValueError(
            f"{name} has shape {p.shape}, and its atoms have {atoms.shape}. Give a "
            "probability for each atom."
        )
    totals = p.sum(axis=-1, keepdims=True)
    if not (np.all(p >= 0) and np.all(np.abs(totals - 1) <= _TOTAL_TOLERANCE)):
        raise ValueError(
            f"{name} must hold probabilities: none negative or missing, and adding "
            "up to 1 in each row. Divide counts by their total."
        )
    return p / totals


def _with_same_rows(**arrays: Floats) -> list[Floats]:
    """Return the arrays with the same rows, by repeating any that has a single one."""
    try:
        rows = np.broadcast_shapes(*(x.shape[:-1] for x in arrays.values()))
    except ValueError:
        counts = [f"{name} has {len(x):,}" for name, x in arrays.items() if x.ndim > 1]
        raise ValueError(
            f"Give each the same number of rows, or a single row: {', '.join(counts)}."
        ) from None
    return [np.broadcast_to(x, (*rows, x.shape[-1])) for x in arrays.values()]


def _floats(name: str, values: ArrayLike) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
