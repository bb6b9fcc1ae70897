"""The treated group's distributions after the change, with bounds on the untreated one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.marginals.empirical import CellQuantiles
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import ArmFit, Sample
from qotereg.selection.lattices import Lattice, in_each_form
from qotereg.selection.strata import PartFit
from qotereg.selection.wrapped import WrappedMarginals
from qotereg.weighting.propensity import LogitPropensity


@dataclass(frozen=True, eq=False)
class ChangeMarginals(WrappedMarginals):
    """``inner`` has Y1 with the lowest Y0, and ``highest`` has it with the highest.

    ``beyond`` has the shares of Y0 that lie anywhere down to the range's bottom, and up to its top.
    ``shares_beyond`` are their means, which are kept even if they are too small to count. A row is
    void unless its x is in the ``span`` of the treated rows'.
    """

    highest: Marginals
    span: PartFit[ArmFit | None]
    beyond: tuple[LogitPropensity | None, LogitPropensity | None]
    shares_beyond: tuple[float, float]
    outcome_range: tuple[float, float]

    def _columns(self, X: Floats) -> Floats:
        return np.delete(X, self.span.dropped, axis=1)

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        return np.zeros(len(X))

    def grids(self, X: Floats) -> Grids:
        """Return the treated group's distributions, bounded where ties or support leave doubt."""
        kept, is_covered = self._columns(X), self.span.covered(X)[0]
        if isinstance(cells := self.span.fitted, CellQuantiles):
            kept[~is_covered] = cells.rows[0]  # A void row needs a placeholder.
        low, high = self.inner.grids(kept), self.highest.grids(kept)
        if not len(X):
            return low
        below, above = (one.quantiles(kept) if one else None for one in self.beyond)

        def build(lattice: Lattice) -> Grids:
            y1, y0 = lattice.read(low)
            # The two ends are fitted apart, so they may cross.
            lowest, highest = np.sort([y0, lattice.read(high)[1]], axis=0)
            if below is not None:
                lowest = lattice.combine(partial(np.maximum, below), lowest)
            if above is not None:
                highest = lattice.combine(partial(np.minimum, 1 - above), highest)
            return lattice.grids([y1, y1], [lowest, highest])

        return replace(in_each_form(self, build, self.outcome_range), void=~is_covered)
