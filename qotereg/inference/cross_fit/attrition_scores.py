"""The scores of `scores`, where missing outcomes only bound the marginals (`selection.attrition`).

An event is a - b > t. Its least probability M pairs the lowest a with the highest b, and
``residual`` is as in `scores`, for those two distributions. R is 1 if a row's outcome is seen.

The worst case. An unseen a is put at the bottom of the range, and an unseen b at the top. Those are
outcomes like any other, so the score is unchanged, and valid as before.

Monotone attrition. With π = min(s_a, s_b) the share of the always-observed, a corner has

    u = 1 - P(b > c, seen) / π,        w = 1 - P(a <= c + t, seen) / π.

The target is E[π M] / E[π]. Let K_a = Σ ∂M/∂w (1 - w) and K_b = Σ ∂M/∂u (1 - u). Differentiating
π M in those two probabilities and in π gives a row the term

    R residual - (R - π) K_own              in the arm that is seen more often,
    R residual + (R - π) (K_other + M)      in the other.

The part with M is in the score of π, `described`. Under no assumption, with the right arm, the mean
is P(b <= c, seen) + P(a > c + t, seen) - max(s_a, s_b), whatever was fitted. That is a valid bound.

With the wrong arm it is too high, by |s_a - s_b| (M + K_a + K_b). No unbiased score of a maximum
exists, so an allowance is taken off. If the fitted gap s_a - s_b is normal with the error se, then

    E[|gap| 1{wrong arm}] = |gap| Φ(-|gap| / se) <= E[se φ(fitted gap / se)]    for every true gap.

se is that of a linear fit in each arm. So the allowance is approximate: it covers noise, and not a
change of direction along a pattern that the model of s misses.

The mean gain is bounded alike. There M is the difference of the trimmed means, K is the distance
from an arm's mean to its trimming point, and the arm that is seen more often is cut off there.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Precision
from qotereg.selection.attrition import WorstCaseAttrition
from qotereg.weighting.missing_at_random import held_out_probabilities
from qotereg.weighting.treatment_model import TreatmentModel
from qotereg.weighting.unseen import Loss


@dataclass(frozen=True, eq=False)
class BoundedPredictions(Predictions):
    """The grids are the bounds. The means and the residuals are those of the seen outcomes."""

    @cached_property
    def _of_seen(self) -> Predictions:
        as_seen = Loss(
            self.sample.is_seen.astype(float),
            np.ones((2, len(self.fold))),
            (False, False),
        )
        return Predictions(
            self.sample, self.cost, self.fold, self.unwrapped, loss=as_seen
        )

    @cached_property
    def means(self) -> Floats:
        return self._of_seen.means

    @cached_property
    def residuals(self) -> Floats:
        return self._of_seen.residuals


@dataclass(frozen=True, eq=False)
class WorstCaseScorer(Scorer):
    """The scores for everyone."""

    def _outcomes(self, side: int) -> Floats:
        fitted, sample = self.predictions, self.sample
        model = cast(WorstCaseAttrition, fitted.problem.selection)
        low, high = sorted(fitted.problem.sign * end for end in model.outcome_range)
        ends = np.where(sample.treated == (side > 0), low, high)
        return np.where(
            sample.is_seen, fitted.outcomes, ends - fitted.cost * sample.treated
        )

    def _least_gain(self, side: int) -> Score | None:
        y = self._outcomes(side)
        if not np.isfinite(y).all():
            return None
        means = self.predictions.over_blocks(
            lambda _, grids: _means_of_pair(grids, side), (2,)
        )
        in_first = self.sample.treated == (side > 0)
        residuals = np.where(in_first, y - means[0], means[1] - y)
        return Score(
            means[0] - means[1],
            self.inverse_propensity * residuals,
            None,
            side * self.bias(),
        )

    @cached_property
    def gain_bounds(self) -> tuple[Score | None, Score | None]:
        upper = self._least_gain(-1)
        return self._least_gain(1), upper and upper.negated()


@dataclass(frozen=True, eq=False, kw_only=True)
class MonotoneScorer(Scorer):
    """The scores for the always-observed. ``shares`` are s_1 and s_0 out of fold, arms by rows."""

    shares: Floats
    allowance: Floats

    @classmethod
    def of(
        cls, fitted: Predictions, model: TreatmentModel, balanced: Floats
    ) -> "MonotoneScorer":
        """``balanced`` are the weights of the marginals, which make each arm stand for all."""
        sample = replace(fitted.sample, weights=balanced, controls=None)
        shares = held_out_probabilities(sample, fitted.fold)
        error, gap = _error_of_gap(sample, shares), shares[0] - shares[1]
        z = np.divide(gap, error, out=np.zeros(len(gap)), where=error > 0)
        allowance = error * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return cls(
            fitted,
            expit(model.log_odds),
            model=model,
            shares=shares,
            allowance=allowance,
        )

    @cached_property
    def _in_less_seen_arm(self) -> Bools:
        return self.sample.treated == (self.shares[0] < self.shares[1])

    @cached_property
    def _surprise(self) -> Floats:
        """R - π."""
        return self.sample.is_seen - self.shares.min(axis=0)

    @cached_property
    def described(self) -> Floats:
        """Each row's score of π."""
        correction = self.inverse_propensity * self._surprise * self._in_less_seen_arm
        return self.shares.min(axis=0) + correction

    def _term(
        self, rows: Ints, side: int, value: Floats, residual: Floats, K: Floats
    ) -> Floats:
        """Return the module's term without M, less the allowance. K has K_a and K_b.

        The caller divides it by the probability of the row's arm, so the allowance is multiplied.
        """
        treated = self.sample.treated[rows]
        own, other = np.where(treated == (side > 0), K, K[::-1])
        slope = np.where(self._in_less_seen_arm[rows], other, -own)
        of_arm = np.where(treated, self.propensity[rows], 1 - self.propensity[rows])
        return (
            self.sample.is_seen[rows] * residual
            + self._surprise[rows] * slope
            - of_arm * self.allowance[rows] * np.abs(value + own + other)
        )

    def least_above(
        self,
        grids: Grids,
        rows: Ints,
        side: int,
        t: float | Floats,
        assume: str,
        moved: float = 0.0,
    ) -> Floats:
        """Return M and the module's term. K is the residual of an outcome in every event."""
        mass, residual = super().least_above(grids, rows, side, t, assume)
        K = [
            self._residuals(
                grids, side, t, assume, np.full(len(rows), y), np.full(len(rows), y > 0)
            )[1]
            for y in (np.inf, -np.inf)
        ]
        return np.array([mass, self._term(rows, side, mass, residual, np.array(K))])

    def _least_gain(self, side: int) -> Score:
        """Return the score of the least E[a - b], by the module's last paragraph."""

        def of_block(rows: Ints, grids: Grids) -> Floats:
            a, b = grids.pair(side)
            m_a, m_b = _means_of_pair(grids, side)
            top, bottom = a.values[:, -1], b.values[:, 0]
            y = self.predictions.outcomes[rows]
            in_first = self.sample.treated[rows] == (side > 0)
            cut = np.where(in_first, np.minimum(y, top), np.maximum(y, bottom))
            y = np.where(self._in_less_seen_arm[rows], y, cut)
            residual = np.where(in_first, y - m_a, m_b - y)
            K = np.array([top - m_a, m_b - bottom])
            return np.array([m_a - m_b, self._term(rows, side, m_a - m_b, residual, K)])

        fitted, terms = self.predictions.over_blocks(of_block, (2,))
        return Score(fitted, self.inverse_propensity * terms, None, side * self.bias())

    @cached_property
    def gain_bounds(self) -> tuple[Score | None, Score | None]:
        return self._least_gain(1), self._least_gain(-1).negated()


def _means_of_pair(grids: Grids, side: int) -> Floats:
    """Return the means of the lowest a and of the highest b."""
    return np.array([arm.mean() for arm in grids.for_means.pair(side)])


def _error_of_gap(sample: Sample, shares: Floats) -> Floats:
    """Return se = √Σ_d s_d (1 - s_d) / n_d, with n_d the rows that a linear fit is worth at x."""
    scaling, variance = Scaling.of(sample.X), np.zeros(len(sample.y))
    seen = replace(sample, y=sample.is_seen.astype(float))
    for share, arm in zip(shares, (sample.treated, ~sample.treated), strict=True):
        sizes = Precision.of(seen.take(arm, False), scaling, 1.0).sizes(sample.X)[:, 0]
        variance += share * (1 - share) / np.maximum(sizes, 1.0)
    return np.sqrt(variance)
