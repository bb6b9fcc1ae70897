"""The regressions behind an arm's distribution, and the parts of their robust covariance.

Each regression solves sum_i w_i score_i x_i = 0. To first order, its error is

    estimate - beta = sum_i (H⁻¹ w_i x_i) score_i,    H = sum_i w_i curvature_i x_i x_i'.

For a quantile regression at the level u, score = u - 1{residual < 0}, and the curvature is the
residual's density at zero. For a logit, score = event - p, and the curvature is p (1 - p).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, ndtri

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.common.linear import Scaling
from qotereg.common.normal import density
from qotereg.marginals.binary_regression import fit_logit
from qotereg.marginals.protocol import Sample
from qotereg.marginals.quantreg import ExactQuantReg

# Chosen: a logit coefficient whose standard error, times its column's range, is above this has
# run off to infinity. A finite one's is a few units at most.
_SEPARATED = 100.0
# Chosen: ties at a quantile matter once their share is this many standard errors of its level.
_TIED_ERRORS = 1.5
# Chosen: a density is not estimated if one value of the outcome makes up more than this of it.
_ONE_VALUE = 0.85
# Cited: a normal's interquartile range in standard deviations, as in Silverman's (1986) rule.
_NORMAL_IQR = 1.34


@dataclass(frozen=True)
class Sandwich:
    """To first order, the coefficients' error is the sum of ``rows`` times ``scores``.

    Row i of ``rows`` is H⁻¹ w_i x_i, and ``variances`` are those of the scores. A coefficient
    without a normal limit has NaN rows.
    """

    coefficients: Floats
    rows: Floats
    scores: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class RegressionProcess(ABC):
    """One regression at each of the ``points``, levels or thresholds, with a row of ``params``."""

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
        """Return the coefficients at a point, from the fit if it has them."""
        place = np.flatnonzero(np.isclose(self.points, point, rtol=1e-14, atol=0))
        return self.params[place[0]] if len(place) else self._fit(arm, point)

    @abstractmethod
    def near(self, sample: Sample, levels: Floats) -> Floats:
        """Return points for both arms that go with these quantile levels."""


def _influence_rows(arm: Sample, curvature: Floats) -> tuple[Floats, Floats]:
    """Return the rows H⁻¹ w_i x_i, and the diagonal of H⁻¹, in the columns' original units.

    H is inverted on standardized columns, with a ridge of rounding error's size.
    """
    scaling = Scaling.of(arm.X, arm.weights)
    X, weights = scaling(arm.X), arm.weights / arm.weights.mean()
    hessian = (X.T * (weights * curvature)) @ X
    inverse = np.linalg.inv(
        hessian + 1e-13 * (np.trace(hessian) or 1.0) * np.eye(len(hessian))
    )
    to_original = scaling.in_original_units(np.eye(X.shape[1]))
    rows = (X * weights[:, None]) @ (to_original @ inverse).T
    return rows, np.diag(to_original @ inverse @ to_original.T)


class QuantileRegressions(RegressionProcess):
    title = "Quantile Regressions"
    axis = "level"
    uses_t = True
    axis_title = "Quantile level"
    method = "Powell's sandwich, with Epanechnikov's kernel and Hall and Sheather's bandwidth"
    obstacle = "the quantile is at or near a mass of tied outcomes, or has too few rows beyond it"

    def near(self, sample: Sample, levels: Floats) -> Floats:
        return np.unique(levels)

    def _fit(self, arm: Sample, point: float) -> Floats:
        return ExactQuantReg().fit_arm(arm, np.array([point])).params[0]

    def sandwich(self, arm: Sample, point: float, size: float) -> Sandwich:
        """Return Powell's (1991) sandwich at the level ``point``.

        With h Hall and Sheather's bandwidth, each row's density at its quantile is estimated by

            K(residual / width) / width,    width = (Φ⁻¹(point + h) - Φ⁻¹(point - h)) * scale.

        See Koenker (2005), Quantile Regression, chapter 3. A row on the plane counts as half
        below it. The rows are NaN where no density can be estimated: if ties hold the quantile,
        if fewer rows lie beyond it than there are coefficients, or if one value makes the density.
        """
        params = self.at(arm, point)
        weights = arm.weights / arm.weights.sum()
        residuals = arm.y - arm.X @ params
        is_zero = (
            np.abs(residuals) <= 1e-9 * np.ptp(arm.y) + 1e-13 * np.abs(arm.y).max()
        )
        scores = point - np.where(is_zero, 0.5, residuals < 0)
        variances = np.full(len(scores), point * (1 - point))
        h = _hall_sheather(point, size)
        width = (ndtri(point + h) - ndtri(point - h)) * _spread(
            residuals, arm.weights, size
        )
        # The plane passes through one row for each coefficient. Any more on it are ties.
        is_tied = weights @ is_zero - len(params) / size > _TIED_ERRORS * np.sqrt(
            variances[0] / size
        )
        if width > 0 and not is_tied and min(point, 1 - point) * size >= len(params):
            densities = _kernel(residuals / width) / width
            by_outcome = np.bincount(
                np.unique(arm.y, return_inverse=True)[1], weights * densities
            )
            if by_outcome.max() <= _ONE_VALUE * by_outcome.sum():
                return Sandwich(
                    params, _influence_rows(arm, densities)[0], scores, variances
                )
        return Sandwich(params, np.full(arm.X.shape, np.nan), scores, variances)


def _kernel(u: Floats) -> Floats:
    """Epanechnikov's, as in statsmodels. A normal one smooths more, and overstates the errors."""
    return 0.75 * np.maximum(1 - u**2, 0.0)


def _hall_sheather(level: float, size: float) -> float:
    """Return Hall and Sheather's (1988) bandwidth, in levels, for a 95% interval.

    With z = Φ⁻¹(level), h³ = 1.5 Φ⁻¹(0.975)² φ(z)² / ((2 z² + 1) size). It is halved until
    level ± h lies inside (0, 1).
    """
    z = ndtri(level)
    h = (ndtri(0.975) ** 2 * 1.5 * density(z) ** 2 / (2 * z**2 + 1) / size) ** (1 / 3)
    while h >= min(level, 1 - level):
        h /= 2
    return float(h)


def _spread(residuals: Floats, weights: Floats, size: float) -> float:
    """Return the scale min(sd, IQR / 1.34), or the sd if ties make the IQR zero."""
    levels = np.array([0.25, 0.75])
    quartiles = (
        np.quantile(residuals, levels)
        if not np.ptp(weights)
        else weighted_quantiles(residuals, weights, levels)
    )
    variance = np.cov(residuals, aweights=weights, ddof=0) * size / max(size - 1, 1)
    deviation = float(np.sqrt(variance))
    by_quartiles = float(np.ptp(quartiles)) / _NORMAL_IQR
    return (
        min(deviation, by_quartiles) if by_quartiles > 1e-6 * deviation else deviation
    )


class LogitRegressions(RegressionProcess):
    title = "Logit Distribution Regressions"
    axis = "threshold"
    uses_t = False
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
        """Return the sandwich of the logit of y <= ``point``, with the scores event - p.

        A coefficient whose model variance, from H⁻¹, shows separation gets NaN rows.
        """
        params = self.at(arm, point)
        event = arm.y <= point
        p = expit(arm.X @ params)
        rows, variances = _influence_rows(arm, p * (1 - p))
        ranges = np.ptp(arm.X, axis=0)
        is_separated = variances * ranges**2 > _SEPARATED**2
        # The intercept is lost with the level that the dummies are measured from.
        is_separated |= (
            (ranges == 0)
            & (variances > _SEPARATED**2)
            & (is_separated.any() or not np.ptp(1 * event))
        )
        rows[:, is_separated] = np.nan
        return Sandwich(params, rows, event - p, (event - p) ** 2)
