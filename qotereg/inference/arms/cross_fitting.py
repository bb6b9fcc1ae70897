"""One split of everyone into folds, which each treatment's binary cross-fitting shares."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from qotereg.common.arguments import check_count
from qotereg.common.arrays import Floats, Ints
from qotereg.common.process_state import one_blas_thread
from qotereg.fit.arms.fit import ArmsFit, naming_arm
from qotereg.fit.effects import Estimates
from qotereg.inference.arms.scores import ArmBoundScores, ArmScorer, JointBoundScores
from qotereg.inference.cross_fit.adjustment import Scorers
from qotereg.inference.cross_fit.audit import gain_jump
from qotereg.inference.cross_fit.cross_fitting import (
    MOST_FOLDS,
    CrossFitting,
    quick_problem,
)
from qotereg.inference.cross_fit.folds import Folds, fit_all
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.means import uniform_tail
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.scores import GainEvent, Scorer
from qotereg.inference.cross_fit.shares import as_shares, gain_row, share_row
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.inference.cross_fit.subsample import Subsample
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import cross_fitted_propensity


@dataclass(frozen=True, eq=False)
class ArmsCrossFitting:
    """``pairs`` has each treatment's own cross-fitting, and ``everyone`` its fits on all the rows.

    ``splits`` and ``as_fitted`` are as in `CrossFitting`, with one scorer for each treatment.
    """

    fit: ArmsFit
    pairs: list[CrossFitting]
    everyone: list[Folds]
    splits: list[Scorer]
    as_fitted: list[Scorer]
    _bound_scores: dict[str, JointBoundScores] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        fit: ArmsFit,
        folds: int = 5,
        seed: int = 0,
        n_jobs: int | None = None,
        most_rows: int | None = None,
    ) -> "ArmsCrossFitting":
        """Fit each pair without each fold. ``most_rows`` is as in `CrossFitting.of`."""
        folds, seed = (
            check_count("folds", folds, 2, MOST_FOLDS),
            check_count("seed", seed, 0),
        )
        people = Subjects.of(fit.of_everyone[0])
        given = fit.arms.arm[people.source]
        subsample = Subsample.draw(people.sample, given, most_rows, seed)
        people = people.drawn(subsample)
        arm, stated = fit.arms.arm[people.source], fit.arms.propensities
        stratified = replace(people, sample=_by_arm(people.sample, arm))
        fold = Folds.of(stratified, fit.problem, folds, seed).fold
        pairs, everyone, scorers = [], [], []
        for k, (pair, whole) in enumerate(
            zip(fit.pairs, fit.of_everyone, strict=True), 1
        ):
            in_pair = (arm == k) | (arm == 0)
            problem = quick_problem(pair).with_choices(pair.marginals)
            of_pair = Subjects.of(pair).drawn(
                subsample.for_arm(k, np.isin(given, (0, k)))
            )
            with naming_arm(fit.arms, k):
                own = Folds(
                    of_pair,
                    problem,
                    fold[in_pair],
                    folds,
                )
                fit_all([own], n_jobs)
                scored = Scorers.of(own, seed)
            pairs.append(CrossFitting(own.subjects, [own], [scored], seed))
            sample = replace(
                people.sample, treated=arm == k, draw_ratios=subsample.for_arm(k).ratios
            )
            cost = whole.study.cost[people.source]
            refits = [
                _for_everyone(own.refit(h), sample, in_pair, fold != h)
                for h in range(folds)
            ]
            subjects = replace(
                people, fit=whole, sample=sample, balanced=sample, cost=cost
            )
            everyone.append(
                Folds(subjects, problem, fold, folds, dict(enumerate(refits)))
            )
            known = None if stated is None else (stated[0] + stated[k])[people.source]
            extend = partial(
                ArmScorer.of,
                everyone=Predictions(sample, cost, fold, refits),
                in_pair=in_pair,
                inclusion=_inclusion(
                    replace(sample, treated=in_pair, propensity=known), fold
                ),
            )
            scorers.append((extend(scored.of_shares), extend(scored.as_fitted)))
        splits, as_fitted = map(list, zip(*scorers, strict=True))
        return cls(fit, pairs, everyone, splits, as_fitted)

    @cached_property
    def smallest(self) -> int:
        """The place among the treatments of that with the fewest rows."""
        return int(np.argmin([scorer.sample.treated.sum() for scorer in self.splits]))

    @cached_property
    def groups(self) -> list[Group]:
        return [Group.of(scorer, scorer.fold >= 0) for scorer in self.splits]

    @property
    def estimates(self) -> list[Estimates]:
        """Each treatment's bounds for everyone, from the fit without their fold."""
        return [folds.estimates for folds in self.everyone]

    def shares(self, event: GainEvent, assume: str, alpha: float) -> Floats:
        """Return `shares.COLUMNS` for each treatment, with limits that all hold together."""
        inside, outside = (
            [group.mean(group.scorer.least(one, assume)) for group in self.groups]
            for one in (event, event.complement)
        )
        tails = [
            uniform_tail(side, alpha / 2, self.pairs[0].seed)
            for side in (inside, outside)
        ]
        rows = [share_row(*pair, tails) for pair in zip(inside, outside, strict=True)]
        return as_shares(np.array(rows))

    def mean_gains(self, alpha: float) -> Floats:
        """Return `shares.COLUMNS` of each treatment's mean gain, with limits that hold together."""
        tail = alpha / 2
        for side in (0, 1):
            scores = [(g, g.scorer.gain_bounds[side]) for g in self.groups]
            means = [group.mean(score) for group, score in scores if score is not None]
            tail = min(tail, uniform_tail(means, alpha / 2, self.pairs[0].seed))
        return np.array(
            [
                gain_row(g.scorer, partial(g.mean, jump=gain_jump(g.scorer)), tail)
                for g in self.groups
            ]
        )

    def bound_scores(self, assume: str) -> JointBoundScores:
        """Return the scores of every bound on the QoTE, or say why there are none."""
        if assume not in self._bound_scores:
            self.pairs[0].bound_scores(assume)
            each = [
                ArmBoundScores.of(one, self.fit.problem.tau, assume)
                for one in self.as_fitted
            ]
            self._bound_scores[assume] = JointBoundScores(
                each, self.as_fitted[self.smallest]
            )
        return self._bound_scores[assume]


def _by_arm(sample: Sample, arm: Ints) -> Sample:
    """Return the sample with the arm as a category, so that folds are stratified by it."""
    if arm.max() == 1:
        return sample
    groups = np.append(sample.groups, sample.groups.max() + 1)
    return replace(sample, X=np.column_stack([sample.X, arm]), groups=groups)


def _for_everyone(
    refit: Refit, sample: Sample, in_pair: np.ndarray, training: np.ndarray
) -> Refit:
    """Return a pair's refit, told which of all the rows it reaches."""
    estimator = refit.effects.problem.estimator
    reached = estimator.reaches(sample, training & in_pair & sample.is_seen)
    placeholder = int(np.flatnonzero(in_pair)[refit.placeholder_row])
    return replace(refit, reached=reached, placeholder_row=placeholder)


def _inclusion(sample: Sample, fold: Ints) -> Floats:
    """Return each row's probability of being in the pair, which ``sample.treated`` marks."""
    if sample.treated.all():
        return np.ones(len(fold))
    with one_blas_thread():
        return cross_fitted_propensity(sample, fold)
