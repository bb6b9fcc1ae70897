"""What a `Scorer` needs besides the marginals: the propensity score, and a regression on controls.

    unconfounded    e is stated, or a logit on splines that is stacked with trees
    compliers       e is the instrument's, found in the same way
    panel           e is a unit's own share of treated periods

Censored or missing outcomes add a model of who is seen to the first.

The trees and the regression leave out a row's own outcome. But their inputs, the other folds'
residuals and fitted means, come from fits that saw it, and the stack's few coefficients are fitted
to every row's treatment. That dependence is of the order of the number of coefficients over n.
"""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import cast

import numpy as np
from scipy.special import expit, logit

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding
from qotereg.common.threads import one_blas_thread
from qotereg.inference.cross_fit.arm_scores import ArmScorer
from qotereg.inference.cross_fit.attrition_scores import (
    BoundedPredictions,
    MonotoneScorer,
    WorstCaseScorer,
)
from qotereg.inference.cross_fit.folds import Folds
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.recalibration import recalibrated
from qotereg.inference.cross_fit.scores import Instrument, Scorer
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.folds import with_tallies_whole
from qotereg.marginals.protocol import Sample, mass_point
from qotereg.selection.attrition import BoundedAttrition, MonotoneAttrition
from qotereg.selection.base import Selection
from qotereg.selection.compliers import Compliers
from qotereg.selection.panel import Panel, removes_shifts
from qotereg.selection.period_effects import PeriodEffects
from qotereg.weighting.balance import is_adjusted
from qotereg.weighting.missing_at_random import cross_fitted_loss
from qotereg.weighting.propensity import as_one_arm, cross_fitted_propensity
from qotereg.weighting.propensity_test import PropensityTest, by_regressions
from qotereg.weighting.stacking import association, stacked_log_odds, tree_predictions
from qotereg.weighting.unseen import Loss

# Chosen: the arms count as holding different people if a test says so at this level. So a trial
# seldom spends time on recalibration.
_LEVEL = 0.01


@dataclass(frozen=True)
class Scorers:
    """One split's scorers, and the findings on its propensity score.

    ``as_fitted`` has the marginals that the policy is made from, and serves its welfare and regret.
    ``of_shares`` is the same, or has them recalibrated.
    """

    as_fitted: Scorer
    of_shares: Scorer
    findings: list[Finding]

    @classmethod
    def of(cls, folds: Folds, seed: int) -> "Scorers":
        """Return the scorers of these folds, with the adjustment that the selection model needs."""
        with one_blas_thread():
            own = _scorers(folds.problem.selection, folds.of_pair, seed)
            # The fit has already warned if the weights of its controls failed the same test.
            if folds.of_pair.subjects.fit.sample.stacked is not None:
                own = replace(own, findings=[])
            if (pair := folds.subjects.pair) is None:
                return own
            in_pair = replace(
                folds.subjects.sample, treated=pair.rows, propensity=pair.stated
            )
            inclusion = cross_fitted_propensity(in_pair, folds.fold)
        as_fitted, of_shares = (
            ArmScorer.of(scorer, _predictions(folds), pair.rows, inclusion)
            for scorer in (own.as_fitted, own.of_shares)
        )
        return cls(as_fitted, of_shares, own.findings)


def _predictions(
    folds: Folds, kind: type[Predictions] = Predictions, loss: Loss | None = None
) -> Predictions:
    refits = [folds.refit(held) for held in range(folds.count)]
    return kind(
        folds.subjects.sample, folds.subjects.cost, folds.fold, refits, loss=loss
    )


def _loss(folds: Folds) -> Loss | None:
    """Return the model of who is seen.

    That of censoring is the fit's own, from all the rows. The doubly robust score is orthogonal to
    its error, so little would be gained by holding it out.
    """
    if folds.problem.options.missing == "weight":
        return cross_fitted_loss(folds.subjects.sample, folds.fold)
    return folds.problem.loss(folds.subjects.sample)


def _stacked(
    sample: Sample, fitted: Predictions, seed: int
) -> tuple[Floats, Floats, list[Finding]]:
    """Return the score of ``sample.treated``, the residuals as trees predict them, and findings.

    If the score fails its test, the predictions that showed the fault join the stack.
    """
    e = cross_fitted_propensity(sample, fitted.fold)
    sample = with_tallies_whole(sample)
    residuals = fitted.residuals * fitted.reached
    residuals *= residuals.std() > fitted.rounding
    m, p = tree_predictions(sample, e, residuals, seed)
    test = by_regressions(sample, e, seed)
    if not test.rejects:
        test = PropensityTest.along(sample, e, residuals, m, p)
    if sample.propensity is not None:
        return e, m, test.findings(is_stated=True)
    columns = np.column_stack([_varying_means(fitted), m, p])
    if failed := test.findings():
        columns = np.column_stack([columns, test.columns])
    return expit(stacked_log_odds(sample, logit(e), columns)), m, failed


def _varying_means(fitted: Predictions) -> Floats:
    """Return the fitted means as columns, or none if they differ only from fold to fold."""
    has_covariates = np.ptp(fitted.sample.X, axis=0).any()
    return fitted.means.T if has_covariates else np.empty((len(fitted.fold), 0))


def _regression(sample: Sample, fold: Ints, target: Floats, more: Floats) -> Floats:
    """Return a target's mean in each arm, the treated first, from the fit without each fold.

    It is a regression on shrunken splines of the covariates, the controls and ``more`` columns.
    """
    pooled = as_one_arm(sample)
    pooled = replace(
        pooled,
        X=np.column_stack([pooled.X, more]),
        groups=np.append(pooled.groups, np.full(more.shape[1], -1)),
        treated=sample.treated,
    )
    learner = SplineLearner.for_outcome(pooled, fold, target)
    return learner.held_out_by_arm(target, sample.weights)


@singledispatch
def _scorers(model: Selection, folds: Folds, seed: int) -> Scorers:
    """Return the scorers where treatment is as good as random. Other models register their own."""
    fitted = _predictions(folds, loss=_loss(folds))
    sample, balanced = fitted.sample, folds.subjects.balanced.weights
    e, by_trees, findings = _stacked(sample, fitted, seed)
    predicted = np.column_stack([_varying_means(fitted), by_trees])
    regression = None
    if sample.controls is not None or is_adjusted(sample):
        columns = np.column_stack([predicted, logit(e)])
        regression = _regression(sample, fitted.fold, fitted.completed, columns)
    scorer = of_shares = Scorer(fitted, e, regression)
    share = np.average(sample.treated, weights=sample.weights)
    if association(sample, np.full(len(e), share), predicted)[0] < _LEVEL:
        more = np.column_stack([by_trees, logit(e)])
        if regression is not None:  # They then depend on more than the covariates.
            more = more[:, :0]
        of_shares = replace(scorer, predictions=recalibrated(fitted, balanced, more))
    return Scorers(scorer, of_shares, findings)


@_scorers.register
def _of_bounded(model: BoundedAttrition, folds: Folds, seed: int) -> Scorers:
    """The controls enter by the propensity score alone."""
    fitted = _predictions(folds, BoundedPredictions)
    e, _, findings = _stacked(fitted.sample, fitted, seed)
    scorer: Scorer = WorstCaseScorer(fitted, e)
    if isinstance(model, MonotoneAttrition):
        scorer = MonotoneScorer.of(fitted, e, folds.subjects.balanced.weights)
    return Scorers(scorer, scorer, findings)


@_scorers.register
def _of_compliers(model: Compliers, folds: Folds, seed: int) -> Scorers:
    fitted = _predictions(folds)
    sample, fold = fitted.sample, fitted.fold
    by_instrument = replace(sample, treated=model.is_on(sample))
    e, _, findings = _stacked(by_instrument, fitted, seed)
    no_more = np.empty((len(fold), 0))
    take_up = _regression(
        by_instrument, fold, sample.treated.astype(float), no_more
    ).clip(0, 1)
    # Where a value of the instrument decides the treatment, that is known exactly.
    for row, side in zip(
        take_up, (by_instrument.treated, ~by_instrument.treated), strict=True
    ):
        if not np.ptp(taken := 1.0 * sample.treated[side]):
            row[:] = taken[0]
    regression = _regression(by_instrument, fold, fitted.outcomes, no_more)
    scorer = Scorer(fitted, e, regression, Instrument(by_instrument.treated, take_up))
    return Scorers(scorer, scorer, findings)


@_scorers.register
def _of_panel(model: Panel, folds: Folds, seed: int) -> Scorers:
    """Score the switchers' rows, weighted so that each unit counts once.

    The shifts are estimated from all the rows. Their error is of the first order whether or not
    they are held out, so it is added to each mean's, by `Group.mean`. Whether they were
    removed is asked of the fit's whole sample, as a subsample might not detect them.
    """
    fitted, whole = _predictions(folds), folds.subjects.fit.sample
    sample, units = fitted.sample, cast(Ints, fitted.sample.units)
    shares = model.described_shares(sample)
    effects = None if sample.periods is None else PeriodEffects.of(sample)
    shifts = effects.shifts if effects else np.zeros(len(units))
    keeps_shifts = mass_point(sample) is not None
    if keeps_shifts and effects and removes_shifts(whole, PeriodEffects.of(whole)):
        raise ValueError(
            "The outcome has ties, and the periods' shifts would break them: people whom treatment "
            "leaves unchanged would count as harmed or helped. So this panel has no valid shares. "
            "bootstrap() has an interval for its mean effect."
        )
    totals = np.bincount(units, sample.weights)[units]
    e = np.bincount(units, sample.weights * sample.treated)[units] / totals
    scored = replace(
        sample,
        y=sample.y if keeps_shifts else sample.y - shifts,
        weights=sample.weights * np.where(shares > 0, shares, 1.0),
    )
    scorer = Scorer(
        replace(fitted, sample=scored, fold=np.where(shares > 0, fitted.fold, -1)),
        np.where(shares > 0, e, 0.5),
        shifts=effects.errors(sample) if effects else None,
        kept_shifts=shifts if keeps_shifts else None,
    )
    return Scorers(scorer, scorer, [])
