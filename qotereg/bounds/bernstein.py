"""The copula LP over Bernstein copulas (Sancetta and Satchell, 2004).

The coefficients form a copula on a coarse grid, and each of its cells is spread by a
product of beta densities. That keeps every shape in `copula_shapes`, so these copulas
are a subset of those on the full grid, and their bounds lie inside.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from qotereg.bounds.copula_lp import CopulaLP, minimize_over_copulas
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms

DEFAULT_DEGREE = 20


@dataclass(frozen=True)
class BernsteinLP(CopulaLP):
    """The Bernstein copulas of one degree whose coefficients have a given shape."""

    degree: int

    def minimize(
        self, payoff: Floats, a: Atoms, b: Atoms, exact: bool = False
    ) -> Floats:
        order = np.arange(1, self.degree + 1)
        down, across = (
            np.diff(betainc(order, self.degree + 1 - order, arm.edges[:, None]), axis=0)
            for arm in (a, b)
        )
        lines = np.arange(self.degree + 1) / self.degree
        coarse = minimize_over_copulas(
            down.T @ payoff @ across, lines, lines, self.shape, exact
        )
        return down @ coarse @ across.T

    def seconds_per_program(self, k: int) -> float:
        return super().seconds_per_program(self.degree)

    def notes(self) -> list[str]:
        return [
            f"Bernstein copulas of degree {self.degree} are only some of those that the "
            "assumption allows, so these bounds are too narrow. method='auto' is sharp."
        ]
