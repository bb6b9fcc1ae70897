"""What a `Scorer` needs besides the marginals: the propensity score, and a regression on controls.

    unconfounded    e is stated, or is the fit's `TreatmentModel`
    confounded      the same, with the bounds of `confounded_scores`
    compliers       e is the instrument's, found in the same way
    panel           e is a unit's own share of treated periods

Censored or missing outcomes add a model of who is seen to the first two.

The regression leaves out a row's own outcome. But its inputs, the other folds' residuals and fitted
means, come from fits that saw it, and the logits' few coefficients are fitted to every row. That
dependence is of the order of the number of coefficients over n.
"""

from dataclasses import replace
from functools import singledispatch
from typing import cast

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Floats, Ints
from qotereg.common.threads import one_blas_thread
from qotereg.inference.cross_fit.arm_scores import ArmScorer
from qotereg.inference.cross_fit.attrition_scores import (
    BoundedPredictions,
    MonotoneScorer,
    WorstCaseScorer,
)
from qotereg.inference.cross_fit.confounded_scores import ConfoundedScorer
from qotereg.inference.cross_fit.folds import Folds
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.scores import Instrument, Scorer
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.protocol import Sample, mass_point
from qotereg.selection.attrition import BoundedAttrition, MonotoneAttrition
from qotereg.selection.base import Selection
from qotereg.selection.compliers import Compliers
from qotereg.selection.confounded import Confounded
from qotereg.selection.panel import Panel, removes_shifts
from qotereg.selection.period_effects import PeriodEffects
from qotereg.weighting.balance import is_adjusted
from qotereg.weighting.propensity import as_one_arm
from qotereg.weighting.treatment_model import TreatmentModel
from qotereg.weighting.unseen import Loss


def scorer_of(folds: Folds) -> Scorer:
    """Return the scorer of these folds, with the adjustment that the selection model needs."""
    with one_blas_thread():
        own = _scorer(folds.problem.selection, folds.of_pair)
    if (pair := folds.subjects.pair) is None:
        return own
    return ArmScorer.of(own, _predictions(folds), pair.rows, pair.inclusion)


def _predictions(
    folds: Folds, kind: type[Predictions] = Predictions, loss: Loss | None = None
) -> Predictions:
    refits = [folds.refit(held) for held in range(folds.count)]
    return kind(
        folds.subjects.sample, folds.subjects.cost, folds.fold, refits, loss=loss
    )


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
def _scorer(selection: Selection, folds: Folds) -> Scorer:
    """Return the scorer where treatment is as good as random. Other models register their own.

    The model of censoring is the fit's own, from all the rows: the doubly robust score is
    orthogonal to its error.
    """
    return _adjusted(
        _predictions(folds, loss=folds.problem.loss(folds.subjects.sample)), folds
    )


def _adjusted(fitted: Predictions, folds: Folds) -> Scorer:
    """Regress the residuals on what the marginals ignore: the controls, and a pattern's index."""
    sample, model, expected = fitted.sample, folds.treatment_model, None
    if sample.controls is not None or is_adjusted(sample) or model.indices.size:
        # Without covariates the fitted means differ only from fold to fold.
        means = fitted.means.T * np.ptp(sample.X, axis=0).any()
        more = np.column_stack([means, model.indices, model.log_odds])
        expected = _regression(
            sample, fitted.fold, fitted.residuals * fitted.reached, more
        )
    return Scorer(fitted, expit(model.log_odds), expected, model=model)


@_scorer.register
def _of_confounded(selection: Confounded, folds: Folds) -> Scorer:
    fitted = _predictions(folds, loss=folds.problem.loss(folds.subjects.sample))
    plain = _adjusted(replace(fitted, refits=fitted.unwrapped), folds)
    return ConfoundedScorer.of(plain, selection.gamma)


@_scorer.register
def _of_bounded(selection: BoundedAttrition, folds: Folds) -> Scorer:
    """The controls enter by the propensity score alone."""
    fitted, model = _predictions(folds, BoundedPredictions), folds.treatment_model
    if isinstance(selection, MonotoneAttrition):
        return MonotoneScorer.of(fitted, model, folds.subjects.balanced.weights)
    return WorstCaseScorer(fitted, expit(model.log_odds), model=model)


@_scorer.register
def _of_compliers(selection: Compliers, folds: Folds) -> Scorer:
    fitted = _predictions(folds)
    sample, fold = fitted.sample, fitted.fold
    by_instrument = replace(sample, treated=selection.is_on(sample))
    model = TreatmentModel.of(by_instrument)
    take_up = _regression(
        by_instrument, fold, sample.treated.astype(float), model.indices
    ).clip(0, 1)
    # Where a value of the instrument decides the treatment, that is known exactly.
    for row, side in zip(
        take_up, (by_instrument.treated, ~by_instrument.treated), strict=True
    ):
        if not np.ptp(taken := 1.0 * sample.treated[side]):
            row[:] = taken[0]
    m1, m0 = fitted.means
    outcomes = _regression(by_instrument, fold, fitted.outcomes, model.indices)
    expected, instrument = (
        outcomes - m0 - take_up * (m1 - m0),
        Instrument(by_instrument.treated, take_up),
    )
    return Scorer(fitted, expit(model.log_odds), expected, instrument, model=model)


@_scorer.register
def _of_panel(selection: Panel, folds: Folds) -> Scorer:
    """Score the switchers' rows, weighted so that each unit counts once.

    The shifts are estimated from all the rows. Their error is of the first order whether or not
    they are held out, so it is added to each mean's, by `Group.mean`. Whether they were
    removed is asked of the fit's whole sample, as a subsample might not detect them.
    """
    fitted, whole = _predictions(folds), folds.subjects.fit.sample
    sample, units = fitted.sample, cast(Ints, fitted.sample.units)
    shares = selection.described_shares(sample)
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
    return Scorer(
        replace(fitted, sample=scored, fold=np.where(shares > 0, fitted.fold, -1)),
        np.where(shares > 0, e, 0.5),
        shifts=effects.errors(sample) if effects else None,
        kept_shifts=shifts if keeps_shifts else None,
    )
