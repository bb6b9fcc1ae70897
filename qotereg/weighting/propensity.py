"""The propensity score e = P(D = 1 | x, controls), and every way in which it is estimated.

All are logits, but for the last. They differ in their terms, as their uses need:

- `QuadraticLogit`, on x, its squares and the controls. It is quick and can be applied to new
  rows, and serves the weights of ``controls=``, ``trim=``, and the checks of overlap.
- `cross_fitted_propensity`, on shrunken splines and products. Cross-fitted limits allow a wrong
  outcome model only if e is right, so it is the most flexible, and is fitted out of fold.
- `propensity_like`, for selection models, which mix the arms' distributions by it. It is as
  flexible as the estimator of those distributions: for a linear one, `LogitPropensity` on x.

A score that the user states takes the place of the first two. Otherwise `stacking` adds trees to
them: always to the second, and to the first as the weights of ``controls=`` if it fails a test.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from qotereg.common.arrays import Bools, Floats, Ints, two_valued
from qotereg.common.linear import Scaling, row_products
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.binary_regression import fit_logit
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import midpoint_levels
from qotereg.marginals.folds import systematic_rows
from qotereg.marginals.protocol import ArmFit, Sample

# A logit that only checks overlap is fitted to about so many rows of each arm, and any is
# evaluated on so many at once. Chosen for speed and memory.
_ROWS_AT_ONCE = 50_000
# The most steps of Fisher scoring. Chosen, for time: each refits the splines.
_MOST_STEPS = 8
# It stops once the log odds move by less than this in root mean square. Chosen: near the solution
# the next step is of the order of this one's square.
_SETTLED = 0.15
# Cross-fitted log odds are clipped here, at a score of 0.0003. Chosen, to keep weights finite.
LOG_ODDS_LIMIT = 8.0
# The least working weight e (1 - e), as a share of the sample's. Chosen: a floor slows the
# steps where an arm is rare, and leaves their limit as it is.
_LEAST_INFORMATION = 0.02
# The chance that screening lets in a product of no effect. Chosen, so that a trial has few.
_FALSE_RATE = 0.01
# Chosen: the mean of so many quantiles of a binary treatment is its probability, to within 0.0005.
_PROPENSITY_LEVELS = 1000


@dataclass(frozen=True)
class LogitPropensity:
    """The logit e = expit(b'x) on the standardized columns of X, by weighted likelihood.

    ``quantiles`` returns e as a single column, so that it can stand in for an `ArmFit` of the
    treatment: the mean of either one's quantiles is the propensity score.
    """

    scaling: Scaling
    coefficients: Floats

    @classmethod
    def fit(cls, sample: Sample) -> "LogitPropensity":
        scaling = Scaling.of(sample.X, sample.weights)
        return cls(
            scaling, fit_logit(scaling(sample.X), sample.treated, sample.weights)
        )

    def quantiles(self, X: Floats) -> Floats:
        return expit(row_products(self.scaling(X), self.coefficients[:, None]))


def propensity_like(estimator: Estimator, sample: Sample) -> ArmFit | LogitPropensity:
    """Return the estimator's own fit of the treatment, or a logit if it is linear.

    Without covariates, or with one arm, a logit is exact.
    """
    varies = np.ptp(sample.X, axis=0).any() and 0 < sample.treated.mean() < 1
    if estimator.is_linear or not (isinstance(estimator, ArmByArm) and varies):
        return LogitPropensity.fit(sample)
    as_outcome = replace(sample, y=sample.treated.astype(float), data=None)
    return estimator.fit_arm(as_outcome, midpoint_levels(_PROPENSITY_LEVELS))


@dataclass(frozen=True)
class QuadraticLogit:
    """The log odds a + b'x + c'x² + d'w, for standardized columns x and controls w.

    Only the columns that ``is_squared`` marks have a square: those that are not dummies.
    """

    scaling: Scaling
    is_squared: Bools
    control_scaling: Scaling | None
    coefficients: Floats

    @classmethod
    def fit(
        cls,
        sample: Sample,
        treated: np.ndarray,
        controls: Floats | None,
        thin: bool = False,
    ) -> "QuadraticLogit":
        """Return the weighted logit of ``treated``, which may be 0 and 1 or probabilities.

        If ``thin``, a large arm is subsampled, and its weights are scaled up to their old total, so
        that the intercept needs no correction.
        """
        control_scaling = None
        if controls is not None:
            control_scaling = Scaling.of(_with_constant(controls), sample.weights)
        scaling = Scaling.of(sample.X, sample.weights)
        model = cls(scaling, sample.groups < 0, control_scaling, np.empty(0))
        rows, weights = [], []
        # Each arm is thinned alone, so that a rare arm keeps all its rows.
        for arm in (np.flatnonzero(sample.treated), np.flatnonzero(~sample.treated)):
            kept = arm[systematic_rows(sample.X[arm], _ROWS_AT_ONCE)] if thin else arm
            rows.append(kept)
            own = sample.weights[kept]
            weights.append(own * sample.weights[arm].sum() / own.sum())
        chosen = np.concatenate(rows)
        terms = model._terms(sample.X, controls, chosen)
        coefficients = fit_logit(terms, treated[chosen], np.concatenate(weights))
        return replace(model, coefficients=coefficients)

    def _terms(self, X: Floats, controls: Floats | None, rows: Ints) -> Floats:
        x = self.scaling(X[rows])
        terms = [_with_constant(x), x[:, self.is_squared] ** 2]
        if controls is not None and self.control_scaling is not None:
            terms.append(self.control_scaling(_with_constant(controls[rows]))[:, 1:])
        return np.hstack(terms)

    def log_odds(self, X: Floats, controls: Floats | None) -> Floats:
        blocks = np.array_split(np.arange(len(X)), 1 + len(X) // _ROWS_AT_ONCE)
        return np.concatenate(
            [
                row_products(
                    self._terms(X, controls, rows), self.coefficients[:, None]
                )[:, 0]
                for rows in blocks
            ]
        )


def _with_constant(columns: Floats) -> Floats:
    return np.column_stack([np.ones(len(columns)), columns])


def treatment_log_odds(sample: Sample) -> Floats:
    """Return each row's log odds of treatment: as stated, or from the `QuadraticLogit`."""
    if sample.propensity is not None:
        return logit(sample.propensity)
    # Without controls these log odds weight nothing, so a subsample can estimate them.
    thin = sample.controls is None
    controls = sample.controls
    if controls is not None and sample.stacked is not None:
        controls = np.hstack([controls, sample.stacked])
    model = QuadraticLogit.fit(sample, sample.treated, controls, thin)
    return model.log_odds(sample.X, controls)


def cross_fitted_propensity(sample: Sample, fold: Ints) -> Floats:
    """Return each row's probability of treatment e: as stated, or fitted without its fold.

    It is a `spline_logit`, whose terms shrink to almost nothing in a trial, so that many covariates
    cost little.

    The cross-fitting is approximate. The basis and the steps use all the rows, and only the last
    regression is repeated without each fold. No outcome is read at any point.

    With controls nothing is held out, and a last logit on that index and the controls leaves those
    unshrunk. The marginals ignore them, so these weights must balance them fully.
    """
    if sample.propensity is not None:
        return sample.propensity
    treated, weights = sample.treated.astype(float), sample.weights
    share = np.average(treated, weights=weights)
    pooled = as_one_arm(sample)
    if not np.ptp(pooled.X, axis=0).any():
        return np.full(len(fold), share)
    learner, working = spline_logit(pooled, fold, treated)
    if sample.controls is None:
        index = learner.learn(*working).held_out
    else:
        index = learner.fitted(*working).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
        columns = _with_constant(np.column_stack([index, sample.controls]))
        columns = Scaling.of(columns, weights)(columns)
        index = columns @ fit_logit(columns, treated, weights)
    return expit(index.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT))


def spline_logit(
    sample: Sample, fold: Ints, event: Floats
) -> tuple[SplineLearner, tuple[Floats, Floats]]:
    """Return a learner, and the response and weights on which it gives an event's log odds.

    That is a logit on the shrunken splines and products of "auto", found by Fisher scoring. With
    e = expit(index), each step is a penalized regression of the working response

        index + (event - e) / information,        information = e (1 - e),

    with the weights times ``information``.
    """
    weights = sample.weights
    share = np.average(event, weights=weights)
    learner = SplineLearner.for_outcome(sample, fold, event, false_rate=_FALSE_RATE)
    index = np.full(len(fold), logit(share))
    for _ in range(_MOST_STEPS):
        e = expit(index)
        information = np.maximum(e * (1 - e), _LEAST_INFORMATION * share * (1 - share))
        working = index + (event - e) / information, weights * information
        before = index
        index = learner.fitted(*working).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
        if np.average((index - before) ** 2, weights=weights) < _SETTLED**2:
            break
    return learner, working


def as_one_arm(sample: Sample) -> Sample:
    """Return the sample with its controls among the covariates, and its arms ignored."""
    pooled = replace(sample, treated=np.zeros_like(sample.treated), data=None)
    if (controls := sample.controls) is None:
        return pooled
    is_dummy = two_valued(controls)
    groups = np.where(is_dummy, sample.groups.max() + 1 + np.arange(len(is_dummy)), -1)
    return replace(
        pooled,
        X=np.hstack([sample.X, controls]),
        groups=np.append(sample.groups, groups),
    )
