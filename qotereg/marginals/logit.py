"""Weighted logistic regression that also has an answer under perfect separation.

Distribution regression fits hundreds of these, and those in the tails are often
separated. Warm starts and a vanishing ridge make that quick and stable.
"""

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError

_RIDGE = 1e-9
_MAX_STEPS = 200


def fit_logit(
    X: Floats, event: np.ndarray, weights: Floats, start: Floats | None = None
) -> Floats:
    """Return the coefficients, for columns that are on a standard scale.

    An event may be a probability.
    """
    weights = weights / weights.sum()

    def loss(beta: Floats) -> float:
        index = X @ beta
        fit = weights @ (
            np.log1p(np.exp(-np.abs(index))) + np.maximum(index, 0.0) - event * index
        )
        return float(fit + _RIDGE / 2 * beta @ beta)

    beta, current = np.zeros(X.shape[1]), float(np.log(2))
    if start is not None and (trial := loss(start)) < current:
        beta, current = start, trial
    for _ in range(_MAX_STEPS):
        probability = expit(X @ beta)
        gradient = X.T @ (weights * (probability - event)) + _RIDGE * beta
        curvature = (X.T * (weights * probability * (1 - probability))) @ X
        step = np.linalg.solve(curvature + _RIDGE * np.eye(len(beta)), gradient)
        if gradient @ step < 1e-14:
            return beta - step
        while (trial := loss(beta - step)) > current + 1e-15:
            step /= 2
        beta, current = beta - step, trial
    raise SolverError(
        "A logistic regression did not converge, so no result is given. Look for "
        "extreme values among the covariates, or use fewer terms."
    )
