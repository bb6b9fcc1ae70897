"""The candidates: each can be scored out of fold, and fitted to all the rows.

- `LocationScaleCandidate`: Y = location(x) + spread(x) e, with e independent of x.
- `ProbitCandidate`: P(Y <= t | x) is a probit of a learned location and spread, at each t.
- `Linear`: quantile regression or logit distribution regression, in each arm alone.

A row's loss is its CRPS: exact for a discrete outcome, and else from quantiles at ten levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qotereg.common.arrays import Bools, Floats, weighted_quantiles
from qotereg.common.linear import redundant_columns
from qotereg.marginals.auto.index_distreg import (
    IndexDistReg,
    Outcomes,
    fit_probits,
    probabilities,
    terms_of,
)
from qotereg.marginals.auto.indices import ConditionalMeans, Indices
from qotereg.marginals.auto.learner import Learned, Predictor
from qotereg.marginals.auto.location_scale import LocationScale, Spread, Spreads
from qotereg.marginals.crps import SCORED_LEVELS, discrete_crps, quantile_crps
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import ArmFit
from qotereg.marginals.quantreg import ExactQuantReg

# Chosen: a linear model is tried only with this many rows of each arm for each column. It has no
# shrinkage, so with fewer it is too noisy to be worth its time.
_ROWS_PER_COLUMN = 10
# Chosen, for time: nor is it tried with more columns than this.
_MOST_LINEAR_COLUMNS = 40
# Chosen, for time: nor distribution regression with more values, each of which needs a logit.
_MOST_LOGITS = 40
# Chosen: the unit of the index for a mass point, which is a probability. One unit of a probit
# moves a probability by about this much where it is near 5%.
_MASS_UNIT = 0.1
# Chosen: the least unit of the location, as a share of its target's sd, for a near-perfect fit.
_LEAST_LOCATION_UNIT = 0.02


def _folds(indices: Indices, arm: int) -> Iterator[tuple[int, Bools, Bools]]:
    """Yield each fold of an arm, with the arm's rows outside it and those in it."""
    rows = indices.arm == arm
    for k in np.unique(indices.fold[rows]):
        yield k, rows & (indices.fold != k), rows & (indices.fold == k)


class Candidate(ABC):
    """A way to fit each arm. An ``arm`` is a number from `arm_numbers`."""

    @property
    @abstractmethod
    def title(self) -> str:
        """Name it for a summary."""

    @abstractmethod
    def suits(self, indices: Indices) -> bool:
        """Tell whether it can be fitted to this sample, and keep the outcome's ties."""

    @abstractmethod
    def fit_arm(self, indices: Indices, arm: int, levels: Floats) -> ArmFit:
        """Return the fit to all of an arm's rows."""

    @abstractmethod
    def forecasts(self, indices: Indices, arm: int) -> Iterator[tuple[Bools, Floats]]:
        """Yield the rows of each fold of an arm, and their forecasts from the other folds.

        A forecast is the cdf at a discrete outcome's values, or else quantiles at SCORED_LEVELS.
        """

    def losses(self, indices: Indices) -> Floats:
        """Return each row's CRPS. Quantiles are sorted and clipped, as the final ones will be."""
        y, values = indices.sample.y, indices.values
        losses = np.empty(len(y))
        for arm in indices.arms:
            for tested, forecast in self.forecasts(indices, arm):
                if indices.is_discrete:
                    losses[tested] = discrete_crps(y[tested], values, forecast)
                else:
                    quantiles = np.sort(forecast).clip(values[0], values[-1])
                    losses[tested] = quantile_crps(y[tested], quantiles)
        return losses


@dataclass(frozen=True)
class Linear(Candidate):
    """A linear model of each arm alone."""

    estimator: ArmByArm
    is_for_discrete: bool

    @property
    def title(self) -> str:
        return self.estimator.title

    def suits(self, indices: Indices) -> bool:
        X = indices.sample.X
        if indices.is_discrete != self.is_for_discrete:
            return False
        if indices.is_discrete and len(indices.values) > _MOST_LOGITS:
            return False
        return X.shape[1] <= _MOST_LINEAR_COLUMNS and all(
            np.sum(indices.arm == arm) >= _ROWS_PER_COLUMN * X.shape[1]
            and not len(redundant_columns(X[indices.arm == arm]))
            for arm in indices.arms
        )

    def fit_arm(self, indices: Indices, arm: int, levels: Floats) -> ArmFit:
        return self.estimator.fit_arm(indices.sample.take(indices.arm == arm), levels)

    def forecasts(self, indices: Indices, arm: int) -> Iterator[tuple[Bools, Floats]]:
        for _, training, tested in _folds(indices, arm):
            # A rare level may lie in one fold.
            redundant = redundant_columns(indices.sample.X[training])
            sample = indices.sample.without_columns(redundant)
            fitted = self.estimator.fit_arm(sample.take(training), SCORED_LEVELS)
            if indices.is_discrete:
                yield tested, fitted.cdf(sample.X[tested], indices.values)
            else:
                yield tested, fitted.quantiles(sample.X[tested])


# Each learner's attribute among a target's fits, and its name in a summary.
_LEARNERS = {
    "splines": "splines",
    "boosted": "splines, trees and a kernel",
    "by_regressor": "your regressor",
}


@dataclass(frozen=True)
class OnIndex(Candidate):
    """A shape of distribution around what one of the learners predicts."""

    learner: str
    shape: ClassVar[str]

    @property
    def title(self) -> str:
        return f"{self.shape} by {_LEARNERS[self.learner]}"

    def _location(self, means: ConditionalMeans) -> Learned:
        return getattr(means, self.learner)


class LocationScaleCandidate(OnIndex):
    """Y = location(x) + spread(x) e. It would smear ties, so it suits no outcome that has them."""

    shape = "location and scale"

    def suits(self, indices: Indices) -> bool:
        return not indices.has_ties

    def _parts(self, indices: Indices) -> tuple[Learned, Spreads, Floats]:
        """Return the location, the spread, and each row's e out of fold."""
        location = self._location(indices.of_outcome)
        spreads = indices.of_outcome.spreads(location)
        e = (indices.sample.y - location.held_out) / spreads.held_out
        return location, spreads, e

    def fit_arm(self, indices: Indices, arm: int, levels: Floats) -> ArmFit:
        location, spreads, e = self._parts(indices)
        rows, weights = indices.arm == arm, indices.sample.weights
        return LocationScale.of(
            location.arms[arm], spreads.arms[arm], e[rows], weights[rows], levels
        )

    def forecasts(self, indices: Indices, arm: int) -> Iterator[tuple[Bools, Floats]]:
        """Yield location + spread * Q_e, with Q_e from the arm's other folds."""
        location, spreads, e = self._parts(indices)
        weights = indices.sample.weights
        for _, training, tested in _folds(indices, arm):
            Q_e = weighted_quantiles(e[training], weights[training], SCORED_LEVELS)
            center = location.held_out[tested, None]
            yield tested, center + spreads.held_out[tested, None] * Q_e


@dataclass(frozen=True)
class _Terms:
    """One arm's columns for its probits, out of fold, and the `IndexDistReg` fields behind them."""

    held_out: Floats
    indices: list[Predictor]
    centers: Floats
    units: Floats
    spread: Spread | None


class ProbitCandidate(OnIndex):
    """Distribution regression on learned indices: see `index_distreg`."""

    shape = "distribution regression"

    def suits(self, indices: Indices) -> bool:
        return True

    def _terms(self, indices: Indices, arm: int) -> _Terms:
        """Return the probits' columns, from out-of-fold indices. A row of fold k has

            (its prediction without fold k - that fit's mean over the arm) / unit.

        Leaving out a fold of high outcomes lowers the fit. Without that centering, a slope would
        take this for a signal. The location's unit is the root mean square of residual / spread,
        so that its probit slope is about -1. New rows are centered at the mean of the folds' means.
        """
        rows, scores = indices.arm == arm, indices.of_scores
        weights, location = indices.sample.weights[rows], self._location(scores)
        spreads = None if indices.is_discrete else scores.spreads(location)
        spread = np.ones(len(weights)) if spreads is None else spreads.held_out[rows]
        residuals = (scores.y - location.held_out)[rows] / spread
        residual_sd = np.sqrt(np.average(residuals**2, weights=weights))
        learned = [location]
        units = [max(residual_sd, _LEAST_LOCATION_UNIT * scores.y.std()) or 1.0]
        if (mass := indices.of_mass) is not None:
            learned.append(
                mass.by_regressor if self.learner == "by_regressor" else mass.splines
            )
            units.append(_MASS_UNIT)
        held_out = np.column_stack([index.held_out[rows] for index in learned])
        fold_means = np.column_stack(
            [weights @ index.by_fold[rows] / weights.sum() for index in learned]
        )
        centered = held_out - fold_means[indices.fold[rows]]
        return _Terms(
            held_out=terms_of(centered / units, spread),
            indices=[index.arms[arm] for index in learned],
            centers=fold_means.mean(axis=0),
            units=np.array(units),
            spread=None if spreads is None else spreads.arms[arm],
        )

    def _probits(
        self, indices: Indices, arm: int, terms: _Terms
    ) -> tuple[Outcomes, Floats]:
        """Return the arm's thresholds, and the coefficients of `fit_probits` at them."""
        rows = indices.arm == arm
        y, weights = indices.sample.y[rows], indices.sample.weights[rows]
        outcomes = Outcomes.of(y, weights)
        return outcomes, fit_probits(
            terms.held_out, y, weights, outcomes, indices.fold[rows]
        )

    def fit_arm(self, indices: Indices, arm: int, levels: Floats) -> ArmFit:
        terms = self._terms(indices, arm)
        outcomes, (on_all_rows, *_) = self._probits(indices, arm, terms)
        return IndexDistReg(
            terms.indices,
            terms.centers,
            terms.units,
            terms.spread,
            on_all_rows,
            outcomes,
            levels,
        )

    def forecasts(self, indices: Indices, arm: int) -> Iterator[tuple[Bools, Floats]]:
        """Yield those of the out-of-fold indices, under the probits without their fold.

        The thresholds, the prior and the outcomes between thresholds are those of the whole arm.
        """
        terms = self._terms(indices, arm)
        outcomes, (_, *without_fold) = self._probits(indices, arm, terms)
        for k, _, tested in _folds(indices, arm):
            cdf = probabilities(
                terms.held_out[tested[indices.arm == arm]], without_fold[k]
            )
            if indices.is_discrete:
                yield tested, outcomes.cdf(cdf, indices.values)
            else:
                yield tested, outcomes.quantiles(cdf, SCORED_LEVELS)


# In order of preference, which decides among those that score about as well.
CANDIDATES: dict[str, Candidate] = {
    "splines": LocationScaleCandidate("splines"),
    "splines_distreg": ProbitCandidate("splines"),
    "boosting": LocationScaleCandidate("boosted"),
    "boosting_distreg": ProbitCandidate("boosted"),
    "regressor": LocationScaleCandidate("by_regressor"),
    "regressor_distreg": ProbitCandidate("by_regressor"),
    "quantreg": Linear(ExactQuantReg(), False),
    "distreg": Linear(DistReg(), True),
}
