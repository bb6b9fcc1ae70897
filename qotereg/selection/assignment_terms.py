"""Interactions that a formula lacks, but on which an instrument's assignment depends.

Comparisons across the instrument are regressions. Without these terms they would be
confounded, as when it was randomized within cells at different rates.
"""

import numpy as np

from qotereg.common.arrays import Floats, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling, redundant_columns, without_redundant_columns
from qotereg.marginals.interactions import second_order_pairs, with_products
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression

_MOST_CELLS, _PEOPLE_PER_CELL = 100, 20
_SIGNIFICANT, _NOTABLE_SPREAD = 1e-3, 0.02


def assignment_terms(sample: Sample) -> Floats:
    """Return the cells' dummies, or else squares and products, if they predict the instrument."""
    if len(values := np.unique(sample.instrument)[1:]) == 0:
        return sample.X[:, :0]
    X = np.column_stack([np.ones(len(sample.y)), sample.X])
    X = without_redundant_columns(Scaling.of(X)(X))
    first, cell = distinct_rows(sample.X)
    if len(first) <= min(_MOST_CELLS, sample.people.sum() / _PEOPLE_PER_CELL):
        columns = np.hstack([X, cell[:, None] == np.arange(len(first))])
        columns = np.delete(columns, redundant_columns(columns), axis=1)
    else:
        columns = with_products(X, second_order_pairs(X))
    added = np.arange(X.shape[1], columns.shape[1])
    for value in values if len(added) else ():
        richer = Regression.of(sample, columns, sample.instrument == value)
        if richer.test(added)[1] < _SIGNIFICANT / len(values):
            missed = (
                Regression.of(sample, X, sample.instrument == value).residuals
                - richer.residuals
            )
            if missed.std() > _NOTABLE_SPREAD:
                return columns[:, added]
    return columns[:, :0]


def assignment_term_findings(terms: Floats) -> list[Finding]:
    """Return a warning if there are such terms, which linear marginals lack."""
    return [warning("assignment_terms", terms=terms.shape[1])] if terms.size else []
