"""Simulated studies with censored or missing outcomes, whose sharp bounds are known."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import qotereg
from tests.designs.truths import Truth, base, normal, sloped

# The normal scores on which an arm's true distribution is laid out.
_SCORES = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)


@dataclass(frozen=True)
class Unseen:
    truth: Truth
    options: dict = field(default_factory=dict, kw_only=True)

    def fit(self, data, **options):
        options = (
            {"marginals": "quantreg"} | self.truth.options | self.options | options
        )
        return qotereg.qote_policy(self.formula, "d", data, **options)

    def people(self, rows):
        """Return evenly spread covariates, so that a mean over them has little error."""
        levels = stats.qmc.Sobol(self.truth.columns, seed=0).random(rows)
        return pd.DataFrame(stats.norm.ppf(levels))

    def sharp(self, assume, rows=2048, grid=500):
        """Return the sharp bounds on the share harmed, and those on the mean gain."""
        (low1, high1), (low0, high0), weights = self.limits(self.people(rows), grid)
        harm = (
            qotereg.cdf_bounds(high1, low0, -1e-9, assume)[0],
            qotereg.cdf_bounds(low1, high0, -1e-9, assume)[1],
        )
        gain = (low1 - high0).mean(axis=1), (high1 - low0).mean(axis=1)
        return (np.average(ends, axis=1, weights=weights) for ends in (harm, gain))


@dataclass(frozen=True)
class Censored(Unseen):
    """``follow_up(x, d, e)`` turns a standard exponential draw into the end of follow-up."""

    follow_up: Callable
    horizon: float

    @property
    def formula(self):
        return self.truth.formula.replace("y", "Surv(time, event)")

    def fit(self, data, **options):
        return super().fit(data, horizon=self.horizon, **options)

    def sample(self, seed, rows=None):
        data = self.truth.sample(seed, rows)
        draws = np.random.default_rng([28, seed]).exponential(size=len(data))
        end = self.follow_up(data.to_numpy().T, data["d"].to_numpy(), draws)
        y = data.pop("y")
        return data.assign(time=np.minimum(y, end), event=1 * (y <= end))

    def limits(self, people, grid):
        q1, q0 = (
            np.minimum(q, self.horizon) for q in self.truth.quantiles(people, grid)
        )
        return (q1, q1), (q0, q0), None


@dataclass(frozen=True)
class Missing(Unseen):
    """``seen(x, d, y)`` is the probability that an outcome is seen."""

    seen: Callable

    @property
    def formula(self):
        return self.truth.formula

    def sample(self, seed, rows=None):
        data = self.truth.sample(seed, rows)
        chance = self.seen(
            data.to_numpy().T, data["d"].to_numpy(), data["y"].to_numpy()
        )
        draws = np.random.default_rng([28, seed]).random(len(data))
        return data.assign(y=data["y"].where(draws < chance))

    def limits(self, people, grid):
        """Return each arm's lowest and highest quantiles, from the mass that is seen below each."""
        if self.options["missing"] == "weight":
            q1, q0 = self.truth.quantiles(people, grid)
            return (q1, q1), (q0, q0), None
        x, levels = people.to_numpy().T[..., None], (np.arange(grid) + 0.5) / grid
        ys = [self.truth.outcome(x, d, _SCORES) for d in (1, 0)]
        masses = [
            np.cumsum(self.seen(x, d, y) + 0 * y, axis=1) / len(_SCORES)
            for d, y in zip((1, 0), ys, strict=True)
        ]
        ends = self.options.get("outcome_range")
        described = np.ones(len(people)) if ends else np.minimum(*masses)[:, -1]

        def at(y, mass, wanted):
            found = y[np.searchsorted(mass, wanted).clip(max=len(y) - 1)]
            return (
                np.select([wanted < 0, wanted > mass[-1]], ends, found)
                if ends
                else found
            )

        def limits(y, mass):
            rows = list(zip(y, mass, described, strict=True))
            from_below = np.array([at(v, m, p * levels) for v, m, p in rows])
            from_above = np.array(
                [at(v, m, m[-1] - p + p * levels) for v, m, p in rows]
            )
            return (from_above, from_below) if ends else (from_below, from_above)

        return *map(limits, ys, masses), described


def lognormal(gain, mean=lambda x: base(x) / 2, spread=0.6):
    return lambda x, d, z: np.exp(mean(x) + d * gain(x) + spread * z)


def nothing(x):
    return 0.0


def in_months(outcome):
    return lambda x, d, z: np.ceil(4 * outcome(x, d, z))


def bent(x):
    return (x[0] ** 2 + x[1] * x[2]) / 3 - 0.3


def within(outcome):
    return lambda x, d, z: 10 * ndtr(outcome(x, d, z) / 2)


def sicker_leave(x, d, e):
    return 4 * e * np.exp(0.6 * x[0] - 0.7 * d)


CENSORED = {
    "no effect, treated followed less": Censored(
        Truth(lognormal(nothing)), lambda x, d, e: e * np.where(d, 2, 10), 2
    ),
    "by arm and covariates": Censored(Truth(lognormal(sloped)), sicker_leave, 2),
    "half censored": Censored(
        Truth(lognormal(sloped)), lambda x, d, e: 1.45 * e * np.exp(0.3 * x[2]), 2
    ),
    "tied times": Censored(
        Truth(in_months(lognormal(sloped))),
        lambda x, d, e: np.ceil(10 * e * np.exp(0.4 * x[0] - 0.3 * d)),
        8,
        options={"marginals": "distreg"},
    ),
    "wrong outcome model": Censored(Truth(lognormal(nothing, bent)), sicker_leave, 2),
    "wrong censoring model": Censored(
        Truth(lognormal(nothing)),
        lambda x, d, e: (
            3 * e ** np.where(x[0] > 0, 0.4, 1.3) * np.exp(d * x[0] * x[1] / 2)
        ),
        2,
    ),
    "confounded": Censored(
        Truth(lognormal(nothing), lambda x: expit(x[0] + x[1] ** 2 / 2 - 0.5)),
        sicker_leave,
        2,
    ),
    "30 covariates": Censored(
        Truth(lognormal(nothing, lambda x: x[:20].sum(axis=0) / 8), columns=30),
        lambda x, d, e: 4 * e * np.exp(d * x[:20].sum(axis=0) / 8 - d / 2),
        2,
    ),
    "clusters": Censored(Truth(lognormal(sloped), cluster_size=10), sicker_leave, 2),
}

_WEIGHT, _MONOTONE = {"missing": "weight"}, {"missing": "monotone"}
_WORST = {"missing": "worst-case", "outcome_range": (0, 10)}
MISSING = {
    "at random": Missing(
        Truth(normal(sloped)),
        lambda x, d, y: expit(1 + x[0] - d * x[2]),
        options=_WEIGHT,
    ),
    "at random, wrong outcome model": Missing(
        Truth(normal(nothing, mean=lambda x: x[0] ** 2)),
        lambda x, d, y: expit(1.5 - 1.2 * d * x[0] - d * x[0] ** 2 / 4),
        options=_WEIGHT,
    ),
    "by outcome, worst case": Missing(
        Truth(within(normal(lambda x: 2 * x[2]))),
        lambda x, d, y: expit(2.5 + (d - 0.5) * (y - 5)),
        options=_WORST,
    ),
    "by outcome, no effect, worst case": Missing(
        Truth(within(normal(nothing))),
        lambda x, d, y: 1 - 0.6 * d * (y > 5),
        options=_WORST,
    ),
    "by outcome, monotone": Missing(
        Truth(normal(lambda x: 2 * x[2])),
        lambda x, d, y: expit(0.8 + 1.2 * d + y / 4) * (1 - 0.1 * (1 - d)),
        options=_MONOTONE,
    ),
    "by outcome, no effect, monotone": Missing(
        Truth(normal(nothing)),
        lambda x, d, y: 0.9 - 0.6 * d * (y > base(x)),
        options=_MONOTONE,
    ),
    "direction turns with x": Missing(
        Truth(normal(lambda x: 2 * x[2])),
        lambda x, d, y: 0.7 + 0.2 * (d - 0.5) * np.tanh(x[3]),
        options=_MONOTONE,
    ),
    "small gap that turns, no effect": Missing(
        Truth(normal(nothing)),
        lambda x, d, y: 0.85 - 0.3 * (d == (x[3] > 0)) * ((y > base(x)) == d) * 0.6,
        options=_MONOTONE,
    ),
}
DESIGNS = CENSORED | MISSING
