"""How the spread of the residuals varies with the covariates and the fitted mean.

Let size be a residual's absolute value, over the typical one of its arm. The model is

    E[size | x, arm] = s(x) = exp(index(x) + slope * location(x) + offset),

with an additive index. It is fitted as a gamma regression with a log link, by a few steps of
iteratively reweighted least squares (McCullagh and Nelder, 1989). Each step is a shrunken fit.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.marginals.auto.learner import Learned, Predictor
from qotereg.marginals.auto.splines import SplineLearner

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
