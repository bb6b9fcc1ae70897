"""Marginals that keep their tails, and for a discrete outcome its own probabilities."""

from dataclasses import dataclass

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.marginals.estimated import EstimatedMarginals
from qotereg.marginals.protocol import BothArms


@dataclass(frozen=True, eq=False)
class ContinuousMarginals(EstimatedMarginals):
    """Quantiles at k levels, with the mean of the cell of ranks around each.

    Cell j has the mean k ∫ Q(u) du from (j - 1) / k to j / k. So the cells' means average to
    E[Y | x], tails included, which the quantiles do not.
    """

    fitted: BothArms

    @property
    def has_tails(self) -> bool:
        return True

    def grids(self, X: Floats) -> Grids:
        if not len(X):
            return self.quantiles(X)
        q1, means1 = map(Atoms, self.repair_cells(*self.fitted.treated.cells(X)))
        q0, means0 = map(Atoms, self.repair_cells(*self.fitted.untreated.cells(X)))
        self.check_finite(q1.values, q0.values)
        return Grids.known(q1, q0, Grids.known(means1, means0))


class DiscreteMarginals(ContinuousMarginals):
    """The probability F(y_j | x) - F(y_(j-1) | x) of each observed outcome y_j."""

    @property
    def is_exact(self) -> bool:
        return True

    def grids(self, X: Floats) -> Grids:
        return self._grids_on(self.observed, X) if len(X) else self.quantiles(X)

    def _grids_on(self, support: Floats, X: Floats) -> Grids:
        cdfs = [
            arm.cdf(X, support) for arm in (self.fitted.treated, self.fitted.untreated)
        ]
        self.check_finite(*cdfs)
        y1, y0 = (Atoms.on(support, cdf) for cdf in cdfs)
        return Grids.known(y1, y0)
