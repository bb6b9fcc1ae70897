"""The weighted hinge loss on given features, by an interior-point method.

scikit-learn's linear solvers either penalize the intercept or take time quadratic in
the rows. This takes O(rows * features²) a step, and stops on a small duality gap.
"""

import numpy as np
from scipy import linalg

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError

# It stops at this duality gap, as a share of the objective. Chosen: about half of a float's
# digits, which the normal equations can still deliver.
_RELATIVE_GAP = 1e-8
# Or at this share of the total cost. Chosen: where one label has nearly all of it, the optimum
# is near zero, and a relative gap would ask for more digits than there are.
_LEAST_GAP = 1e-10
# Chosen: it only ends a search that has stalled, which then raises.
_MAX_STEPS = 150
# Chosen: a step goes this share of the way to the boundary, so that it stays inside.
_STEP_SHARE = 0.99
# Chosen: the normal equations are summed in blocks, which saves a copy of all the rows.
_ROWS_AT_ONCE = 4096


def minimize_hinge(Z: Floats, labels: Floats, costs: Floats, penalty: float) -> Floats:
    """Minimize ``sum(costs * max(1 - labels * (b + Z w), 0)) + penalty * |w|²``.

    Returns theta, which is b and then w. The costs must be positive.

    Scale the costs c to add up to 1, and let A have the rows label * (1, Z). The problem is

        min c'loss + theta' diag(ridge) theta / 2
        such that A theta + loss - surplus = 1, with loss and surplus >= 0.

    Its multipliers are c alpha, with alpha in [0, 1]. With dual_sum = A'(c alpha), the dual is

        max c'alpha - sum of dual_sum² / (2 ridge) over the slopes, such that dual_sum[0] = 0.

    The gap between the two, with an allowance for dual_sum[0], decides when to stop.
    """
    A = np.column_stack([np.ones(len(Z)), Z])
    A *= labels[:, None]
    ridge = np.append(0.0, np.full(Z.shape[1], 2 * penalty / costs.sum()))
    costs = costs / costs.sum()
    theta = np.zeros(A.shape[1])
    # Its rows are the surplus, the loss, alpha and 1 - alpha.
    point = np.array([np.full(len(A), value) for value in (1.0, 2.0, 0.5, 0.5)])
    for _ in range(_MAX_STEPS):
        margins = A @ theta
        dual_sum = (costs * point[2]) @ A
        primal = costs @ np.maximum(1 - margins, 0.0) + ridge @ theta**2 / 2
        dual = costs @ point[2] - dual_sum[1:] @ (dual_sum[1:] / ridge[1:]) / 2
        if primal - dual + abs(dual_sum[0]) * (1 + abs(theta[0])) < max(
            _RELATIVE_GAP * primal, _LEAST_GAP
        ):
            return theta
        try:
            theta_step, direction = _newton_step(
                A, costs, ridge, point, margins, ridge * theta - dual_sum
            )
        except linalg.LinAlgError:
            break
        length = min(1.0, _STEP_SHARE * _longest_step(point, direction))
        theta, point = theta + length * theta_step, point + length * direction
    raise SolverError(
        "The hinge loss could not be minimized, so no rule is given. Try a larger "
        "penalty=, or kind='tree'."
    )


def _newton_step(
    A: Floats,
    costs: Floats,
    ridge: Floats,
    point: Floats,
    margins: Floats,
    gradient: Floats,
) -> tuple[Floats, Floats]:
    """Return the steps in theta and in the point, by Mehrotra's (1992) predictor-corrector.

    At the optimum the ``gradient``, ridge theta - A'(c alpha), is zero, the constraint holds,
    and surplus alpha = loss (1 - alpha) = 0. Newton's method aims those two products at
    targets. Eliminating each row's unknowns leaves, with
    D = 1 / (loss / (1 - alpha) + surplus / alpha),

        (diag(ridge) + A' diag(c D) A) theta_step = A'(c D residual) - gradient,
        alpha_step = D (residual - A theta_step).

    The predictor aims at zero. If it would take the mean product from g to h, the corrector
    aims at h³ / g² on average, less the predictor's second-order term.
    """
    surplus, loss, alpha, alpha_slack = point
    D = 1 / (loss / alpha_slack + surplus / alpha)
    normal = np.diag(ridge)
    root = np.sqrt(costs * D)[:, None]
    for start in range(0, len(A), _ROWS_AT_ONCE):
        block = A[start : start + _ROWS_AT_ONCE] * root[start : start + _ROWS_AT_ONCE]
        normal += block.T @ block
    factor = linalg.cho_factor(normal + 1e-14 * np.diag(np.diag(normal)))

    def step(targets: Floats) -> tuple[Floats, Floats]:
        targets = targets - point[:2] * point[2:]
        residual = (
            1 + surplus - loss - margins + targets[0] / alpha - targets[1] / alpha_slack
        )
        theta_step = linalg.cho_solve(factor, (costs * D * residual) @ A - gradient)
        alpha_step = D * (residual - A @ theta_step)
        changes = (
            (targets[0] - surplus * alpha_step) / alpha,
            (targets[1] + loss * alpha_step) / alpha_slack,
        )
        return theta_step, np.array([*changes, alpha_step, -alpha_step])

    def gap(at: Floats) -> float:
        return float(np.sum(at[:2] * at[2:], axis=0) @ costs) / 2

    predictor = step(np.zeros((2, len(A))))[1]
    predictor_length = min(1.0, _longest_step(point, predictor))
    target_gap = gap(point + predictor_length * predictor) ** 3 / gap(point) ** 2
    # An equal share of the gap for each row, or those of little cost would shorten every step.
    targets = target_gap / (len(A) * costs)
    return step(targets - predictor_length * predictor[:2] * predictor[2:])


def _longest_step(point: Floats, direction: Floats) -> float:
    """Return the longest step that keeps every part positive."""
    return 1 / max(float(np.max(-direction / point)), 1e-12)
