"""Squares and products of columns, with which a linear model is tested or made flexible."""

from itertools import combinations_with_replacement

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import redundant_columns
from qotereg.marginals.folds import systematic_rows

# Past so many columns only squares are tried. Chosen: 15 columns already have 120 products.
_MOST_CROSSED_COLUMNS = 15
# Tests of the products use about so many rows at most. Chosen for speed.
MOST_TESTED_ROWS = 20_000
# The rows that a regression needs for each column. Chosen: the usual rule of thumb.
_ROWS_PER_COLUMN = 10


def second_order_pairs(X: Floats) -> Ints:
    """Return the pairs (j, k), j <= k, whose products X_j X_k add to the span of X.

    X must be standardized. A product that X and the earlier products span is left out, as a
    dummy's square is. There are none unless the rows outnumber all the columns, old and new,
    by over _ROWS_PER_COLUMN to one.
    """
    pairs = np.array(list(combinations_with_replacement(range(X.shape[1]), 2)))
    if X.shape[1] > _MOST_CROSSED_COLUMNS:
        pairs = pairs[pairs[:, 0] == pairs[:, 1]]
    X = X[systematic_rows(X, MOST_TESTED_ROWS)]
    redundant = redundant_columns(with_products(X, pairs)) - X.shape[1]
    pairs = np.delete(pairs, redundant[redundant >= 0], axis=0)
    return pairs if X.shape[1] + len(pairs) < len(X) / _ROWS_PER_COLUMN else pairs[:0]


def with_products(X: Floats, pairs: Ints) -> Floats:
    """Return X, followed by the column X_j X_k for each pair (j, k)."""
    return np.hstack([X, X[:, pairs[:, 0]] * X[:, pairs[:, 1]]])
