"""Observational studies of a treatment that does nothing. Each gives (formula, data, options).

In WRONG_SCORE, treatment and outcome share an interaction that an additive logit misses. In
RIGHT_SCORE the log odds are linear. The linear outcome model is wrong in all of them but
"linear" and "trial".
"""

import numpy as np
import pandas as pd


def normals(rng, rows, columns):
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return "y ~ " + " + ".join(data), data


def observed(rng, data, log_odds, mean):
    rows = len(data)
    return data.assign(
        d=1 * (rng.logistic(size=rows) < log_odds), y=mean + rng.normal(size=rows)
    )


def factors(rng, rows=1000):
    """Two factors of five levels, whose cells have N(0, 1) effects."""
    a, b = rng.integers(5, size=(2, rows))
    cell = rng.normal(size=(5, 5))[a, b]
    data = pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=rows)})
    return "y ~ x + C(a) + C(b)", observed(rng, data, cell, data.x + cell), {}


def factors_as_controls(rng, rows=1000):
    return "y ~ x", factors(rng, rows)[1], {"controls": "C(a) + C(b)"}


def triple(rng, rows=1000):
    formula, data = normals(rng, rows, 5)
    sign = np.sign(data.x0 * data.x1 * data.x2)
    return formula, observed(rng, data, sign, sign), {}


def corner(rng, rows=1000, columns=10, log_odds_ratio=2.0):
    """Those who meet three criteria are referred, and are the sickest."""
    formula, data = normals(rng, rows, columns)
    meets = (data.x0 > -0.3) & (data.x1 > -0.3) & (data.x2 < 0.3)
    log_odds = log_odds_ratio * (meets - 0.25)
    return formula, observed(rng, data, log_odds, data.x3 - 2 * meets), {}


def corner_of_forty(rng, rows=1000):
    return corner(rng, rows, columns=40)


def faint_corner(rng, rows=1000):
    return corner(rng, rows, log_odds_ratio=1.0)


def product_beside_a_wave(rng, rows=1000):
    """Three binary covariates confound. A wave in a fourth explains most of the outcome."""
    formula, data = normals(rng, rows, 6)
    data.loc[:, :"x2"] = np.sign(data.loc[:, :"x2"])
    sign = data.x0 * data.x1 * data.x2
    return formula, observed(rng, data, sign, sign + 4 * np.cos(2.5 * data.x3)), {}


def band(rng, rows=1000):
    """Treatment is commoner in a band that runs obliquely to the covariates."""
    formula, data = normals(rng, rows, 8)
    inside = np.abs(data.x0 + data.x1 - data.x2) < 1
    return formula, observed(rng, data, 1.5 * inside - 0.6, data.x3 + inside), {}


def two_of_three_flags(rng, rows=1000):
    """Of twenty diagnoses, two of the first three refer the old. Costs are skewed, and weighted."""
    data = pd.DataFrame(1 * (rng.random((rows, 20)) < 0.4)).add_prefix("x")
    data["age"] = rng.uniform(20, 90, rows)
    formula = "y ~ " + " + ".join(data)
    meets = (data.x0 + data.x1 + data.x2 >= 2) & (data.age > 50)
    data = observed(rng, data, 1.8 * meets - 0.6, 1.5 * meets + data.age / 50)
    data = data.assign(y=np.exp(data.y / 2), w=rng.uniform(1, 3, rows))
    return formula, data, {"weights": "w", "better": "lower"}


def opposite_slopes(rng, rows=1000):
    """A control's slope differs among six sites, and the outcome is binary."""
    data = normals(rng, rows, 2)[1].assign(site=rng.integers(6, size=rows))
    index = data.x1 * np.linspace(-2, 2, 6)[data.site]
    data = observed(rng, data, index, index + data.x0)
    return "y ~ x0", data.assign(y=1 * (data.y > 0)), {"controls": "x1 + C(site)"}


def ring(rng, rows=1000):
    """Those at a middle distance from the centre are treated more often, and count more events."""
    formula, data = normals(rng, rows, 6)
    inside = np.abs(np.hypot(data.x0, data.x1) - 1.2) < 0.4
    data = observed(rng, data, 1.5 * inside - 0.7, 0)
    return (
        formula,
        data.assign(y=rng.poisson(np.exp(0.5 + 0.6 * inside + data.x2 / 4))),
        {},
    )


def referral_by_site(rng, rows=1000):
    """Within sites of ten, treatment follows the larger of two controls. Rows have weights."""
    data = normals(rng, rows, 4)[1].assign(
        site=np.arange(rows) // 10, w=rng.uniform(1, 3, rows)
    )
    worst, shared = np.maximum(data.x2, data.x3), rng.normal(size=rows)[data.site] / 2
    data = observed(rng, data, 1.2 * worst - 0.7, data.x0 + worst + shared)
    return (
        "y ~ x0 + x1",
        data,
        {"controls": "x2 + x3", "cluster": "site", "weights": "w"},
    )


def linear(rng, rows=1000):
    formula, data = normals(rng, rows, 10)
    return formula, observed(rng, data, data.x0, data.x0 + data.x1 / 2), {}


def trial(rng, rows=1000):
    formula, data = normals(rng, rows, 10)
    return formula, observed(rng, data, 0, data.x0 + data.x1 / 2), {}


def twenty_confounders(rng, rows=1000):
    formula, data = normals(rng, rows, 20)
    index = data.sum(axis=1) / 20**0.5
    return formula, observed(rng, data, 1.5 * index, 2 * index + index**2), {}


def corner_in_the_outcome(rng, rows=1000):
    """The outcome has a step, in covariates that move the log odds only linearly."""
    formula, data = normals(rng, rows, 12)
    mean = 2.0 * ((data.x0 > 0.2) & (data.x1 < 0.5)) + data.x2
    return formula, observed(rng, data, data.x0 - data.x1 / 2, mean), {}


def skewed_with_controls(rng, rows=1000):
    data = normals(rng, rows, 4)[1]
    data = observed(rng, data, data.x0 / 2 + data.x2 - 1, np.abs(data.x0) + data.x2)
    return "y ~ x0 + x1", data.assign(y=np.exp(data.y / 2)), {"controls": "x2 + x3"}


def weighted_cluster_trial(rng, rows=1000):
    """Sites of twenty share their arm, one covariate and some noise."""
    formula, data = normals(rng, rows, 5)
    site = np.arange(rows) // 20
    data["x4"] = data.x4.to_numpy()[site]
    mean = data.x0 * data.x1 + np.cos(2 * data.x4) + rng.normal(size=rows)[site] / 2
    data = observed(rng, data, 0, mean).assign(
        d=rng.integers(2, size=rows)[site], site=site, w=rng.lognormal(0, 0.5, rows)
    )
    return formula, data, {"cluster": "site", "weights": "w"}


# docs/validation/observational.md says which of these the method was tuned on.
WRONG_SCORE = [
    factors,
    factors_as_controls,
    triple,
    corner,
    corner_of_forty,
    faint_corner,
    product_beside_a_wave,
    ring,
    referral_by_site,
    opposite_slopes,
    band,
    two_of_three_flags,
]
RIGHT_SCORE = [
    twenty_confounders,
    corner_in_the_outcome,
    skewed_with_controls,
    weighted_cluster_trial,
    linear,
    trial,
]


def strata(rng, rows=1000):
    """A trial in 25 strata, which explain most of the outcome."""
    data = normals(rng, rows, 2)[1].assign(s=rng.integers(25, size=rows))
    mean = data.x0 + 1.5 * rng.normal(size=25)[data.s]
    return "y ~ x0 + x1", observed(rng, data, 0, mean), {"controls": "C(s)"}


def linear_controls(rng, rows=1000):
    """Five controls explain most of the outcome, and a little of the treatment."""
    data = normals(rng, rows, 7)[1]
    index = data.loc[:, "x2":].sum(axis=1) / 5**0.5
    data = observed(rng, data, index / 2, data.x0 + 1.5 * index)
    return "y ~ x0 + x1", data, {"controls": "x2 + x3 + x4 + x5 + x6"}
