"""Ridge regression in which each block of coefficients has its own prior variance.

The model is y = X beta + e, with e ~ N(0, noise I) and independent beta_j ~ N(0, v_j). Here
v_j is the sum of the variances of the blocks that j is in. So y ~ N(0, C), where
C = noise I + X diag(v) X'. The log of that marginal likelihood has the derivative
(q_j² - s_j) / 2 in v_j, where

    q_j = x_j' C⁻¹ y,    s_j = x_j' C⁻¹ x_j = var(q_j).

MacKay's (1992) fixed point multiplies a block's variance by sum q_j² / sum s_j over its
members. Here the denominator is also multiplied by the block's hurdle, so that a block is kept
only if its evidence passes that.

For a lone coefficient with the least-squares estimate b and standard error se,
q = b / (v + se²) and s = 1 / (v + se²). The fixed point is v + se² = b² / hurdle. So b is
multiplied by 1 - hurdle / t², where t = b / se, or dropped if that is negative. The rounds are
few, so that holds only roughly near the hurdle: a factor of about 0.05 may come out as 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import SolverError

# Chosen: the rounds of the fixed point. Convergence is not checked, as any variances give a valid
# ridge fit. It is slowest for a block near its hurdle, whose coefficients are near zero anyway.
_ROUNDS = 14
# Chosen: in these rounds a block without variance may enter. Testing all of them is slow.
_ENTRY_ROUNDS = (2, 5, 9)
# Chosen: the prior variance of a coefficient in no block. It is flat for a standardized outcome.
_UNSHRUNK_VARIANCE = 1e4
# Chosen: the least noise variance, which keeps the system solvable after a perfect fit.
_LEAST_NOISE = 1e-6
# Chosen: a variance grows at most so many times in a round, lest a poor start overshoot.
_LARGEST_GROWTH = 100.0
# Chosen: the most variance with which a block enters, for the same reason.
_LARGEST_ENTRY = 100.0
# Chosen: a falling block is dropped once variance * sum x'x / noise, which bounds its degrees of
# freedom, is below this. A product alone would never reach zero.
_NEGLIGIBLE_FREEDOM = 0.2
# Measured: a triangular matrix of up to this size is inverted faster whole than by halves.
_LARGEST_DIRECT_INVERSE = 48


@dataclass(frozen=True)
class Prior:
    """The blocks, with each one's hurdle and starting variance.

    ``members[b, j]`` is 1 if coefficient j is in block b. One that is in no block is not shrunk.
    A block that ``waits`` may enter only in the last of the entry rounds.
    """

    members: Floats
    hurdles: Floats
    start: Floats
    waits: Bools


def shrunken_fit(
    gram: Floats, moments: Floats, total: float, rows: float, prior: Prior
) -> Floats:
    """Return beta's posterior mean from X'X, X'y and y'y, for an outcome on a standard scale.

    Take the active coefficients, those with v_j > 0. With R = diag(sqrt(v / noise)) and
    L L' = I + R X'X R,

        beta = R (L L')⁻¹ R X'y,
        freedom_j = 1 - (L L')⁻¹[j, j],
        q_j = beta_j / v_j,    s_j = freedom_j / v_j.

    For the others, Woodbury's identity gives

        q_j = x_j'(y - X beta) / noise,    s_j = (x_j'x_j - |L⁻¹ R X'x_j|²) / noise.

    A block enters with the variance (ratio - 1) / sum s_j, which is the fixed point for a lone
    coefficient. The noise is re-estimated as RSS / (rows - sum freedom_j). By the normal
    equations, RSS = y'y - beta'X'y - |R⁻¹ beta|².
    """
    members = prior.members
    block_variances = prior.start.copy()
    noise = max(total / rows, _LEAST_NOISE)
    unshrunk = _UNSHRUNK_VARIANCE * ~members.any(axis=0)
    block_squares = members @ np.diag(gram)
    beta, active = np.zeros(len(moments)), np.zeros(0, dtype=np.intp)
    for round_ in range(_ROUNDS):
        v = block_variances @ members + unshrunk
        if not np.array_equal(active, active := np.flatnonzero(v)):
            active_gram = gram[np.ix_(active, active)]
        R = np.sqrt(v[active] / noise)
        system = active_gram * R
        system *= R[:, None]
        L_inverse = _inverse_factor(system)
        beta_over_R = L_inverse.T @ (L_inverse @ (R * moments[active]))
        beta[:] = 0.0
        beta[active] = R * beta_over_R
        freedom = 1.0 - np.einsum("ij,ij->j", L_inverse, L_inverse)

        q, s = np.zeros((2, len(moments)))
        if round_ in _ENTRY_ROUNDS:
            idle = np.flatnonzero(v == 0)
            crossed = gram[np.ix_(active, idle)]
            explained = L_inverse @ (R[:, None] * crossed)
            q[idle] = (moments[idle] - beta[active] @ crossed) / noise
            s[idle] = (gram[idle, idle] - np.sum(explained**2, axis=0)) / noise
        q[active] = beta[active] / v[active]
        s[active] = freedom / v[active]

        # The floor is for a block that the others explain, whose s is rounding error.
        block_s = np.maximum(members @ s, 1e-9 * block_squares / noise)
        ratios = members @ q**2 / (prior.hurdles * block_s)
        block_variances *= np.minimum(ratios, _LARGEST_GROWTH)
        if round_ in _ENTRY_ROUNDS:
            entering = (block_variances == 0) & (ratios > 1)
            entering &= ~prior.waits | (round_ == _ENTRY_ROUNDS[-1])
            at_entry = np.minimum((ratios - 1) / block_s, _LARGEST_ENTRY)
            block_variances[entering] = at_entry[entering]
        is_negligible = block_variances * block_squares < _NEGLIGIBLE_FREEDOM * noise
        block_variances[is_negligible & (ratios < 1)] = 0.0

        rss = total - beta @ moments - beta_over_R @ beta_over_R
        noise = max(float(rss / max(rows - freedom.sum(), 1.0)), _LEAST_NOISE)
    return beta


def _inverse_factor(system: Floats) -> Floats:
    """Return the inverse of the Cholesky factor of this matrix plus the identity."""
    system.flat[:: len(system) + 1] += 1.0
    try:
        factor = np.asarray(np.linalg.cholesky(system.T), float)
        if np.isfinite(factor.diagonal()).all():
            return _invert_lower(factor)
    except np.linalg.LinAlgError:
        pass
    raise SolverError(
        "The spline regression could not be solved, so no result is given. Look for "
        "extreme values among the covariates, or choose other marginals=."
    )


def _invert_lower(L: Floats) -> Floats:
    """Invert a lower triangular matrix in place, by halves, and return it.

        [A 0]⁻¹   [ A⁻¹        0  ]
        [B C]   = [-C⁻¹ B A⁻¹  C⁻¹]

    SciPy's routine holds the GIL. NumPy's products release it, so folds can share the cores.
    """
    if len(L) <= _LARGEST_DIRECT_INVERSE:
        L[:] = lapack.dtrtri(L, lower=True)[0]
        return L
    half = len(L) // 2
    A_inverse = _invert_lower(L[:half, :half])
    C_inverse = _invert_lower(L[half:, half:])
    L[half:, :half] = -(C_inverse @ L[half:, :half] @ A_inverse)
    return L
