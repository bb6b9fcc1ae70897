"""How much regret estimated marginals add: python -m benchmarks.marginals [section ...]

Excess regret is the fitted minimax rule's maximum regret under the true bounds, above
that of the best rule, for new people. SI is assumed, at tau = 0.25.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import qotereg
from benchmarks.designs import normal_scores, print_table
from tests.designs.truths import TUNED, UNTUNED, Truth, poisson

GRID, PEOPLE = 50, 1000
SAMPLES = int(os.environ.get("SAMPLES", "20"))
ESTIMATORS = ("quantreg", "auto")
ACIC = "y ~ " + " + ".join(f"x_{j}" for j in range(1, 59))


def read_acic(number):
    return pd.read_csv(Path(os.environ["QOTEREG_DATA"]) / f"acic2016_{number}.csv.gz")


def fit(formula, data, marginals, **options):
    warnings.simplefilter("ignore", qotereg.QoteWarning)
    options = {
        "tau": 0.25,
        "assume": "SI",
        "grid": GRID,
        "rows": data.index[:20],
    } | options
    return qotereg.qote_policy(formula, "d", data, marginals=marginals, **options)


def true_stakes(q1, q0, tau=0.25):
    """Return what treating each person takes off the maximum regret."""
    lower, upper = qotereg.qote_bounds(q1, q0, tau, "SI")
    return np.maximum(upper, 0) - np.maximum(-lower, 0)


def excess_regret(stakes, decisions):
    """Someone who gets no decision goes untreated."""
    return np.mean(np.maximum(stakes, 0) - stakes * np.nan_to_num(decisions))


def one_sample(truth, seed, people, stakes):
    data = truth.sample(seed)
    fits = [fit(truth.formula, data, name, **truth.options) for name in ESTIMATORS]
    regrets = [excess_regret(stakes, res.predict(people)["decision"]) for res in fits]
    return *regrets, "marginals='auto'" in " ".join(fits[0].summary().as_text().split())


def regret(designs):
    rows = []
    for name, truth in designs.items():
        people = truth.people(PEOPLE, np.random.default_rng(2**31))
        stakes = true_stakes(*truth.quantiles(people, 2 * GRID))
        runs = Parallel(-1)(
            delayed(one_sample)(truth, seed, people, stakes) for seed in range(SAMPLES)
        )
        plain, auto, noticed = np.mean(runs, axis=0)
        rows.append(
            [
                name,
                f"{plain:.3f}",
                f"{auto:.3f}",
                f"{auto / plain:.2f}",
                f"{noticed:.0%}",
            ]
        )
    print_table(["Design", *ESTIMATORS, "Ratio", "Pointed to auto"], rows)


def acic_fold(number, held):
    data = read_acic(number)
    out = data.index % 5 == held
    people, z = data[out], normal_scores(GRID)
    for name in data.select_dtypes(
        exclude="number"
    ):  # A level that was never seen has no fit.
        people = people[people[name].isin(data.loc[~out, name])]
    stakes = true_stakes(people[["mu1"]].to_numpy() + z, people[["mu0"]].to_numpy() + z)
    return excess_regret(
        stakes, fit(ACIC, data[~out], "auto").predict(people)["decision"]
    )


def acic():
    rows = [
        [
            f"ACIC {number}",
            f"{np.mean(Parallel(-1)(delayed(acic_fold)(number, k) for k in range(5))):.3f}",
        ]
        for number in (4, 5)
    ]
    print_table(["Data, with each fifth held out in turn", "auto"], rows)


COUNTS = {
    "rates near 3": Truth(
        poisson(lambda x, d: 1.0 + 0.3 * x[0] + d * (0.6 + 0.4 * x[1])), columns=3
    ),
    "rates near 1": Truth(
        poisson(lambda x, d: 0.5 * x[0] + d * (0.8 + 0.6 * x[1])), columns=3
    ),
    "counts": UNTUNED["counts"],
}


def counts():
    rows = []
    for name, truth in COUNTS.items():
        people = truth.people(PEOPLE, np.random.default_rng(2**31))
        for tau in (0.25, 0.5):
            true = np.mean(true_stakes(*truth.quantiles(people, 400), tau) > 0)
            shares = np.array(
                [
                    [
                        fit(truth.formula, truth.sample(seed), e, tau=tau)
                        .predict(people)["decision"]
                        .mean()
                        for e in ESTIMATORS
                    ]
                    for seed in range(SAMPLES)
                ]
            )
            near = np.mean(np.abs(shares[:, 1] - true) <= 0.1)
            rows.append(
                [name, tau, *(f"{x:.0%}" for x in (true, *shares.mean(axis=0), near))]
            )
    print_table(
        ["Share treated", "tau", "Truth", *ESTIMATORS, "auto within 10 points"], rows
    )


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def speed():
    import resource

    rows = []
    truth = UNTUNED["step"]
    for size in (10**4, 10**5, 10**6):
        large = truth.sample(0, size)
        taken = seconds(
            lambda large=large: fit(
                truth.formula, large, "auto", assume="none", rows=None
            )
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append(
            [
                f"auto, {size:,} rows of 'step', no assumption",
                f"{taken:.1f}",
                f"{peak:.1f}",
            ]
        )
    print_table(["Work", "Seconds", "Peak GB"], rows)


SECTIONS = {
    "tuned": lambda: regret(TUNED),
    "untuned": lambda: regret(UNTUNED),
    "acic": acic,
    "counts": counts,
    "speed": speed,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
