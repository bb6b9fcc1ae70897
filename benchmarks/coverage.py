"""How often nominal 95% intervals cover the population bounds on the same grid.

Usage: python -m benchmarks.coverage [simulations] [design ...]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.designs import normal_scores, print_table, subgroup_outcome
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


def simulate(design, seed):
    rng = np.random.default_rng(seed)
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
    found = {name: boot.conf_int(method=name).to_numpy().ravel() for name in METHODS}
    return found, boot.conf_int(cover="point").iloc[0]


def coverage(intervals, lower, upper):
    intervals = np.array(intervals)
    return np.mean(
        (intervals[:, 0] <= lower + 1e-9) & (upper - 1e-9 <= intervals[:, 1])
    )


def cell(intervals, truth):
    return f"{coverage(intervals, *truth):.1%} ({np.diff(intervals).mean():.2f})"


def main(simulations=300, *names):
    people = []
    for name in names or DESIGNS:
        design = DESIGNS[name]
        runs = Parallel(-1)(
            delayed(simulate)(design, seed) for seed in range(int(simulations))
        )
        found, points = zip(*runs, strict=True)
        truth = np.ravel(qote_bounds(*design.grids(PERSON), TAU, design.assume))
        cells = [cell([run[method] for run in found], truth) for method in found[0]]
        worst_end = min(coverage(points, end, end) for end in truth)
        point = f"{worst_end:.1%} ({np.diff(points).mean():.2f})"
        people.append([name, f"{truth[1] - truth[0]:.2f}", *cells, point])
        print(*people[-1], sep=" | ", file=sys.stderr, flush=True)
    print(
        f"Coverage (mean width) in {simulations} simulations, n = {N}, {REPS} replicates.\n"
    )
    print_table(["Design", "set's width", *found[0], "corrected, point"], people)


if __name__ == "__main__":
    main(*sys.argv[1:])
