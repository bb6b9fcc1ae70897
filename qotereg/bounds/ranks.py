"""Couplings that pair the ranks one to one."""

from dataclasses import dataclass

import numpy as np

from qotereg.bounds.dependence import Copulas, Coupling, Joint, rank_of
from qotereg.common.arrays import Floats


@dataclass(frozen=True)
class PairedRanks(Copulas, Coupling):
    """Equal ranks in both arms, or opposite ranks."""

    opposite: bool = False

    def _partners(self, q0: Floats) -> Floats:
        return q0[..., ::-1] if self.opposite else q0

    def _effects(self, q1: Floats, q0: Floats) -> Floats:
        return q1 - self._partners(q0)

    def joint(self, a: Floats, b: Floats) -> Joint:
        return Joint(a, self._partners(b), np.full(len(a), 1 / len(a)))

    def cdf(self, q1: Floats, q0: Floats, t: Floats, upper: bool) -> Floats:
        return np.mean(self._effects(q1, q0) <= t[:, None], axis=1)

    def quantile(self, q1: Floats, q0: Floats, tau: float, upper: bool) -> Floats:
        rank = rank_of(tau, q1.shape[1])
        return np.partition(self._effects(q1, q0), rank, axis=1)[:, rank]
