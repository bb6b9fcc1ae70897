"""The columns that the shrunken splines choose among."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from qotereg.common.arrays import Floats, Ints, weighted_quantiles
from qotereg.common.linear import row_products
from qotereg.marginals.protocol import Sample

_KNOT_LEVELS = np.array([0, 0.03, 0.12, 0.25, 0.41, 0.59, 0.75, 0.88, 0.97, 1])
_SHAPES = 6
_MOST_SPLINE_COLUMNS = 300
# A product's factors are held within so many standard deviations, against outliers.
FACTOR_LIMIT = 4.0


@dataclass(frozen=True)
class Spline:
    """Natural cubic splines of one standardized column, by their values at the knots.

    They are flat beyond the outer knots.
    """

    column: int
    knots: Floats
    values: Floats

    @classmethod
    def of(cls, column: int, x: Floats, weights: Floats, count: int) -> "Spline | None":
        """Return the smoothest shapes that no line explains, scaled by their smoothness."""
        knots = np.unique(weighted_quantiles(x, weights, _KNOT_LEVELS))
        knots = knots[np.diff(knots, prepend=-np.inf) > 1e-3]
        if len(knots) < 3:
            return None
        cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        # Roughness is counted knot by knot, so that a long tail does not take it all.
        bends = (
            cardinal(knots, 2)[1:-1] * ((knots[2:] - knots[:-2])[:, None] / 2) ** 1.5
        )
        values, root = np.linalg.pinv(bends), np.sqrt(weights / weights.sum())[:, None]
        at_rows = cardinal(x.clip(knots[0], knots[-1])) @ values * root
        line = np.column_stack([np.ones(len(x)), x]) * root
        slopes = np.linalg.lstsq(line, at_rows, rcond=None)[0]
        at_rows -= line @ slopes
        sizes, shapes = np.linalg.eigh(at_rows.T @ at_rows)
        values = (values - slopes[0] - np.outer(knots, slopes[1])) @ shapes[:, ::-1]
        return cls(column, knots, values[:, :count] / np.sqrt(sizes.sum()))

    @cached_property
    def _curves(self) -> CubicSpline:
        return CubicSpline(self.knots, self.values, bc_type="natural")

    def __call__(self, standardized: Floats) -> Floats:
        return self._curves(
            standardized[:, self.column].clip(self.knots[0], self.knots[-1])
        )


@dataclass(frozen=True)
class Basis:
    """In order: one, the trend of treatment, each column, its splines, and some products.

    The trend is the treatment's least-squares fit. It is never shrunk, so shrinking a
    confounder's own term does not pass that confounder's effect to the treatment.
    """

    center: Floats
    spread: Floats
    trend: Floats
    splines: list[Spline]
    pairs: Ints

    @classmethod
    def of(cls, sample: Sample) -> "Basis":
        X, weights = sample.X, sample.weights / sample.weights.sum()
        center = weights @ X
        spread = np.sqrt(weights @ (X - center) ** 2)
        spread[np.ptp(X, axis=0) == 0] = np.inf
        Z = (X - center) / spread
        treated = weights * (sample.treated - weights @ sample.treated)
        trend = np.linalg.lstsq((Z.T * weights) @ Z, Z.T @ treated, rcond=1e-10)[0]
        size = np.sqrt(weights @ (Z @ trend) ** 2)
        smooth = np.flatnonzero(sample.groups < 0).tolist()
        count = min(_SHAPES, 1 + _MOST_SPLINE_COLUMNS // (len(smooth) + 1))
        splines = (Spline.of(j, Z[:, j], weights, count) for j in smooth)
        return cls(
            center,
            spread,
            trend / size if size > 1e-6 else 0 * trend,
            list(filter(None, splines)),
            np.empty((0, 2), dtype=int),
        )

    def standardized(self, X: Floats) -> Floats:
        return (X - self.center) / self.spread

    def with_pairs(self, pairs: Ints) -> "Basis":
        return replace(self, pairs=np.vstack([self.pairs, pairs]))

    def __call__(self, X: Floats) -> Floats:
        Z = self.standardized(X)
        factors = Z[:, self.pairs].clip(-FACTOR_LIMIT, FACTOR_LIMIT)
        return np.hstack(
            [
                np.ones((len(X), 1)),
                row_products(Z, self.trend[:, None]),
                Z,
                *(spline(Z) for spline in self.splines),
                factors.prod(axis=2),
            ]
        )


@dataclass(frozen=True)
class Additive:
    """A weighted sum of the columns of a basis."""

    basis: Basis
    coefficients: Floats

    def __call__(self, X: Floats) -> Floats:
        return row_products(self.basis(X), self.coefficients[:, None])[:, 0]
