"""Censored and missing outcomes: python -m benchmarks.unseen [coverage | certified | speed]

docs/validation/designs.md reports the results.
"""

import sys
import warnings
from functools import partial

import numpy as np

import qotereg
from benchmarks.designs import percents, print_table, seconds
from benchmarks.runs import SAMPLES, repeated
from tests.designs.unseen import DESIGNS

TARGETS = """Each end of the interval for the share harmed is right in at least 94% of samples.
A fit costs at most 3 plain fits, and grows linearly to a million rows."""
ROWS = (1000, 10_000, 100_000, 1_000_000)


def unseen_limits(name, seed):
    """Return the limits on harm under none and SI, those on the mean gain, and the share unseen."""
    design = DESIGNS[name]
    res = design.fit(design.sample(seed), grid=50, rows=[0])
    crossed, limits = res.cross_fit(), ["ci_lower", "ci_upper"]
    harm = [crossed.harm(assume=assume).loc["all", limits] for assume in ("none", "SI")]
    gain = crossed.mean_gain().loc["all", limits]
    return np.hstack([*harm, gain, np.isnan(res.model.endog).mean()]).astype(float)


def coverage():
    """An end is right if it holds the sharp bound. TM's stand for SI's, and are no narrower."""

    def row(name):
        (none, gain), (tail, _) = map(DESIGNS[name].sharp, ("none", "TM"))
        found, truth = repeated(unseen_limits, name), np.hstack([none, tail, gain])
        beyond = (found[:, :6] - truth) * np.tile([-1, 1], 3)
        right = percents((beyond >= -1e-9).mean(axis=0))
        excess = beyond.mean(axis=0).reshape(3, 2).sum(axis=1)
        return [
            name,
            f"{found[:, 6].mean():.0%}",
            f"{none[0]:.2f} to {none[1]:.2f}",
            *(", ".join(right[at : at + 2]) for at in (0, 2, 4)),
            f"{excess[0]:.2f}, {excess[1]:.2f}",
        ]

    header = [
        "Design",
        "Unseen",
        "Sharp set, none",
        "Right: none",
        "SI",
        "Mean gain",
        "Excess",
    ]
    print_table(header, map(row, DESIGNS))


def certified_harm(name, seed):
    """Return the share that a certified rule treats, and their true upper bound on harm."""
    design = DESIGNS[name]
    rule = design.fit(design.sample(seed, 4000), grid=50, rows=[0]).certify_rule(0.5)
    people = design.people(1024)
    (low1, _), (_, high0), weights = design.limits(people, 200)
    treated = rule.predict(people.add_prefix("x")).to_numpy() * (
        1 if weights is None else weights
    )
    harm = qotereg.cdf_bounds(low1, high0, -1e-9, "none")[1]
    return treated.mean(), treated @ harm / (treated.sum() or 1)


def certified():
    def row(name):
        shares, harm = repeated(certified_harm, name, samples=SAMPLES // 4).T
        return [name, *percents([shares.mean(), np.mean(harm > 0.5)])]

    names = [
        "by arm and covariates",
        "at random",
        "by outcome, worst case",
        "by outcome, monotone",
    ]
    print_table(["Design", "Treated, %", "Cap broken, %"], map(row, names))


def speed():
    """A plain fit is that of the same rows with every outcome seen."""

    def row(name):
        design, cells = DESIGNS[name], []
        for rows in ROWS:
            whole, data = design.truth.sample(0, rows), design.sample(0, rows)
            repeats = 5 if rows <= 10_000 else 1
            formula = design.truth.formula
            plain = seconds(
                partial(qotereg.qote_policy, formula, "d", whole, marginals="quantreg"),
                repeats,
            )
            own = seconds(lambda: design.fit(data), repeats)  # noqa: B023
            cells.append(f"{own:.3g} s ({own / plain:.1f})")
        return [name, *cells]

    warnings.simplefilter("ignore")
    names = [
        "by arm and covariates",
        "at random",
        "by outcome, worst case",
        "by outcome, monotone",
    ]
    print_table(
        ["Design", "1,000 rows", "10,000", "100,000", "1,000,000"], map(row, names)
    )


if __name__ == "__main__":
    for section in sys.argv[1:] or ["coverage", "certified", "speed"]:
        {"coverage": coverage, "certified": certified, "speed": speed}[section]()
