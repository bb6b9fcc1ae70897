"""Linear and quadratic programs through cvxopt: silent, and always checked."""

import importlib.util
from contextlib import suppress
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np
from scipy import sparse

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError

# Chosen: the unknowns of a 40 by 40 copula. The simplex method ends on an exact vertex, but
# its time grows faster with size than the cone solver's.
_SIMPLEX_UNKNOWNS = 1600
# Chosen: the duality gaps to ask of the cone solver, in turn. On a degenerate program it
# stalls before it reaches the tighter ones.
_GAPS = (1e-6, 1e-5, 1e-4)
# GLPK is safe in threads only in some builds, and cannot be looked for while it is being imported.
_ONE_AT_A_TIME = Lock()


@dataclass(frozen=True)
class Solution:
    """An optimum, the objective's value there, and the multipliers of the inequalities."""

    x: Floats
    value: float
    multipliers: Floats


def minimize(linear: Floats, lhs: Any, rhs: Floats, exact: bool = False) -> Solution:
    """Minimize ``linear'x`` subject to ``lhs x <= rhs``, where lhs may be sparse.

    Small programs go to the simplex method that cvxopt bundles (GLPK), and large ones to
    its cone solver. HiGHS takes over if that fails, or is not ``exact`` enough: GLPK can
    run for many minutes on a large program.
    """
    from cvxopt import solvers

    with _ONE_AT_A_TIME, suppress(SolverError):
        attempts: list[dict[str, Any]] = []
        if len(linear) <= _SIMPLEX_UNKNOWNS and importlib.util.find_spec("cvxopt.glpk"):
            quiet = {"msg_lev": "GLP_MSG_OFF", "tol_bnd": 1e-9, "tol_dj": 1e-9}
            attempts = [{"solver": "glpk", "options": {"glpk": quiet}}]
        elif not exact:
            attempts = [
                {"options": {"show_progress": False, "abstol": gap, "reltol": 1e-12}}
                for gap in _GAPS
            ]
        return _first_optimum(solvers.lp, (linear, lhs, rhs), attempts)
    return _by_highs(linear, lhs, rhs)


def _by_highs(linear: Floats, lhs: Any, rhs: Floats) -> Solution:
    """Minimize ``linear'x`` subject to ``lhs x <= rhs``, by HiGHS's interior point method."""
    from scipy.optimize import linprog

    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    result = linprog(
        linear, lhs, rhs, bounds=(None, None), method="highs-ipm", options=tight
    )
    if not result.success:
        raise _no_optimum(result.message)
    return Solution(result.x, float(result.fun), -result.ineqlin.marginals)


def _no_optimum(status: str) -> SolverError:
    return SolverError(
        f"The solver did not reach an optimum (status: {status}), so no result is given. "
        "A smaller grid= makes the program easier."
    )


def minimize_quadratic(
    quadratic: Floats,
    linear: Floats,
    lhs: Any,
    rhs: Floats,
    equal: tuple[Floats, Floats],
) -> Solution:
    """Minimize ``x'Qx/2 + linear'x`` subject to ``lhs x <= rhs`` and ``A x = b``.

    Q is ``quadratic``, and ``equal`` is the pair (A, b).
    """
    from cvxopt import solvers

    attempts = [
        {"options": {"show_progress": False, "abstol": gap, "reltol": 1e-8}}
        for gap in (1e-10, 1e-8)
    ]
    return _first_optimum(solvers.qp, (quadratic, linear, lhs, rhs, *equal), attempts)


def _first_optimum(
    solver: Any, problem: tuple[Any, ...], attempts: list[dict[str, Any]]
) -> Solution:
    """Return the solution under the first settings that cvxopt reports as optimal, or raise."""
    arguments = [_to_cvxopt(part) for part in problem]
    status = "not tried"
    for settings in attempts:
        try:
            result = solver(*arguments, **settings)
        except (ArithmeticError, ValueError) as error:
            status = str(error)
            continue
        status = result["status"]
        if status == "optimal":
            x, multipliers = (np.array(result[name]).ravel() for name in ("x", "z"))
            return Solution(x, float(result["primal objective"]), multipliers)
    raise _no_optimum(status)


def _to_cvxopt(array: Any) -> Any:
    """Return a dense or sparse array as cvxopt's matrix of the same kind."""
    import cvxopt

    if not sparse.issparse(array):
        return cvxopt.matrix(np.asarray(array, dtype=float))
    entries = sparse.coo_matrix(array, dtype=float)
    entries.eliminate_zeros()
    return cvxopt.spmatrix(
        entries.data, entries.row.tolist(), entries.col.tolist(), entries.shape
    )
