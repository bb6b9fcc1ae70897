"""Outcome-weighted learning against the dual QP in cvxopt, and against known truth."""

import cvxopt
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from qotereg import datasets
from qotereg.policy import owl
from tests.helpers import fit


def dual_optimum(gram, labels, costs, penalty):
    n, matrix = len(labels), cvxopt.matrix
    found = cvxopt.solvers.qp(
        matrix(gram * np.outer(labels, labels) / (2 * penalty)),
        matrix(-np.ones(n)),
        matrix(np.vstack([np.eye(n), -np.eye(n)])),
        matrix(np.append(costs, np.zeros(n))),
        matrix(labels[None]),
        matrix(0.0),
        options={"show_progress": False, "abstol": 1e-10, "reltol": 1e-9},
    )
    assert found["status"] == "optimal"
    return -found["primal objective"]


@pytest.mark.parametrize("penalty", [1e-3, 0.1])
@pytest.mark.parametrize("bandwidth", [None, 1.5])
def test_the_objective_is_the_papers(penalty, bandwidth):
    rng = np.random.default_rng(0)
    X, weights = (
        rng.normal(size=(150, 2)) * [1, 50] + [0, 900],
        rng.uniform(0.5, 2, 150),
    )
    scores = X[:, 0] + np.sin(X[:, 1] / 30) + rng.normal(size=150)
    f = owl.learn_function(
        X, scores, weights, bool(bandwidth), penalty, bandwidth, seed=0
    )
    Z = X - np.average(X, 0, weights)
    Z /= np.sqrt(np.average(Z**2, 0, weights))

    def kernel(rows):
        return np.exp(-cdist(rows, rows, "sqeuclidean") / bandwidth**2)

    norm = (
        f.coefficients
        @ (kernel(f.centres) if bandwidth else np.eye(2))
        @ f.coefficients
    )
    labels, costs = np.sign(scores), weights * np.abs(scores) / weights.sum()
    found = costs @ np.maximum(1 - labels * f(X), 0) + penalty * norm
    expected = dual_optimum(kernel(Z) if bandwidth else Z @ Z.T, labels, costs, penalty)
    assert found == pytest.approx(expected, rel=1e-5)


def test_linear_coefficients_are_in_the_original_units(df):
    rule = fit(df).learn_rule("age + aps1 + sex", kind="linear")
    b = rule.params
    value = (
        b["Intercept"]
        + b["age"] * df["age"]
        + b["aps1"] * df["aps1"]
        + b["sex[T.Male]"] * (df["sex"] == "Male")
    )
    assert rule.predict().tolist() == (value > 0).astype(int).tolist()
    assert f"{b['age']:+.6g} * age" in str(rule)


@pytest.mark.parametrize("kind", ["linear", "rbf"])
def test_cross_validation_follows_units_and_ignores_row_order(df, kind):
    rule = fit(df).learn_rule("age + aps1", kind=kind)
    changed = df.assign(y=1000 * df["y"], age=df["age"] / 7).sample(
        frac=1, random_state=0
    )
    other = fit(changed).learn_rule("age + aps1", kind=kind)
    assert other.penalty == pytest.approx(1000 * rule.penalty)
    assert other.predict().sort_index().equals(rule.predict())
    assert rule.max_regret < 1.05 * fit(df).learn_rule("age + aps1").max_regret


def test_landmarks_approximate_the_exact_kernel_rule(res, monkeypatch):
    exact = res.learn_rule("age + aps1", kind="rbf", penalty=1e-3, bandwidth=1)
    monkeypatch.setattr(owl, "EXACT_ROWS", 500)
    rough = res.learn_rule("age + aps1", kind="rbf", penalty=1e-3, bandwidth=1)
    assert (exact.is_exact, rough.is_exact) == (True, False)
    assert np.mean(exact.predict() != rough.predict()) < 0.005
    assert "landmark" in rough.summary().as_text()


def test_the_kernel_rules_excess_regret_falls_with_n():
    people = datasets.simulate(5000, seed=99)
    truth, excess = datasets.true_qote(people, 0.25), []
    for n in (200, 1000, 6000):
        losses = []
        for seed in range(4):
            # The true copula makes the regret known, and its least value zero.
            res = fit(datasets.simulate(n, seed), assume="Gaussian", rho=0.7, grid=50)
            rule = res.learn_rule(
                "age + sex + aps1", kind="rbf", penalty=0.1 / n**0.5, bandwidth=2
            )
            losses.append((((truth > 0) - rule.predict(people)) * truth).mean())
        excess.append(np.mean(losses))
    assert excess[0] > 2 * excess[1] > 4 * excess[2]
