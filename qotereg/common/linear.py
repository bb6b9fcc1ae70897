"""Linear algebra on design matrices."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints

# Chosen, as the default tolerance of R's lm(): a column is redundant if the earlier ones
# explain all but this share of its length.
_COLLINEAR = 1e-7


@dataclass(frozen=True)
class Scaling:
    """The map Z = (X - center) / spread, which leaves a linear model's fit unchanged.

    A constant column other than the intercept has an infinite spread, and so becomes zero.
    """

    center: Floats
    spread: Floats

    @classmethod
    def of(cls, X: Floats, weights: Floats | None = None) -> "Scaling":
        """Standardize the columns; shift them only if the first is the intercept."""
        center = np.zeros(X.shape[1])
        if X.size and np.all(X[:, 0] == 1):
            center[1:] = np.average(X, axis=0, weights=weights)[1:]
        spread = np.sqrt(np.average((X - center) ** 2, axis=0, weights=weights))
        # A constant column is left with rounding error, which must not be magnified.
        return cls(center, np.where(spread > 1e-12 * np.abs(center), spread, np.inf))

    def __call__(self, X: Floats) -> Floats:
        return (X - self.center) / self.spread

    def in_original_units(self, coefficients: Floats) -> Floats:
        """Return the coefficients b of X for which X b = Z c, with one regression in each
        column.

        b = c / spread, and the intercept is then lowered by center' b.
        """
        original = coefficients / self.spread[:, None]
        original[0] -= self.center @ original
        return original


def redundant_columns(X: Floats) -> Ints:
    """Return the columns that are linear combinations of the ones before them.

    With Z the standardized columns and Z = Q R, the columns of R have the lengths and angles
    of Z's in far fewer entries. Those of R / sqrt(n) have length 1, or 0 for a constant.
    Gram-Schmidt takes them in order, and drops one whose residual is shorter than
    `_COLLINEAR`.
    """
    triangle = np.linalg.qr(Scaling.of(X)(X), mode="r") / np.sqrt(len(X))
    basis = np.empty((0, len(triangle)))
    redundant = []
    for place, column in enumerate(triangle.T):
        for _ in range(2):  # The second pass removes what rounding left of the first.
            column = column - basis @ column @ basis
        length = np.linalg.norm(column)
        if length > _COLLINEAR:
            basis = np.vstack([basis, column / length])
        else:
            redundant.append(place)
    return np.array(redundant, dtype=int)


def without_redundant_columns(X: Floats) -> Floats:
    return np.delete(X, redundant_columns(X), axis=1)


def row_products(X: Floats, coefficients: Floats) -> Floats:
    """Return ``X @ coefficients``, rounded alike however many rows come together."""
    return np.einsum("ij,jk->ik", np.ascontiguousarray(X), coefficients)


def outside_span(X: Floats, rows: Bools) -> Bools:
    """Mark the rows of X that are no linear combination of the given rows.

    Each column that is redundant among the given rows is regressed there on the others. A row
    is marked if it misses such a relation by over 1e-5 standard deviations.
    """
    if not len(lost := redundant_columns(X[rows])):
        return np.zeros(len(X), dtype=bool)
    Z = Scaling.of(X)(X)
    kept = np.delete(Z, lost, axis=1)
    relation = np.linalg.lstsq(kept[rows], Z[rows][:, lost], rcond=None)[0]
    return np.any(np.abs(kept @ relation - Z[:, lost]) > 1e-5, axis=1)
