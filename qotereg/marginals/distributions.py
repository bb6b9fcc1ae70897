"""Marginals that keep their tails, and for a discrete outcome its own probabilities."""

from dataclasses import dataclass

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.marginals.estimated import EstimatedMarginals
from qotereg.marginals.protocol import BothArms


@dataclass(frozen=True, eq=False)
class ContinuousMarginals(EstimatedMarginals):
    """Quantiles, with the mean of the cell around each."""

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
    """A probability for each observed outcome."""

    @property
    def is_exact(self) -> bool:
        return True

    def grids(self, X: Floats) -> Grids:
        if not len(X):
            return self.quantiles(X)
        cdfs = [
            arm.cdf(X, self.observed)
            for arm in (self.fitted.treated, self.fitted.untreated)
        ]
        self.check_finite(*cdfs)
        y1, y0 = (Atoms.on(self.observed, cdf) for cdf in cdfs)
        return Grids.known(y1, y0)
