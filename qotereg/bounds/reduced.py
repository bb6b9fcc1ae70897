"""The fast path: staircase reductions, threaded across rows."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from qotereg.bounds.covering_fallback import covering_mass_by_cvxopt
from qotereg.bounds.dependence import SymmetricDependence
from qotereg.common.arrays import Floats
from qotereg.common.running import in_threads


@dataclass(frozen=True)
class Reduced(SymmetricDependence):
    """A class of copulas with a reduction, named by its code in `reductions`."""

    reduction: int

    def least_mass(self, a: Floats, b: Floats, t: Floats) -> Floats:
        mass = self._solve(False, a, b, t)
        for row in np.flatnonzero(np.isnan(mass)):
            mass[row] = covering_mass_by_cvxopt(a[row], b[row], t[row])
        return mass

    def first_within(self, a: Floats, b: Floats, limit: float) -> Floats:
        found = self._solve(True, a, b, np.full(len(a), limit))
        for row in np.flatnonzero(np.isnan(found)):
            found[row] = _search_by_cvxopt(a[row], b[row], limit)
        return found

    def _solve(self, searching: bool, a: Floats, b: Floats, given: Floats) -> Floats:
        from qotereg.bounds.search import solve_rows

        out = np.empty(len(a))

        def solve(rows: slice) -> None:
            out[rows] = solve_rows(
                self.reduction, searching, a[rows], b[rows], given[rows]
            )

        in_threads(solve, len(a))
        return out


def _search_by_cvxopt(a: Floats, b: Floats, limit: float) -> float:
    effects = np.unique(a[:, None] - b)
    place = bisect_left(
        effects, True, key=lambda t: covering_mass_by_cvxopt(a, b, t) <= limit
    )
    return float(effects[place])
