"""The columns of the additive model that `splines` fits.

With z the standardized covariates, the model is

    f(x) = b_0 + b_1 trend(z) + sum_j b_j z_j + sum_j spline_j(z_j) + sum_(j,k) b_jk z_j z_k
           + sum_(j,c) b_jc sign(z_j - c) + spline(direction'z).

Each spline is orthogonal to its own line, so a line and a curve can be shrunk separately.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
from scipy.interpolate import CubicSpline

from qotereg.common.arrays import Floats, Ints, weighted_quantiles
from qotereg.common.linear import row_products
from qotereg.marginals.protocol import Sample

# Chosen: the knots' quantile levels. They are closer in the tails, where the rows are far apart.
_KNOT_LEVELS = np.array([0, 0.03, 0.12, 0.25, 0.41, 0.59, 0.75, 0.88, 0.97, 1])
# Chosen: a knot this near the last, in standard deviations, is dropped as a tie.
_LEAST_KNOT_GAP = 1e-3
# Chosen: the most columns for one spline, of the 8 that 10 knots allow. The roughest are left out.
_COLUMNS_PER_SPLINE = 6
# Chosen: with many covariates, the splines share about this many columns. Time grows as its cube.
_MOST_SPLINE_COLUMNS = 300
# Chosen: a product's factors are held within so many standard deviations, against outliers.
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
        """Return the ``count`` smoothest curves that no line explains, or None under 3 knots.

        A spline with the values f at the knots has the roughness

            |D f|² = sum over inner knots k of h_k³ f''(knot_k)²,

        where h_k is half the distance between knot k's neighbours. The usual integral of f''²
        would have about h_k for h_k³. The cube measures distance in knots, so that a long tail
        does not get all the flexibility.

        With f = pinv(D) u the roughness is |u|², so a ridge on u penalizes roughness. Those
        columns lose their least-squares line in x, and are rotated to be orthogonal in the
        sample, the largest first: a Demmler-Reinsch basis. Before any are left out, their
        variances sum to 1.
        """
        knots = np.unique(weighted_quantiles(x, weights, _KNOT_LEVELS))
        knots = knots[np.diff(knots, prepend=-np.inf) > _LEAST_KNOT_GAP]
        if len(knots) < 3:
            return None
        cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        h = (knots[2:] - knots[:-2])[:, None] / 2
        D = cardinal(knots, 2)[1:-1] * h**1.5
        values = np.linalg.pinv(D)
        root_weights = np.sqrt(weights / weights.sum())[:, None]
        at_rows = cardinal(x.clip(knots[0], knots[-1])) @ values * root_weights
        line = np.column_stack([np.ones(len(x)), x]) * root_weights
        line_fit = np.linalg.lstsq(line, at_rows, rcond=None)[0]
        at_rows -= line @ line_fit
        variances, rotation = np.linalg.eigh(at_rows.T @ at_rows)
        values = (values - line_fit[0] - np.outer(knots, line_fit[1])) @ rotation[
            :, ::-1
        ]
        return cls(column, knots, values[:, :count] / np.sqrt(variances.sum()))

    @cached_property
    def _curves(self) -> CubicSpline:
        return CubicSpline(self.knots, self.values, bc_type="natural")

    def __call__(self, standardized: Floats) -> Floats:
        return self._curves(
            standardized[:, self.column].clip(self.knots[0], self.knots[-1])
        )


@dataclass(frozen=True)
class Step:
    """A jump from -1 to 1 where a standardized column passes ``cut``."""

    column: int
    cut: float

    def __call__(self, standardized: Floats) -> Floats:
        return np.where(standardized[:, [self.column]] > self.cut, 1.0, -1.0)


@dataclass(frozen=True)
class Basis:
    """In order: one, the trend of treatment, each column, its splines, some products and steps.

    The trend is the treatment's least-squares fit. It is never shrunk, so shrinking a
    confounder's own term does not pass that confounder's effect to the treatment. If there is a
    ``direction``, the last spline is of that index, which counts as one more column.
    """

    center: Floats
    spread: Floats
    trend: Floats
    splines: list[Spline]
    pairs: Ints
    steps: list[Step] | None = None
    direction: Floats | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Basis":
        """Return the basis without products. A constant column is standardized to zero.

        Z @ trend is the weighted least-squares fit of the treatment on Z, scaled to variance 1. It
        is zero if the covariates predict nothing.
        """
        X = sample.X
        weights = sample.weights / sample.weights.sum()
        center = weights @ X
        spread = np.sqrt(weights @ (X - center) ** 2)
        spread[np.ptp(X, axis=0) == 0] = np.inf
        Z = (X - center) / spread
        weighted_treatment = weights * (sample.treated - weights @ sample.treated)
        trend = np.linalg.lstsq(
            (Z.T * weights) @ Z, Z.T @ weighted_treatment, rcond=1e-10
        )[0]
        trend_sd = np.sqrt(weights @ (Z @ trend) ** 2)
        continuous = np.flatnonzero(sample.groups < 0).tolist()
        count = min(
            _COLUMNS_PER_SPLINE, 1 + _MOST_SPLINE_COLUMNS // (len(continuous) + 1)
        )
        splines = (Spline.of(j, Z[:, j], weights, count) for j in continuous)
        return cls(
            center,
            spread,
            trend / trend_sd if trend_sd > 1e-6 else 0 * trend,
            list(filter(None, splines)),
            np.empty((0, 2), dtype=int),
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        curves = sum(spline.values.shape[1] for spline in self.splines)
        return 2 + len(self.center) + curves + len(self.pairs) + len(self.steps or ())

    @cached_property
    def places(self) -> list[slice]:
        """The columns of the lines, of each spline, of the products and of the steps."""
        curves = [spline.values.shape[1] for spline in self.splines]
        ends = np.cumsum([2, len(self.center), *curves, len(self.pairs)]).tolist()
        return [slice(*pair) for pair in pairwise([*ends, self.width])]

    def standardized(self, X: Floats) -> Floats:
        return (X - self.center) / self.spread

    def with_pairs(self, pairs: Ints) -> "Basis":
        """Return the basis with the products of these pairs of columns added."""
        return replace(self, pairs=np.vstack([self.pairs, pairs]))

    def with_curve(self, direction: Floats, sample: Sample) -> "Basis":
        """Return the basis with a spline of one index, if that has values enough for one."""
        index = self.standardized(sample.X) @ direction
        spline = Spline.of(len(direction), index, sample.weights, _COLUMNS_PER_SPLINE)
        if spline is None:
            return self
        return replace(self, splines=[*self.splines, spline], direction=direction)

    def __call__(self, X: Floats) -> Floats:
        Z = self.standardized(X)
        wide = Z
        if self.direction is not None:
            wide = np.hstack([Z, row_products(Z, self.direction[:, None])])
        factors = Z[:, self.pairs].clip(-FACTOR_LIMIT, FACTOR_LIMIT)
        return np.hstack(
            [
                np.ones((len(X), 1)),
                row_products(Z, self.trend[:, None]),
                Z,
                *(spline(wide) for spline in self.splines),
                factors.prod(axis=2),
                *(step(Z) for step in self.steps or ()),
            ]
        )


@dataclass(frozen=True)
class Additive:
    """The function f(x) = basis(x) @ coefficients."""

    basis: Basis
    coefficients: Floats

    def __call__(self, X: Floats) -> Floats:
        return row_products(self.basis(X), self.coefficients[:, None])[:, 0]

    def variances(self) -> Floats:
        """Return roughly how much of f's variance each column has a part in."""
        basis = self.basis
        lines, *curves, products, steps = (self.coefficients[p] for p in basis.places)
        variances = (lines + self.coefficients[1] * basis.trend) ** 2
        for spline, own in zip(basis.splines, curves, strict=True):
            shares = np.arange(len(lines)) == spline.column
            along = shares if shares.any() else cast(Floats, basis.direction) ** 2
            variances += along * np.var((spline.values @ own)[1:-1])
        np.add.at(variances, basis.pairs, products[:, None] ** 2)
        np.add.at(variances, [step.column for step in basis.steps or ()], steps**2)
        return variances
