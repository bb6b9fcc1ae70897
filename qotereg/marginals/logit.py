"""Weighted logistic regression that also has an answer under perfect separation.

Distribution regression fits hundreds of these, and those in the tails are often
separated. Warm starts and a vanishing ridge make that quick and stable.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.marginals.binary_regression import (
    Penalty,
    fit_binary_regression,
    logit,
)

# Chosen: enough to keep separated coefficients finite. It moves any others by about this share
# of themselves, divided by the information in one row.
_RIDGE = 1e-9
# Chosen: a smaller gain in the mean log likelihood could not be told from rounding error.
_TOLERANCE = 1e-14


def fit_logit(
    X: Floats, event: np.ndarray, weights: Floats, start: Floats | None = None
) -> Floats:
    """Return the coefficients of a logit, for columns that are on a standard scale.

    With the weights scaled to sum to 1, they maximize

        sum_i weights_i [event_i x_i'beta - log(1 + exp(x_i'beta))] - _RIDGE |beta|² / 2.

    An event may be a probability. ``start`` is used only if it does better than beta = 0,
    where the objective is -log 2.
    """
    return fit_binary_regression(
        X,
        event,
        weights / weights.sum(),
        logit,
        Penalty.ridge(X.shape[1], _RIDGE),
        tolerance=_TOLERANCE,
        failure="A logistic regression did not converge, so no result is given. Look for "
        "extreme values among the covariates, or use fewer terms.",
        start=start,
        objective_at_center=-np.log(2),
    )
