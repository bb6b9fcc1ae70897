"""Simulated studies with a control and three treatments, whose marginals are known."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import qotereg
from tests.designs.truths import base


@dataclass(frozen=True)
class ArmsTruth:
    """``gains(x)`` and ``log_odds(x)`` give a value for each treatment. The noise is normal.

    The last of the columns is left out of the formula if it is among the ``options``' controls.
    """

    gains: Callable
    mean: Callable = base
    log_odds: Callable = lambda x: [0, 0, 0]
    columns: int = 5
    options: dict = field(default_factory=dict)

    @property
    def formula(self):
        return "y ~ " + " + ".join(
            f"x{j}" for j in range(self.columns - ("controls" in self.options))
        )

    def _by_arm(self, values, x):
        return np.array(np.broadcast_arrays(0 * x[0], *values))

    def sample(self, seed, rows=2000):
        rng = np.random.default_rng([29, seed])
        x = rng.normal(size=(self.columns, rows))
        chances = softmax(self._by_arm(self.log_odds(x), x), axis=0)
        arm = np.sum(rng.random(rows) > chances.cumsum(axis=0)[:-1], axis=0)
        gain = self._by_arm(self.gains(x), x)[arm, np.arange(rows)]
        y = (
            self.mean(x)
            + gain
            + (1 + (arm == 3) * bool(np.any(gain))) * rng.normal(size=rows)
        )
        return pd.DataFrame(x.T).add_prefix("x").assign(arm=arm, y=y)

    def fit(self, data, **options):
        options = {"marginals": "quantreg"} | self.options | options
        return qotereg.qote_arms(self.formula, "arm", data, **options)

    def people(self, rows):
        levels = stats.qmc.Sobol(self.columns, seed=0).random(rows)
        return pd.DataFrame(stats.norm.ppf(levels)).add_prefix("x")

    def quantiles(self, people, grid):
        """Return each arm's quantiles given the formula, the control's first.

        A control must enter the mean alone, with the slope 1.
        """
        x = people.to_numpy().T[..., None].copy()
        hidden = "controls" in self.options
        x[-1] *= not hidden
        z, gains = (
            stats.norm.ppf((np.arange(grid) + 0.5) / grid),
            self._by_arm(self.gains(x), x),
        )
        spreads = np.hypot([1, 1, 1, 1 + gains.any()], hidden)
        return [
            self.mean(x) + gain + s * z for gain, s in zip(gains, spreads, strict=True)
        ]


def nothing(x):
    return [0, 0, 0]


def mixed(x):
    return [1 + x[2], 0.5 - x[2], 1.5 * x[3]]


def with_control(x):
    return base(x) + x[4]


def by_control(x):
    return [x[4], -x[4], x[0] / 2]


DESIGNS = {
    "no effect": ArmsTruth(nothing),
    "effects that cross": ArmsTruth(mixed),
    "no effect, wrong outcome model": ArmsTruth(
        nothing, lambda x: x[0] ** 2, lambda x: [x[0], -x[0] / 2, 0]
    ),
    "no effect, assigned by a control": ArmsTruth(
        nothing, with_control, by_control, options={"controls": "x4"}
    ),
    "effects, assigned by a control": ArmsTruth(
        mixed, with_control, by_control, options={"controls": "x4"}
    ),
    "no effect, wrong propensity score": ArmsTruth(
        nothing, log_odds=lambda x: [np.sign(x[0] * x[1] * x[2]), 0, np.sin(3 * x[1])]
    ),
    "no effect, 25 covariates": ArmsTruth(
        nothing, lambda x: x[:20].sum(axis=0) / 4, columns=25
    ),
}
