"""Stacking of a propensity score with trees.

An estimate that is weighted by a wrong score e is biased by the imbalance that the weights leave in
whatever predicts the outcome. A logit can miss a product of variables that trees find. So trees
predict, without each row's fold,

    m = the outcome model's residual,        p = D - e.

The stack (Wolpert, 1992) is a small logit of D on e's log odds, p, m, and any fitted means. A logit
balances its own columns, so its weights balance those predictions of the outcome.
"""

import numpy as np
from scipy.special import chdtri, expit

from qotereg.common.arrays import Floats
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.marginals.binary_regression import (
    Penalty,
    RowLikelihood,
    fit_binary_regression,
    logit,
)
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.weighting.propensity import LOG_ODDS_LIMIT
from qotereg.weighting.trees import by_randomized_trees, rounded

# Chosen: the prior's standard deviation for a standardized column, which matters under separation.
_PRIOR_SD = 1.0
# Chosen: a column has only rounding error if its spread is under this share of its size.
_ROUNDING = 1e-9


def tree_predictions(
    sample: Sample, e: Floats, residuals: Floats, seed: int
) -> tuple[Floats, Floats]:
    """Return the module's m and p. A p that points the wrong way is set to zero.

    That is an artefact: where D - e adds up to zero in a cell, the other folds' mean reveals a
    fold's own.
    """
    targets = np.column_stack([residuals, sample.treated - e])
    m, p = by_randomized_trees(sample, targets, seed).T
    return m, p * _predicts(sample, e, p)


def _predicts(sample: Sample, e: Floats, column: Floats) -> bool:
    """Tell whether a column rises with D - e."""
    centered = column - np.average(column, weights=sample.weights)
    return bool(sample.weights @ (centered * (sample.treated - e)) > 0)


def _standardized(columns: Floats) -> Floats:
    """Return a constant, and the standardized columns that add to the span of those before."""
    varies = np.ptp(columns, axis=0) > _ROUNDING * np.abs(columns).max(axis=0)
    columns = np.column_stack([np.ones(len(columns)), columns[:, varies]])
    columns = Scaling.of(columns)(columns)
    return rounded(np.delete(columns, redundant_columns(columns), axis=1))


def association(sample: Sample, e: Floats, columns: Floats) -> tuple[float, int]:
    """Return the p-value of Wald's test that no column predicts D - e, and its freedom."""
    columns = _standardized(columns)
    tested = np.arange(1, columns.shape[1])
    return Regression.of(sample, columns, sample.treated - e).test(tested)[1], len(
        tested
    )


def stacked_log_odds(sample: Sample, log_odds: Floats, columns: Floats) -> Floats:
    """Return the log odds of a logit of D on some log odds and further columns.

    The first may be stretched, as shrinkage flattens them. The whole change is multiplied by

        max(1 - k / χ², 0),

    where χ² is Wald's statistic for the k columns. That is the rule of James and Stein, by which
    columns that predict nothing, as in a trial, add little noise to the weights.
    """
    e = expit(log_odds)
    if _predicts(sample, e, log_odds):
        columns = np.column_stack([log_odds, columns])
    p_value, freedom = association(sample, e, columns)
    if not freedom or (chi_square := chdtri(freedom, p_value)) <= freedom:
        return log_odds
    columns = _standardized(columns)

    def with_offset(X: Floats, beta: Floats, event: np.ndarray) -> RowLikelihood:
        both = np.column_stack([X, log_odds])
        return logit(both, np.append(beta, 1.0), event)._replace(jacobian=X)

    coefficients = fit_binary_regression(
        columns,
        sample.treated,
        sample.weights / sample.weights.sum(),
        with_offset,
        Penalty.ridge(columns.shape[1], 1 / (_PRIOR_SD**2 * sample.people.sum())),
        tolerance=1e-12,
        failure="The propensity score could not be stacked, so no result is given. Look for "
        "extreme values among the covariates, or give propensity=.",
    )
    change = (1 - freedom / chi_square) * (columns @ coefficients)
    return (log_odds + change).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
