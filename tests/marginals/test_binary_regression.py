"""The one solver for a binary response, against other packages and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from qotereg import SolverError
from qotereg.marginals import binary_regression
from qotereg.marginals.binary_regression import (
    Penalty,
    fisher_scoring,
    fit_binary_regression,
    fit_logit,
    logit,
    probit,
)
from qotereg.selection.selected_probit import selected_probability


def cauchit(X, beta, event):
    index = X @ beta
    jacobian = X * stats.cauchy.pdf(index)[:, None]
    return fisher_scoring(stats.cauchy.cdf(index), jacobian, event)


LINKS = [
    (logit, stats.logistic, sm.families.links.Logit),
    (probit, stats.norm, sm.families.links.Probit),
    (cauchit, stats.cauchy, sm.families.links.Cauchy),
]
NO_PENALTY = Penalty.ridge(3, 0.0)


def draw(rows=300):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    event = X @ [0.3, 1.0, -0.5] + rng.normal(size=rows) > 0
    return X, event, rng.uniform(0.2, 3, rows)


def solve(*arguments, **options):
    return fit_binary_regression(
        *arguments, tolerance=1e-12, failure="No fit.", **options
    )


@pytest.mark.parametrize(("link", "_", "their_link"), LINKS)
def test_without_a_penalty_it_is_statsmodels_fit(link, _, their_link):
    X, event, weights = draw()
    family = sm.families.Binomial(their_link())
    expected = sm.GLM(1.0 * event, X, family, var_weights=weights).fit(tol=1e-13).params
    np.testing.assert_allclose(
        solve(X, event, weights, link, NO_PENALTY), expected, 1e-6
    )


@pytest.mark.parametrize(("link", "model"), [(logit, sm.Logit), (probit, sm.Probit)])
def test_a_link_has_statsmodels_likelihood_score_and_hessian(link, model):
    X, event, _ = draw()
    beta = np.array([-1.0, 2.0, 0.5])
    rows, theirs = link(X, beta, event), model(1.0 * event, X)
    np.testing.assert_allclose(rows.log_likelihood, theirs.loglikeobs(beta), atol=1e-9)
    np.testing.assert_allclose(X.T @ rows.score, theirs.score(beta))
    np.testing.assert_allclose((X.T * rows.information) @ X, -theirs.hessian(beta))


def test_a_ridge_logit_is_scikit_learns():
    X, event, weights = draw()
    model = LogisticRegression(
        C=1 / 25, fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    np.testing.assert_allclose(
        solve(X, event, weights, logit, Penalty.ridge(3, 25.0)),
        model.fit(X, event, weights).coef_[0],
    )


@pytest.mark.parametrize(("link", "law", "_"), LINKS)
@pytest.mark.parametrize("is_separated", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"largest_step": 0.2}, {"start": np.full(3, -6.0)}]
)
def test_with_a_correlated_prior_it_is_a_generic_optimizers_fit(
    link, law, _, is_separated, options
):
    X, event, weights = draw(80)
    event = X[:, 1] > 0 if is_separated else event
    prior = stats.multivariate_normal([1.0, -1.0, 0.5], 0.2 * np.eye(3) + 0.1)

    def loss(beta):
        rows = np.where(event, law.logcdf(X @ beta), law.logsf(X @ beta))
        return -weights @ rows - prior.logpdf(beta)

    expected = optimize.minimize(loss, np.zeros(3), jac="3-point", tol=1e-9).x
    penalty = Penalty(prior.mean, np.linalg.inv(prior.cov))
    np.testing.assert_allclose(
        solve(X, event, weights, link, penalty, **options), expected, atol=1e-6
    )


@pytest.mark.parametrize("start", [None, np.array([5.0]), np.array([-400.0])])
def test_a_separated_logit_stops_where_the_ridge_balances_the_score(start):
    X = np.array([[-1.0], [1.0]])
    expected = optimize.brentq(lambda b: expit(-b) - 1e-9 * b, 0, 50)
    assert fit_logit(X, X[:, 0] > 0, np.ones(2), start)[0] == pytest.approx(expected)


def test_a_share_of_events_counts_as_its_people():
    X, _, weights = draw()
    share = np.random.default_rng(1).random(len(X))
    people = np.append(weights * share, weights * (1 - share))
    np.testing.assert_allclose(
        fit_logit(X, share, weights),
        fit_logit(np.vstack([X, X]), np.repeat([True, False], len(X)), people),
    )


def test_a_singular_information_gives_no_number():
    X, event, weights = draw()
    with pytest.raises(SolverError, match="No fit"):
        solve(X * [1, 1, 0], event, weights, logit, NO_PENALTY)


def test_a_missing_value_gives_no_number():
    X, event, weights = draw()
    X[0, 1] = np.nan
    with pytest.raises(SolverError, match="logistic regression did not converge"):
        fit_logit(X, event, weights)


def test_steps_that_lead_downhill_give_no_number():
    def backward(X, beta, event):
        return logit(X, beta, event)._replace(jacobian=-X)

    with pytest.raises(SolverError, match="No fit"):
        solve(*draw(), backward, NO_PENALTY)


def test_running_out_of_steps_gives_no_number(monkeypatch):
    monkeypatch.setattr(binary_regression, "_MAX_STEPS", 2)
    with pytest.raises(SolverError, match="No fit"):
        solve(*draw(), probit, NO_PENALTY)


def test_the_selected_probability_is_a_conditional_normal_one_with_its_jacobian():
    X = draw(6)[0]
    m = np.linspace(-1, 1.5, 6)
    params = np.array([0.2, 0.5, -0.3, 0.6, -0.4, 0.2])

    def by_integration(params):
        def joint(a, rho, limit):
            def integrand(v):
                return stats.norm.pdf(v) * stats.norm.cdf(
                    a, rho * v, np.sqrt(1 - rho**2)
                )

            return integrate.fixed_quad(integrand, -9, limit, n=200)[0]

        rows = zip(X @ params[:3], 0.99 * np.tanh(X @ params[3:]), m, strict=True)
        return np.array([joint(*row) for row in rows]) / stats.norm.cdf(m)

    p, jacobian = selected_probability(X, params, m, stats.norm.cdf(m))
    np.testing.assert_allclose(p, by_integration(params))
    np.testing.assert_allclose(
        jacobian, optimize.approx_fprime(params, by_integration), atol=1e-6
    )
