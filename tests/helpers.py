"""Small tools, and references that share no code with the package."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.stats import norm

from qotereg import qote_policy
from qotereg.policy.decisions import Interval

FORMULA = "y ~ age + sex + aps1"
CLASSES = ("none", "PQD", "TM", "SI")


def fit(data, formula=FORMULA, treat="rhc", **options):
    """The README's call, made quick: on a coarse grid, and with no outcome model to choose."""
    options = {
        "tau": 0.25,
        "assume": "SI",
        "grid": 20,
        "marginals": "quantreg",
    } | options
    return qote_policy(formula, treat, data, **options)


def assert_same(found, expected, scale=1.0):
    np.testing.assert_allclose(
        found.bounds.to_numpy() / scale, expected.bounds.to_numpy(), rtol=0, atol=1e-6
    )


def miss_rates(margins):
    """Return how often each limit would miss, from its margins beyond the truth in many samples.

    Margins are taken as normal. Their mean and spread say far more than a count of the misses:
    in 150 samples, a limit that misses 5% of the time comes out under 3% in one run of 30.
    """
    return norm.sf(np.mean(margins, axis=0) / np.std(margins, axis=0, ddof=1))


def levels(k):
    return (np.arange(k) + 0.5) / k


def normal_grid(mean, sd, k):
    return mean + sd * norm.ppf(levels(k))


def random_grids(rng, k, kind):
    draws = {
        "normal": lambda: rng.normal(rng.normal(), rng.uniform(0.5, 2), k),
        "tied": lambda: rng.integers(0, 5, k).astype(float),
        "heavy": lambda: rng.standard_cauchy(k) ** 3,
    }[kind]
    return np.sort(draws()), np.sort(draws())


def coupling_constraints(k, assume):
    """Return (margins, rows) for cell masses: margins @ m = 1/k and rows @ m <= 0."""
    eye, ones = np.eye(k), np.ones(k)
    margins = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    below = np.tril(np.ones((k, k)))[:-1]
    given_below = below / below.sum(1, keepdims=True)
    given_above = (1 - below) / (1 - below).sum(1, keepdims=True)
    everyone = ones[None] / k
    # Each row compares two conditional probabilities that the other outcome is low.
    rises = {
        "none": np.empty((0, k)),
        "PQD": everyone - given_below,
        "TM": np.vstack(
            [
                np.diff(np.vstack([given_below, everyone]), axis=0),
                np.diff(np.vstack([everyone, given_above]), axis=0),
            ]
        ),
        "SI": np.diff(eye, axis=0),
    }[assume]
    return margins, np.vstack([np.kron(rises, below), np.kron(below, rises)])


def mean_range(payoff, assume):
    """Return the least and greatest mean payoff, from an LP in cell masses by HiGHS."""
    k = len(payoff)
    margins, rows = coupling_constraints(k, assume)
    found = [
        linprog(
            sign * payoff.ravel(),
            rows,
            np.zeros(len(rows)),
            margins,
            np.full(2 * k, 1 / k),
        )
        for sign in (1.0, -1.0)
    ]
    assert all(one.success for one in found)
    return found[0].fun, -found[1].fun


class FixedGrids:
    """A user's estimator that gives everyone the same two grids."""

    def __init__(self, q1, q0):
        self.grids = q1, q0

    def fit(self, sample, levels):
        return self

    def predict(self, X):
        return [np.tile(grid, (len(X), 1)) for grid in self.grids]


def on_grids(q1, q0, **options):
    """Return results for one person whose marginals are these."""
    data = {"y": np.arange(80.0) + 1000, "d": np.arange(80) % 2}
    return qote_policy(
        "y ~ 1",
        "d",
        data,
        marginals=FixedGrids(q1, q0),
        grid=len(q1),
        rows=[0],
        **options,
    )


def bounds_on(q1, q0, **options):
    return tuple(on_grids(q1, q0, **options).bounds.iloc[0])


def interval_of(lower, upper, leaning=-1.0):
    return Interval(lower, upper, np.full(len(lower), leaning))


def fitted_rules(res):
    """Return each built-in rule's figures by the fitted bounds, which no cross-fit corrects."""
    rules = {
        name: res._fit.population.performance(decided.to_numpy()[None])
        for name, decided in res.decisions.items()
    }
    return pd.DataFrame(rules).T


def fitted_performance(rule):
    return pd.Series(rule._learned.summary.rules["learned"])


def scorer_of(res):
    return res._inference.crossed.splits[0].of_shares[0]


def max_regrets(interval, chance):
    """Return each row's regret at whichever of its bounds is worse, for a chance of treatment."""
    with np.errstate(invalid="ignore"):
        worst = [(1 - chance) * interval.upside, chance * interval.downside]
    return np.max(np.where(np.isnan(worst), 0, worst), axis=0)
