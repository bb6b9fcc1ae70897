"""How far the bounds on a grid are from those on a very fine one.

An error is a share of the fine interval's width. Usage: python -m benchmarks.grid
"""

from functools import cache, partial

import numpy as np

from benchmarks.designs import (
    HEART,
    JOBS,
    SUBGROUPS,
    normal_scores,
    print_table,
    subgroup_outcome,
)
from qotereg import datasets, qote_bounds, qote_policy

FINE, SIZES, TAUS = 2000, (25, 50, 100, 200, 400, 1000), (0.25, 0.5, 0.75)
NORMAL = list(SUBGROUPS)[:7]


def at_scores(numbers, z):
    return [np.array([subgroup_outcome(n, arm, z) for n in numbers]) for arm in (1, 0)]


def known(numbers, k):
    return at_scores(numbers, normal_scores(k))


@cache
def estimated(formula, treat, load, k):
    data = load()
    people = data.sample(40, random_state=0)
    return qote_policy(
        formula, treat, data, marginals="quantreg", grid=k, rows=[0]
    ).quantiles(people)


SOURCES = {
    "normal subgroups 1 to 7": partial(known, NORMAL),
    "log-normal subgroup 8": partial(known, [8]),
    "heart, 40 rows": partial(estimated, HEART, "rhc", datasets.load_rhc),
    "job training, 40 rows": partial(estimated, JOBS, "assigned", datasets.load_jtpa),
}


@cache
def on_grid(source, k, tau, assume):
    return np.array(qote_bounds(*SOURCES[source](k), tau, assume))


def error(source, assume, bounds):
    """Return the mean and the worst error, over rows, sides and taus."""
    fine = np.array([on_grid(source, FINE, tau, assume) for tau in TAUS])
    gaps, widths = np.abs([bounds(tau) for tau in TAUS] - fine), np.diff(fine, axis=1)
    # A row of nearly no width would make any error look huge.
    floor = np.maximum(widths, 0.1 * widths.mean())
    return f"{gaps.mean() / widths.mean():.1%} ({np.max(gaps / floor):.0%})"


if __name__ == "__main__":
    cases = [(source, assume) for source in SOURCES for assume in ("none", "SI")]
    print(f"Mean (worst) error against grid={FINE}, at tau = {TAUS}.\n")
    print_table(
        ["Marginals", "assume", *map(str, SIZES)],
        [
            [s, a, *(error(s, a, partial(on_grid, s, k, assume=a)) for k in SIZES)]
            for s, a in cases
        ],
    )
