"""The candidates: each can be scored out of fold, and fitted to all the rows.

- `LocationScaleCandidate`: Y = location(x) + spread(x) e, with e independent of x.
- `ProbitCandidate`: P(Y <= t | x) is a probit of a learned location and spread, at each t.
- `Linear`: quantile regression or logit distribution regression, in each arm alone.

A row's loss is its CRPS: exact for a discrete outcome, and else from quantiles at ten levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from qotereg.marginals.auto.learner import Learned, arm_numbers
from qotereg.marginals.auto.location_scale import LocationScale
from qotereg.marginals.crps import SCORED_LEVELS, discrete_crps, quantile_crps
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import ArmFit, Sample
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


def _arms(sample: Sample) -> list[Bools]:
    """Mark the rows of each arm that there is, the untreated first."""
    arm = arm_numbers(sample)
    return [arm == number for number in range(arm.max() + 1)]


def _folds(indices: Indices, rows: Bools) -> Iterator[tuple[int, Bools]]:
    """Yield each fold that these rows have, with those of them that are in it."""
    for k in np.unique(indices.fold[rows]):
        yield k, rows & (indices.fold == k)


def _clipped_crps(sample: Sample, rows: Bools, quantiles: Floats) -> Floats:
    """Return the CRPS of quantiles that are sorted and clipped, as the final ones will be."""
    return quantile_crps(
        sample.y[rows], np.sort(quantiles).clip(sample.y.min(), sample.y.max())
    )


class Candidate(ABC):
    @property
    @abstractmethod
    def title(self) -> str:
        """Name it for a summary."""

    @abstractmethod
    def suits(self, indices: Indices) -> bool:
        """Tell whether it can be fitted to this sample, and keep the outcome's ties."""

    @abstractmethod
    def losses(self, indices: Indices) -> Floats:
        """Return each row's CRPS, from a fit without its fold."""

    @abstractmethod
    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        """Return the fit of each arm that there is, the untreated first."""


@dataclass(frozen=True)
class Linear(Candidate):
    """A linear model of each arm alone."""

    estimator: ArmByArm
    is_for_discrete: bool

    @property
    def title(self) -> str:
        return self.estimator.title

    def suits(self, indices: Indices) -> bool:
        sample = indices.sample
        columns = sample.X.shape[1]
        if (
            indices.is_discrete != self.is_for_discrete
            or columns > _MOST_LINEAR_COLUMNS
        ):
            return False
        if indices.is_discrete and len(np.unique(sample.y)) > _MOST_LOGITS:
            return False
        return all(
            rows.sum() >= _ROWS_PER_COLUMN * columns
            and not len(redundant_columns(sample.X[rows]))
            for rows in _arms(sample)
        )

    def losses(self, indices: Indices) -> Floats:
        """Return each row's CRPS, from a fit to the other folds of its arm."""
        sample = indices.sample
        losses = np.empty(len(sample.y))
        support = np.unique(sample.y)
        for rows in _arms(sample):
            for _, tested in _folds(indices, rows):
                training = sample.take(rows & ~tested)
                redundant = redundant_columns(
                    training.X
                )  # A rare level may lie in one fold.
                training = replace(training, X=np.delete(training.X, redundant, axis=1))
                arm = self.estimator.fit_arm(training, SCORED_LEVELS)
                X = np.delete(sample.X[tested], redundant, axis=1)
                if indices.is_discrete:
                    losses[tested] = discrete_crps(
                        sample.y[tested], support, arm.cdf(X, support)
                    )
                else:
                    losses[tested] = _clipped_crps(sample, tested, arm.quantiles(X))
        return losses

    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        sample = indices.sample
        return [
            self.estimator.fit_arm(sample.take(rows), levels) for rows in _arms(sample)
        ]


# Each learner's attribute among a target's fits, and its name in a summary.
_LEARNERS = {
    "splines": "splines",
    "boosted": "splines and boosting",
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

    def losses(self, indices: Indices) -> Floats:
        """Return each row's CRPS for the quantiles location + spread * Q_e.

        The location and the spread are out of fold. Q_e is from the other folds of the row's arm.
        """
        sample = indices.sample
        location = self._location(indices.of_outcome)
        center = location.held_out
        spread = indices.of_outcome.spreads(location).held_out
        residuals = (sample.y - center) / spread
        losses = np.empty(len(center))
        for rows in _arms(sample):
            for _, tested in _folds(indices, rows):
                residual_quantiles = weighted_quantiles(
                    residuals[rows & ~tested],
                    sample.weights[rows & ~tested],
                    SCORED_LEVELS,
                )
                losses[tested] = _clipped_crps(
                    sample,
                    tested,
                    center[tested, None] + spread[tested, None] * residual_quantiles,
                )
        return losses

    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        sample = indices.sample
        location = self._location(indices.of_outcome)
        spreads = indices.of_outcome.spreads(location)
        residuals = (sample.y - location.held_out) / spreads.held_out
        return [
            LocationScale.of(
                index, spread, residuals[rows], sample.weights[rows], levels
            )
            for index, spread, rows in zip(
                location.arms, spreads.arms, _arms(sample), strict=True
            )
        ]


class ProbitCandidate(OnIndex):
    """Distribution regression on learned indices: see `index_distreg`."""

    shape = "distribution regression"

    def suits(self, indices: Indices) -> bool:
        return True

    def _fits(
        self, indices: Indices, levels: Floats
    ) -> Iterator[tuple[Bools, IndexDistReg, Floats, Floats]]:
        """Yield each arm's rows, its fit, its out-of-fold terms, and the folds' coefficients.

        The probits are fitted to out-of-fold indices. A row of fold k has

            (its prediction without fold k - that fit's mean over the arm) / unit.

        Leaving out a fold of high outcomes lowers the fit. Without that centering, a slope would
        take this for a signal. The location's unit is the root mean square of residual / spread,
        so that its probit slope is about -1. New rows are centered at the mean of the folds' means.
        """
        sample = indices.sample
        of_scores = indices.of_scores
        learned = [self._location(of_scores)]
        if (of_mass := indices.of_mass) is not None:
            learned.append(
                of_mass.by_regressor
                if self.learner == "by_regressor"
                else of_mass.splines
            )
        spreads = None if indices.is_discrete else of_scores.spreads(learned[0])
        for arm, rows in enumerate(_arms(sample)):
            y, weights, fold = sample.y[rows], sample.weights[rows], indices.fold[rows]
            held_out = np.column_stack([index.held_out[rows] for index in learned])
            fold_means = np.column_stack(
                [weights @ index.by_fold[rows] / weights.sum() for index in learned]
            )
            spread = np.ones(len(y)) if spreads is None else spreads.held_out[rows]
            residuals = (of_scores.y[rows] - held_out[:, 0]) / spread
            residual_sd = np.sqrt(np.average(residuals**2, weights=weights))
            units = np.full(len(learned), _MASS_UNIT)
            units[0] = max(residual_sd, _LEAST_LOCATION_UNIT * of_scores.y.std()) or 1.0
            terms = terms_of((held_out - fold_means[fold]) / units, spread)
            outcomes = Outcomes.of(y, weights)
            coefficients, *by_fold = fit_probits(terms, y, weights, outcomes, fold)
            fitted = IndexDistReg(
                [index.arms[arm] for index in learned],
                fold_means.mean(axis=0),
                units,
                None if spreads is None else spreads.arms[arm],
                coefficients,
                outcomes,
                levels,
            )
            yield rows, fitted, terms, np.array(by_fold)

    def losses(self, indices: Indices) -> Floats:
        """Return each row's CRPS, from its out-of-fold indices and the probits without its fold.

        The thresholds, the prior and the outcomes between thresholds are those of the whole arm.
        """
        sample = indices.sample
        losses = np.empty(len(sample.y))
        support = np.unique(sample.y)
        for rows, arm, terms, by_fold in self._fits(indices, SCORED_LEVELS):
            for k, tested in _folds(indices, rows):
                cdf = probabilities(terms[tested[rows]], by_fold[k])
                y = sample.y[tested]
                if indices.is_discrete:
                    losses[tested] = discrete_crps(
                        y, support, arm.outcomes.cdf(cdf, support)
                    )
                else:
                    losses[tested] = quantile_crps(
                        y, arm.outcomes.quantiles(cdf, SCORED_LEVELS)
                    )
        return losses

    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        return [arm for _, arm, _, _ in self._fits(indices, levels)]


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
