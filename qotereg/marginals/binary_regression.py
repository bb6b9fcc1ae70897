"""Penalized maximum likelihood for a binary response, by Newton's method.

Row i has an event e_i and a weight w_i, and a link gives it the probability p_i(beta).
`fit_binary_regression` maximizes

    Q(beta) = sum_i w_i [e_i log p_i + (1 - e_i) log(1 - p_i)]
              - (beta - center)' precision (beta - center) / 2.

That is the posterior mode under a normal prior. If ``precision`` is positive definite, the
maximum is finite even when the covariates predict the event perfectly (separation).

A link is a function of ``(X, beta, event)`` that returns a `RowLikelihood`. `logit` and
`probit` are here, and `fisher_scoring` makes one from any differentiable probability.
See McCullagh and Nelder (1989), Generalized Linear Models, for the unpenalized method.

Distribution regression fits hundreds of these, and those in the tails are often
separated. Warm starts and a vanishing ridge make that quick and stable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError

# Chosen, to end a fit that will not converge. Under separation each step adds about 1 to the
# index of the nearest rows, so even those fits take only a few dozen.
_MAX_STEPS = 200
# Derived: a double has 53 bits, so a step that is halved this often is lost in rounding.
_MAX_HALVINGS = 60
# Chosen: a fall in Q of this size is the rounding error of a number near 1, and is allowed.
_ROUNDING = 1e-15
# Chosen: enough to keep separated coefficients finite. It moves any others by about this share
# of themselves, divided by the information in one row.
_RIDGE = 1e-9
# Chosen: a smaller gain in the mean log likelihood could not be told from rounding error.
_TOLERANCE = 1e-14


class RowLikelihood(NamedTuple):
    """Each row's log likelihood l_i, and its derivatives in an index t_i(beta).

    ``score`` is dl_i/dt_i, and ``information`` is -d²l_i/dt_i² or its expectation. Row i of
    ``jacobian`` is dt_i/dbeta, which is x_i for a linear index.
    """

    log_likelihood: Floats
    score: Floats
    information: Floats
    jacobian: Floats


Link = Callable[[Floats, Floats, np.ndarray], RowLikelihood]


@dataclass(frozen=True)
class Penalty:
    """(beta - center)' precision (beta - center) / 2, from the prior N(center, precision⁻¹)."""

    center: Floats
    precision: Floats

    @classmethod
    def ridge(cls, columns: int, strength: float) -> "Penalty":
        """Return the penalty strength * |beta|² / 2."""
        return cls(np.zeros(columns), strength * np.eye(columns))

    @classmethod
    def independent(cls, mean: Floats, sd: Floats) -> "Penalty":
        """Return the penalty of independent priors beta_j ~ N(mean_j, sd_j²)."""
        return cls(mean, np.diag(sd**-2))


def logit(X: Floats, beta: Floats, event: np.ndarray) -> RowLikelihood:
    """Return the likelihood under p = 1 / (1 + exp(-x'beta)). An event may be a share.

    The log likelihood is event * x'beta - log(1 + exp(x'beta)), in a form that cannot overflow.
    The score is event - p, and the information is p (1 - p).
    """
    index = X @ beta
    p = expit(index)
    log_normalizer = np.log1p(np.exp(-np.abs(index))) + np.maximum(index, 0.0)
    return RowLikelihood(event * index - log_normalizer, event - p, p * (1 - p), X)


def probit(X: Floats, beta: Floats, event: np.ndarray) -> RowLikelihood:
    """Return the likelihood under p = Φ(x'beta). An event must be 0 or 1.

    With sign = 2 event - 1 and z = sign * x'beta, the log likelihood is log Φ(z). The inverse
    Mills ratio, mills = φ(z) / Φ(z), has the derivative -mills (mills + z). So the score is
    sign * mills, and the observed information is mills (mills + z).
    """
    sign = 2.0 * event - 1.0
    z = sign * (X @ beta)
    log_likelihood = log_ndtr(z)
    mills = np.exp(-(z**2) / 2 - log_likelihood) / np.sqrt(2 * np.pi)
    return RowLikelihood(log_likelihood, sign * mills, mills * (mills + z), X)


def fisher_scoring(p: Floats, jacobian: Floats, event: np.ndarray) -> RowLikelihood:
    """Return the likelihood under any probabilities 0 < p < 1, given dp/dbeta.

    The index is p itself. The score is (event - p) / (p (1 - p)), and the expected information
    is 1 / (p (1 - p)), which needs no second derivative of p. An event may be a share.
    """
    information = 1 / (p * (1 - p))
    log_likelihood = event * np.log(p) + (1 - event) * np.log1p(-p)
    return RowLikelihood(
        log_likelihood, (event - p) * information, information, jacobian
    )


def fit_binary_regression(
    X: Floats,
    event: np.ndarray,
    weights: Floats,
    link: Link,
    penalty: Penalty,
    *,
    tolerance: float,
    failure: str,
    start: Floats | None = None,
    objective_at_center: float = -np.inf,
    largest_step: float = np.inf,
) -> Floats:
    """Return the coefficients that maximize the penalized log likelihood Q.

    With J the link's Jacobian, and s and h its rows' scores and information,

        score = J' (weights * s) - precision (beta - center),
        information = J' diag(weights * h) J + precision,
        step = information⁻¹ score.

    A step is halved until Q does not fall. Q is concave under `logit` and `probit`, so the
    maximum is then the global one. Under another link it may be local.

    Parameters
    ----------
    X : ndarray of shape (n, p)
    event : ndarray of shape (n,)
    weights : ndarray of shape (n,)
        They are not rescaled, so their sum sets the data's weight against the penalty's.
    link : callable
    penalty : Penalty
    tolerance : float
        The step is the last once score' step is below this. That is twice the gain in Q that
        it promises. If the weights count people, it is also the step's squared length in
        standard errors.
    failure : str
        The error's message, which names the caller's model and a remedy.
    start : ndarray, optional
        The default is the penalty's center.
    objective_at_center : float, optional
        Q at the penalty's center, if it is known. A start that does no better is not used.
    largest_step : float, optional
        A step is shortened so that no coefficient moves further than this.

    Raises
    ------
    SolverError
        If the information is singular, no part of a step keeps Q from falling, or the steps
        run out.
    """

    def evaluate(beta: Floats) -> tuple[float, Floats, Floats]:
        """Return Q, its score and its information."""
        rows = link(X, beta, event)
        J = rows.jacobian
        deviation = beta - penalty.center
        penalty_gradient = penalty.precision @ deviation
        return (
            float(weights @ rows.log_likelihood - deviation @ penalty_gradient / 2),
            J.T @ (weights * rows.score) - penalty_gradient,
            (J.T * (weights * rows.information)) @ J + penalty.precision,
        )

    beta = penalty.center if start is None else start
    objective, score, information = evaluate(beta)
    if start is not None and not objective > objective_at_center:
        beta = penalty.center
        objective, score, information = evaluate(beta)
    for _ in range(_MAX_STEPS):
        try:
            step = np.linalg.solve(information, score)
        except np.linalg.LinAlgError as error:
            raise SolverError(failure) from error
        has_converged = abs(score @ step) < tolerance
        # The step's length is a quick bound on its largest entry.
        if step @ step > largest_step**2:
            step /= max(1.0, np.abs(step).max() / largest_step)
        if has_converged:
            return beta + step
        for _ in range(_MAX_HALVINGS):
            trial = beta + step
            at_trial, score, information = evaluate(trial)
            if at_trial >= objective - _ROUNDING:  # A NaN fails this test.
                break
            step /= 2
        else:
            break
        beta = trial
        objective = at_trial
    raise SolverError(failure)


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
