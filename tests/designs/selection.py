"""Studies in which treatment is not random, and both outcomes are known.

Each gives a frame with y1 and y0, and ``who``, which marks the people that its route
describes. ``at`` fixes the covariates, for the truth at one person.
"""

import numpy as np
import pandas as pd

PERSON = {"x1": 0.5, "x2": 1}


def _covariates(rng, n, at, noise):
    more = {f"n{j}": rng.normal(size=n) for j in range(noise)}
    x1, x2 = rng.normal(size=n), rng.integers(0, 2, n)
    return (np.full(n, at["x1"]), np.full(n, at["x2"]), more) if at else (x1, x2, more)


def _frame(y1, y0, d, who=True, **columns):
    return pd.DataFrame(
        {"y": np.where(d, y1, y0), "d": d, "y1": y1, "y0": y0, "who": who} | columns
    )


def compliers(rng, n, at=None, noise=0, effect=1.0):
    """Always-takers do well either way, and never-takers badly. Ranks are kept."""
    x1, x2, more = _covariates(rng, n, at, noise)
    z, taste = rng.random(n) < 0.4 + 0.2 * x2, rng.logistic(size=n) - 0.3 * x1
    kind = np.digitize(taste, [-1.4, 1.2])
    rank = rng.gumbel(size=n)
    y0 = x1 + 0.5 * x2 + np.array([2.0, 0, -1.5])[kind] + rank
    y1 = y0 + effect * (0.5 + 0.5 * x1 + 0.5 * rank + np.array([1.0, 0, -1])[kind])
    return _frame(
        y1,
        y0,
        (kind == 0) | ((kind == 1) & z),
        kind == 1,
        x1=x1,
        x2=x2,
        z=1 * z,
        **more,
    )


def local_copula(rng, n, at=None, noise=0, effect=1.0):
    """A skewed outcome whose rank has a Gaussian copula with the taste for treatment."""
    x1, x2, more = _covariates(rng, n, at, noise)
    z, (rank, other) = rng.integers(0, 2, n), rng.normal(size=(2, n))
    d = -0.8 + 1.5 * z + 0.3 * x1 + 0.6 * rank + 0.8 * other > 0
    score = 0.5 * x1 + 0.3 * x2 + rank
    y0 = np.exp(0.3 * score)
    y1 = y0 + effect * (np.exp(0.15 + 0.4 * (score + 0.3 * x1)) - y0)
    return _frame(y1, y0, d, x1=x1, x2=x2, z=z, **more)


def panel(rng, n, at=None, noise=0, effect=1.0):
    """Able units adopt early, and outcomes rise over four periods."""
    units = n // 4
    x1, x2, more = _covariates(rng, units, at, noise)
    ability = rng.normal(size=units)
    start = np.digitize(
        rng.normal(size=units) - ability - 0.3 * x1, [-1.2, -0.4, 0.3, 1.1]
    )
    unit, time = np.divmod(np.arange(4 * units), 4)
    rank = ability[unit] + rng.exponential(size=len(unit)) - 1
    y0 = (x1 + 0.5 * x2)[unit] + 0.6 * time + rank
    y1 = y0 + effect * (0.5 + 0.5 * x1[unit] + 0.4 * rank)
    columns = {name: x[unit] for name, x in ({"x1": x1, "x2": x2} | more).items()}
    switches = ((start > 0) & (start < 4))[unit]
    return _frame(
        y1, y0, time >= start[unit], switches, unit=unit, time=time, **columns
    )


def roy(rng, n, at=None, noise=0, has_cost=False):
    """People choose by their gain, whose error is skewed."""
    x1, x2, more = _covariates(rng, n, at, noise)
    z, common = rng.normal(size=n), rng.exponential(size=n)
    y0 = 0.3 * x1 + x2 + common
    y1 = (
        y0
        + 1.2 * x1
        - 0.6 * x2
        + rng.exponential(1.5, n)
        - rng.exponential(0.7, n)
        - 0.8
    )
    d = y1 - y0 >= has_cost * (0.4 + 0.3 * x1 + 1.5 * z)
    return _frame(y1, y0, d, x1=x1, x2=x2, z=z, **more)


def extended_roy(rng, n, at=None, noise=0):
    return roy(rng, n, at, noise, has_cost=True)


def confounded(rng, n, at=None, noise=0, effect=1.0):
    """Hidden health triples the odds of treatment, or divides them by three."""
    x1, x2, more = _covariates(rng, n, at, noise)
    score = 1 / (1 + np.exp(-0.5 * x1 + 0.3 * x2))
    high, low = (score * g / (1 - score + score * g) for g in (3.0, 1 / 3))
    is_healthy = rng.random(n) < (score - low) / (high - low)
    y0 = x1 + 0.5 * x2 + 2 * is_healthy + rng.normal(size=n)
    y1 = y0 + effect * (0.3 + 0.5 * x1 + 0.3 * rng.normal(size=n))
    return _frame(
        y1, y0, rng.random(n) < np.where(is_healthy, high, low), x1=x1, x2=x2, **more
    )


def dominated(rng, n, at=None, noise=0, effect=1.0):
    """Both dominances hold, and few take treatment without an offer."""
    x1, x2, more = _covariates(rng, n, at, noise)
    z, ability = 1 * (rng.random(n) < 2 / 3), rng.normal(size=n)
    d = effect * 0.3 * ability + rng.normal(size=n) + 0.2 * x1 > np.where(z, -0.4, 2.0)
    y0 = np.maximum(np.exp(0.3 * x1 + 0.2 * x2 + 0.6 * ability) - 0.5, 0.0)
    y1 = y0 + effect * 0.3 * rng.random(n) * (y0 > 0)
    return _frame(y1, y0, d, x1=x1, x2=x2, z=z, **more)


# Each route's design, and the options that it is fitted with.
TAU = 0.25
OFFER = {"instrument": "z", "assume": "RI"}
IDENTIFIED = {
    "compliers": (compliers, {"selection": "compliers", **OFFER}),
    "local-copula": (local_copula, {"selection": "local-copula", **OFFER}),
    "panel": (
        panel,
        {"selection": "panel", "unit": "unit", "time": "time", "assume": "RI"},
    ),
    "RY": (roy, {"selection": "RY", "normal": False}),
    "RY2": (
        extended_roy,
        {"selection": "RY2", "instrument": "z", "normal": False},
    ),
}
BOUNDED = {
    "confounded": (confounded, {"selection": "confounded", "gamma": 3}),
    **{
        name: (
            dominated,
            {"selection": name, "instrument": "z", "outcome_range": (0, 99)},
        )
        for name in ("worst-case", "SD(i)", "SD(ii)", "both")
    },
}
