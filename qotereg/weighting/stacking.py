"""Stacking of a propensity score with trees, and a test of the imbalance that it leaves.

An estimate that is weighted by a wrong score e is biased by the imbalance that the weights leave in
whatever predicts the outcome. A logit can miss a product of variables that trees find. So trees
predict, without each row's fold,

    m = the outcome model's residual,        p = D - e.

The stack (Wolpert, 1992) is a small logit of D on e's log odds, p, m, and any fitted means. A logit
balances its own columns, so its weights balance those predictions of the outcome.

The test. If e is right, E[D - e | x] = 0, and so E[(D - e) (m - E[m])] = 0 for any m. It is applied
to the score before stacking. Trees that find a fault learn only part of it, and a test of the stack
on other trees often passes while much bias remains. It sees only the outcome's mean, and only what
was recorded, so it can show a fault but cannot rule one out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, expit

from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.common.threads import in_order, thread_count
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.binary_regression import (
    Penalty,
    RowLikelihood,
    fit_binary_regression,
    logit,
)
from qotereg.marginals.folds import assign_folds, thinned
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.weighting.propensity import LOG_ODDS_LIMIT, as_one_arm

# Chosen: the test rejects beyond this t, which noise passes 1.2% of the time.
_CRITICAL_T = 2.5
# Chosen: and only if the trees predict the residuals, by a one-sided test at 5%.
_LEAST_T_OF_FIT = 1.645
# Chosen: the folds of the trees, as many as cross_fit() has by default.
_FOLDS = 5
# Tuned for power, on "factors" and "triple" in benchmarks/observational.py: the number of trees,
# and the fewest rows in a leaf.
_TREES, _LEAF_ROWS = 10, 3
# Chosen, for time: half of the rows train the trees, or the nearer of these two numbers.
_TRAINING_ROWS = (3000, 30_000)
# Chosen, for time: the most columns that a split tries.
_MOST_COLUMNS = 30
# Chosen: the prior's standard deviation for a standardized column, which matters under separation.
_PRIOR_SD = 1.0
# Chosen: repeated covariates mark a unit if this share of their rows are in cells of one arm. In a
# trial, chance gives at most about a half.
_NEARLY_ALL = 0.9
# Chosen: a column has only rounding error if its spread is under this share of its size.
_ROUNDING = 1e-9


def with_repeats_clustered(sample: Sample) -> Sample:
    """Return the sample with rows of equal covariates as clusters, if those share their arm.

    They are then most likely one person, or one unit of assignment. Trees that were fitted to some
    of them would know the others' arm, and leave no overlap.
    """
    if sample.clusters is not None:
        return sample
    cell = distinct_rows(as_one_arm(sample).X)[1]
    rows, treated = np.bincount(cell), np.bincount(cell, sample.treated)
    repeated, is_pure = rows * (rows > 1), (treated == 0) | (treated == rows)
    if repeated @ is_pure <= _NEARLY_ALL * repeated.sum() or len(rows) < 2 * _FOLDS:
        return sample
    return replace(sample, clusters=cell)


def held_out_predictions(sample: Sample, targets: Floats, seed: int) -> Floats:
    """Return each row's predictions of some columns, from trees fitted without its fold.

    They are extremely randomized trees (Geurts, Ernst and Wehenkel, 2006), whose random splits can
    find a product of variables that have no effect alone. The columns share the splits, which
    helps to find what predicts them all: a confounder.
    """
    from sklearn.tree import ExtraTreeRegressor

    X, predicted = as_one_arm(sample).X, np.zeros(targets.shape)
    if not np.ptp(X, axis=0).any():
        return predicted
    X = Scaling.of(X)(X).astype(np.float32)  # The trees work in single precision.
    spreads = np.where(np.ptp(targets, axis=0) > 0, targets.std(axis=0), 1.0)
    scaled = _rounded(targets / spreads)
    fold: Ints = assign_folds(sample, _FOLDS, seed)
    trains = thinned(sample, int(np.clip(len(X) // 2, *_TRAINING_ROWS)), seed)

    seeds = np.random.RandomState(seed % 2**32).randint(2**31 - 1, size=_TREES)

    # scikit-learn's forests and checks of input change the warning filters, which threads share.
    def predict_fold(held: int) -> None:
        if not (rows := trains & (fold != held)).any():
            return
        known, outcomes, new = X[rows], scaled[rows], X[fold == held]
        total = np.zeros((len(new), targets.shape[1]))
        for tree_seed in seeds:
            tree = ExtraTreeRegressor(
                min_samples_leaf=_LEAF_ROWS,
                max_features=min(X.shape[1], _MOST_COLUMNS),
                random_state=tree_seed,
            ).fit(known, outcomes, check_input=False)
            total += tree.predict(new, check_input=False).reshape(total.shape)
        predicted[fold == held] = total / _TREES

    list(in_order(predict_fold, np.unique(fold), thread_count()))
    return predicted * spreads


@dataclass(frozen=True)
class Trees:
    """The module's m and p for a propensity score e, and its test. With m centered,

        gap = |Σ w (D - e) m| / Σ w e (1 - e)

    is the difference between the arms' means of m under overlap weights (Li, Morgan and Zaslavsky,
    2018). ``t`` is that over its standard error, which takes e and m as known. ``t_of_fit`` is that
    of m's covariance with the residuals: imbalance in an m that is only noise biases nothing.
    """

    outcome: Floats
    treatment: Floats
    gap: float
    t: float
    t_of_fit: float

    @classmethod
    def grow(cls, sample: Sample, e: Floats, residuals: Floats, seed: int) -> "Trees":
        """Return the trees' predictions. One of D - e that points the wrong way is set to zero.

        That is an artefact: where D - e adds up to zero in a cell, the other folds' mean reveals
        a fold's own.
        """
        targets = np.column_stack([residuals, sample.treated - e])
        m, p = held_out_predictions(sample, targets, seed).T
        information = sample.weights * e * (1 - e)
        terms = (
            sample.weights * targets[:, 1] * (m - np.average(m, weights=information))
        )
        centered = [v - np.average(v, weights=sample.weights) for v in (m, residuals)]

        def t(terms: Floats) -> float:
            variance = variance_of_sum(terms, sample.clusters)
            return (
                float(terms.sum() / np.sqrt(variance))
                if np.ptp(m) and variance
                else 0.0
            )

        gap, products = abs(terms.sum()) / information.sum(), np.prod(centered, axis=0)
        return cls(
            m,
            p * _predicts(sample, e, p),
            gap,
            abs(t(terms)),
            t(sample.weights * products),
        )

    @property
    def columns(self) -> Floats:
        return np.column_stack([self.outcome, self.treatment])

    def findings(self, is_stated: bool = False) -> list[Finding]:
        """Return a warning if the test rejects."""
        if self.t <= _CRITICAL_T or self.t_of_fit <= _LEAST_T_OF_FIT:
            return []
        return [
            warning("wrong_propensity", gap=self.gap, t=self.t, is_stated=is_stated)
        ]


def _predicts(sample: Sample, e: Floats, column: Floats) -> bool:
    """Tell whether a column rises with D - e."""
    centered = column - np.average(column, weights=sample.weights)
    return bool(sample.weights @ (centered * (sample.treated - e)) > 0)


def _rounded(standardized: Floats) -> Floats:
    """Return columns to five decimals, so that rounding error in them decides nothing."""
    return np.round(standardized * 2**16) / 2**16


def _standardized(columns: Floats) -> Floats:
    """Return a constant, and the standardized columns that add to the span of those before."""
    varies = np.ptp(columns, axis=0) > _ROUNDING * np.abs(columns).max(axis=0)
    columns = np.column_stack([np.ones(len(columns)), columns[:, varies]])
    columns = Scaling.of(columns)(columns)
    return _rounded(np.delete(columns, redundant_columns(columns), axis=1))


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
