"""The interface of a set of couplings, and the two-sided bounds that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NoReturn

import numpy as np

from qotereg.bounds import within_arms
from qotereg.common.arrays import ROUNDING, Bools, Floats, weighted_quantiles
from qotereg.common.atoms import Atoms
from qotereg.common.findings import Finding
from qotereg.common.grids import Grids, Pair

# A probability this close to tau counts as reaching it. On equal atoms it often equals tau
# exactly, and rounding must not decide. Chosen: far above rounding error, and far below the
# least mass of an atom, 1e-7.
TOLERANCE = 1e-9
# Bounds on a probability that cross by less than this are taken to be equal. Chosen to match
# the gap that the cone solver is asked for.
_SOLVER_ERROR = 1e-6
# A mean effect under this share of the effects' size is zero. Chosen: some thousands of
# roundings, as a sum over the finest grid may collect.
_CANCELLATION = 1e-12


class Dependence(ABC):
    """The couplings of Y1 and Y0 that an assumption allows, with a way to search them.

    q1 and q0 hold rows of atoms, and a and b one row. ``upper`` picks the side of the bound.
    """

    has_misfit: ClassVar[bool] = False
    # False if it searches only some of the couplings that the assumption allows.
    is_sharp: ClassVar[bool] = True

    @abstractmethod
    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        """Return each row's least or greatest P(Y1 - Y0 <= t)."""

    @abstractmethod
    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        """Return each row's least or greatest tau-quantile of Y1 - Y0."""

    def quantile_among_lowest(
        self, q1: Atoms, q0: Atoms, atoms: int, tau: float, upper: bool
    ) -> Floats:
        """The same as `quantile`, among those in the lowest atoms of Y0.

        Those atoms must have the same total mass in every row.
        """
        if not self.members():
            self.refuse("a quantile within a group", "list its members()")
        quantiles = [
            m.quantile_among_lowest(q1, q0, atoms, tau, upper) for m in self.members()
        ]
        return np.max(quantiles, axis=0) if upper else np.min(quantiles, axis=0)

    def refuse(self, what: str, remedy: str) -> NoReturn:
        """Raise the error for a quantity that this set has no way to bound."""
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

    def minimize(self, payoff: Floats, a: Atoms, b: Atoms) -> Floats:
        """Return the joint masses with the least mean payoff, in an unlisted set."""
        self.refuse("a mean of the joint outcomes", "define minimize() or members()")

    def extreme_masses(self, a: Atoms, b: Atoms, most_concordant: bool) -> Floats:
        """Return the joint masses of a coupling that bounds the set in concordance."""
        self.refuse("the CVaR", "define extremes() or members()")

    def attaining_masses(self, a: Atoms, b: Atoms, t: float, upper: bool) -> Floats:
        """Return the masses, a's atoms by b's, of a coupling that attains `cdf` at t."""
        raise ValueError(
            "This assumption restricts the distribution of the effects and not a copula, "
            "so it has no joint distribution on the two outcomes' atoms to show. Use an "
            "assume= such as 'none', 'PQD', 'TM', 'SI', 'RI' or 'Gaussian'."
        )

    def check(self, grids: Grids) -> tuple[Bools, Floats]:
        """Return which rows contradict the assumption, and its misfit if it has one."""
        return np.zeros(len(grids), dtype=bool), np.full(len(grids), np.nan)

    def findings(self) -> list[Finding]:
        """Return what a reader must know of the method."""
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
        """Return each row's least and greatest tau-quantile of Y1 - Y0.

        The quantile rises with Y1 and falls with Y0. So where the marginals are only bounded,
        the least comes from the worst pair and the greatest from the best. Bounds from within
        the two arms may then narrow them.
        """
        bounds = (
            self.quantile(*grids.worst, tau, upper=False),
            self.quantile(*grids.best, tau, upper=True),
        )
        if not grids.splits:
            return bounds
        return within_arms.quantile_bounds(grids.splits, needed_mass(tau), bounds)

    def cdf_bounds(
        self, grids: Grids, t: Floats, strict: bool = False
    ) -> tuple[Floats, Floats]:
        """Bound P(effect <= t), or P(effect < t) if ``strict``.

        The least comes from the best pair of marginals, and the greatest from the worst. Each
        split bounds it again, from below by its least P(Y0 - Y1 >= -t), and from above by one
        less its least P(Y1 - Y0 > t). The result is the intersection.

        An effect within rounding error of t counts as t: 0.8 - 0.6 is 0.2.
        """
        nudge = ROUNDING / 2 if strict else -ROUNDING / 2
        t = just_below(t) if strict else t

        def nudged(pair: Pair) -> Pair:
            return _nudged(pair[0], nudge), _nudged(pair[1], -nudge)

        lower, upper = (
            self.cdf(*nudged(pair), t, side)
            for pair, side in ((grids.best, False), (grids.worst, True))
        )
        bounds = ordered(
            np.clip(lower, 0.0, 1.0), np.clip(upper, 0.0, 1.0), _SOLVER_ERROR
        )
        within = [
            (
                within_arms.least_mass(
                    s, [nudged(a.best)[::-1] for a in s.arms], just_below(-t)
                ),
                1.0 - within_arms.least_mass(s, [nudged(a.worst) for a in s.arms], t),
            )
            for s in grids.splits
        ]
        return within_arms.narrowed(bounds, within) if within else bounds


class Copulas(Dependence):
    """A set that restricts ranks only, and so is the same whatever the marginals are.

    Only such a set carries over to marginals that are merely bounded.
    """

    def quantile_among_lowest(
        self, q1: Atoms, q0: Atoms, atoms: int, tau: float, upper: bool
    ) -> Floats:
        """The same as `quantile`, among those in the lowest atoms of Y0.

        Let p be the group's share, and give everyone else an effect of minus infinity. Under
        every coupling, P(effect <= t) is then 1 - p + p P(effect <= t | group). So the group's
        tau-quantile is an ordinary one at the level 1 - p + tau p.
        """
        share = q0.edges[0, atoms]
        raised = q0.with_values(np.where(np.arange(q0.size) < atoms, q0.values, np.inf))
        level = 1 - share + max(tau * share, 3 * TOLERANCE)
        return self.quantile(q1, raised, level, upper)


@dataclass(frozen=True)
class Joint:
    """One row's joint distribution: outcomes and masses that broadcast together."""

    y1: Floats
    y0: Floats
    mass: Floats

    @classmethod
    def on_grid(cls, a: Atoms, b: Atoms, mass: Floats) -> "Joint":
        return cls(a.values[:, None], b.values[None, :], mass)

    @property
    def effect(self) -> Floats:
        return self.y1 - self.y0

    def quantile(self, tau: float) -> float:
        """Return the least effect at which its cdf reaches tau, after scaling the mass to 1."""
        effect, mass = np.broadcast_arrays(self.effect, self.mass)
        level = np.array([needed_mass(tau)])
        return weighted_quantiles(effect[mass > 0], mass[mass > 0], level)[0]

    def mean(self, values: np.ndarray) -> float:
        """Return the sum of mass * values."""
        # An infinite value that has no mass adds nothing.
        return float(np.sum(self.mass * np.where(self.mass > 0, values, 0.0)))


class Coupling(Dependence):
    """A set of one coupling, under which every criterion is a single number."""

    @abstractmethod
    def joint(self, a: Atoms, b: Atoms) -> Joint:
        """Return the joint distribution of one row."""

    def members(self) -> Sequence["Coupling"]:
        return (self,)

    def quantile_among_lowest(
        self, q1: Atoms, q0: Atoms, atoms: int, tau: float, upper: bool
    ) -> Floats:
        quantiles = []
        for a, b, limit in zip(q1, q0, q0.values[:, atoms - 1], strict=True):
            joint = self.joint(a, b)
            quantiles.append(
                replace(joint, mass=joint.mass * (joint.y0 <= limit)).quantile(tau)
            )
        return np.array(quantiles)


def mean_effect(q1: Atoms, q0: Atoms) -> Floats:
    """Return each row's mean effect, which is the same under every coupling."""
    if q1.cdf is None:
        effects = q1.values - q0.values
        mean, size = effects.mean(axis=-1), np.abs(effects).mean(axis=-1)
    else:
        # Measuring from an atom keeps a large shift from costing digits.
        center = np.nan_to_num(q0.values[..., :1], posinf=0.0, neginf=0.0)
        mean = q1.mean(q1.values - center) - q0.mean(q0.values - center)
        size = q1.mean(np.abs(q1.values - center))
    # Gains and losses that cancel must not leave a sign behind.
    return np.where(np.abs(mean) < _CANCELLATION * size, 0.0, mean)


def needed_mass(tau: float) -> float:
    """Return the probability that counts as reaching tau."""
    return max(tau - TOLERANCE, TOLERANCE)


def ordered(
    lower: Floats, upper: Floats, noise: float | Floats
) -> tuple[Floats, Floats]:
    """Make two sides equal where only a solver's noise has put them out of order."""
    return np.where((lower > upper) & (lower <= upper + noise), upper, lower), upper


def just_below(t: Floats) -> Floats:
    """Return a number just under t, so that x <= just_below(t) says x < t."""
    # Subnormal numbers are avoided, since some libraries make them count as zero.
    with np.errstate(over="ignore", under="ignore"):
        return np.minimum(np.nextafter(t, -np.inf), t - 1e-300)


def _nudged(atoms: Atoms, share: float) -> Atoms:
    """Return the atoms with each value x moved to x + share |x|."""
    return atoms.with_values(atoms.values * (1.0 + share * np.sign(atoms.values)))
