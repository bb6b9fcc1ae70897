"""The indices that the candidates are built on, each learned once and when first needed.

An index is a fit of E[target | x, arm]. There are three targets: the outcome, for the
location-scale candidates; and its normal scores, and being at its commonest value, for
distribution regression.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats, Ints
from qotereg.common.normal import density
from qotereg.marginals.auto.basis import Additive
from qotereg.marginals.auto.flexible import flexible, relevance_of
from qotereg.marginals.auto.learner import Learned, arm_numbers
from qotereg.marginals.auto.location_scale import (
    LARGEST_RATIO,
    Spreads,
    learn_spread,
    relative_sizes,
)
from qotereg.marginals.auto.regressor import (
    Regressor,
    learn_by_regressor,
    spread_by_regressor,
)
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.mass_points import GETS_OWN_INDEX
from qotereg.marginals.protocol import Sample

# Chosen: in the weights, one arm's typical residual counts as at most so many times the other's.
# More would be efficient if the spreads were known, but would let one arm set the shared terms.
_LARGEST_ARM_RATIO = 5.0
# Chosen: within an arm, the limits of a row's relative spread in the weights. A noisy spread then
# cannot give a few rows all the weight.
_RELATIVE_SPREAD_LIMITS = (0.5, 2.5)
# Chosen, for time: an outcome this correlated with its normal scores is used in their place.
_NEARLY_NORMAL = 0.99
# Chosen, for time: the kernel's centres. Cross-fitting and the bootstrap fit it many times.
_CENTRES = 150
# Derived: Φ(-8) is 6e-16, so a normal score beyond this comes of rounding error in the ranks.
_LARGEST_NORMAL_SCORE = 8


def normal_scores(y: Floats, weights: Floats) -> Floats:
    """Return the mean of a standard normal Z over each outcome's interval of ranks.

    A value that covers the ranks from a to b gets

        E[Z | a < Φ(Z) <= b] = (φ(Φ⁻¹(a)) - φ(Φ⁻¹(b))) / (b - a).
    """
    _, place = np.unique(y, return_inverse=True)
    masses = np.bincount(place, weights) / weights.sum()
    at_edges = density(ndtri(np.cumsum(masses)[:-1].clip(0, 1)))
    means = -np.diff(at_edges, prepend=0.0, append=0.0) / masses
    return means.clip(-_LARGEST_NORMAL_SCORE, _LARGEST_NORMAL_SCORE)[place]


@dataclass(frozen=True)
class ConditionalMeans:
    """Each learner's fit of E[y | x, arm], for one target y.

    If ``has_ties``, a residual's size tells of the ties and not of the row's precision, so the
    fits are not weighted by it. Without ``centres``, the flexible learner has no kernel.
    """

    sample: Sample
    fold: Ints
    y: Floats
    has_ties: bool
    regressor: Regressor | None
    seed: int
    centres: int = _CENTRES
    _spreads: dict[int, Spreads] = field(default_factory=dict)

    @cached_property
    def learner(self) -> SplineLearner:
        return SplineLearner.for_outcome(self.sample, self.fold, self.y)

    @cached_property
    def _pilot(self) -> tuple[Floats, Floats]:
        """The residuals of a first fit, and the weights for feasible generalized least squares.

        Those are the sample's weights over (relative spread * the arm's typical size)², where
        the relative spread is a spline fit of the first residuals' relative sizes.
        """
        learner, weights = self.learner, self.sample.weights
        residuals = learner.residuals()
        if self.has_ties:
            return residuals, weights
        sizes, typical = relative_sizes(residuals, weights, learner.arm)
        spread = learner.fitted(sizes.clip(max=LARGEST_RATIO), weights)
        spread = spread.clip(*_RELATIVE_SPREAD_LIMITS)
        typical = typical.clip(typical.max() / _LARGEST_ARM_RATIO)
        return residuals, weights / (spread * typical / typical.max()) ** 2

    @cached_property
    def splines(self) -> Learned:
        residuals, weights = self._pilot
        return self.learner.learn(self.y, weights, residuals)

    @cached_property
    def boosted(self) -> Learned:
        (residuals, weights), start = self._pilot, self.splines
        information = len(weights) / (residuals.var() or 1.0)
        relevance = relevance_of(cast(list[Additive], start.arms), information)
        sample = replace(self.sample, weights=weights)
        return flexible(sample, [(self.y, start)], relevance, self.centres, self.seed)[
            0
        ]

    @cached_property
    def by_regressor(self) -> Learned:
        return learn_by_regressor(
            cast(Regressor, self.regressor), self.sample, self.fold, self.y, self.seed
        )

    def spreads(self, location: Learned) -> Spreads:
        """Return the spread of y about one of these fits, which is learned once for each."""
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
    """All that is learned from one sample and its folds.

    ``has_ties`` means that the outcome is discrete, or has a value that is kept as an atom.
    """

    sample: Sample
    fold: Ints
    is_discrete: bool
    has_ties: bool
    regressor: Regressor | None
    seed: int

    @cached_property
    def arm(self) -> Ints:
        """Each row's number from `arm_numbers`."""
        return arm_numbers(self.sample)

    @property
    def arms(self) -> range:
        return range(self.arm.max() + 1)

    @cached_property
    def values(self) -> Floats:
        """The distinct outcomes."""
        return np.unique(self.sample.y)

    def _conditional_means(self, y: Floats) -> ConditionalMeans:
        return ConditionalMeans(
            self.sample, self.fold, y, self.has_ties, self.regressor, self.seed
        )

    @cached_property
    def of_outcome(self) -> ConditionalMeans:
        return self._conditional_means(self.sample.y)

    @cached_property
    def of_scores(self) -> ConditionalMeans:
        """The fits of the normal scores, or of an outcome that is nearly linear in them."""
        y = self.sample.y
        scores = normal_scores(y, self.sample.weights)
        if not self.has_ties and np.corrcoef(y, scores)[0, 1] > _NEARLY_NORMAL:
            return self.of_outcome
        return self._conditional_means(scores)

    @cached_property
    def of_mass(self) -> ConditionalMeans | None:
        """The fits of 1{Y = its commonest value}, if that has a large mass and Y is not binary.

        Who is at a mass point may depend on other covariates than the rest of Y does.
        """
        values, place = np.unique(self.sample.y, return_inverse=True)
        masses = np.bincount(place, self.sample.weights) / self.sample.weights.sum()
        if len(values) < 3 or not self.has_ties or masses.max() < GETS_OWN_INDEX:
            return None
        return self._conditional_means(1.0 * (place == masses.argmax()))
