"""The designs and the table format that the benchmarks share."""

import numpy as np
from scipy.stats import norm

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
    """Print a Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
