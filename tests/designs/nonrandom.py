"""Compliers and panels whose true marginals are known. Each gives (formula, data, options).

Given x, the two outcomes of those described are normal with a variance of 1, and means that differ
by ``gain(x)``. So `true_harm` has their sharp bounds on harm.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

from qotereg import cdf_bounds

GAINS = {
    "null": lambda x: 0 * x,
    "sloped": lambda x: 0.5 + x,
    "curved": lambda x: 1.5 - x**2,
}


def complier_share(x):
    return 0.3 + 0.4 * expit(2 * x)


def compliers(rng, gain, rows=2000, one_sided=False, confounded=False):
    """Always-takers do better than compliers, and gain more. Never-takers do worse."""
    x, w, v, noise = rng.normal(size=(4, rows))
    draw = rng.random(rows)
    complies = draw < complier_share(x)
    always = ~complies & (rng.random(rows) < 0.5) & (not one_sided)
    z = rng.random(rows) < (expit(w + x / 2) if confounded else 0.5)
    d = np.where(complies, z, always)
    others = np.where(always, 1.5, -1.0)
    y = w + noise + np.where(complies, d * gain(x), others + x / 2)
    data = pd.DataFrame({"y": y, "d": 1 * d, "z": 1 * z, "x": x, "w": w, "v": v})
    return "y ~ x + w + v", data, {"selection": "compliers", "instrument": "z"}


def one_sided(rng, gain, rows=2000):
    return compliers(rng, gain, rows, one_sided=True)


def confounded_instrument(rng, gain, rows=2000):
    return compliers(rng, gain, rows, confounded=True)


def _panel(rng, gain, treated, level):
    units, periods = treated.shape
    x, w = rng.normal(size=(2, units, 1))
    trend = np.linspace(0, 2, periods) ** 2 / 2
    noise = 0.6 * level[:, None] + 0.8 * rng.normal(size=treated.shape)
    columns = {
        "y": w + trend + treated * gain(x) + noise,
        "d": 1 * treated,
        "x": x,
        "w": w,
        "id": np.arange(units)[:, None],
        "t": np.arange(periods),
    }
    data = pd.DataFrame(
        {n: np.broadcast_to(c, treated.shape).ravel() for n, c in columns.items()}
    )
    return "y ~ x + w", data, {"selection": "panel", "unit": "id", "time": "t"}


def crossover(rng, gain, units=300):
    first = rng.random(units) < 0.5
    return _panel(rng, gain, np.column_stack([first, ~first]), rng.normal(size=units))


def staggered(rng, gain, units=400):
    """Units with high outcomes start sooner. A sixth never do, and their outcomes are lower."""
    level = rng.normal(size=units)
    start = 1 + np.digitize(rng.normal(size=units) - level, [-0.6, 0.6])
    never = rng.random(units) < 1 / 6
    treated = np.arange(4) >= np.where(never, 4, start)[:, None]
    return _panel(rng, gain, treated, level - 2 * never)


COMPLIERS = [compliers, one_sided, confounded_instrument]
PANELS = [crossover, staggered]


def described(design, points=400):
    """Return values of x, and their weights among those whom the design's results describe."""
    x = norm.ppf((np.arange(points) + 0.5) / points)
    return x, complier_share(x) if design in COMPLIERS else np.ones(points)


def true_harm(gains, assume):
    """Return the bounds on harm at each mean gain, sides by people."""
    z = norm.ppf((np.arange(500) + 0.5) / 500)
    return np.array(
        cdf_bounds(gains[:, None] + z, 0 * gains[:, None] + z, -1e-9, assume)
    )
