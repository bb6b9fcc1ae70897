"""Gaussian copulas, which include independence, and ranges of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from qotereg.bounds.dependence import Copulas, Coupling, Dependence, Joint, needed_mass
from qotereg.bounds.ranks import PairedRanks
from qotereg.common.arguments import is_number
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.normal import bivariate_cdf
from qotereg.common.threads import in_threads

Correlation = float | Sequence[float]
# How many correlations stand for a range. Chosen: the time grows in proportion, and an
# extreme that lies between two of them is missed slightly.
_SCANNED = 21
# Unequal masses need a copula for each row. Chosen: this many cells take 1.6 MB an array.
_CELLS_AT_ONCE = 200_000


def read_correlation(rho: Any) -> tuple[float, float]:
    """Return a correlation, or a range of them, as its two ends."""
    ends = [rho, rho] if is_number(rho) else list(rho) if np.ndim(rho) == 1 else []
    if len(ends) == 2 and all(map(is_number, ends)) and -1 <= ends[0] <= ends[1] <= 1:
        return float(ends[0]), float(ends[1])
    raise ValueError(
        "assume='Gaussian' needs rho=, a correlation from -1 to 1 or a range such as "
        f"(0.2, 0.8), not {rho!r}."
    )


def gaussian(low: float, high: float) -> Dependence:
    """Return the Gaussian copulas with correlations from low to high."""
    return _single(low) if low == high else GaussianRange(low, high)


def _single(rho: float) -> Coupling:
    return PairedRanks(opposite=rho < 0) if abs(rho) == 1 else Gaussian(rho)


def _cumulative_masses(rho: float, u1: Floats, u0: Floats) -> Floats:
    """Return P(Y0 is atom j, and Y1 is below atom i) at [..., j, i], from both edges.

    That is C(u0[j+1], u1[i]) - C(u0[j], u1[i]). The Gaussian copula C(u, v) is the standard
    bivariate normal cdf, with correlation rho, at the normal quantiles of u and v.
    """
    u, v = u0[..., :, None], u1[..., None, :]
    copula = u * v
    if rho != 0:
        inner = (u > 0) & (u < 1) & (v > 0) & (v < 1)
        x, y = (np.broadcast_to(ndtri(w), inner.shape)[inner] for w in (u, v))
        copula[inner] = bivariate_cdf(x, y, rho)
    return np.diff(copula, axis=-2)


@lru_cache(maxsize=2 * _SCANNED)
def _on_equal_atoms(rho: float, k: int) -> tuple[Floats, Floats]:
    """Return the cumulative masses, and the masses."""
    edges = np.arange(k + 1) / k
    cumulative = _cumulative_masses(rho, edges, edges)
    return cumulative, _masses(cumulative)


def _masses(cumulative: Floats) -> Floats:
    """Return the joint masses, Y1's atoms by Y0's, from the cumulative ones."""
    return np.maximum(np.diff(cumulative, axis=1).T, 0.0)


@dataclass(frozen=True)
class Gaussian(Copulas, Coupling):
    """The Gaussian copula with a correlation strictly between -1 and 1."""

    rho: float

    def joint(self, a: Atoms, b: Atoms) -> Joint:
        if a.cdf is None:
            return Joint.on_grid(a, b, _on_equal_atoms(self.rho, a.size)[1])
        return Joint.on_grid(
            a, b, _masses(_cumulative_masses(self.rho, a.edges, b.edges))
        )

    def attaining_masses(self, a: Atoms, b: Atoms, t: float, upper: bool) -> Floats:
        return self.joint(a, b).mass

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        return self._solve(False, q1, q0, t)

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        return self._solve(True, q1, q0, np.full(len(q1), needed_mass(tau)))

    def _solve(self, searching: bool, q1: Atoms, q0: Atoms, given: Floats) -> Floats:
        """Return each row's quantile at the level ``given`` if ``searching``, or else its cdf.

        Rows of equal atoms share one table of the copula. Others each need their own.
        """
        from qotereg.bounds.fixed_copula import solve_rows

        a, b, given = (
            np.require(x, float, ["C", "W"]) for x in (q1.values, q0.values, given)
        )
        out = np.empty(len(a))

        def solve(rows: slice) -> None:
            if q1.cdf is None:
                masses = _on_equal_atoms(self.rho, q1.size)[0][None]
            else:
                masses = _cumulative_masses(
                    self.rho, q1.take(rows).edges, q0.take(rows).edges
                )
            solve_rows(searching, masses, a[rows], b[rows], given[rows], out[rows])

        most = None if q1.cdf is None else 1 + _CELLS_AT_ONCE // q1.size**2
        in_threads(solve, len(a), most)
        return out


@dataclass(frozen=True)
class GaussianRange(Copulas):
    """Gaussian copulas at both ends of a range of correlations, and between them."""

    low: float
    high: float

    def members(self) -> Sequence[Coupling]:
        # The effects' spread changes fastest near 1, where equal angles lie closest.
        angles = np.linspace(np.arccos(self.low), np.arccos(self.high), _SCANNED)
        return [_single(rho) for rho in (self.low, *np.cos(angles[1:-1]), self.high)]

    def extremes(self) -> Sequence[Coupling]:
        return _single(self.low), _single(self.high)

    def attaining_masses(self, a: Atoms, b: Atoms, t: float, upper: bool) -> Floats:
        event = a.values[:, None] - b.values <= t
        joints = (member.attaining_masses(a, b, t, upper) for member in self.members())
        return (max if upper else min)(joints, key=lambda mass: mass[event].sum())

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        probabilities = [member.cdf(q1, q0, t, upper) for member in self.members()]
        return np.max(probabilities, axis=0) if upper else np.min(probabilities, axis=0)

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        quantiles = [member.quantile(q1, q0, tau, upper) for member in self.members()]
        return np.max(quantiles, axis=0) if upper else np.min(quantiles, axis=0)
