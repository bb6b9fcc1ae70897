"""The paper's linear program over the values of a copula, solved by cvxopt.

This is the reference for the fast path, and shares no mathematics with it.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qotereg.bounds.copula_shapes import WITH_EXTREMES, Shape
from qotereg.bounds.dependence import TOLERANCE, Copulas, needed_mass
from qotereg.common import convex
from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.errors import SolverError

# Chosen: by `seconds_per_program`, one LP then takes over 20 seconds, and a row needs dozens.
MAX_LP_GRID = 300
# A probability this close to tau is solved again, exactly. Chosen as ten times the error
# that the cone solver may leave in one.
_TOO_CLOSE_TO_CALL = 3e-6


def minimize_over_copulas(
    payoff: Floats, u: Floats, v: Floats, shape: Shape, exact: bool = False
) -> Floats:
    """Return the cell masses with the least mean payoff, on grid lines u and v.

    This is the LP of Cui and Han's Section 5. Its unknowns are C(u[i], v[j]) at the inner
    nodes; on the edge C is u v. A cell's mass is the second difference

        C[i, j] - C[i-1, j] - C[i, j-1] + C[i-1, j-1].

    It minimizes the sum of payoff * mass, such that no mass is negative, and
    ``shape(u) @ C >= 0`` and ``shape(v) @ C.T >= 0``.
    """
    if min(payoff.shape) == 1 or np.ptp(payoff) == 0:
        return np.outer(np.diff(u), np.diff(v))
    at_u, at_v = (sparse.identity(len(lines), format="csr") for lines in (u, v))
    cells = sparse.kron(at_u[1:] - at_u[:-1], at_v[1:] - at_v[:-1], format="csr")
    nonnegative = sparse.vstack(
        [
            cells,
            sparse.kron(_normalized(shape(u)), at_v[1:-1]),
            sparse.kron(at_u[1:-1], _normalized(shape(v))),
        ],
        format="csr",
    )
    # Counting in cells rather than in probability lets the solver get closer.
    scale = max(payoff.shape)
    copula = scale * np.outer(u, v)
    unknown = np.zeros(copula.shape, dtype=bool)
    unknown[1:-1, 1:-1] = True
    copula, unknown = np.where(unknown, 0.0, copula).ravel(), unknown.ravel()
    objective = cells.T @ ((payoff - payoff.min()) / np.ptp(payoff)).ravel()
    copula[unknown] = convex.minimize(
        objective[unknown], -nonnegative[:, unknown], nonnegative @ copula, exact
    ).x
    return (cells @ copula).reshape(payoff.shape) / scale


def _normalized(rows: Floats) -> sparse.csr_matrix:
    """Return the inequalities scaled so that the largest coefficient of each is 1."""
    return sparse.csr_matrix(rows / np.abs(rows).max(axis=1, keepdims=True))


def _run_edges(payoff: Floats) -> Ints:
    """Return the edges of the runs of equal rows."""
    changes = np.flatnonzero(np.any(payoff[1:] != payoff[:-1], axis=1)) + 1
    return np.concatenate([[0], changes, [len(payoff)]])


@dataclass(frozen=True)
class CopulaLP(Copulas):
    """The copulas of a given shape on the grid of the two arms' atoms."""

    shape: Shape

    def minimize(
        self, payoff: Floats, a: Atoms, b: Atoms, exact: bool = False
    ) -> Floats:
        """Return the coupling, as joint masses, with the least mean payoff."""
        # A grid line between equal payoffs cannot matter, so it is left out.
        rows, columns = _run_edges(payoff), _run_edges(payoff.T)
        blocks = payoff[np.ix_(rows[:-1], columns[:-1])]
        u = a.edges[rows]
        v = b.edges[columns]
        mass = minimize_over_copulas(blocks, u, v, self.shape, exact)
        density = mass / np.outer(np.diff(u), np.diff(v))
        density = density.repeat(np.diff(rows), axis=0).repeat(np.diff(columns), axis=1)
        return density * np.outer(a.masses, b.masses)

    def extreme_masses(self, a: Atoms, b: Atoms, most_concordant: bool) -> Floats:
        """Return the coupling with the greatest or the least mean product of the ranks.

        That mean rises with C at every node. So if the class has a copula above, or below, all
        its others, this is the one.
        """
        if self.shape not in WITH_EXTREMES:
            self.refuse("the CVaR", "use a shape that is listed in WITH_EXTREMES")
        concordance = np.outer(np.arange(a.size, dtype=float), np.arange(b.size))
        return self.minimize(-concordance if most_concordant else concordance, a, b)

    def attaining_masses(self, a: Atoms, b: Atoms, t: float, upper: bool) -> Floats:
        event = a.values[:, None] - b.values <= t
        payoff = np.where(event, -1.0 if upper else 1.0, 0.0)
        return self.verified(self.minimize(payoff, a, b, exact=True), a, b)

    def verified(self, masses: Floats, a: Atoms, b: Atoms) -> Floats:
        """Return the joint masses, or raise if their copula does not have the shape."""
        copula = np.pad(masses.cumsum(axis=0).cumsum(axis=1), (1, 0))
        for values, arm in ((copula, a), (copula.T, b)):
            if not np.all(_normalized(self.shape(arm.edges)) @ values >= -TOLERANCE):
                raise SolverError(
                    "The joint distribution that was built breaks the assumption, so none "
                    "is given. Fewer atoms, or none with a tiny mass, make it easier."
                )
        return masses

    def seconds_per_program(self, k: int) -> float:
        if k > MAX_LP_GRID:
            raise ValueError(
                f"A grid of {k} is too large for the copula LP, which has grid² "
                f"unknowns; its limit is {MAX_LP_GRID}. Lower grid=, or use "
                "method='auto' where the criterion has a fast path."
            )
        return 0.005 + 1.5 * (k / 100) ** 2.5

    def seconds_per_point(self, k: int) -> float:
        return 2 * self.seconds_per_program(k)

    def _extreme_cdf(
        self, a: Atoms, b: Atoms, t: float, greatest: bool, exact: bool = False
    ) -> float:
        """Return the greatest or the least P(a - b <= t), from one LP."""
        event = a.values[:, None] - b.values <= t
        payoff = np.where(event, -1.0 if greatest else 1.0, 0.0)
        return float(self.minimize(payoff, a, b, exact)[event].sum())

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        rows = zip(q1, q0, t, strict=True)
        return np.array([self._extreme_cdf(a, b, point, upper) for a, b, point in rows])

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        return np.array(
            [self._bisect(a, b, tau, upper) for a, b in zip(q1, q0, strict=True)]
        )

    def _bisect(self, a: Atoms, b: Atoms, tau: float, upper: bool) -> float:
        """Return the least difference t at which the extreme P(a - b <= t) reaches tau.

        The greatest probability gives the lower bound, and the least gives the upper.
        """

        def reaches_tau(t: float) -> bool:
            probability = self._extreme_cdf(a, b, t, not upper)
            if abs(probability - tau) < _TOO_CLOSE_TO_CALL:
                probability = self._extreme_cdf(a, b, t, not upper, exact=True)
            return probability >= needed_mass(tau)

        return first_difference(a, b, reaches_tau)


def first_difference(a: Atoms, b: Atoms, passes: Callable[[float], bool]) -> float:
    """Return the least a[i] - b[j] from which on a test passes, by bisection. The last must."""
    differences = np.unique(a.values[:, None] - b.values)
    return float(differences[bisect_left(differences[:-1], True, key=passes)])
