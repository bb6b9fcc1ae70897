"""Fitted marginals, with their quantiles sorted, clipped and snapped."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qotereg.common.arrays import ROUNDING, Bools, Floats, typical_spread
from qotereg.common.grids import Grids
from qotereg.common.storable import storable
from qotereg.marginals.protocol import Sample


def midpoint_levels(grid: int) -> Floats:
    return (np.arange(grid) + 0.5) / grid


@storable("marginals")
@dataclass(frozen=True, eq=False)
class Marginals:
    """An estimator, its fit, and the distinct outcomes that were observed."""

    estimator: Any
    fitted: Any
    levels: Floats
    observed: Floats

    @classmethod
    def fit(cls, estimator: Any, sample: Sample, levels: Floats) -> "Marginals":
        # A user's estimator may keep its fit on itself, which a refit would overwrite.
        fitted = copy.deepcopy(estimator).fit(sample, levels.copy())
        if not callable(getattr(fitted, "predict", None)):
            raise ValueError(
                f"{type(estimator).__name__}.fit must return an object with a method "
                f"predict(X), but returned {fitted!r}. See help(qotereg.Sample)."
            )
        return cls(estimator, fitted, levels, np.unique(sample.y))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def clips(self) -> bool:
        return getattr(self.estimator, "is_quantile_regression", False)

    def raw(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the estimator's own quantiles, before any repair."""
        shape = (len(X), len(self.levels))
        if not len(X):
            return np.empty(shape), np.empty(shape)
        pair = [np.asarray(grid, dtype=float) for grid in self.fitted.predict(X)]
        if [grid.shape for grid in pair] != [shape, shape]:
            raise ValueError(
                f"The marginals' predict(X) must return (q1, q0), each of shape {shape}, "
                f"but the shapes were {[grid.shape for grid in pair[:3]]}."
            )
        if not all(np.isfinite(grid).all() for grid in pair):
            raise ValueError(
                "The marginals' predict(X) gave missing or infinite quantiles, so no "
                "result is given. Check the estimator, and the covariates' sizes."
            )
        return pair[0], pair[1]

    def grids(self, X: Floats) -> Grids:
        """Return proper quantile functions for the rows of X."""
        q1, q0 = (self.repair(grid) for grid in self.raw(X))
        return Grids.known(q1, q0)

    def repair(self, grid: Floats) -> Floats:
        grid = np.sort(grid, axis=1)
        if self.clips:
            np.clip(grid, self.observed[0], self.observed[-1], out=grid)
        return self.snap(grid)

    @cached_property
    def rounding(self) -> float:
        """How far rounding error could have moved a fitted value."""
        size = abs(float(np.median(self.observed)))
        return 1e-9 * typical_spread(self.observed) + 4 * ROUNDING * size

    def snap(self, grid: Floats) -> Floats:
        """Move values within rounding error of an observed outcome onto it, in place.

        Otherwise 30 - 30 could come out as -1e-14, which would count as harm.
        """
        suspects = self._near_an_outcome[self._bucket(grid)]
        values, observed = grid[suspects], self.observed
        places = np.searchsorted(observed, values - self.rounding)
        nearest = observed[np.minimum(places, len(observed) - 1)]
        close = np.abs(nearest - values) <= self.rounding
        grid[suspects] = np.where(close, nearest, values)
        return grid

    @cached_property
    def _near_an_outcome(self) -> Bools:
        """A hash filter, which spares most values a search among the outcomes."""
        marks = np.zeros(self._buckets, dtype=bool)
        for side in (-self.rounding, self.rounding):
            marks[self._bucket(self.observed + side)] = True
        return marks

    @property
    def _buckets(self) -> int:
        return 1 << (16 * len(self.observed)).bit_length()

    def _bucket(self, values: Floats) -> np.ndarray:
        cells = np.clip(values * (1 / (16 * self.rounding)), -1e18, 1e18)
        return cells.astype(np.int64) & (self._buckets - 1)
