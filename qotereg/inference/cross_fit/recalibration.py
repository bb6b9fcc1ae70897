"""Recalibration of fitted marginals, in a study whose arms hold different people.

A wrong outcome model errs differently in two such arms, and the difference looks like an effect.
Under no assumption the scores remove it. Under PQD, TM and SI they remove only its first-order
part. So each fold's fit is first moved and stretched:

    recalibrated quantile = center + stretch (quantile - fitted mean).

``center`` is a spline regression of the outcome on the two fitted means, in the fold's training
rows, as in Ramsey's (1969) RESET. It pools the arms, which differ only where the data show it.
``stretch`` gives an arm the variance of its residuals from that regression, in the other folds.

The result is used only if it predicts the held-out outcomes better. An outcome with ties is left
alone, as moving its distributions would break them.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.common.variance import variance_of_sum
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.crps import quantile_crps
from qotereg.marginals.protocol import has_ties

# Chosen, as the usual reach of noise: the standard errors by which the score must improve.
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True, eq=False)
class Recalibrated(Predictions):
    """``centers`` and ``stretches`` are arms by rows, and suit each row's own fold alone."""

    centers: Floats
    stretches: Floats

    def grids(self, held: int, rows: Ints) -> Grids:
        fitted = super().grids(held, rows)
        means = [arm.mean()[:, None] for arm in fitted.for_means.worst]
        maps = means, self.centers[:, rows, None], self.stretches[:, rows, None]

        def moved(grids: Grids) -> list[Atoms]:
            return [
                arm.with_values(center + stretch * (arm.values - mean))
                for arm, mean, center, stretch in zip(grids.worst, *maps, strict=True)
            ]

        (y1, y0), (cells1, cells0) = moved(fitted), moved(fitted.for_means)
        return Grids.known(y1, y0, Grids.known(cells1, cells0))


def recalibrated(fitted: Predictions, weights: Floats, more: Floats) -> Predictions:
    """Return the recalibrated predictions if they are better, and otherwise those given.

    ``weights`` are those that the marginals were fitted with. ``more`` are further columns for the
    regression, which must be functions of the covariates.
    """
    if has_ties(fitted.sample):
        return fitted
    centers = _centers(fitted, weights, more)
    parts = {field.name: getattr(fitted, field.name) for field in fields(fitted)}
    stretches = _stretches(fitted, weights, centers)
    other = Recalibrated(**parts, centers=centers, stretches=stretches)
    shares = weights * fitted.reached
    gains = _crps(fitted) - _crps(other)
    mean = np.average(gains, weights=shares)
    terms = shares * (gains - mean) / shares.sum()
    std_error = np.sqrt(variance_of_sum(terms, fitted.sample.clusters))
    return other if mean > _STANDARD_ERRORS * std_error + fitted.rounding else fitted


def _centers(fitted: Predictions, weights: Floats, more: Floats) -> Floats:
    """Return the module's ``center``, arms by rows.

    Each fold has its own regression. One over the held-out means of all the folds could tell them
    apart by their noise, and so learn a fold's outcomes from the others'.
    """
    centers = np.zeros((2, len(fitted.fold)))
    for held, refit in enumerate(fitted.refits):
        m1, m0 = fitted.means_without(held)
        X = np.column_stack([np.ones(len(m1)), m1 + m0, m1 - m0, more])
        X[:, 1:] *= np.ptp(X[:, 1:], axis=0) > fitted.rounding
        is_held = fitted.fold == held
        sample = replace(
            fitted.sample, X=X, groups=np.full(X.shape[1], -1), weights=weights
        ).take(training := ~is_held & refit.reached & (weights > 0), with_data=False)
        y = fitted.outcomes[training]
        learner = SplineLearner.for_outcome(sample, np.zeros(len(y), dtype=int), y)
        centers[:, is_held] = [f(X[is_held]) for f in learner.arm_models()]
    return centers


def _stretches(fitted: Predictions, weights: Floats, centers: Floats) -> Floats:
    """Return the module's ``stretch``, arms by rows."""
    variances, stretches = np.zeros(centers.shape), np.ones(centers.shape)
    for rows, grids in fitted.blocks():
        variances[:, rows] = [arm.values.var(axis=1) for arm in grids.worst]
    treated = fitted.sample.treated
    for place, arm in enumerate((treated, ~treated)):
        squares = (fitted.outcomes - centers[place]) ** 2
        for held in range(len(fitted.refits)):
            others = weights * arm * fitted.reached * (fitted.fold != held)
            if (variance := others @ variances[place]) > 0:
                stretches[place, fitted.fold == held] = np.sqrt(
                    others @ squares / variance
                )
    return stretches


def _crps(predictions: Predictions) -> Floats:
    """Return each row's CRPS in its own arm: twice the mean pinball loss of its quantiles."""
    losses = np.zeros(len(predictions.fold))
    for rows, grids in predictions.blocks():
        q1, q0 = (arm.values for arm in grids.worst)
        own = np.where(predictions.sample.treated[rows, None], q1, q0)
        losses[rows] = quantile_crps(predictions.outcomes[rows], own)
    return losses
