"""Scores on every row, from those of one treatment and the control.

A pair's own score ψ (`cross_fit.scores`) exists only on its rows. Let S be 1 on those, with the
probability P given the covariates and controls. Let g be the fitted quantity, which every row has.
Then

    score = g + S (ψ - g) / P

has the mean that ψ would have if everyone were in the pair, whatever g is, provided that P is
right. As ψ weights a residual by 1 / P(D = k | S = 1), this weights it by 1{D = k} / e_k, or by 1{D
= 0} / e_0. So all the arms describe the same people.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qotereg.bounds.dependence import mean_effect
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.grids import Grids
from qotereg.inference.cross_fit.bound_scores import BoundScores
from qotereg.inference.cross_fit.calibration import SharedError
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.scores import GainEvent, Score, Scorer


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmScorer(Scorer):
    """``predictions`` are of every row, and take the other arms for untreated. ``inclusion`` is P.

    ``propensity`` and `least_seen` serve only to switch off rows with an extreme P, and to size the
    groups. For that, e_k is taken to be P times the treatment's share of its pair.
    """

    pair: Scorer
    in_pair: Bools
    inclusion: Floats

    @classmethod
    def of(
        cls, pair: Scorer, everyone: Predictions, in_pair: Bools, inclusion: Floats
    ) -> Scorer:
        share = np.average(pair.sample.treated, weights=pair.sample.weights)
        return cls(
            everyone, share * inclusion, pair=pair, in_pair=in_pair, inclusion=inclusion
        )

    def in_own_rows(self, values: Floats) -> tuple[Scorer, Floats]:
        return self.pair, values[self.in_pair]

    @cached_property
    def least_seen(self) -> Floats:
        """The pair's, on average. An untreated row must also be in the control to be of use."""
        in_control = (self.inclusion - self.propensity) / (1 - self.propensity)
        of_pair = self.pair.least_seen.mean(axis=1, keepdims=True)
        return of_pair * [np.ones(len(in_control)), in_control]

    def extended(self, score: Score, fitted: Floats, factor: Floats) -> Score:
        """Return ``factor`` times the module's score, where ``fitted`` is that times g."""
        correction, bias = np.zeros((2, len(fitted)))
        rows = self.in_pair
        own = factor[rows] * (score.fitted + score.correction)
        correction[rows] = (own - fitted[rows]) / self.inclusion[rows]
        bias[rows] = factor[rows] * score.bias / self.inclusion[rows]
        return Score(fitted, correction, None, bias)

    def least(self, event: GainEvent, assume: str, among: Ints | None = None) -> Score:
        fitted = super().least(event, assume).fitted
        return self.extended(self.pair.least(event, assume), fitted, self.overlap)

    @cached_property
    def gain(self) -> Score:
        g = np.subtract(*self.predictions.means)
        return replace(
            self.extended(self.pair.gain, self.overlap * g, self.overlap), fitted=g
        )

    @cached_property
    def gain_bounds(self) -> tuple[Score | None, Score | None]:
        """Where P is extreme the fit stands in for ψ, as in `Scorer.gain`."""
        fitted, scores = np.zeros((2, len(self.fold))), []
        for rows, grids in self.predictions.blocks():
            ends = grids.for_means.worst, grids.for_means.best
            fitted[:, rows] = [y1.mean() - y0.mean() for y1, y0 in ends]
        for score, g in zip(self.pair.gain_bounds, fitted, strict=True):
            own = score and self.extended(score, self.overlap * g, self.overlap)
            scores.append(own and replace(own, fitted=g))
        return scores[0], scores[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmBoundScores(BoundScores):
    """The scores of one treatment's bounds on every row. ``pair`` has those of its own rows."""

    scorer: ArmScorer
    pair: BoundScores

    @cached_property
    def has_ties(self) -> bool:
        return self.pair.has_ties

    def _levels(self, side: int) -> Floats:
        return self.pair._levels(side)

    @cached_property
    def scores(self) -> tuple[Score, Score]:
        """A row that cannot be checked gets the extreme gains, as in `BoundScores.scores`."""
        scorer, scores = self.scorer, []
        for side, score, g in zip(
            (1, -1), self.pair.scores, self.uncorrected, strict=True
        ):
            own = scorer.extended(score, scorer.checked * g, scorer.checked)
            extreme = -side * np.ptp(scorer.sample.y) - scorer.predictions.cost
            scores.append(
                replace(own, fitted=own.fitted + (1 - scorer.checked) * extreme)
            )
        return scores[0], scores[1]

    @cached_property
    def shared_error(self) -> SharedError | None:
        return _shared_error(self.scorer)


class MeanScores(BoundScores):
    """The scores of the criterion "mean", whose two bounds are both the mean gain."""

    @cached_property
    def has_ties(self) -> bool:
        return False

    @cached_property
    def scores(self) -> tuple[Score, Score]:
        return self.scorer.gain, self.scorer.gain

    @property
    def uncorrected(self) -> Floats:
        return np.array([score.fitted for score in self.scores])

    @cached_property
    def jump(self) -> float:
        """One outcome of a kind that the sample lacks is two standard deviations out."""
        own = self.scorer
        while isinstance(own, ArmScorer):
            own = own.pair
        return max(own.gain_jump, 2 * float(own.predictions.residuals.std()))

    @cached_property
    def shared_error(self) -> SharedError | None:
        return _shared_error(self.scorer)

    def _fitted(self, grids: Grids) -> Floats:
        return np.array([mean_effect(*grids.for_means.worst)] * 2)


def bound_scores_of(scorer: Scorer, assume: str) -> BoundScores:
    """Return the scores of one treatment's bounds on the fit's criterion."""
    problem = scorer.predictions.problem
    if problem.is_of_mean:
        return MeanScores(scorer, problem.tau, assume)
    if not isinstance(scorer, ArmScorer):
        return BoundScores(scorer, problem.tau, assume)
    pair = bound_scores_of(scorer.pair, assume)
    return ArmBoundScores(scorer=scorer, tau=problem.tau, assume=assume, pair=pair)


def _shared_error(scorer: Scorer) -> SharedError | None:
    """Return the pair's. Other rows get it by their fitted mean gain, of which it is a function."""
    if not isinstance(scorer, ArmScorer):
        return SharedError.of(scorer)
    if (error := _shared_error(scorer.pair)) is None:
        return None
    order = np.argsort(own := scorer.pair.gain.fitted)
    parts = (error.bias[order], error.variance[order])
    return SharedError(
        *(np.interp(scorer.gain.fitted, own[order], part) for part in parts)
    )


@dataclass(frozen=True, eq=False)
class JointBoundScores:
    """Every treatment's `BoundScores` as one: the lower bounds' scores, and then the upper bounds'.

    ``scorer`` is that of the smallest arm, which sets the floor of a margin of error.
    """

    each: list[BoundScores]
    scorer: Scorer

    @property
    def scores(self) -> list[Score]:
        return [one.scores[side] for side in (0, 1) for one in self.each]

    @property
    def uncorrected(self) -> Floats:
        return np.array([one.uncorrected[side] for side in (0, 1) for one in self.each])

    @property
    def jump(self) -> float:
        return max(one.jump for one in self.each)

    @property
    def has_ties(self) -> bool:
        return any(one.has_ties for one in self.each)

    @property
    def errors(self) -> tuple[Ints, Floats]:
        """The arms share their folds, so these keep the error that they have in common."""
        by_arm = np.stack([one.errors[1] for one in self.each], axis=2)
        return self.each[0].errors[0], by_arm.reshape(len(by_arm), -1, by_arm.shape[-1])

    @cached_property
    def shared_error(self) -> SharedError | None:
        errors = [one.shared_error for one in self.each]
        if not any(errors):
            return None
        none = SharedError(*np.zeros((2, len(self.scorer.fold))))
        filled = [error or none for error in errors] * 2
        return SharedError(
            np.array([e.bias for e in filled]), np.array([e.variance for e in filled])
        )


def mixture(decided: Floats, scores: Sequence[Score | None]) -> Score | None:
    """Return the score of the treatment that a rule gives, if it gives any.

    That is Σ δ_k score_k / Σ δ_k. It is None if a treatment that is given has none.
    """
    if len(scores) == 1:
        return scores[0]
    total, mixed = decided.sum(axis=0), Score.known(np.zeros(decided.shape[1]))
    for own, score in zip(decided, scores, strict=True):
        if own.any():
            if score is None:
                return None
            shares = np.divide(own, total, out=np.zeros(len(own)), where=total > 0)
            mixed += score.times(shares, shares)
    return mixed
