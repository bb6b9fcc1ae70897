"""How often nominal 95% intervals cover the population bounds on the same grid.

Usage: python -m benchmarks.coverage [design ...]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.designs import (
    normal_scores,
    print_table,
    subgroup_outcome,
)
from benchmarks.runs import SAMPLES, repeated
from qotereg import qote_bounds, qote_policy
from qotereg.inference.intervals import METHODS

N, REPS, TAU, GRID = 1000, 200, 0.25, 100
CELLS = pd.DataFrame({"x": np.repeat(np.arange(5.0), 2), "g": [0.0, 1.0] * 5})


@dataclass(frozen=True)
class Design:
    """``outcome(treated, z, x, g)`` rises with the normal score z."""

    outcome: Callable
    assume: str
    has_covariates: bool = False
    clusters: int = N

    def draw(self, rng):
        cluster = np.arange(N) % self.clusters
        data = CELLS.iloc[rng.integers(0, len(CELLS), N)].reset_index(drop=True)
        treated = rng.integers(0, 2, N)[cluster]
        z = 0.3**0.5 * rng.normal(size=N)[cluster] + 0.7**0.5 * rng.normal(size=N)
        y = self.outcome(treated, z, data["x"], data["g"])
        return data.assign(y=y, d=treated, cluster=cluster)

    def grids(self, people):
        x, g = (people[name].to_numpy()[:, None] for name in "xg")
        z = np.tile(normal_scores(GRID), (len(people), 1))
        return self.outcome(1, z, x, g), self.outcome(0, z, x, g)


def subgroup(number, treated, z, x, g):
    return subgroup_outcome(number, treated, z)


def linear(treated, z, x, g):
    return x + g + treated * (0.8 * x - 0.5 * g) + (1.5 + treated * (0.5 + 0.2 * x)) * z


def capped(treated, z, x, g):
    return np.minimum(subgroup_outcome(4, treated, z), 3.5)


def floored(treated, z, x, g):
    return np.maximum(subgroup_outcome(4, treated, z), 0.5)


DESIGNS = {
    **{
        f"subgroup {number}, {assume}": Design(partial(subgroup, number), assume)
        for number in (1, 4, 8)
        for assume in ("none", "SI")
    },
    "100 clusters, SI": Design(partial(subgroup, 4), "SI", clusters=100),
    "mass at a cap, SI": Design(capped, "SI"),
    "mass at a floor, none": Design(floored, "none"),
    "covariates, SI": Design(linear, "SI", has_covariates=True),
}
PERSON = CELLS.iloc[[7]]


def person_intervals(name, seed):
    """Return the interval of each method, and last that for a point."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    # Without covariates, "empirical" gives the default's quantiles more quickly.
    formula, marginals = (
        ("y ~ x + g", "quantreg") if design.has_covariates else ("y ~ 1", "empirical")
    )
    res = qote_policy(
        formula, "d", design.draw(rng), TAU, design.assume, marginals=marginals
    )
    cluster = "cluster" if design.clusters < N else None
    boot = res.bootstrap(REPS, seed, cluster, newdata=PERSON)
    assert boot.n_failed == 0
    return [
        *(boot.conf_int(method=one) for one in METHODS),
        boot.conf_int(cover="point"),
    ]


def coverage(intervals, lower, upper):
    intervals = np.array(intervals)
    return np.mean(
        (intervals[:, 0] <= lower + 1e-9) & (upper - 1e-9 <= intervals[:, 1])
    )


def cell(intervals, truth):
    return f"{coverage(intervals, *truth):.1%} ({np.diff(intervals).mean():.2f})"


def row(name):
    design = DESIGNS[name]
    runs = repeated(person_intervals, name, samples=3 * SAMPLES // 2)
    *found, points = runs.reshape(len(runs), -1, 2).swapaxes(0, 1)
    truth = np.ravel(qote_bounds(*design.grids(PERSON), TAU, design.assume))
    worst_end = min(coverage(points, end, end) for end in truth)
    point = f"{worst_end:.1%} ({np.diff(points).mean():.2f})"
    return [
        name,
        f"{truth[1] - truth[0]:.2f}",
        *(cell(one, truth) for one in found),
        point,
    ]


if __name__ == "__main__":
    header = ["Design", "set's width", *METHODS, "corrected, point"]
    print_table(header, map(row, sys.argv[1:] or DESIGNS))
