"""Studies with a hidden confounder of a stated strength, placed at its worst.

Each arm's outcome is a normal shift. In the other arm it is tilted by the greatest density ratio
that gamma allows, so the true mean gain is one end of its sharp set. What is observed is the same
whichever end that is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from qotereg import qote_policy


def covariates(rng, n):
    return pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")


@dataclass
class Hidden:
    terms: str
    base: Callable
    gain: Callable
    log_odds: Callable
    gamma: float
    options: dict = field(default_factory=dict)

    def draw(self, n, seed):
        rng = np.random.default_rng([n, seed])
        df = covariates(rng, n)
        df["d"] = 1 * (rng.random(n) < expit(self.log_odds(df)))
        return df.assign(y=self.base(df) + df.d * self.gain(df) + rng.normal(size=n))

    def fit(self, df, **options):
        return qote_policy(f"y ~ {self.terms}", "d", df, **self.options | options)

    def least_above(self, gain):
        """Return the least P(a - b > 0) if a's mean is ``gain`` above b's, and one is tilted."""
        c = np.linspace(-6, 6, 601)
        u, w = ndtr(c), ndtr(np.asarray(gain)[:, None] - c)
        least = np.maximum(w / self.gamma, 1 - self.gamma * (1 - w))
        return (u + least - 1).max(axis=1).clip(min=0)

    @cached_property
    def population(self):
        return covariates(np.random.default_rng(0), 20_000)

    @cached_property
    def sharp(self):
        """The bounds on the mean gain and on the share harmed. By symmetry the arms' are equal."""
        gain, gamma = self.gain(self.population), self.gamma
        q = ndtri(1 / (1 + gamma))
        shift = (gamma - 1 / gamma) * np.exp(-q * q / 2) / np.sqrt(2 * np.pi)
        return {
            "mean_gain": (gain.mean() - shift, gain.mean() + shift),
            "harm": (self.least_above(-gain).mean(), 1 - self.least_above(gain).mean()),
        }


HIDDEN = {
    "plain": Hidden(
        "x0 + x1",
        lambda df: df.x0,
        lambda df: 0.5 + 2 * df.x1,
        lambda df: 0.7 * df.x0,
        2.0,
    ),
    "no effect": Hidden(
        "x0 + x1", lambda df: df.x0, lambda df: 0 * df.x0, lambda df: 0.7 * df.x0, 1.5
    ),
    "controls": Hidden(
        "x1",
        lambda df: 0.5 * df.x0,
        lambda df: 0.5 + 2 * df.x1,
        lambda df: df.x0 - 1,
        1.5,
        {"controls": "x0 + x2"},
    ),
    "wrong outcome model": Hidden(
        "x0 + x1",
        lambda df: df.x0**2,
        lambda df: 2 * df.x1 + np.sin(3 * df.x1),
        lambda df: 0.7 * df.x0,
        2.0,
        {"marginals": "quantreg"},
    ),
    "wrong propensity score": Hidden(
        "x0 + x1 + x2",
        lambda df: df.x0 + df.x2,
        lambda df: 0.5 + 2 * df.x1,
        lambda df: 1.5 * np.sign(df.x0 * df.x1 * df.x2),
        2.0,
    ),
    "twenty covariates": Hidden(
        " + ".join(f"x{j}" for j in range(20)),
        lambda df: df.x0 + df.x2 / 2,
        lambda df: 0.5 + 2 * df.x1,
        lambda df: 0.5 * df.x0 + 0.5 * df.x2,
        4.0,
    ),
}
