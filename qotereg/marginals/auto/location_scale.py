"""One arm as Y = location(x) + spread(x) e, with e independent of x.

So Q(u | x) = location(x) + spread(x) Q_e(u), and likewise for the mean over a cell of ranks.
Q_e is the weighted empirical quantile function of the arm's standardized residuals.

Let size be a residual's absolute value, over the typical one of its arm. The model is

    E[size | x, arm] = s(x) = exp(index(x) + slope * location(x) + offset),

with an additive index. It is fitted as a gamma regression with a log link, by a few steps of
iteratively reweighted least squares (McCullagh and Nelder, 1989). Each step is a shrunken fit.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.common.atoms import cell_means
from qotereg.marginals.auto.learner import Learned, Predictor
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.protocol import cell_edges

# Chosen, for time: the most steps before the last, which is the one that is fitted by fold.
_STEPS = 2
# Chosen: those steps end once log s has a range below this, where one more does about as well.
_SMALL_LOG_RANGE = 1
# Chosen: a residual counts as at most so many times the mean one, so that no outlier steers. For
# normal errors that is 4.8 standard deviations.
LARGEST_RATIO = 6.0
# Chosen: |log s| is held below this, so s is within 20 times of typical. Residuals divide by it.
_LOG_LIMIT = 3.0
# Chosen: the typical size is a mean that is winsorized at this level, against outliers.
_WINSORIZED_LEVEL = 0.98
# Chosen: the location is a regressor only if its sd is above this share of the residuals'. A
# flatter location is mostly noise.
_LEAST_LOCATION_SD = 0.3


@dataclass(frozen=True)
class Spread:
    """One arm's s(x). Its logarithm is held within ``limits``."""

    index: Predictor
    slope: float
    offset: float
    limits: tuple[float, float]

    def __call__(self, X: Floats, location: Floats) -> Floats:
        return np.exp(
            np.clip(self.index(X) + self.slope * location + self.offset, *self.limits)
        )


@dataclass(frozen=True)
class Spreads:
    """Each arm's model, and each row's spread out of fold. It is 1 for a typical row."""

    arms: list[Spread]
    held_out: Floats

    @classmethod
    def of(cls, logs: Learned, slopes: Floats, offsets: Floats) -> "Spreads":
        """Return the models of log s, limited to the range that it had out of fold."""
        held_out = logs.held_out.clip(-_LOG_LIMIT, _LOG_LIMIT)
        limits = float(held_out.min()), float(held_out.max())
        arms = zip(logs.arms, slopes.tolist(), offsets.tolist(), strict=True)
        return cls([Spread(*arm, limits) for arm in arms], np.exp(held_out))


def relative_sizes(
    residuals: Floats, weights: Floats, arm: np.ndarray
) -> tuple[Floats, Floats]:
    """Return |residual| / typical, and typical: the winsorized mean |residual| in the arm."""
    sizes = np.abs(residuals)
    typical = np.ones(len(arm))
    for rows in (arm == number for number in np.unique(arm)):
        (cap,) = weighted_quantiles(
            sizes[rows], weights[rows], np.array([_WINSORIZED_LEVEL])
        )
        typical[rows] = np.average(sizes[rows].clip(max=cap), weights=weights[rows])
    # An arm that is fitted perfectly must not divide by zero.
    typical = (
        np.maximum(typical, 1e-6 * typical.max()) if typical.any() else typical + 1.0
    )
    return sizes / typical, typical


def _working_response(sizes: Floats, log_s: Floats) -> Floats:
    """Return the next step's outcome, log s + (size - s) / s, with size / s capped.

    Under a gamma variance and a log link the working weights are constant.
    """
    return log_s + np.minimum(sizes * np.exp(-log_s), LARGEST_RATIO) - 1.0


def learn_spread(
    learner: SplineLearner, residuals: Floats, location: Floats
) -> Spreads:
    """Return s(x) in each arm, from out-of-fold residuals and locations.

    The location enters as (location - its arm's mean) / location_sd, and its coefficient is
    turned back into a slope and an offset.
    """
    weights, arm = learner.sample.weights, learner.arm
    sizes, _ = relative_sizes(residuals, weights, arm)
    centers = np.bincount(arm, weights * location) / np.bincount(arm, weights)
    centered = location - centers[arm]
    location_sd = np.sqrt(np.average(centered**2, weights=weights))
    residual_sd = np.sqrt(np.average(residuals**2, weights=weights))
    if not location_sd > _LEAST_LOCATION_SD * residual_sd:
        location_sd = np.inf  # The column and its slope become zero.
    extra = centered / location_sd
    log_s = np.zeros(len(sizes))
    for _ in range(_STEPS):
        log_s = learner.fitted(_working_response(sizes, log_s), weights, extra)
        log_s = log_s.clip(-_LOG_LIMIT, _LOG_LIMIT)
        if np.ptp(log_s) < _SMALL_LOG_RANGE:
            break
    learned, slopes = learner.learn_with(
        _working_response(sizes, log_s), weights, extra
    )
    return Spreads.of(learned, slopes / location_sd, -centers * slopes / location_sd)


@dataclass(frozen=True)
class LocationScale:
    """One arm's fit, with e's quantile at each level and its mean in each level's cell.

    The residuals were taken out of fold: those in the sample would narrow the bounds.
    """

    location: Predictor
    spread: Spread
    residual_quantiles: Floats
    residual_means: Floats

    @classmethod
    def of(
        cls,
        location: Predictor,
        spread: Spread,
        residuals: Floats,
        weights: Floats,
        levels: Floats,
    ) -> "LocationScale":
        """Return the fit, from ``residuals`` = (y - location) / spread."""
        order = np.argsort(residuals)
        cdf = np.cumsum(weights[order])
        (means,) = cell_means(residuals[order], cdf[None] / cdf[-1], cell_edges(levels))
        return cls(
            location, spread, weighted_quantiles(residuals, weights, levels), means
        )

    def quantiles(self, X: Floats) -> Floats:
        return self.cells(X)[0]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        location = self.location(X)
        center, spread = location[:, None], self.spread(X, location)[:, None]
        return (
            center + spread * self.residual_quantiles,
            center + spread * self.residual_means,
        )

    def cdf(self, X: Floats, support: Floats) -> Floats:
        """Return the share of the quantiles at or below each value, so rounded to the grid."""
        return np.mean(self.quantiles(X)[..., None] <= support, axis=1)
