"""Effects that are symmetric about their mean, which is then their median."""

from dataclasses import dataclass

import numpy as np

from qotereg.bounds.dependence import Dependence, mean_effect
from qotereg.common.arrays import Bools, Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids


@dataclass(frozen=True)
class Symmetric(Dependence):
    """Symmetry fixes the median only. The cdf keeps its unrestricted bounds."""

    unrestricted: Dependence

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        return self.unrestricted.cdf(q1, q0, t, upper)

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        return mean_effect(q1, q0)

    def quantile_bounds(self, grids: Grids, tau: float) -> tuple[Floats, Floats]:
        return super().quantile_bounds(grids.for_means, tau)

    def check(self, grids: Grids) -> tuple[Bools, Floats]:
        """Mark the rows in which no coupling has the mean effect for a median.

        A median may be anything from the 0.5-quantile to the quantile just above 0.5. So the
        mean must lie between the lower bound on the first and the upper bound on the second.
        """
        mean = mean_effect(*grids.for_means.worst)
        q1, q0 = grids.worst
        slack = 1e-9 * np.abs(q1.values - q0.values).max(axis=1, initial=0.0)
        lowest = self.unrestricted.quantile(*grids.worst, 0.5, upper=False)
        highest = self.unrestricted.quantile(*grids.worst, 0.5 + 1e-6, upper=True)
        outside = (mean < lowest - slack) | (mean > highest + slack)
        return outside, np.full(len(grids), np.nan)
