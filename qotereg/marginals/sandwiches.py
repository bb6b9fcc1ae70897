"""The regressions behind an arm's distribution, and the parts of their robust covariance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, ndtri

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.common.linear import Scaling
from qotereg.common.normal import density
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import Sample
from qotereg.marginals.quantreg import ExactQuantReg

# A logit coefficient this uncertain, over its column's range, has run off to infinity.
_SEPARATED = 100.0
_TIED_ERRORS = 1.5
# A density is not estimated if one value of the outcome makes up more than this of it.
_ONE_VALUE = 0.85


@dataclass(frozen=True)
class Sandwich:
    """To first order, the coefficients' error is the sum of ``rows`` times ``scores``.

    ``variances`` are those of the scores. A coefficient without a normal limit has NaN rows.
    """

    coefficients: Floats
    rows: Floats
    scores: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class Regressions(ABC):
    """One regression for each of the ``points``. ``params`` is points by columns."""

    points: Floats
    params: Floats

    title: ClassVar[str]
    axis: ClassVar[str]
    axis_title: ClassVar[str]
    method: ClassVar[str]
    # Why a standard error may be missing.
    obstacle: ClassVar[str]
    uses_t: ClassVar[bool]

    @abstractmethod
    def sandwich(self, arm: Sample, point: float, size: float) -> Sandwich:
        """Return the fit at a point, for an arm of this effective size."""

    @abstractmethod
    def _fit(self, arm: Sample, point: float) -> Floats:
        """Return the coefficients at a point that is not among the fit's."""

    def at(self, arm: Sample, point: float) -> Floats:
        place = np.flatnonzero(np.isclose(self.points, point, rtol=1e-14, atol=0))
        return self.params[place[0]] if len(place) else self._fit(arm, point)

    @abstractmethod
    def near(self, sample: Sample, levels: Floats) -> Floats:
        """Return points for both arms that go with these quantile levels."""


def _inverse(arm: Sample, curvature: Floats) -> tuple[Floats, Floats]:
    """Return the weighted rows times the inverse Hessian, and its diagonal, in original units."""
    scaling = Scaling.of(arm.X, arm.weights)
    X, weights = scaling(arm.X), arm.weights / arm.weights.mean()
    hessian = (X.T * (weights * curvature)) @ X
    inverse = np.linalg.inv(
        hessian + 1e-13 * (np.trace(hessian) or 1.0) * np.eye(len(hessian))
    )
    to_original = scaling.in_original_units(np.eye(X.shape[1]))
    rows = (X * weights[:, None]) @ (to_original @ inverse).T
    return rows, np.diag(to_original @ inverse @ to_original.T)


class QuantileRegressions(Regressions):
    title, axis, uses_t = "Quantile Regressions", "level", True
    axis_title = "Quantile level"
    method = "Powell's sandwich, with Epanechnikov's kernel and Hall and Sheather's bandwidth"
    obstacle = "the quantile is at or near a mass of tied outcomes, or has too few rows beyond it"

    def near(self, sample: Sample, levels: Floats) -> Floats:
        return np.unique(levels)

    def _fit(self, arm: Sample, point: float) -> Floats:
        return ExactQuantReg().fit_arm(arm, np.array([point])).params[0]

    def sandwich(self, arm: Sample, point: float, size: float) -> Sandwich:
        params, weights = self.at(arm, point), arm.weights / arm.weights.sum()
        residuals = arm.y - arm.X @ params
        is_zero = (
            np.abs(residuals) <= 1e-9 * np.ptp(arm.y) + 1e-13 * np.abs(arm.y).max()
        )
        scores = point - np.where(is_zero, 0.5, residuals < 0)
        variances = np.full(len(scores), point * (1 - point))
        step = _hall_sheather(point, size)
        width = (ndtri(point + step) - ndtri(point - step)) * _spread(
            residuals, arm.weights, size
        )
        # Ties matter once they hold more than the level's own sampling error.
        is_tied = weights @ is_zero - len(params) / size > _TIED_ERRORS * np.sqrt(
            variances[0] / size
        )
        if width > 0 and not is_tied and min(point, 1 - point) * size >= len(params):
            heights = _kernel(residuals / width) / width
            by_outcome = np.bincount(
                np.unique(arm.y, return_inverse=True)[1], weights * heights
            )
            if by_outcome.max() <= _ONE_VALUE * by_outcome.sum():
                return Sandwich(params, _inverse(arm, heights)[0], scores, variances)
        return Sandwich(params, np.full(arm.X.shape, np.nan), scores, variances)


def _kernel(u: Floats) -> Floats:
    """Epanechnikov's, as in statsmodels. A normal one smooths more, and overstates the errors."""
    return 0.75 * np.maximum(1 - u**2, 0.0)


def _hall_sheather(level: float, size: float) -> float:
    z = ndtri(level)
    step = (ndtri(0.975) ** 2 * 1.5 * density(z) ** 2 / (2 * z**2 + 1) / size) ** (
        1 / 3
    )
    while step >= min(level, 1 - level):
        step /= 2
    return float(step)


def _spread(residuals: Floats, weights: Floats, size: float) -> float:
    """Return the lesser of two robust scales, of which ties can make the quartiles' zero."""
    levels = np.array([0.25, 0.75])
    quartiles = (
        np.quantile(residuals, levels)
        if not np.ptp(weights)
        else weighted_quantiles(residuals, weights, levels)
    )
    variance = np.cov(residuals, aweights=weights, ddof=0) * size / max(size - 1, 1)
    deviation, by_quartiles = float(np.sqrt(variance)), float(np.ptp(quartiles)) / 1.34
    return (
        min(deviation, by_quartiles) if by_quartiles > 1e-6 * deviation else deviation
    )


class LogitRegressions(Regressions):
    title, axis, uses_t = "Logit Distribution Regressions", "threshold", False
    axis_title = "Threshold"
    method = "the sandwich of each logit of outcome <= threshold"
    obstacle = (
        "a logit predicts some rows perfectly, so that the coefficient is not finite"
    )

    def _fit(self, arm: Sample, point: float) -> Floats:
        scaling = Scaling.of(arm.X, arm.weights)
        fitted = fit_logit(scaling(arm.X), arm.y <= point, arm.weights)
        return scaling.in_original_units(fitted[:, None])[:, 0]

    def near(self, sample: Sample, levels: Floats) -> Floats:
        values = np.unique(sample.y)
        return np.unique(
            np.minimum(
                weighted_quantiles(sample.y, sample.weights, levels), values[-2:][0]
            )
        )

    def sandwich(self, arm: Sample, point: float, size: float) -> Sandwich:
        params, event = self.at(arm, point), arm.y <= point
        p = expit(arm.X @ params)
        rows, variances = _inverse(arm, p * (1 - p))
        sizes = np.ptp(arm.X, axis=0)
        is_lost = variances * sizes**2 > _SEPARATED**2
        # The intercept is lost with the level that the dummies are measured from.
        is_lost |= (
            (sizes == 0)
            & (variances > _SEPARATED**2)
            & (is_lost.any() or not np.ptp(1 * event))
        )
        rows[:, is_lost] = np.nan
        return Sandwich(params, rows, event - p, (event - p) ** 2)
