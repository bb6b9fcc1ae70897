"""The candidates: each can be scored out of fold, and fitted to all the rows."""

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
from qotereg.marginals.auto.indices import Indices, Regressions
from qotereg.marginals.auto.learner import Learned, arm_numbers
from qotereg.marginals.auto.location_scale import LocationScale
from qotereg.marginals.crps import SCORED_LEVELS, discrete_crps, quantile_crps
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import ArmFit, Sample
from qotereg.marginals.quantreg import ExactQuantReg

_ROWS_PER_COLUMN = 10
_MOST_LINEAR_COLUMNS = 40
_MOST_LOGITS = 40
# So much of a probability is about one unit of a probit.
_MASS_UNIT = 0.1


def _arms(sample: Sample) -> list[Bools]:
    arm = arm_numbers(sample)
    return [arm == own for own in range(arm.max() + 1)]


def _folds(indices: Indices, rows: Bools) -> Iterator[tuple[int, Bools]]:
    for held in np.unique(indices.fold[rows]):
        yield held, rows & (indices.fold == held)


def _clipped_crps(sample: Sample, rows: Bools, quantiles: Floats) -> Floats:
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
        sample, columns = indices.sample, indices.sample.X.shape[1]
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
        sample, found = indices.sample, np.empty(len(indices.fold))
        support = np.unique(sample.y)
        for rows in _arms(sample):
            for _, out in _folds(indices, rows):
                part = sample.take(rows & ~out)
                lost = redundant_columns(part.X)  # A rare level may lie in one fold.
                part = replace(part, X=np.delete(part.X, lost, axis=1))
                arm = self.estimator.fit_arm(part, SCORED_LEVELS)
                X = np.delete(sample.X[out], lost, axis=1)
                if indices.is_discrete:
                    found[out] = discrete_crps(
                        sample.y[out], support, arm.cdf(X, support)
                    )
                else:
                    found[out] = _clipped_crps(sample, out, arm.quantiles(X))
        return found

    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        sample = indices.sample
        return [
            self.estimator.fit_arm(sample.take(rows), levels) for rows in _arms(sample)
        ]


_LEARNERS = {
    "splines": "splines",
    "boosted": "splines and boosting",
    "own": "your regressor",
}


@dataclass(frozen=True)
class OnIndex(Candidate):
    """A shape of distribution around what one of the learners predicts."""

    learner: str
    shape: ClassVar[str]

    @property
    def title(self) -> str:
        return f"{self.shape} by {_LEARNERS[self.learner]}"

    def _location(self, regressions: Regressions) -> Learned:
        return getattr(regressions, self.learner)


class Shifted(OnIndex):
    shape = "location and scale"

    def suits(self, indices: Indices) -> bool:
        return not indices.has_ties

    def losses(self, indices: Indices) -> Floats:
        sample, location = indices.sample, self._location(indices.of_outcome)
        center = location.held_out
        spread = indices.of_outcome.spreads(location).held_out
        residuals, found = (sample.y - center) / spread, np.empty(len(center))
        for rows in _arms(sample):
            for _, out in _folds(indices, rows):
                shape = weighted_quantiles(
                    residuals[rows & ~out], sample.weights[rows & ~out], SCORED_LEVELS
                )
                found[out] = _clipped_crps(
                    sample, out, center[out, None] + spread[out, None] * shape
                )
        return found

    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        sample, location = indices.sample, self._location(indices.of_outcome)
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


class Probits(OnIndex):
    shape = "distribution regression"

    def suits(self, indices: Indices) -> bool:
        return True

    def _fits(
        self, indices: Indices, levels: Floats
    ) -> Iterator[tuple[Bools, IndexDistReg, Floats, Floats]]:
        """Yield each arm's rows, its fit, its out-of-fold terms, and the folds' coefficients."""
        sample, scores = indices.sample, indices.of_scores
        learned = [self._location(scores)]
        if indices.of_mass is not None:
            learned.append(
                indices.of_mass.own
                if self.learner == "own"
                else indices.of_mass.splines
            )
        spreads = None if indices.is_discrete else scores.spreads(learned[0])
        for arm, rows in enumerate(_arms(sample)):
            y, weights, fold = sample.y[rows], sample.weights[rows], indices.fold[rows]
            held_out = np.column_stack([one.held_out[rows] for one in learned])
            # A fold's fit leans away from that fold's outcomes, which a slope would exploit.
            leans = np.column_stack(
                [weights @ one.by_fold[rows] / weights.sum() for one in learned]
            )
            centers = leans.mean(axis=0)
            spread = np.ones(len(y)) if spreads is None else spreads.held_out[rows]
            units = np.full(len(learned), _MASS_UNIT)
            errors = (scores.y[rows] - held_out[:, 0]) / spread
            units[0] = (
                max(
                    np.sqrt(np.average(errors**2, weights=weights)),
                    0.02 * scores.y.std(),
                )
                or 1.0
            )
            terms = terms_of((held_out - leans[fold]) / units, spread)
            outcomes = Outcomes.of(y, weights)
            whole, *by_fold = fit_probits(terms, y, weights, outcomes, fold)
            own = None if spreads is None else spreads.arms[arm]
            models = [one.arms[arm] for one in learned]
            yield (
                rows,
                IndexDistReg(models, centers, units, own, whole, outcomes, levels),
                terms,
                np.array(by_fold),
            )

    def losses(self, indices: Indices) -> Floats:
        sample, found = indices.sample, np.empty(len(indices.fold))
        support = np.unique(sample.y)
        for rows, arm, terms, by_fold in self._fits(indices, SCORED_LEVELS):
            for held, out in _folds(indices, rows):
                cdf, y = probabilities(terms[out[rows]], by_fold[held]), sample.y[out]
                if indices.is_discrete:
                    found[out] = discrete_crps(
                        y, support, arm.outcomes.cdf(cdf, support)
                    )
                else:
                    found[out] = quantile_crps(
                        y, arm.outcomes.quantiles(cdf, SCORED_LEVELS)
                    )
        return found

    def fit(self, indices: Indices, levels: Floats) -> list[ArmFit]:
        return [arm for _, arm, _, _ in self._fits(indices, levels)]


CANDIDATES: dict[str, Candidate] = {
    "splines": Shifted("splines"),
    "splines_distreg": Probits("splines"),
    "boosting": Shifted("boosted"),
    "boosting_distreg": Probits("boosted"),
    "regressor": Shifted("own"),
    "regressor_distreg": Probits("own"),
    "quantreg": Linear(ExactQuantReg(), False),
    "distreg": Linear(DistReg(), True),
}
