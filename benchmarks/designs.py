"""The designs and the table format that the benchmarks share."""

import os
import timeit
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from qotereg import qote_policy

GRID, ASSUMPTIONS = 50, ("none", "SI")
ACIC = "y ~ " + " + ".join(f"x_{j}" for j in range(1, 59))
HEART = "y ~ age + sex + aps1"
HEART_SEVEN = "age + sex + cat1_coma + cat2_coma + dnr1 + surv2md1 + aps1"
JOBS = "earnings ~ male + edu + hsorged + prevearn"

# The paper's subgroups: the means and the variances of Y1 and Y0, in logs for the last.
SUBGROUPS = {
    1: (2, 3, 1, 9),
    2: (4, 3, 1, 25),
    3: (7, 3, 9, 25),
    4: (3, 1, 5, 5),
    5: (3, 2, 9, 1),
    6: (3, 0, 25, 4),
    7: (2, 0, 8, 4),
    8: (3, 0, 2, 11),
}


def subgroup_outcome(subgroup, treated, z):
    """Return the outcome at the normal score z."""
    mean1, mean0, var1, var0 = SUBGROUPS[subgroup]
    y = np.where(treated, mean1 + var1**0.5 * z, mean0 + var0**0.5 * z)
    return np.exp(y) if subgroup == 8 else y


def normal_scores(k):
    return norm.ppf((np.arange(k) + 0.5) / k)


def print_table(header, rows):
    """Print a Markdown table, each row as it comes."""
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def percents(shares):
    return [f"{100 * share:.1f}" for share in shares]


def read_acic(number):
    return pd.read_csv(Path(os.environ["QOTEREG_DATA"]) / f"acic2016_{number}.csv.gz")


def fit(formula, data, marginals, **options):
    options = {
        "tau": 0.25,
        "assume": "SI",
        "grid": GRID,
        "rows": data.index[:20],
    } | options
    return qote_policy(formula, "d", data, marginals=marginals, **options)


def drawn(design, seed, *arguments, **more):
    formula, data, options = design(np.random.default_rng([27, seed]), *arguments)
    return data, qote_policy(
        formula, "d", data, 0.25, "SI", grid=GRID, **options | more
    )


def seconds(work, repeats=1):
    return min(timeit.repeat(work, number=1, repeat=repeats))
