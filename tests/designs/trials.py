"""Trials whose sharp bounds on the share harmed are known, under each kind of assignment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from qotereg import qote_policy


def covariates(rng, n):
    df = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    return df.assign(site=rng.integers(0, 3, n))


def independently(rng, df):
    return rng.random(len(df)) < df.e


def fixed_number(rng, df, strata=None):
    """Treat the share e of each stratum, to the nearest row."""
    draws = pd.Series(rng.random(len(df))).groupby(
        0 * df.e if strata is None else df[strata]
    )
    return draws.rank() <= np.round(df.e * draws.transform("size"))


def shifted(noise, base, gain):
    """Return a symmetric, unimodal outcome that treatment shifts, and Makarov's bounds on harm."""

    def outcome(rng, df):
        return base(df) + df.d * gain(df) + noise.rvs(size=len(df), random_state=rng)

    def bounds(df):
        twice = 2 * noise.cdf(-gain(df) / 2)
        return np.maximum(twice - 1, 0), np.minimum(twice, 1)

    return outcome, bounds


def binary(p1, p0):
    """Return an outcome of 0 or 1, and Fréchet's bounds on harm."""
    return (
        lambda rng, df: 1 * (rng.random(len(df)) < np.where(df.d, p1(df), p0(df))),
        lambda df: (np.maximum(p0(df) - p1(df), 0), np.minimum(p0(df), 1 - p1(df))),
    )


@dataclass
class Trial:
    terms: str
    outcome: Callable
    bounds: Callable
    propensity: Callable
    assign: Callable
    options: dict = field(default_factory=dict)

    def draw(self, n, seed):
        rng = np.random.default_rng([n, seed])
        df = covariates(rng, n)
        df["e"] = self.propensity(df)
        df["d"] = 1 * self.assign(rng, df)
        return df.assign(y=self.outcome(rng, df))

    def fit(self, df, **options):
        return qote_policy(
            f"y ~ {self.terms}", "d", df, propensity="e", **self.options | options
        )

    @cached_property
    def sharp(self):
        df = covariates(np.random.default_rng(0), 10**6)
        return [float(np.mean(end)) for end in self.bounds(df)]


TEN = " + ".join(f"x{j}" for j in range(10))
TRIALS = {
    "heavy tails": Trial(
        "x0 + x1",
        *shifted(stats.cauchy, lambda df: df.x0, lambda df: 2 + 4 * df.x1),
        lambda df: 0.5,
        fixed_number,
    ),
    "rare events": Trial(
        "site",
        *binary(lambda df: 0.01 + 0 * df.site, lambda df: 0.02 + 0.05 * df.site),
        lambda df: np.where(df.site == 2, 1 / 3, 0.5),
        lambda rng, df: fixed_number(rng, df, "site"),
        {"controls": "C(site)"},
    ),
    "rare arm": Trial(
        "x0",
        *shifted(stats.norm, lambda df: df.x0, lambda df: -1.5 + 0 * df.x0),
        lambda df: 0.1,
        independently,
    ),
    "wrong model": Trial(
        "x0 + x1",
        *shifted(stats.norm, lambda df: df.x0**2, lambda df: 1 + 2 * np.sin(2 * df.x1)),
        lambda df: 0.25 + 0.5 * stats.norm.cdf(df.x0),
        independently,
        {"marginals": "quantreg"},
    ),
    "no effect": Trial(
        TEN,
        *shifted(stats.norm, lambda df: df.x0, lambda df: 0 * df.x0),
        lambda df: 0.5,
        fixed_number,
    ),
    "ten covariates": Trial(
        TEN,
        *shifted(stats.norm, lambda df: df.x0 + df.x1 / 2, lambda df: 0.5 + df.x2),
        lambda df: 0.5,
        independently,
    ),
}
