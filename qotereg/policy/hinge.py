"""The weighted hinge loss on given features, by an interior-point method.

scikit-learn's linear solvers either penalize the intercept or take time quadratic in
the rows. This takes O(rows * features²) a step, and stops on a small duality gap.
"""

import numpy as np
from scipy import linalg

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError

_RELATIVE_GAP = 1e-8
# Of the total cost. Where one label has nearly all of it, the optimum is near zero, and a
# relative gap would ask for more digits than there are.
_LEAST_GAP = 1e-10
_MAX_STEPS = 150
_ROWS_AT_ONCE = 4096


def minimize_hinge(Z: Floats, labels: Floats, costs: Floats, penalty: float) -> Floats:
    """Minimize ``sum(costs * max(1 - labels * (b + Z w), 0)) + penalty * |w|²``.

    Returns b and then w. The costs must be positive.
    """
    A = np.column_stack([np.ones(len(Z)), Z])
    A *= labels[:, None]
    ridge = np.append(0.0, np.full(Z.shape[1], 2 * penalty / costs.sum()))
    costs, theta = costs / costs.sum(), np.zeros(A.shape[1])
    # Each row has a loss and a surplus margin, and shares of its cost as their prices.
    point = np.array([np.full(len(A), value) for value in (1.0, 2.0, 0.5, 0.5)])
    for _ in range(_MAX_STEPS):
        margins, pull = A @ theta, (costs * point[2]) @ A
        primal = costs @ np.maximum(1 - margins, 0.0) + ridge @ theta**2 / 2
        dual = costs @ point[2] - pull[1:] @ (pull[1:] / ridge[1:]) / 2
        if primal - dual + abs(pull[0]) * (1 + abs(theta[0])) < max(
            _RELATIVE_GAP * primal, _LEAST_GAP
        ):
            return theta
        try:
            move, direction = _newton(
                A, costs, ridge, point, margins, ridge * theta - pull
            )
        except linalg.LinAlgError:
            break
        length = min(1.0, 0.99 * _room(point, direction))
        theta, point = theta + length * move, point + length * direction
    raise SolverError(
        "The hinge loss could not be minimized, so no rule is given. Try a larger "
        "penalty=, or kind='tree'."
    )


def _newton(
    A: Floats,
    costs: Floats,
    ridge: Floats,
    point: Floats,
    margins: Floats,
    slope: Floats,
) -> tuple[Floats, Floats]:
    """Return Mehrotra's predictor-corrector step."""
    surplus, loss, dual, dual_slack = point
    stiffness = 1 / (loss / dual_slack + surplus / dual)
    normal, root = np.diag(ridge), np.sqrt(costs * stiffness)[:, None]
    for start in range(0, len(A), _ROWS_AT_ONCE):
        block = A[start : start + _ROWS_AT_ONCE] * root[start : start + _ROWS_AT_ONCE]
        normal += block.T @ block
    factor = linalg.cho_factor(normal + 1e-14 * np.diag(np.diag(normal)))

    def step(aims: Floats) -> tuple[Floats, Floats]:
        aims = aims - point[:2] * point[2:]
        wanted = 1 + surplus - loss - margins + aims[0] / dual - aims[1] / dual_slack
        move = linalg.cho_solve(factor, (costs * stiffness * wanted) @ A - slope)
        more = stiffness * (wanted - A @ move)
        changes = (
            (aims[0] - surplus * more) / dual,
            (aims[1] + loss * more) / dual_slack,
        )
        return move, np.array([*changes, more, -more])

    def gap(at: Floats) -> float:
        return float(np.sum(at[:2] * at[2:], axis=0) @ costs) / 2

    trial = step(np.zeros((2, len(A))))[1]
    reach = min(1.0, _room(point, trial))
    centre = gap(point + reach * trial) ** 3 / gap(point) ** 2
    return step(centre - reach * trial[:2] * trial[2:])


def _room(point: Floats, direction: Floats) -> float:
    """Return the longest step that keeps every part positive."""
    return 1 / max(float(np.max(-direction / point)), 1e-12)
