"""Before-and-after studies in which ranks are kept, under a trend that is far from a shift."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import norm

import qotereg

MODEL = qotereg.ChangesInChanges(group="group", time="time")


@dataclass(frozen=True)
class Changes:
    """U is normal, and ``shift`` higher in the treated group. Period 1 is the first treated.

    ``slope`` is that of a covariate x. ``drift`` moves the treated group's U in each period, which
    breaks the model. Treatment keeps people's ranks.
    """

    effect: float = 1.0
    slope: float = 0.0
    shift: float = 0.6
    drift: float = 0.0
    periods: tuple = (0, 1)
    is_panel: bool = False
    is_curved: bool = False

    def outcome(self, u, x, time, treated):
        after = np.exp(u / 2) * 2 + np.maximum(u, 0) + time
        y = np.where(time >= 1, after, u * (1 + time / 5) + time / 2)
        index = x**2 if self.is_curved else x
        return (
            y
            + self.slope * index * (1 + time / 2)
            + treated * self.effect * (0.5 + u / 2 + x / 2 * bool(self.slope))
        )

    def sample(self, seed, rows):
        rng, count = np.random.default_rng([29, seed]), len(self.periods)
        time = np.resize(self.periods, rows)
        unit = np.arange(rows) // count if self.is_panel else np.arange(rows)
        group = (rng.random(rows) < 0.5)[unit]
        x = rng.uniform(-1.5, 1.5, rows)[unit]
        u = 0.8 * rng.normal(size=rows)[unit] + 0.6 * rng.normal(size=rows)
        u += group * (self.shift + self.drift * time)
        d = 1 * (group & (time >= 1))
        columns = {"x": x, "group": 1 * group, "time": time, "unit": unit, "d": d}
        return pd.DataFrame(columns).assign(y=self.outcome(u, x, time, d))

    def fit(self, data, **options):
        formula = "y ~ x" if self.slope else "y ~ 1"
        options |= {"cluster": "unit"} if self.is_panel else {}
        options = {"marginals": "quantreg"} | options
        return qotereg.qote_policy(formula, "d", data, selection=MODEL, **options)

    def quantiles(self, x, grid=1000):
        """Return the treated group's true quantiles of Y1 and of Y0 in period 1."""
        u = self.shift + norm.ppf((np.arange(grid) + 0.5) / grid)
        return tuple(self.outcome(u, x, 1, d) for d in (1, 0))


DESIGNS = {
    "no covariates": Changes(),
    "a covariate": Changes(slope=1.0),
    "a panel": Changes(slope=1.0, is_panel=True),
    "no effect": Changes(effect=0.0, slope=1.0),
}
