"""The fast path: staircase reductions, threaded across rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from qotereg.bounds.copula_lp import CopulaLP, first_difference
from qotereg.bounds.dependence import Copulas, Coupling, just_below, needed_mass
from qotereg.bounds.gaussian import Gaussian
from qotereg.bounds.ranks import PairedRanks
from qotereg.bounds.staircase import extreme_copulas
from qotereg.bounds.staircase.covering_fallback import cover_by_cvxopt
from qotereg.bounds.staircase.region import (
    QUADRANT,
    STOCHASTIC,
    TAIL,
    UNRESTRICTED,
    corners_of,
)
from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.threads import in_threads

# Measured: a closed form takes microseconds a row, so threads slow it on up to so many.
_FEW_ROWS = 4096


@dataclass(frozen=True)
class Reduced(Copulas):
    """A class of copulas with a reduction, named by its code in `region`.

    Swapping the arms leaves the class unchanged, so one side gives the other. With M(a, b, t) the
    least P(a - b > t), the greatest P(Y1 - Y0 <= t) is 1 - M(Y1, Y0, t). The least is that of
    Y0 - Y1 >= -t, which is M(Y0, Y1, just below -t).
    """

    reduction: int
    program: CopulaLP

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        if upper:
            return 1.0 - self.least_mass(q1, q0, t)
        return self.least_mass(q0, q1, just_below(-t))

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        if upper:
            return 0.0 - self.first_within(q0, q1, needed_mass(tau))
        return self.first_within(q1, q0, 1.0 - needed_mass(tau))

    def extremes(self) -> Sequence[Coupling]:
        """Return the least and the most concordant copula of the class.

        Equal ranks are above every copula, and opposite ranks below (Fréchet's bounds). PQD, TM
        and SI hold independence, and lie above it.
        """
        if self.reduction == UNRESTRICTED:
            return PairedRanks(opposite=True), PairedRanks()
        return Gaussian(0), PairedRanks()

    def minimize(self, payoff: Floats, a: Atoms, b: Atoms) -> Floats:
        if self.reduction != UNRESTRICTED or a.cdf is not None:
            return self.program.minimize(payoff, a, b)
        from scipy.optimize import linear_sum_assignment

        # The vertices of the set of all couplings are the permutations.
        mass = np.zeros(payoff.shape)
        mass[linear_sum_assignment(payoff)] = 1 / len(payoff)
        return mass

    def attaining_masses(self, a: Atoms, b: Atoms, t: float, upper: bool) -> Floats:
        if upper:
            masses = self._least_coupling(a, b, t)
        else:
            masses = self._least_coupling(b, a, float(just_below(np.array(-t)))).T
        return self.program.verified(masses, a, b)

    def _least_coupling(self, a: Atoms, b: Atoms, t: float) -> Floats:
        """Return the masses, a's atoms by b's, of a coupling with the least P(a - b > t)."""
        u, w = corners_of(a, b, t)
        if self.reduction == UNRESTRICTED:
            copula = extreme_copulas.unrestricted_copula(u, w)
        elif self.reduction == QUADRANT:
            copula = extreme_copulas.quadrant_copula(u, w)
        elif self.reduction == TAIL:
            copula = extreme_copulas.tail_copula(u, w)
        else:
            copula = extreme_copulas.stochastic_copula(u, w, _cheapest_cover(a, b, t))
        return extreme_copulas.cell_masses(copula, u, w, a, b)

    def seconds_per_program(self, k: int) -> float:
        if self.reduction != UNRESTRICTED:
            return self.program.seconds_per_program(k)
        return 1e-4 + 1e-3 * (k / 100) ** 3

    def least_mass(self, a: Atoms, b: Atoms, t: Floats) -> Floats:
        """Return each row's least P(a - b > t)."""
        mass = self._solve(False, a, b, t)
        if (failed := np.isnan(mass)).any():
            rows = zip(a.take(failed), b.take(failed), t[failed], strict=True)
            mass[failed] = [cover_by_cvxopt(*row)[0] for row in rows]
        return mass

    def first_within(self, a: Atoms, b: Atoms, limit: float) -> Floats:
        """Return each row's least t at which `least_mass` is at most the limit."""
        points = self._solve(True, a, b, np.full(len(a), limit))
        if (failed := np.isnan(points)).any():
            rows = zip(a.take(failed), b.take(failed), strict=True)
            points[failed] = [_search_by_cvxopt(*row, limit) for row in rows]
        return points

    def _solve(self, searching: bool, a: Atoms, b: Atoms, given: Floats) -> Floats:
        """Run `search.solve_rows` on blocks of rows, in threads."""
        from qotereg.bounds.staircase.search import solve_rows

        out = np.empty(len(a))
        order: Ints = np.arange(len(a))
        if searching and self.reduction != UNRESTRICTED and a.cdf is None:
            order = _by_shape(a.values, b.values)

        def solve(places: slice) -> None:
            rows = order[places]
            out[rows] = solve_rows(
                self.reduction, searching, a.take(rows), b.take(rows), given[rows]
            )

        if self.reduction == STOCHASTIC or len(a) > _FEW_ROWS:
            in_threads(solve, len(a))
        else:
            solve(slice(None))
        return out


def _by_shape(a: Floats, b: Floats) -> Ints:
    """Return an order in which a row is near a shift and a stretch of the one before it.

    The search starts from the last row's solution. The order is that of a k-d tree's leaves, on the
    gaps between about ten of each arm's quantiles.
    """
    step = 1 + a.shape[1] // 10
    arms = (np.nan_to_num(x[:, ::step], posinf=0, neginf=0) for x in (a, b))
    gaps = np.hstack([np.diff(x, prepend=x[:, :1]) for x in arms])
    sizes = np.abs(gaps).sum(axis=1, keepdims=True)
    return KDTree(gaps / np.where(sizes, sizes, 1.0), leafsize=1).indices


def _cheapest_cover(a: Atoms, b: Atoms, t: float) -> Floats:
    """Return the value at each corner of the optimum of the covering LP."""
    from qotereg.bounds.staircase.search import solve_cover

    cover = solve_cover(a, b, t)
    return cover_by_cvxopt(a, b, t)[1] if cover is None else cover


def _search_by_cvxopt(a: Atoms, b: Atoms, limit: float) -> float:
    """Return the least difference t whose least P(a - b > t) under SI is within the limit."""
    return first_difference(a, b, lambda t: cover_by_cvxopt(a, b, t)[0] <= limit)
