"""Empirical quantiles within each cell of discrete covariates.

A cell is a distinct row x of the design. Over one arm's rows in it, with weights w,

    F(y | x) = Σ w_i 1{y_i <= y} / Σ w_i,    Q(u | x) = min{y : F(y | x) >= u}.

Nothing is assumed of how cells are related, so each needs rows in both arms.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows, weighted_quantiles
from qotereg.common.atoms import cell_means
from qotereg.common.findings import Finding, warning
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import (
    MAX_SUPPORT,
    BothArms,
    Sample,
    cdf_at,
    cell_edges,
    effective_rows,
)

# A cell is small below so many effective rows in an arm. Chosen: with fewer, one row is over a
# tenth of its distribution.
_SMALL_CELL = 10


@dataclass(frozen=True)
class CellQuantiles:
    """One arm's distribution in each cell, whose covariates are a row of ``rows``.

    ``grids`` has Q at the k levels, and ``means`` the mean of Q over each k-th of the ranks.
    ``shares`` is F at ``values``, which are empty if the outcome has over MAX_SUPPORT of them.
    """

    rows: Floats
    grids: Floats
    means: Floats
    values: Floats
    shares: Floats

    def _find(self, X: Floats) -> Ints:
        """Return each row's position in ``rows``, or a larger number if it is not there."""
        first, place = distinct_rows(np.vstack([self.rows, X]))
        return first[place[len(self.rows) :]]

    def has_cell(self, X: Floats) -> Bools:
        return self._find(X) < len(self.rows)

    def _cell(self, X: Floats) -> Ints:
        cell = self._find(X)
        if np.any(cell >= len(self.rows)):
            raise ValueError(
                "Some rows have a combination of covariates that one arm of the sample "
                "never had, so marginals='empirical' has no quantiles for them. Use "
                "coarser categories, or marginals='kernel'."
            )
        return cell

    def quantiles(self, X: Floats) -> Floats:
        return self.grids[self._cell(X)]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        cell = self._cell(X)
        return self.grids[cell], self.means[cell]

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return cdf_at(support, self.values, self.shares[self._cell(X)])


@dataclass(frozen=True)
class Empirical(ArmByArm):
    """The sample quantiles of each cell."""

    title = "empirical quantiles by cell"
    is_by_cell = True

    def reaches(self, sample: Sample, training: Bools) -> Bools:
        """Mark the rows whose cell has training rows in both arms."""
        cell = distinct_rows(sample.X)[1]
        treated, untreated = (
            cell[training & arm] for arm in (sample.treated, ~sample.treated)
        )
        return np.isin(cell, np.intersect1d(treated, untreated))

    def cell_findings(self, sample: Sample) -> list[Finding]:
        smaller = np.minimum(*_cell_sizes(sample)[1])
        if not ((small := np.count_nonzero(smaller < _SMALL_CELL)) and smaller.all()):
            return []  # `fit` refuses an empty cell.
        return [
            warning("small_cells", small=small, cells=len(smaller), fewest=_SMALL_CELL)
        ]

    def fit(self, sample: Sample, levels: Floats) -> BothArms:
        """Fit both arms, which must both occur in every cell."""
        first, sizes = _cell_sizes(sample)
        smaller = np.minimum(*sizes)
        if empty := np.count_nonzero(smaller == 0):
            example = zip(sample.names, sample.X[first[smaller.argmin()]], strict=True)
            where = ", ".join(f"{n} = {v:g}" for n, v in example if n != "Intercept")
            arm = "treated" if sizes[0][smaller.argmin()] == 0 else "untreated"
            raise ValueError(
                f"marginals='empirical' needs both arms in every cell of the "
                f"covariates, but {empty:,} of {len(first):,} cells lack one. For "
                f"example, no {arm} row has {where}. Use coarser categories, or "
                "marginals='kernel'."
            )
        return super().fit(sample, levels)

    def fit_arm(self, arm: Sample, levels: Floats) -> CellQuantiles:
        first, cell = distinct_rows(arm.X)
        members = np.split(np.lexsort((arm.y, cell)), np.cumsum(np.bincount(cell))[:-1])
        values = np.unique(arm.y)
        if len(values) > MAX_SUPPORT:
            values = np.empty(0)
        grids, means, shares = [], [], []
        for rows in members:
            y, cumulative = arm.y[rows], np.cumsum(arm.weights[rows])
            cdf = cumulative / cumulative[-1]
            grids.append(weighted_quantiles(y, arm.weights[rows], levels))
            means.append(cell_means(y, cdf[None], cell_edges(levels))[0])
            shares.append(cdf_at(values, y, cdf))
        return CellQuantiles(
            arm.X[first], np.array(grids), np.array(means), values, np.array(shares)
        )


def _cell_sizes(sample: Sample) -> tuple[Ints, Floats]:
    """Return a row of each cell, and each cell's effective size: treated, then untreated."""
    first, cell = distinct_rows(sample.X)
    sizes = effective_rows(sample, cell + len(first) * ~sample.treated, 2 * len(first))
    return first, sizes.round(6).reshape(2, -1)
