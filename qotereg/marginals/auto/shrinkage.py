"""Ridge regression in which each block of coefficients has its own prior variance.

The variances maximize the marginal likelihood, by MacKay's (1992) fixed point, with one
change: a block is kept only if its evidence passes a hurdle. A lone coefficient whose
t statistic is t is then multiplied by 1 - hurdle / t², or dropped if that is negative.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError

_ROUNDS = 14
# In these rounds, blocks that have no variance may earn some.
_ENTRY_ROUNDS = (2, 5, 9)
_FREE = 1e4
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Prior:
    """``members`` marks each block's coefficients. One that is in no block is not shrunk."""

    members: Floats
    hurdles: Floats
    start: Floats


def shrunken_fit(
    gram: Floats, moments: Floats, total: float, rows: float, prior: Prior
) -> Floats:
    """Return the coefficients from X'X, X'y and y'y, for an outcome on a standard scale."""
    variances, noise = prior.start.copy(), max(total / rows, _LEAST_NOISE)
    members, free = prior.members, _FREE * ~prior.members.any(axis=0)
    reach, fitted = members @ np.diag(gram), np.zeros(len(moments))
    for turn in range(_ROUNDS):
        spread = variances @ members + free
        active = np.flatnonzero(spread)
        root, crossed = np.sqrt(spread[active] / noise), gram[active]
        inverse = _inverse_factor(crossed[:, active] * root * root[:, None])
        whitened = inverse.T @ (inverse @ (root * moments[active]))
        fitted[:] = 0.0
        fitted[active] = root * whitened
        freedom = 1.0 - np.einsum("ij,ij->j", inverse, inverse)
        # Each coefficient's score, and the score's variance, under the present prior.
        scores, information = np.zeros((2, len(moments)))
        if turn in _ENTRY_ROUNDS:
            idle = np.flatnonzero(spread == 0)
            explained = inverse @ (root[:, None] * crossed[:, idle])
            scores[idle] = (moments[idle] - fitted[active] @ crossed[:, idle]) / noise
            information[idle] = (
                gram[idle, idle] - np.sum(explained**2, axis=0)
            ) / noise
        scores[active] = fitted[active] / spread[active]
        information[active] = freedom / spread[active]
        expected = np.maximum(members @ information, 1e-9 * reach / noise)
        ratios = members @ scores**2 / (prior.hurdles * expected)
        variances *= np.minimum(ratios, 100.0)
        if turn in _ENTRY_ROUNDS:
            entering = (variances == 0) & (ratios > 1)
            variances[entering] = np.minimum((ratios - 1) / expected, 100.0)[entering]
        variances[(variances * reach < 0.2 * noise) & (ratios < 1)] = 0.0
        squares = total - fitted @ moments - whitened @ whitened
        noise = max(float(squares / max(rows - freedom.sum(), 1.0)), _LEAST_NOISE)
    return fitted


def _inverse_factor(system: Floats) -> Floats:
    """Return the inverse of the Cholesky factor of this matrix plus the identity."""
    system.flat[:: len(system) + 1] += 1.0
    factor, failed = lapack.dpotrf(system.T, lower=True, overwrite_a=True)
    if failed:
        raise SolverError(
            "The spline regression could not be solved, so no result is given. Look for "
            "extreme values among the covariates, or choose other marginals=."
        )
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
