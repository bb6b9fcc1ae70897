"""The logits behind the propensity score e = P(D = 1 | x, controls), and behind who is seen.

`additive_log_odds` is the additive part of a fit's one model of treatment, which `treatment_model`
completes. It reads no outcome. Selection models need no such score, but mix the arms' distributions
by one that is as flexible as their estimator: that is `propensity_like`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from qotereg.common.arrays import Bools, Floats, Ints, two_valued
from qotereg.common.linear import Scaling, row_products
from qotereg.common.threads import in_order, thread_count
from qotereg.marginals.auto.basis import Additive
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.binary_regression import fit_logit
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import midpoint_levels
from qotereg.marginals.folds import split_tallies, thinned, with_tallies_whole
from qotereg.marginals.protocol import ArmFit, Sample

# Chosen, for time and memory: a logit is fitted to about so many people at most, and is evaluated
# at so many rows at once.
_ROWS_AT_ONCE = 50_000
# The most steps of Fisher scoring. Chosen, for time: each refits the splines.
_MOST_STEPS = 8
# It stops once the log odds move by less than this in root mean square. Chosen: near the solution
# the next step is of the order of this one's square.
_SETTLED = 0.15
# Fitted log odds are clipped here, at a score of 0.0003. Chosen, to keep weights finite.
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


def _scaled_logit(columns: Floats, event: np.ndarray, weights: Floats) -> Floats:
    """Return the intercept and the slopes of an event's logit on some columns."""
    columns = np.column_stack([np.ones(len(columns)), columns])
    scaling = Scaling.of(columns, weights)
    coefficients = fit_logit(scaling(columns), event, weights)
    return scaling.in_original_units(coefficients[:, None])[:, 0]


def fitted_log_odds(
    columns: Floats,
    event: np.ndarray,
    weights: Floats,
    rows: Bools | slice = slice(None),
) -> Floats:
    """Return every row's log odds from a plain logit, which is fitted to these ``rows``.

    The event may be a probability. The logit's weights balance its own columns.
    """
    coefficients = _scaled_logit(columns[rows], event[rows], weights[rows])
    return coefficients[0] + columns @ coefficients[1:]


def unless_flat(column: Floats) -> Floats:
    """Return zeros for a column without units that is flat but for rounding error.

    A logit would stretch that error.
    """
    return column * (np.ptp(column) > 1e-6)


def with_squares(sample: Sample) -> Floats:
    """Return the covariates, and the centered squares of those that are not dummies."""
    continuous = sample.X[:, sample.groups < 0]
    return np.hstack([sample.X, (continuous - continuous.mean(axis=0)) ** 2])


def stand_ins(sample: Sample, most: int = _ROWS_AT_ONCE) -> tuple[Sample, Ints]:
    """Return about ``most`` single people at most, who stand for the sample, and each one's row.

    A rare arm stays whole, and each arm keeps its weight.
    """
    people = replace(sample, data=None)
    source: Ints = np.arange(len(sample.y))
    if sample.is_tallied:
        people, source = split_tallies(people, sample.people.round(6), most)
    kept = thinned(people, most, 0)
    totals = [np.bincount(people.treated, people.weights * k, 2) for k in (True, kept)]
    factors = totals[0] / np.where(totals[1], totals[1], 1.0)
    people = replace(people, weights=people.weights * factors[1 * people.treated])
    return people.take(kept), source[kept]


def at_rows(function: Predictor, X: Floats) -> Floats:
    """Return a function of the covariates at every row, in blocks that share the cores."""
    blocks = np.array_split(X, 1 + len(X) // _ROWS_AT_ONCE)
    return np.concatenate(
        [*in_order(function, blocks, min(thread_count(), len(blocks)))]
    )


def additive_log_odds(sample: Sample) -> Additive:
    """Return the log odds of treatment, as a function of the columns of `as_one_arm`.

    It is a `spline_logit`, whose terms shrink to almost nothing in a trial, so that many covariates
    cost little. The marginals ignore the controls, so the weights must balance those fully: a last
    logit on that index and the controls leaves them unshrunk.
    """
    people = stand_ins(sample)[0]
    pooled = as_one_arm(with_tallies_whole(people))
    learner, working = spline_logit(
        pooled, np.zeros(len(people.y), int), people.treated.astype(float)
    )
    (index,) = learner.arm_models(*working)
    if sample.controls is None:
        return index
    basis, width = index.basis, sample.X.shape[1]
    columns = np.column_stack(
        [unless_flat(index(pooled.X)), basis.standardized(pooled.X)[:, width:]]
    )
    intercept, stretch, *slopes = _scaled_logit(columns, people.treated, people.weights)
    coefficients = stretch * index.coefficients
    coefficients[0] += intercept
    coefficients[basis.places[0]][width:] += slopes
    return Additive(basis, coefficients)


def treatment_log_odds(sample: Sample) -> Floats:
    """Return each row's log odds of treatment: as stated, or by the sample's model, if it has one.

    Otherwise they are the `additive_log_odds`. A model's are calibrated by a last logit with any
    controls, so that a bootstrap's weights balance those too. Log odds that point the wrong way are
    left out of it: a held-out fit does that within strata, where it reveals the fold's own arms.
    """
    if sample.propensity is not None:
        return logit(sample.propensity)
    X = as_one_arm(sample).X
    if sample.log_odds is None:
        log_odds = at_rows(additive_log_odds(sample), X)
    else:
        columns = np.column_stack(
            [unless_flat(sample.log_odds), X[:, sample.X.shape[1] :]]
        )
        coefficients = _scaled_logit(columns, sample.treated, sample.weights)
        log_odds = coefficients[0] + columns @ coefficients[1:]
        if coefficients[1] < 0:
            log_odds = fitted_log_odds(columns[:, 1:], sample.treated, sample.weights)
    return log_odds.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)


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
