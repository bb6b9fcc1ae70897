"""The selection models, against known truth. docs/validation/designs.md reports the results.

python -m benchmarks.selection accuracy | coverage | bounded | refutation | gap | cost
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

from qotereg import QoteWarning, qote_policy
from tests.designs import selection as designs
from tests.designs.selection import BOUNDED, IDENTIFIED, PERSON, TAU
from tests.selection.joint_lp import joint_range


def fit(data, **options):
    terms = [name for name in data if name[0] in "xn"]
    return qote_policy(
        f"y ~ {' + '.join(terms)}",
        "d",
        data,
        TAU,
        **{"rows": [0], "marginals": "quantreg"} | options,
    )


def person(data):
    return dict.fromkeys(data.filter(regex="^n"), 0.0) | PERSON


def truth(design):
    people = design(np.random.default_rng(0), 2_000_000, PERSON).query("who")
    return np.quantile(people["y1"] - people["y0"], TAU)


def samples(design, n, count):
    return (design(np.random.default_rng([n, seed]), n) for seed in range(count))


def accuracy():
    """The worst error in ten samples of 50,000, in the outcome's standard deviations."""
    for name, (design, options) in IDENTIFIED.items():
        variants = {"plain": design, "12 covariates": partial(design, noise=10)}
        if "normal" not in options:
            variants["no effect"] = partial(design, effect=0.0)
        for variant, drawn in variants.items():
            true, errors = truth(drawn), []
            for data in samples(drawn, 50_000, 10 if variant == "plain" else 3):
                found = [
                    fit(data, **o).predict(person(data))
                    for o in (options, {"assume": "RI"})
                ]
                errors.append(
                    [abs(f["lower"].iloc[0] - true) / data["y"].std() for f in found]
                )
            print(
                name,
                variant,
                "worst error, and ignoring selection:",
                np.max(errors, 0).round(3),
            )


def coverage(count=100):
    """How often the 95% interval from 59 replicates holds one person's QoTE, at n = 5,000."""
    for name, (design, options) in IDENTIFIED.items():
        true, limits = truth(design), []
        for data in samples(design, 5000, count):
            row = data.index[data["who"]][:1]
            boot = fit(data, grid=50, rows=row, **options).bootstrap(59, newdata=PERSON)
            limits.append(boot.conf_int().iloc[0] - true)
        low, high = np.transpose(limits)
        print(
            name,
            "covered",
            np.mean((low <= 0) & (high >= 0)),
            "width",
            np.median(high - low),
        )


def bounded():
    """How often the estimated bounds hold the true QoTE and ATE, at n = 11,000."""
    for name, (design, options) in BOUNDED.items():
        people = design(np.random.default_rng(0), 2_000_000, PERSON)
        true, mean, held = truth(design), (people["y1"] - people["y0"]).mean(), []
        for data in samples(design, 11_000, 40):
            row = fit(data, assume="SI", **options).predict(PERSON).iloc[0]
            held.append(
                [row.lower <= true <= row.upper, row.ate_lower <= mean <= row.ate_upper]
            )
        print(name, "QoTE and ATE held:", np.mean(held, axis=0))


def refutation(count=100):
    """How often the test rejects at n = 11,000, where the assumptions hold and where not."""

    def spoiled(design, rng, n, by):
        data = design(rng, n)
        return data.assign(y=data["y"] + data["y"].std() * data.eval(by))

    both, offer = (
        BOUNDED["both"][1] | {"outcome_range": None},
        IDENTIFIED["compliers"][1],
    )
    cases = {
        "both, true": (designs.dominated, both),
        "both, no effect or selection": (partial(designs.dominated, effect=0.0), both),
        "the same, 12 covariates": (
            partial(designs.dominated, effect=0.0, noise=10),
            both,
        ),
        "compliers, true": (designs.compliers, offer),
        "compliers, 12 covariates": (partial(designs.compliers, noise=10), offer),
    }
    for size in (0.1, 0.2):
        idle = partial(designs.dominated, effect=0.0)
        cases[f"both, harm of {size} s.d."] = (
            partial(spoiled, idle, by=f"-{size} * d"),
            both,
        )
    for size in (1.0, -0.5, -1.0):
        cases[f"compliers, z adds {size} s.d."] = (
            partial(spoiled, designs.compliers, by=f"{size} * z"),
            offer,
        )
    for name, (design, options) in cases.items():
        fits = (
            fit(data, grid=4, **options)._fit for data in samples(design, 11_000, count)
        )
        rejected = [
            any(c.is_flagged for c in one.recorded if c.name == "implications")
            for one in fits
        ]
        print(name, np.mean(rejected))


def gap(count=100):
    """How much wider than the LP's the bounds on the share harmed are, with an instrument."""
    rng, support = np.random.default_rng(0), np.arange(3.0)
    for kinds, label in (
        ([0, 1], "one-sided"),
        ([0, 1, 2], "no defiers"),
        ([0, 1, 2, 3], "defiers"),
    ):
        gaps = []
        for _ in range(count):
            # Never-takers, compliers, always-takers and defiers, by both outcomes.
            law = np.zeros((4, 3, 3))
            law[kinds] = rng.dirichlet(np.full(9 * len(kinds), 0.5)).reshape(-1, 3, 3)
            counts = np.zeros((2, 2, 3))
            for z, taken in enumerate(([0, 0, 1, 1], [0, 1, 1, 0])):
                for kind, d in enumerate(taken):
                    counts[z, d] += law[kind].sum(axis=d)
            data = pd.DataFrame(list(np.ndindex(2, 2, 3)), columns=["z", "d", "y"])
            res = qote_policy(
                "y ~ 1",
                "d",
                data,
                weights=(1e12 * counts.ravel()).round(),
                marginals="empirical",
                selection="worst-case",
                instrument="z",
                outcome_range=(0, 2),
            )
            low, high = joint_range(counts, support[:, None] < support, "worst-case")
            found = res.harm_bounds().iloc[0]
            gaps.append([low - found["lower"], found["upper"] - high])
        print(
            label,
            "sharp",
            np.mean(np.abs(gaps).max(axis=1) < 1e-4),
            "least",
            np.min(gaps),
            "mean",
            np.sum(gaps, axis=1).mean(),
            "most",
            np.max(gaps),
        )


def cost():
    """The median time of five fits over that of five plain fits, for all 20,000 rows."""
    for name, (design, options) in (IDENTIFIED | BOUNDED).items():
        (data,), ratios = samples(design, 20_000, 1), []
        for assume in ("none",) if "normal" in options else ("none", "SI"):
            seconds = []
            for given in (options, {}) * 6:
                started = time.perf_counter()
                fit(data, **given | {"assume": assume, "rows": None})
                seconds.append(time.perf_counter() - started)
            ratio = np.median(seconds[2::2]) / np.median(seconds[3::2])
            ratios.append(f"{assume} {ratio:.1f}")
        print(name, *ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore", QoteWarning)
    for task in sys.argv[1:]:
        {f.__name__: f for f in (accuracy, coverage, bounded, refutation, gap, cost)}[
            task
        ]()
