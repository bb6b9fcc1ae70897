"""The copula LP over Bernstein copulas (Sancetta and Satchell, 2004).

The coefficients form a copula on a coarse grid, and each of its cells is spread by a
product of beta densities. That keeps every shape in `copula_shapes`, so these copulas
are a subset of those on the full grid, and their bounds lie inside.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from qotereg.bounds.copula_lp import CopulaLP, minimize_over_copulas
from qotereg.common.arguments import check_count
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.findings import Finding, note

# Chosen: a higher degree is nearer the sharp bounds, and has degree² unknowns. At this one
# a row takes about a second.
DEFAULT_DEGREE = 20
# Chosen: the LP is then as large as the copula LP on the default grid, which is exact.
MAX_DEGREE = 100
Degree = int | tuple[int, int]


def read_degrees(degree: Degree | None) -> tuple[int, int]:
    """Return the treated and the untreated arm's degree."""
    given = DEFAULT_DEGREE if degree is None else degree
    pair = (
        given if isinstance(given, tuple | list) and len(given) == 2 else (given, given)
    )
    first, second = (check_count("degree", entry, 1, MAX_DEGREE) for entry in pair)
    return first, second


def _basis_masses(arm: Atoms, degree: int) -> Floats:
    """Return the share of each coarse cell that falls on each atom, as atoms by cells.

    Cell j = 1..degree is spread over the ranks as Beta(j, degree + 1 - j), whose density is a
    Bernstein polynomial. An atom gets that law's probability between its two edges.
    """
    order = np.arange(1, degree + 1)
    return np.diff(betainc(order, degree + 1 - order, arm.edges[:, None]), axis=0)


@dataclass(frozen=True)
class BernsteinLP(CopulaLP):
    """The Bernstein copulas of given degrees whose coefficients have a given shape."""

    degrees: tuple[int, int]  # for Y1 and for Y0

    is_sharp = False

    def minimize(
        self, payoff: Floats, a: Atoms, b: Atoms, exact: bool = False
    ) -> Floats:
        """Return the joint masses with the least mean payoff among these copulas.

        With coarse masses P, the atoms' are down P across'. So the mean payoff is that of P
        under the payoff down' payoff across, which is a copula LP on the coarse grid.
        """
        down, across = map(_basis_masses, (a, b), self.degrees)
        lines = [np.arange(degree + 1) / degree for degree in self.degrees]
        coarse = minimize_over_copulas(
            down.T @ payoff @ across, lines[0], lines[1], self.shape, exact
        )
        return down @ coarse @ across.T

    def seconds_per_program(self, k: int) -> float:
        return super().seconds_per_program(max(self.degrees))

    def findings(self) -> list[Finding]:
        return [note("bernstein", degrees=self.degrees)]
