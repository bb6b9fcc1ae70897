"""Couplings that pair the ranks one to one."""

from dataclasses import dataclass

import numpy as np

from qotereg.bounds.dependence import Copulas, Coupling, Joint, needed_mass
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms

# Two cdfs that agree but for rounding leave a run of ranks this thin, which is no real pair.
# Chosen: some hundreds of roundings of a probability.
_SLIVER = 1e-13


@dataclass(frozen=True)
class PairedRanks(Copulas, Coupling):
    """Equal ranks in both arms, or opposite ranks."""

    opposite: bool = False

    def paired(self, q1: Atoms, q0: Atoms) -> tuple[Floats, Floats, Floats]:
        """Return Y1, Y0 and the mass of each pair that occurs, along the last axis."""
        q0 = q0.reversed() if self.opposite else q0
        if q1.cdf is None or q0.cdf is None:
            return q1.values, q0.values, q1.masses
        # The two cdfs together cut the ranks into runs on which both outcomes are constant.
        cuts = np.concatenate([q1.cdf, q0.cdf], axis=-1)
        order = np.argsort(cuts, axis=-1, kind="stable")
        masses = np.diff(np.take_along_axis(cuts, order, -1), prepend=0.0)
        y1, y0 = (
            np.take_along_axis(
                arm.values,
                np.minimum(is_arms_cut.cumsum(-1) - is_arms_cut, arm.size - 1),
                -1,
            )
            for arm, is_arms_cut in ((q1, order < q1.size), (q0, order >= q1.size))
        )
        return y1, y0, np.where(masses > _SLIVER, masses, 0.0)

    def joint(self, a: Atoms, b: Atoms) -> Joint:
        return Joint(*self.paired(a, b))

    def attaining_masses(self, a: Atoms, b: Atoms, t: float, upper: bool) -> Floats:
        """Return the cell masses of the copula min(u, v), or of max(u + v - 1, 0)."""
        u, v = a.edges[:, None], b.edges
        copula = np.maximum(u + v - 1, 0.0) if self.opposite else np.minimum(u, v)
        return np.diff(np.diff(copula, axis=0), axis=1)

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        y1, y0, masses = self.paired(q1, q0)
        inside = y1 - y0 <= t[:, None]
        if q1.cdf is None:
            return inside.mean(axis=1)
        return np.sum(masses * inside, axis=1) / masses.sum(axis=1)

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        y1, y0, masses = self.paired(q1, q0)
        if q1.cdf is None:
            return Atoms(np.sort(y1 - y0)).first_reaching(needed_mass(tau))
        order = np.argsort(y1 - y0, axis=1)
        effects, masses = (np.take_along_axis(x, order, 1) for x in (y1 - y0, masses))
        return Atoms(effects, masses.cumsum(axis=1)).first_reaching(needed_mass(tau))
