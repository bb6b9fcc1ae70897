"""One arm's fitted quantile regressions, with the means that a grid of them misses."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, distinct_rows
from qotereg.common.linear import Scaling, row_products
from qotereg.marginals.protocol import MAX_SUPPORT, Sample, cdf_at

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class LinearQuantiles:
    """Coefficients on standardized columns, one column of them for each level.

    ``excess`` gives what the k quantiles miss of the mean, in each of the k + 1 stretches
    of ranks that they leave. ``shares`` gives the cdf at ``values`` if the design is
    saturated, and both are empty otherwise.
    """

    scaling: Scaling
    coefficients: Floats
    offset: float
    excess: Floats
    values: Floats
    shares: Floats

    @classmethod
    def of(
        cls,
        arm: Sample,
        scaling: Scaling,
        coefficients: Floats,
        offset: float,
        levels: Floats,
    ) -> "LinearQuantiles":
        """Add the means by least squares.

        If quantiles are linear, so is their integral up to level u, which is the mean of
        u Q(u) + min(Y - Q(u), 0). At u = 1 that is the mean of Y.
        """
        k, p = len(levels), arm.X.shape[1]
        values = np.unique(arm.y)
        if len(values) > MAX_SUPPORT or not is_saturated(arm):
            values = np.empty(0)
        # Projecting on orthonormal columns keeps a nearly collinear design accurate.
        root = np.sqrt(arm.weights / arm.weights.sum())[:, None]
        inverse = np.linalg.inv(np.linalg.qr(scaling(arm.X) * root, mode="r"))
        moments = np.zeros((p, k + 1 + len(values)))
        for start in range(0, len(arm.y), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            X, y = scaling(arm.X[rows]), arm.y[rows, None]
            shortfalls = np.minimum(y - offset - X @ coefficients, 0.0)
            targets = np.hstack([shortfalls, y - offset, y <= values])
            moments += (X @ inverse * root[rows] ** 2).T @ targets
        shortfalls, mean, shares = np.hsplit(inverse @ moments, [k, k + 1])
        integrals = np.diff(
            np.hstack([shortfalls + levels * coefficients, mean]), prepend=0.0
        )
        halves = np.pad(coefficients, ((0, 0), (1, 1))) / 2
        excess = k * integrals - halves[:, :-1] - halves[:, 1:]
        return cls(scaling, coefficients, offset, excess, values, shares)

    def quantiles(self, X: Floats) -> Floats:
        return row_products(self.scaling(X), self.coefficients) + self.offset

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        grid, excess = self.quantiles(X), row_products(self.scaling(X), self.excess)
        # A stretch whose mean is high rises early, within the cell below; else it rises late.
        means, early = grid.copy(), np.maximum(excess[:, 1:-1], 0.0)
        means[:, :-1] += early
        means[:, 1:] += excess[:, 1:-1] - early
        means[:, [0, -1]] += excess[:, [0, -1]]
        return grid, means

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return cdf_at(
            support, self.values, row_products(self.scaling(X), self.shares).round(12)
        )

    @property
    def params(self) -> Floats:
        """The coefficients in the original units, levels by columns."""
        original = self.scaling.in_original_units(self.coefficients)
        original[0] += self.offset
        return original.T


def is_saturated(sample: Sample) -> bool:
    """With a column for each cell, quantile regression gives each cell's own quantiles."""
    return len(distinct_rows(sample.X)[0]) == sample.X.shape[1]
