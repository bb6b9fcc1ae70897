"""Outcome-weighted learning against the dual QP in cvxopt, and against known truth."""

import os
import subprocess
import sys

import cvxopt
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from qotereg import QoteWarning, SolverError, datasets
from qotereg.policy import owl
from qotereg.policy.hinge import minimize_hinge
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
    X = rng.normal(size=(150, 2)) * [1, 50] + [0, 900]
    weights = rng.uniform(0.5, 2, 150)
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
@pytest.mark.slow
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


@pytest.mark.simulation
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


def test_a_label_with_nearly_all_the_cost_gives_the_constant_optimum():
    rng = np.random.default_rng(0)
    Z = np.column_stack(
        [
            rng.lognormal(size=7000),
            rng.integers(25, 65, 7000),
            rng.integers(2, size=7000),
        ]
    )
    labels = np.where(np.arange(7000) < 17, 1.0, -1.0)
    costs = np.where(labels > 0, 1e-2, 1.0) * rng.exponential(size=7000) / 7000
    theta = minimize_hinge((Z - Z.mean(0)) / Z.std(0), labels, costs, 1e-5)
    np.testing.assert_allclose(theta, [-1, 0, 0, 0], atol=1e-3)


def test_one_failed_setting_does_not_end_the_search(res, monkeypatch):
    def failing(Z, labels, costs, penalty):
        if penalty < 1e-3:
            raise SolverError("no")
        return minimize_hinge(Z, labels, costs, penalty)

    monkeypatch.setattr("qotereg.policy.owl.minimize_hinge", failing)
    with pytest.warns(QoteWarning, match="of 5 settings could not be solved"):
        assert res.learn_rule("age + aps1", "linear").penalty >= 1e-3


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_a_hard_kernel_rule():
    script = """
import os, signal, threading, numpy as np
from qotereg.policy.owl import learn_function
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
threading.Timer(4, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    X, scores = rng.normal(size=(10000, 2)), rng.normal(size=10000)
    learn_function(X, scores, np.ones(10000), True, 1e-9, 0.3, 0)
except KeyboardInterrupt:
    print("stopped")
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert run.stdout == "stopped\n"
