"""How the spread of the residuals varies with the covariates and the fitted mean."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.marginals.auto.learner import Learned, Predictor
from qotereg.marginals.auto.splines import SplineLearner

_STEPS = 2
# A residual counts as at most so many times the mean one, so that no outlier steers.
LARGEST_RATIO = 6.0
_LOG_LIMIT = 3.0


@dataclass(frozen=True)
class Spread:
    """One arm's log spread, as an index plus a multiple of the location, within limits."""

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
        held_out = logs.held_out.clip(-_LOG_LIMIT, _LOG_LIMIT)
        limits = float(held_out.min()), float(held_out.max())
        arms = zip(logs.arms, slopes.tolist(), offsets.tolist(), strict=True)
        return cls([Spread(*arm, limits) for arm in arms], np.exp(held_out))


def relative_sizes(
    residuals: Floats, weights: Floats, arm: np.ndarray
) -> tuple[Floats, Floats]:
    """Return the sizes of residuals over their arm's typical size, and that size."""
    sizes, typical = np.abs(residuals), np.ones(len(arm))
    for rows in (arm == own for own in np.unique(arm)):
        (large,) = weighted_quantiles(sizes[rows], weights[rows], np.array([0.98]))
        typical[rows] = np.average(sizes[rows].clip(max=large), weights=weights[rows])
    typical = (
        np.maximum(typical, 1e-6 * typical.max()) if typical.any() else typical + 1.0
    )
    return sizes / typical, typical


def _working_response(sizes: Floats, logs: Floats) -> Floats:
    """Return the next step's outcome in a gamma regression with a log link."""
    return logs + np.minimum(sizes * np.exp(-logs), LARGEST_RATIO) - 1.0


def learn_spread(
    learner: SplineLearner, residuals: Floats, location: Floats
) -> Spreads:
    """Regress the sizes of out-of-fold residuals."""
    weights = learner.sample.weights
    sizes, _ = relative_sizes(residuals, weights, learner.arm)
    centers = np.bincount(learner.arm, weights * location) / np.bincount(
        learner.arm, weights
    )
    extra = location - centers[learner.arm]
    unit = np.sqrt(np.average(extra**2, weights=weights))
    unit = (
        unit
        if unit > 0.3 * np.sqrt(np.average(residuals**2, weights=weights))
        else np.inf
    )
    extra, logs = extra / unit, np.zeros(len(sizes))
    for _ in range(_STEPS):
        logs = learner.fitted(_working_response(sizes, logs), weights, extra)
        logs = logs.clip(-_LOG_LIMIT, _LOG_LIMIT)
        if np.ptp(logs) < 1:
            break
    learned, slopes = learner.learn_with(_working_response(sizes, logs), weights, extra)
    return Spreads.of(learned, slopes / unit, -centers * slopes / unit)
