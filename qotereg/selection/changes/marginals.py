"""The treated group's distributions after the change, with bounds on the untreated one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.marginals.empirical import CellQuantiles
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import (
    ArmFit,
    Sample,
    cdf_at,
)
from qotereg.selection.lattices import Lattice, OnCells, OnLevels, OnSupport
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
        below, above = (
            0.0 if one is None else one.quantiles(kept) for one in self.beyond
        )

        def on(lattice: Lattice, y1: Atoms, *y0: Atoms) -> Grids:
            # The two ends are fitted apart, so they may cross.
            lowest, highest = np.sort([lattice.read(end) for end in y0], axis=0)
            if self.beyond[0] is not None:
                lowest = lattice.combine(partial(np.maximum, below), lowest)
            if self.beyond[1] is not None:
                highest = lattice.combine(partial(np.minimum, 1 - above), highest)
            return lattice.grids(
                np.array([lattice.read(y1)] * 2), np.array([lowest, highest])
            )

        ends, parts = self.outcome_range, (*low.worst, high.worst[1])
        if self.is_exact:
            support = np.union1d(self.observed, ends)
            cdfs = (cdf_at(support, self.observed, part.edges[:, 1:]) for part in parts)
            grids = on(OnSupport(support), *(Atoms.on(support, cdf) for cdf in cdfs))
        else:
            lattice = OnCells(self.levels, ends, self.rounding, self.snap)
            means = on(lattice, *low.for_means.worst, high.for_means.worst[1])
            grids = replace(
                on(OnLevels(self.levels, ends, self.rounding), *parts), means=means
            )
        return replace(grids, void=~is_covered)
