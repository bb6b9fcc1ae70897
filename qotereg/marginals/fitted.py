"""What all fitted marginals share: their quantiles are sorted, clipped and snapped."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import ROUNDING, Bools, Floats, typical_spread
from qotereg.common.findings import Finding
from qotereg.common.grids import Grids
from qotereg.marginals.chosen import Choice
from qotereg.marginals.protocol import MAX_SUPPORT, Sample
from qotereg.marginals.sandwiches import RegressionProcess

# The error allowed in a fitted value, as a share of the outcome's spread. Chosen: far above the
# rounding of a linear solve, and far below any difference that data could show.
_SOLVER_ERROR = 1e-9


def midpoint_levels(grid: int) -> Floats:
    """Return (i - 1/2) / grid for i = 1, ..., grid: the middles of equal cells of ranks."""
    return (np.arange(grid) + 0.5) / grid


@dataclass(frozen=True)
class GoodnessOfFit:
    """Checks, and the calibration curve of each third of each arm."""

    checks: list[Finding]
    calibration: dict[tuple[int, int], Floats]


@dataclass(frozen=True)
class Parameters:
    """A likelihood's estimates and standard errors, labelled by part and by name."""

    labels: list[tuple[str, str]]
    values: Floats
    errors: Floats

    def tests(self, alpha: float = 0.05) -> Floats:
        """Return a row for each parameter: its estimate, error, z, p-value and two limits.

        These are Wald's: z = values / errors, p = 2 Φ(-|z|), and values ± Φ⁻¹(1 - alpha/2) errors.
        """
        z, margin_of_error = self.values / self.errors, -ndtri(alpha / 2) * self.errors
        limits = self.values - margin_of_error, self.values + margin_of_error
        return np.column_stack(
            [self.values, self.errors, z, 2 * ndtr(-np.abs(z)), *limits]
        )


@dataclass(frozen=True, eq=False)
class Marginals(ABC):
    """What a selection model has learned of Y1 and Y0, given the covariates.

    ``observed`` holds the distinct outcomes. ``clips`` keeps quantiles in their range.
    """

    levels: Floats
    observed: Floats
    clips: bool

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @abstractmethod
    def grids(self, X: Floats) -> Grids:
        """Return the distributions for the rows of X."""

    @property
    def trend(self) -> float:
        """The part of the two arms' mean difference that is due to time, and not to treatment."""
        return 0.0

    def quick_grids(self, X: Floats) -> Grids:
        """Return `grids`, perhaps without the cells' means, which a quantile does not need."""
        return self.grids(X)

    def quantiles(self, X: Floats) -> Grids:
        """Return the distributions for the rows of X, as quantiles at the levels."""
        return self.grids(X).at_levels(self.levels)

    def quantile_effects(self, grids: Grids, level: float) -> list[Floats]:
        """Return the lower and the upper bound on Q1(level) - Q0(level).

        Q_d(u) = min{y : F_d(y) >= u}. The lower bound pairs the lowest Y1 with the highest Y0.
        """
        return [
            q1.first_reaching(level) - q0.first_reaching(level)
            for q1, q0 in (grids.worst, grids.best)
        ]

    def described_shares(self, X: Floats) -> Floats:
        """Return the share of people like each row whom the marginals describe."""
        return np.ones(len(X))

    @property
    def is_rejected(self) -> bool:
        """True if a test has rejected the model, and these marginals allow for that."""
        return False

    @property
    def is_loose(self) -> bool:
        """True if an earlier release saved them, with wider bounds than a new fit has."""
        return False

    @property
    def has_tails(self) -> bool:
        """False if means and probabilities come from the quantiles alone."""
        return True

    @property
    def smears_cells(self) -> bool:
        """True if linear cell means stand for an outcome that has few values."""
        return self.clips and len(self.observed) <= MAX_SUPPORT

    @property
    def is_exact(self) -> bool:
        """True if the bounds do not depend on the grid."""
        return False

    @property
    def pools_arms(self) -> bool:
        """True if what differs between the arms is shrunk toward nothing."""
        return any(
            choice.winner not in ("quantreg", "distreg") for choice in self.choices()
        )

    @property
    def correlation(self) -> float | None:
        """The correlation of the two outcomes, if the model estimates it."""
        return None

    def parameters(self) -> Parameters | None:
        """Return the estimates of a model that has a likelihood."""
        return None

    def coefficients(self) -> dict[str, RegressionProcess]:
        """Return each arm's regressions, if it has them."""
        return {}

    def choices(self) -> list[Choice]:
        """Return each choice among estimators that was made."""
        return []

    def neighbours(self, X: Floats) -> Floats | None:
        """Return the effective rows behind the thinner arm, if estimates are local."""
        return None

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        """Compare the marginals with each arm's outcomes, if they are meant to agree."""
        return GoodnessOfFit([], {})

    def is_mostly_clipped(self, y: Floats, X: Floats) -> Bools:
        """Mark the rows in which over a quarter of an arm's quantiles were clipped."""
        return np.zeros(len(X), dtype=bool)

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        """Return the most of an arm's fit that piles up at an end of the outcomes, for each row."""
        return np.zeros(len(X))

    def findings(self) -> list[Finding]:
        """Return what could not be fitted."""
        return []

    def without_noise(self, gain: Floats) -> Floats:
        """Return the gains, with zero for any that is within rounding error of it."""
        return np.where(np.abs(gain) <= self.rounding, 0.0, gain)

    def repair(self, grid: Floats) -> Floats:
        """Return each row's quantiles sorted, clipped if ``clips``, and snapped.

        Sorting is the rearrangement of Chernozhukov, Fernández-Val and Galichon (2010). It never
        moves a row further from an increasing curve, such as the true one, in any L^p distance.
        """
        grid = np.sort(grid, axis=1)
        if self.clips:
            np.clip(grid, self.observed[0], self.observed[-1], out=grid)
        return self.snap(grid)

    def repair_cells(self, grid: Floats, means: Floats) -> tuple[Floats, Floats]:
        """Return the repaired quantiles, and their cells' means, sorted and clipped alike.

        A mean within rounding error of its quantile is set to it, as within a mass point.
        """
        grid, means = self.repair(grid), np.sort(means, axis=1)
        if self.clips:
            np.clip(means, self.observed[0], self.observed[-1], out=means)
        gaps = means - grid
        np.copyto(means, grid, where=np.abs(gaps, out=gaps) <= self.rounding)
        return grid, means

    @cached_property
    def rounding(self) -> float:
        """How far rounding error could have moved a fitted value.

        It is a small part of the distinct outcomes' spread, for a solver's error, plus a few units
        in the last place of their median, for outcomes far from zero. It is an allowance, and no
        proved bound.
        """
        size = abs(float(np.median(self.observed)))
        return _SOLVER_ERROR * typical_spread(self.observed) + 4 * ROUNDING * size

    def snap(self, grid: Floats) -> Floats:
        """Move values within rounding error of an observed outcome onto it, perhaps in place.

        Otherwise 30 - 30 could come out as -1e-14, which would count as harm.
        """
        from qotereg.marginals.snapping import snap

        grid = np.require(grid, float, ["C", "W"])
        snap(grid.reshape(-1), *self._filter, self.rounding, False)
        return grid

    @cached_property
    def _filter(self) -> tuple[Floats, np.ndarray]:
        """The outcomes, and a Bloom filter of the buckets within ``rounding`` of any of them.

        A bucket is wider than 2 * rounding, so marking each outcome ± rounding marks them all.
        """
        from qotereg.marginals.snapping import snap

        observed = np.array(self.observed, dtype=float)
        marks = np.zeros(1 << (len(observed) // 2).bit_length(), dtype=np.int64)
        for side in (-self.rounding, self.rounding):
            snap(observed + side, observed, marks, self.rounding, True)
        return observed, marks
