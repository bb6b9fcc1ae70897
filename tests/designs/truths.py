"""Simulated studies whose true marginals are known.

The first eight were used to tune the package. The others were written first and run last.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr


def base(x):
    return x[0] + x[1] / 2


def normal(gain, spread=lambda x: 1.0, mean=base):
    return lambda x, d, z: mean(x) + d * gain(x) + (spread(x) if d else 1.0) * z


def poisson(log_rate):
    return lambda x, d, z: stats.poisson.ppf(ndtr(z), np.exp(log_rate(x, d)))


@dataclass(frozen=True)
class Truth:
    """``outcome(x, d, z)`` is arm d's quantile at the normal score z; x is by column."""

    outcome: Callable
    propensity: Callable | None = None
    rows: int = 1000
    columns: int = 10
    cluster_size: int = 0
    weighted: bool = False

    @property
    def formula(self):
        return "y ~ " + " + ".join(f"x{j}" for j in range(self.columns))

    @property
    def options(self):
        return (
            {"cluster": "site"}
            if self.cluster_size
            else {"weights": "w"}
            if self.weighted
            else {}
        )

    def people(self, rows, rng):
        """Draw covariates from the population."""
        return pd.DataFrame(rng.normal(size=(rows, self.columns))).add_prefix("x")

    def sample(self, seed, rows=None):
        rng, rows = np.random.default_rng(seed), rows or self.rows
        data = self.people(rows, rng)
        draw, z = rng.random(rows), rng.normal(size=rows)
        if (
            self.cluster_size
        ):  # A site shares its arm, one covariate and a fifth of its noise.
            site = np.arange(rows) // self.cluster_size
            data["x4"] = data["x4"].to_numpy()[site]
            draw, z = draw[site], 0.8**0.5 * z + 0.2**0.5 * rng.normal(size=rows)[site]
            data["site"] = site
        if self.weighted:  # People with a high x2 are oversampled.
            data["x2"] += 0.6
            data["w"] = np.exp(-0.6 * data["x2"])
        x = data.to_numpy().T
        data["d"] = 1 * (draw < (self.propensity(x) if self.propensity else 0.5))
        data["y"] = np.where(data["d"], self.outcome(x, 1, z), self.outcome(x, 0, z))
        return data

    def quantiles(self, people, grid):
        """Return the true quantiles of Y1 and of Y0, rows by levels."""
        x = people.to_numpy().T[..., None]
        z = stats.norm.ppf((np.arange(grid) + 0.5) / grid)
        return self.outcome(x, 1, z), self.outcome(x, 0, z)


def sloped(x):
    return 0.5 + x[2]


TUNED = {
    "null": Truth(normal(lambda x: 0.0)),
    "const": Truth(normal(lambda x: 0.1)),
    "linear": Truth(normal(sloped, lambda x: 2.0)),
    "hetero": Truth(normal(sloped, lambda x: np.exp(0.4 * x[3]))),
    "bent": Truth(normal(lambda x: 2 * np.maximum(x[0], 0) ** 2 + 0.01)),
    "conf": Truth(
        normal(lambda x: 0.1, mean=lambda x: x[0] ** 2), lambda x: expit(x[0])
    ),
    "wave": Truth(normal(lambda x: 2 * np.sin(2 * x[2]))),
    "cross": Truth(normal(lambda x: 1.5 * x[2] * x[3])),
}
UNTUNED = {
    "counts": Truth(poisson(lambda x, d: 0.8 + 0.3 * x[0] + d * (0.5 + 0.4 * x[2]))),
    "cap": Truth(
        lambda x, d, z: np.minimum(
            base(x) + d * (0.4 + 1.2 * np.tanh(2 * x[3])) + z, 1.5
        )
    ),
    "clusters": Truth(
        normal(lambda x: 0.3 + x[2], mean=lambda x: base(x) + x[4] / 2), cluster_size=10
    ),
    "weights": Truth(normal(lambda x: 2 * np.abs(x[2]) - 1.2), weighted=True),
    "30 covariates": Truth(
        normal(sloped, mean=lambda x: x[:20].sum(axis=0) / 4), columns=30
    ),
    "300 rows": Truth(normal(lambda x: 0.3 + 1.2 * x[1]), rows=300),
    "step": Truth(normal(lambda x: 3 * ((x[2] > 0) & (x[3] > -0.5)) - 1.0)),
    "skewed": Truth(lambda x, d, z: np.exp((base(x) + d * (1.2 - x[2] ** 2) + z) / 2)),
    "zeros": Truth(
        lambda x, d, z: np.maximum(np.exp((x[0] + d * (0.5 + x[1]) + z) / 2) - 0.7, 0)
    ),
}
# More effects that jump. The regret's allowance for that was tuned on "step" and "oblique".
JUMPS = {
    "oblique": Truth(normal(lambda x: 3 * (x[2] + x[3] > 0.3) - 1.5)),
    "disc": Truth(normal(lambda x: 2.5 * (x[2] ** 2 + x[3] ** 2 < 1.4) - 1.0)),
    "stairs": Truth(
        normal(lambda x: 2.0 * (x[2] > -0.6) + 2.0 * (x[2] > 0.8) - 1.6),
        lambda x: expit(x[0] / 2),
    ),
}
