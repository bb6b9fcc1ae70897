"""Interactions that a formula lacks, but on which an instrument's assignment depends.

The first stage and the test of implications compare the instrument's values by regression on the
formula's columns X. That adjusts for the covariates if P(Z = z | x) is linear in X. It is not when,
say, the instrument was randomized within cells at different rates. The terms chosen here are then
added to those regressions.
"""

import numpy as np

from qotereg.common.arrays import Floats, distinct_rows
from qotereg.common.linear import Scaling, redundant_columns, without_redundant_columns
from qotereg.marginals.interactions import second_order_pairs, with_products
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression

# Chosen: the most distinct rows of X that each get a dummy, which keeps the regressions small.
_MOST_CELLS = 100
# Chosen: the people that a cell must have on average, so that its dummy can be estimated.
_PEOPLE_PER_CELL = 20
# Chosen: the test's level, over all the instrument's values. It is strict, as a rejection warns.
_LEVEL = 1e-3
# Chosen: the least standard deviation of the change in P(Z = z | x) that counts, so that a very
# large sample alone adds no terms.
_NOTABLE_CHANGE = 0.02


def assignment_terms(sample: Sample, assigned: np.ndarray | None = None) -> Floats:
    """Return the columns that predict Z beyond X, which may be none.

    Z is the instrument, unless another variable is given as ``assigned``.

    The candidates are a dummy for each distinct row of X if those are few, and else X's squares and
    products. For each of Z's values z but the first, 1(Z = z) is regressed on X and
    them.

    Statistic: Wald's robust F for the candidates.
    Null: their coefficients are zero.
    Threshold: all are returned if, for some z, p < _LEVEL / (the number of regressions), and they
    change the fitted probabilities by a standard deviation of over _NOTABLE_CHANGE.
    """
    assigned = sample.instrument if assigned is None else assigned
    if len(values := np.unique(assigned)[1:]) == 0:
        return sample.X[:, :0]
    X = np.column_stack([np.ones(len(sample.y)), sample.X])
    X = without_redundant_columns(Scaling.of(X)(X))
    first, cell = distinct_rows(sample.X)
    if len(first) <= min(_MOST_CELLS, sample.people.sum() / _PEOPLE_PER_CELL):
        columns = np.hstack([X, cell[:, None] == np.arange(len(first))])
        columns = np.delete(columns, redundant_columns(columns), axis=1)
    else:
        columns = with_products(X, second_order_pairs(X))
    added = columns[:, X.shape[1] :]
    for value in values if added.size else ():
        p_value, change = what_columns_add(sample, assigned == value, X, added)
        if p_value < _LEVEL / len(values) and change > _NOTABLE_CHANGE:
            return added
    return added[:, :0]


def what_columns_add(
    sample: Sample, y: np.ndarray, X: Floats, added: Floats
) -> tuple[float, float]:
    """Return the p-value of adding columns to a regression of y on X, and how far its fit moves.

    The test is Wald's robust F, and the move is the standard deviation of the change in the fit.
    """
    richer = Regression.of(sample, np.hstack([X, added]), y)
    change = Regression.of(sample, X, y).residuals - richer.residuals
    return richer.test(X.shape[1] + np.arange(added.shape[1]))[1], float(change.std())
