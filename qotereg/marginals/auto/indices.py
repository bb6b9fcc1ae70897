"""The indices that the candidates are built on, each learned once and when first needed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.auto.boosting import boost
from qotereg.marginals.auto.learner import Learned
from qotereg.marginals.auto.regressor import (
    Regressor,
    learn_by_regressor,
    spread_by_regressor,
)
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.auto.spread import (
    LARGEST_RATIO,
    Spreads,
    learn_spread,
    relative_sizes,
)
from qotereg.marginals.mass_points import GETS_OWN_INDEX
from qotereg.marginals.protocol import Sample

# The most that one row's precision may count for, against another's in its arm.
_PRECISION_RANGE = 5.0
_NEARLY_NORMAL = 0.99


def normal_scores(y: Floats, weights: Floats) -> Floats:
    """Return the mean of a standard normal over each outcome's stretch of ranks."""
    _, place = np.unique(y, return_inverse=True)
    masses = np.bincount(place, weights) / weights.sum()
    density = np.exp(-(ndtri(np.cumsum(masses)[:-1].clip(0, 1)) ** 2) / 2) / np.sqrt(
        2 * np.pi
    )
    return (-np.diff(density, prepend=0.0, append=0.0) / masses).clip(-8, 8)[place]


@dataclass(frozen=True)
class Regressions:
    """The regressions of one target: the outcome, or its normal scores.

    If ``has_ties``, a residual's size tells of the ties and not of the row's precision.
    """

    sample: Sample
    fold: Ints
    y: Floats
    has_ties: bool
    regressor: Regressor | None
    seed: int
    _spreads: dict[int, Spreads] = field(default_factory=dict)

    @cached_property
    def learner(self) -> SplineLearner:
        return SplineLearner.for_outcome(self.sample, self.fold, self.y)

    @cached_property
    def _pilot(self) -> tuple[Floats, Floats]:
        """The residuals of an unweighted fit, and weights that allow for their spread."""
        learner, weights = self.learner, self.sample.weights
        fitted = learner.fitted(self.y, weights)
        if self.has_ties:
            return self.y - fitted, weights
        sizes, typical = relative_sizes(self.y - fitted, weights, learner.arm)
        spread = learner.fitted(sizes.clip(max=LARGEST_RATIO), weights).clip(0.5, 2.5)
        typical = typical.clip(typical.max() / _PRECISION_RANGE)
        return self.y - fitted, weights / (spread * typical / typical.max()) ** 2

    @cached_property
    def splines(self) -> Learned:
        residuals, weights = self._pilot
        return self.learner.learn(self.y, weights, residuals)

    @cached_property
    def boosted(self) -> Learned:
        return boost(self.sample, self.y, self._pilot[1], self.splines, self.seed)

    @cached_property
    def own(self) -> Learned:
        return learn_by_regressor(
            cast(Regressor, self.regressor), self.sample, self.fold, self.y, self.seed
        )

    def spreads(self, location: Learned) -> Spreads:
        if id(location) not in self._spreads:
            fitted = location.held_out
            self._spreads[id(location)] = (
                learn_spread(self.learner, self.y - fitted, fitted)
                if self.regressor is None
                else spread_by_regressor(
                    self.regressor, self.sample, self.fold, self.y - fitted, self.seed
                )
            )
        return self._spreads[id(location)]


@dataclass(frozen=True)
class Indices:
    """All that is learned from one sample and its folds."""

    sample: Sample
    fold: Ints
    is_discrete: bool
    has_ties: bool
    regressor: Regressor | None
    seed: int

    def _regressions(self, y: Floats) -> Regressions:
        return Regressions(
            self.sample, self.fold, y, self.has_ties, self.regressor, self.seed
        )

    @cached_property
    def of_outcome(self) -> Regressions:
        return self._regressions(self.sample.y)

    @cached_property
    def of_scores(self) -> Regressions:
        y, scores = self.sample.y, normal_scores(self.sample.y, self.sample.weights)
        if not self.has_ties and np.corrcoef(y, scores)[0, 1] > _NEARLY_NORMAL:
            return self.of_outcome
        return self._regressions(scores)

    @cached_property
    def of_mass(self) -> Regressions | None:
        """Who is at a large mass point may depend on other covariates than the rest does."""
        values, place = np.unique(self.sample.y, return_inverse=True)
        masses = np.bincount(place, self.sample.weights) / self.sample.weights.sum()
        if len(values) < 3 or not self.has_ties or masses.max() < GETS_OWN_INDEX:
            return None
        return self._regressions(1.0 * (place == masses.argmax()))
