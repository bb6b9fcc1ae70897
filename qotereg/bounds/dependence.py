"""The interface of a set of couplings, and the two-sided bounds that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from qotereg.common.arrays import ROUNDING, Bools, Floats, weighted_quantiles
from qotereg.common.grids import Grids

# A probability this close to tau counts as reaching it.
TOLERANCE = 1e-9


class Dependence(ABC):
    """The couplings of Y1 and Y0 that an assumption allows, with a way to search them.

    Grids are sorted arrays of rows by k. ``upper`` picks the side of the bound.
    """

    has_misfit: ClassVar[bool] = False

    @abstractmethod
    def cdf(self, q1: Floats, q0: Floats, t: Floats, upper: bool) -> Floats:
        """Return each row's least or greatest P(Y1 - Y0 <= t)."""

    @abstractmethod
    def quantile(self, q1: Floats, q0: Floats, tau: float, upper: bool) -> Floats:
        """Return each row's least or greatest tau-quantile of Y1 - Y0."""

    def quantile_among_lowest(
        self, q1: Floats, q0: Floats, atoms: int, tau: float, upper: bool
    ) -> Floats:
        """The same as `quantile`, among those in the lowest atoms of Y0."""
        if not self.members():
            self.refuse("a quantile within a group", "list its members()")
        found = [
            m.quantile_among_lowest(q1, q0, atoms, tau, upper) for m in self.members()
        ]
        return np.max(found, axis=0) if upper else np.min(found, axis=0)

    def refuse(self, what: str, remedy: str) -> NoReturn:
        raise ValueError(
            f"This dependence assumption cannot bound {what}, so no result is given. Choose "
            f"another welfare= or assume=, or have {type(self).__name__} {remedy}."
        )

    def members(self) -> Sequence["Coupling"]:
        """Return the couplings of the set, if they can be listed."""
        return ()

    def extremes(self) -> Sequence["Coupling"]:
        """Return couplings among which are the least and the most concordant, if known."""
        return self.members()

    def minimize(self, payoff: Floats) -> Floats:
        """Return the k by k masses with the least mean payoff, in an unlisted set."""
        self.refuse("a mean of the joint outcomes", "define minimize() or members()")

    def extreme_masses(self, k: int, most_concordant: bool) -> Floats:
        """Return the k by k masses of a coupling that bounds the set in concordance."""
        self.refuse("the CVaR", "define extremes() or members()")

    def check(self, grids: Grids) -> tuple[Bools, Floats]:
        """Return which rows contradict the assumption, and its misfit if it has one."""
        return np.zeros(len(grids), dtype=bool), np.full(len(grids), np.nan)

    def notes(self) -> list[str]:
        """Say what a reader must know of the method."""
        return []

    def seconds_per_program(self, k: int) -> float:
        """Roughly how long `minimize` takes."""
        return 0.0

    def seconds_per_point(self, k: int) -> float:
        """Roughly how long a row's cdf bounds take; 0 if they need no slow solver."""
        return 0.0

    def seconds_per_row(self, k: int) -> float:
        """The same for a row's quantile bounds, found by bisection."""
        return 2 * np.log2(k + 1) * self.seconds_per_point(k)

    def quantile_bounds(self, grids: Grids, tau: float) -> tuple[Floats, Floats]:
        return (
            self.quantile(*grids.worst, tau, upper=False),
            self.quantile(*grids.best, tau, upper=True),
        )

    def cdf_bounds(
        self, grids: Grids, t: Floats, strict: bool = False
    ) -> tuple[Floats, Floats]:
        """Bound P(effect <= t), or P(effect < t) if ``strict``.

        An effect within rounding error of t counts as t: 0.8 - 0.6 is 0.2.
        """
        nudge = ROUNDING / 2 if strict else -ROUNDING / 2
        t = just_below(t) if strict else t
        lower, upper = (
            self.cdf(_nudged(q1, nudge), _nudged(q0, -nudge), t, side)
            for (q1, q0), side in ((grids.best, False), (grids.worst, True))
        )
        return ordered(np.clip(lower, 0.0, 1.0), np.clip(upper, 0.0, 1.0), 1e-6)


class Copulas(Dependence):
    """A set that restricts ranks only, and so is the same whatever the marginals are.

    Only such a set carries over to marginals that are merely bounded.
    """

    def quantile_among_lowest(
        self, q1: Floats, q0: Floats, atoms: int, tau: float, upper: bool
    ) -> Floats:
        """The same as `quantile`, among those in the lowest atoms of Y0.

        Giving everyone else an effect of minus infinity adds the same mass under
        every coupling, so this is an ordinary quantile at a higher level.
        """
        share = atoms / q0.shape[1]
        raised = np.where(np.arange(q0.shape[1]) < atoms, q0, np.inf)
        level = 1 - share + max(tau * share, 3 * TOLERANCE)
        return self.quantile(q1, raised, level, upper)


@dataclass(frozen=True)
class Joint:
    """One row's joint distribution: outcomes and masses that broadcast together."""

    y1: Floats
    y0: Floats
    mass: Floats

    @classmethod
    def on_grid(cls, a: Floats, b: Floats, mass: Floats) -> "Joint":
        return cls(a[:, None], b[None, :], mass)

    @property
    def effect(self) -> Floats:
        return self.y1 - self.y0

    def mean(self, values: np.ndarray) -> float:
        # An infinite value that has no mass adds nothing.
        return float(np.sum(self.mass * np.where(self.mass > 0, values, 0.0)))


class Coupling(Dependence):
    """A set of one coupling, under which every criterion is a single number."""

    @abstractmethod
    def joint(self, a: Floats, b: Floats) -> Joint:
        """Return the joint distribution of one row."""

    def members(self) -> Sequence["Coupling"]:
        return (self,)

    def quantile_among_lowest(
        self, q1: Floats, q0: Floats, atoms: int, tau: float, upper: bool
    ) -> Floats:
        found = []
        for a, b in zip(q1, q0, strict=True):
            joint = self.joint(a, b)
            effect, mass, y0 = np.broadcast_arrays(joint.effect, joint.mass, joint.y0)
            inside, level = y0 <= b[atoms - 1], np.array([needed_mass(tau)])
            found.append(weighted_quantiles(effect[inside], mass[inside], level)[0])
        return np.array(found)


class SymmetricDependence(Copulas):
    """A set that swapping the arms leaves unchanged, so one side gives the other."""

    @abstractmethod
    def least_mass(self, a: Floats, b: Floats, t: Floats) -> Floats:
        """Return each row's least P(a - b > t)."""

    @abstractmethod
    def first_within(self, a: Floats, b: Floats, limit: float) -> Floats:
        """Return each row's least t at which `least_mass` is at most the limit."""

    def cdf(self, q1: Floats, q0: Floats, t: Floats, upper: bool) -> Floats:
        if upper:
            return 1.0 - self.least_mass(q1, q0, t)
        return self.least_mass(q0, q1, just_below(-t))

    def quantile(self, q1: Floats, q0: Floats, tau: float, upper: bool) -> Floats:
        if upper:
            return 0.0 - self.first_within(q0, q1, needed_mass(tau))
        return self.first_within(q1, q0, 1.0 - needed_mass(tau))


def mean_effect(q1: Floats, q0: Floats) -> Floats:
    """Return each row's mean effect, which is the same under every coupling."""
    effects = q1 - q0
    mean, size = effects.mean(axis=1), np.abs(effects).mean(axis=1)
    # Gains and losses that cancel must not leave a sign behind.
    return np.where(np.abs(mean) < 1e-12 * size, 0.0, mean)


def needed_mass(tau: float) -> float:
    """Return the probability that counts as reaching tau."""
    return max(tau - TOLERANCE, TOLERANCE)


def rank_of(tau: float, atoms: int) -> int:
    """Return the place, from 0, of the tau-quantile among sorted equal atoms."""
    return int(np.ceil(needed_mass(tau) * atoms)) - 1


def ordered(
    lower: Floats, upper: Floats, noise: float | Floats
) -> tuple[Floats, Floats]:
    """Make two sides equal where only a solver's noise has put them out of order."""
    return np.where((lower > upper) & (lower <= upper + noise), upper, lower), upper


def just_below(t: Floats) -> Floats:
    # Subnormal numbers are avoided, since some libraries make them count as zero.
    with np.errstate(over="ignore", under="ignore"):
        return np.minimum(np.nextafter(t, -np.inf), t - 1e-300)


def _nudged(grid: Floats, share: float) -> Floats:
    return grid * (1.0 + share * np.sign(grid))
