"""Studies with a hidden confounder of a stated strength, placed at its worst.

Each arm's outcome is a shift of one noise. In the other arm it is tilted by the greatest density
ratio that gamma allows, so the true mean gain is one end of its sharp set. What is observed is the
same whichever end that is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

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
    noise: object = field(default_factory=stats.norm)

    def draw(self, n, seed):
        rng = np.random.default_rng([n, seed])
        df = covariates(rng, n)
        df["d"] = 1 * (rng.random(n) < expit(self.log_odds(df)))
        return df.assign(
            y=self.base(df) + df.d * self.gain(df) + self.noise.rvs(n, rng)
        )

    def fit(self, df, **options):
        return qote_policy(f"y ~ {self.terms}", "d", df, **self.options | options)

    def _lowered(self, w):
        return np.maximum(w / self.gamma, 1 - self.gamma * (1 - w))

    def least_above(self, gain, share=0.5):
        """Return the least P(a - b > 0) if a is ``gain`` above b, and is unseen in this share."""
        u = np.linspace(1e-4, 1 - 1e-4, 1001)
        w = self.noise.sf(self.noise.ppf(u) - np.asarray(gain)[:, None])
        ends = (u + self._lowered(w) - 1, self._lowered(u) + w - 1)
        unseen, seen = (end.max(axis=1).clip(min=0) for end in ends)
        return share * unseen + (1 - share) * seen

    @cached_property
    def population(self):
        return covariates(np.random.default_rng(0), 20_000)

    @cached_property
    def sharp(self):
        """The bounds on the mean gain and on the share harmed."""
        gain, e = self.gain(self.population), expit(self.log_odds(self.population))
        edges = np.linspace(0, 1, 200_001)
        y = self.noise.ppf((edges[1:] + edges[:-1]) / 2)
        up, down = (
            y @ np.diff(self._lowered(edges)) - y.mean(),
            y.mean() + y @ np.diff(self._lowered(1 - edges)),
        )
        return {
            "mean_gain": (
                np.mean(gain - (1 - e) * down - e * up),
                np.mean(gain + (1 - e) * up + e * down),
            ),
            "harm": (
                self.least_above(-gain, e).mean(),
                1 - self.least_above(gain, 1 - e).mean(),
            ),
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
    "no effect, skewed": Hidden(
        "x0 + x1",
        lambda df: df.x0,
        lambda df: 0 * df.x0,
        lambda df: 0.7 * df.x0,
        5.0,
        noise=stats.lognorm(1),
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
