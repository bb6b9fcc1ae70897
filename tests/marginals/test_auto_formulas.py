"""The formulas that the parts of marginals="auto" state, each computed another way."""

import numpy as np
from scipy import optimize, stats

from qotereg.marginals.auto import shrinkage
from qotereg.marginals.auto.basis import Spline
from qotereg.marginals.auto.index_distreg import Outcomes, fit_probits, terms_of
from qotereg.marginals.auto.indices import normal_scores
from qotereg.marginals.auto.shrinkage import Prior, shrunken_fit


def test_without_hurdles_the_fixed_point_maximizes_the_marginal_likelihood(monkeypatch):
    monkeypatch.setattr(shrinkage, "_ROUNDS", 100)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 6)) + rng.normal(size=(60, 1))
    y = X @ [0.5, -0.4, 0.6, 0.2, -0.2, 0.1] + 0.5 * rng.normal(size=60)
    members = np.kron(np.eye(2), np.ones(3))

    def covariances(logs):
        of_beta = np.diag(np.exp(logs[:2]) @ members)
        return of_beta, X @ of_beta @ X.T + np.exp(logs[2]) * np.eye(60)

    def loss(logs):
        return -stats.multivariate_normal.logpdf(y, cov=covariances(logs)[1])

    of_beta, of_y = covariances(
        optimize.minimize(loss, np.full(3, -2.0), jac="3-point").x
    )
    # The second block starts without variance, so it has to enter.
    prior = Prior(members, np.ones(2), np.array([0.05, 0.0]), np.zeros(2, dtype=bool))
    np.testing.assert_allclose(
        shrunken_fit(X.T @ X, X.T @ y, y @ y, 60, prior),
        of_beta @ X.T @ np.linalg.solve(of_y, y),
        atol=1e-6,
    )


def test_normal_scores_are_the_means_of_truncated_normals():
    scores = normal_scores(np.array([5.0, 0, 0, 2]), np.array([1.0, 2, 3, 4]))
    lower, upper = stats.norm.ppf([[0.9, 0, 0, 0.5], [1, 0.5, 0.5, 0.9]])
    np.testing.assert_allclose(scores, stats.truncnorm.mean(lower, upper))


def test_a_splines_columns_are_orthogonal_to_each_other_and_to_a_line():
    rng = np.random.default_rng(0)
    x, weights = rng.exponential(size=500), rng.dirichlet(np.ones(500))
    columns = Spline.of(0, x, weights, 8)(x[:, None])
    products = (columns.T * weights) @ np.column_stack([columns, np.ones(500), x])
    variances = np.diag(products)
    np.testing.assert_allclose(products, np.eye(8, 10) * variances[:, None], atol=1e-10)
    np.testing.assert_allclose(variances.sum(), 1)
    assert np.all(np.diff(variances) < 0)


def test_one_newton_step_comes_close_to_the_probit_without_a_fold():
    rng = np.random.default_rng(0)
    location, spread = rng.normal(size=1500), rng.uniform(0.6, 1.6, 1500)
    y = 1.0 * (location + spread * rng.normal(size=1500) > 0.4)
    terms, weights = terms_of(location[:, None], spread), np.ones(1500)
    fold = np.arange(1500) % 5
    fits = fit_probits(terms, y, weights, Outcomes.of(y, weights), fold)[..., 0]

    def posterior_mode(rows, mean, sd):
        def loss(beta):
            fit = stats.norm.logcdf((1 - 2 * y[rows]) * (terms[rows] @ beta))
            return -fit.sum() - stats.norm.logpdf(beta, mean, sd).sum()

        return optimize.minimize(loss, np.zeros(3), jac="3-point").x

    slope = posterior_mode(fold >= 0, [0, 0, -1], [1e3, 0.5, 1])[2]
    level = stats.norm.ppf(1 - y.mean()) * np.sqrt(1 + slope**2 * terms[:, 2].var())
    prior = [level, level, slope], [1e3, 0.5, 0.2 * max(abs(slope), 1)]
    np.testing.assert_allclose(fits[0], posterior_mode(fold >= 0, *prior), atol=1e-6)
    exact = np.array([posterior_mode(fold != k, *prior) for k in range(5)])
    assert np.abs(fits[1:] - exact).max() < 0.1 * np.abs(fits[0] - exact).max()
