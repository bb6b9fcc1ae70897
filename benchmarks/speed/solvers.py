"""The package's own logit and hinge solvers, beside scikit-learn's and statsmodels'."""

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC, LinearSVC
from statsmodels.api import GLM, families

from benchmarks.speed.timing import Result, timed
from qotereg import datasets
from qotereg.marginals.binary_regression import fit_logit
from qotereg.policy.hinge import minimize_hinge


def compared(work, solvers, loss):
    """Time each. Ours is first, and is set against the fastest whose loss is as low."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {name: timed(solve) for name, solve in solvers.items()}
    losses = {name: loss(answer) for name, (_, answer) in found.items()}
    excess = {name: value / min(losses.values()) - 1 for name, value in losses.items()}
    (ours, _), *peers = found.items()
    assert excess[ours] < 1e-6
    fastest = min(
        (seconds for name, (seconds, _) in peers if excess[name] < 1e-4), default=np.inf
    )
    measured = "; ".join(
        f"{name} {seconds:.2f} s, loss +{excess[name]:.0e}"
        for name, (seconds, _) in found.items()
    )
    return Result(work, measured, fastest / found[ours][0], "times faster", 1.5)


def logits():
    return [logits_on(rows) for rows in (1000, 11_204)]


def logits_on(rows):
    """Distribution regression's work: a logit at each threshold, some of them separated."""
    data = datasets.load_jtpa(instrument=True).sample(rows, random_state=0)
    y, Z = (
        data["earnings"].to_numpy(),
        data.drop(columns=["recid", "earnings", "trained"]).to_numpy(float),
    )
    X, weights = (
        np.column_stack([np.ones(len(y)), (Z - Z.mean(0)) / Z.std(0)]),
        np.ones(len(y)),
    )
    events = [y <= cut for cut in np.quantile(y, np.linspace(0.15, 0.999, 100))]

    def ours():
        found = [None]
        for event in events:
            found.append(fit_logit(X, event, weights, found[-1]))
        return found[1:]

    def sklearn():
        settings = {
            "solver": "newton-cholesky",
            "fit_intercept": False,
            "warm_start": True,
        }
        model = LogisticRegression(C=1e9 / len(y), tol=1e-7, **settings)
        return [model.fit(X, event, weights).coef_[0].copy() for event in events]

    def statsmodels():
        found = [None]
        for event in events:
            found.append(
                GLM(event, X, families.Binomial(), var_weights=weights)
                .fit(found[-1])
                .params
            )
        return found[1:]

    def loss(found):
        index = np.array(found) @ X.T
        return np.mean(np.logaddexp(0, index) - np.array(events) * index)

    solvers = {"ours": ours, "scikit-learn": sklearn, "statsmodels": statsmodels}
    return compared(f"100 logits, {rows:,} job-training rows", solvers, loss)


def hinges():
    rng, penalty = np.random.default_rng(0), 1e-4
    Z = rng.normal(size=(20_000, 10))
    scores = Z[:, 0] + Z[:, 1] ** 2 / 2 + rng.normal(size=len(Z))
    labels, costs = np.sign(scores), np.abs(scores) / len(Z)

    def peer(model):
        model.fit(Z, labels, sample_weight=costs / (2 * penalty))
        return np.append(model.intercept_, model.coef_)

    solvers = {
        "ours": lambda: minimize_hinge(Z, labels, costs, penalty),
        "LinearSVC": lambda: peer(
            LinearSVC(loss="hinge", max_iter=100_000, intercept_scaling=10)
        ),
        "SVC": lambda: peer(SVC(kernel="linear")),
    }

    def loss(theta):
        return (
            costs @ np.maximum(1 - labels * (theta[0] + Z @ theta[1:]), 0)
            + penalty * theta[1:] @ theta[1:]
        )

    yield compared("A linear rule, 20,000 rows", solvers, loss)
