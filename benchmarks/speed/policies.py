"""Learned rules against their peers, and the cost of the bootstrap."""

import numpy as np
import pandas as pd

from benchmarks.designs import HEART, HEART_SEVEN
from benchmarks.speed.timing import Result, alone, timed
from benchmarks.speed.work import heart_fit, heart_seconds
from qotereg import datasets, qote_policy
from tests.helpers import fitted_performance

MIN_LEAF = 25


def regret(rule):
    """Return the maximum regret by the fitted bounds, which is what the searches minimize."""
    return fitted_performance(rule)["max_regret"]


def against_other_trees():
    from econml.policy import PolicyTree
    from statspai.policy_learning.policy_tree import policy_tree

    data = datasets.load_rhc().assign(sex=lambda d: 1.0 * (d["sex"] == "Male"))
    res = qote_policy(f"y ~ {HEART_SEVEN}", "rhc", data, 0.5, "SI", marginals="kernel")
    names = HEART_SEVEN.split(" + ")
    scores = (
        res.bounds["upper"].clip(lower=0) + res.bounds["lower"].clip(upper=0)
    ).to_numpy()
    ours, rule = timed(lambda: res.learn_rule(HEART_SEVEN, depth=2, min_leaf=MIN_LEAF))
    assert not rule.is_constant
    settings = {
        "max_depth": 2,
        "min_leaf_size": MIN_LEAF,
        "scores": scores,
        "search": "exact",
    }
    theirs, exact = timed(lambda: policy_tree(data, "y", "rhc", names, **settings), 1)
    greedy = PolicyTree(
        max_depth=2, min_samples_leaf=MIN_LEAF, honest=False, random_state=0
    )
    greedy.fit(data[names], np.column_stack([0 * scores, scores]))
    regrets = [
        res._fit.population.max_regret(1.0 * np.asarray(d)[None])
        for d in (exact["policy"], greedy.predict(data[names]))
    ]
    assert regret(rule) <= min(regrets) + 1e-9
    measured = (
        f"{ours:.2f} s, regret {regret(rule):.4f}; statspai's exact search {theirs:.1f} s, "
        f"{regrets[0]:.4f}; EconML's greedy search {regrets[1]:.4f}"
    )
    yield Result(
        "A tree of depth 2, heart data, seven covariates",
        measured,
        theirs / ours,
        "times faster",
        10,
    )


def kernel_rule(rows):
    data = datasets.simulate(rows)
    res = qote_policy(
        HEART, "rhc", data.assign(age=data["age"] + data["y0"] % 0.1), 0.25, "TM"
    )
    seconds, rule = timed(lambda: res.learn_rule("age + aps1", kind="rbf"), 1)
    assert regret(rule) < regret(res.learn_rule("age + aps1", depth=2, min_leaf=1))
    return seconds


def large_kernel_rule():
    seconds, memory = alone(kernel_rule, 100_000)
    yield Result(
        "A kernel rule on 100,000 rows",
        f"{seconds:.0f} s, with cross-validation",
        memory,
        "GB",
        at_most=2,
    )


def binned_tree():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100_000, 200))).add_prefix("x")
    data["d"] = rng.integers(0, 2, len(data))
    data["y"] = data["d"] * data["x0"] * data["x1"] + rng.normal(size=len(data))
    res = qote_policy("y ~ x0 * x1", "d", data, grid=20)
    seconds, rule = timed(
        lambda: res.learn_rule(
            " + ".join(data.columns[:200]), depth=2, min_leaf=1, bins=64
        ),
        1,
    )
    exact = regret(res.learn_rule("x0 + x1", depth=2, min_leaf=1))
    measured = (
        f"regret {regret(rule):.4f}; exactly, on the two that matter, {exact:.4f}"
    )
    yield Result(
        "A tree of depth 2, 100,000 rows, 200 columns, `bins=64`",
        measured,
        seconds,
        "s",
        at_most=138,
    )


def bootstrap_cost():
    res, single = (
        heart_fit(datasets.load_rhc()),
        alone(heart_seconds)[0],
    )
    draws = []
    for n_jobs in (None, 2):
        seconds, boot = timed(
            lambda n_jobs=n_jobs: res.bootstrap(200, n_jobs=n_jobs), 1
        )
        draws.append(boot.draws)
        measured = f"{seconds:.0f} s; a fit {single:.2f} s"
        work = f"200 replicates, heart data, `n_jobs={n_jobs}`"
        yield Result(work, measured, seconds / single, "fits")
    assert np.array_equal(*draws)


def sensitivity_cost():
    data = datasets.load_rhc()
    res = heart_fit(data)
    ours, single = (
        timed(work, 9)[0]
        for work in (lambda: res.sensitivity().summary(), lambda: res.predict(data))
    )
    measured = f"{ours:.2f} s; a prediction {single:.2f} s"
    yield Result(
        "`sensitivity()`, heart data", measured, ours / single, "predictions", at_most=4
    )
