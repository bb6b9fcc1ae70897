"""Studies whose treatment was not simply random: python -m benchmarks.observational [section ...]

docs/validation/observational.md reports the results.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import qotereg
from benchmarks.designs import (
    ACIC,
    ASSUMPTIONS,
    drawn,
    fit,
    percents,
    print_table,
    read_acic,
)
from benchmarks.runs import SAMPLES, repeated, runs_of
from tests.designs import confounded, nonrandom
from tests.designs.truths import TUNED, Truth, normal

TARGETS = """With strata or controls, the mean gain's interval is within 15% of least squares'.
On ACIC 4 and 5, two variables with predictors= are within 0.02 of the full formula's width.
For compliers and panels, each end is right in 94%.
A step of one standard deviation is flagged in most samples, and a right model in 1 of 10.
Under a step, a person's interval covers in 90%."""


def beside_least_squares(name, seed):
    data, res = drawn(getattr(confounded, name), seed, rows=[0])
    low, high = res.cross_fit().mean_gain().loc["all", ["ci_lower", "ci_upper"]]
    terms = f"y ~ d + x0 + x1 + {res._fit.study.assignment.controls.formula}"
    return (
        high - low,
        np.ptp(smf.ols(terms, data).fit().conf_int().loc["d"]),
        low < 0 < high,
    )


def controls():
    rows = []
    for name in ("strata", "linear_controls"):
        ours, theirs, covered = repeated(beside_least_squares, name).mean(axis=0)
        rows.append([name, f"{ours / theirs:.3f}", *percents([covered])])
    print_table(["Design", "Width over least squares'", "Coverage"], rows)


def acic_intervals(estimator, number):
    data, rest = read_acic(number), " + ".join(f"x_{j}" for j in range(3, 59))
    res = fit("y ~ x_1 + x_2", data, estimator, grid=100, controls=rest)
    full = fit(ACIC, data, estimator, grid=100)
    found = res.cross_fit(), res.cross_fit(predictors="."), full.cross_fit()
    return [one.harm(assume="none").iloc[0, -2:] for one in found]


def predictors():
    print_table(
        ["ACIC", "As controls", "As predictors", "In the formula"],
        (
            [
                number,
                *(
                    "{:.3f} to {:.3f}".format(*pair)
                    for pair in np.reshape(limits, (3, 2))
                ),
            ]
            for number, *limits in runs_of(acic_intervals, "auto", (4, 5)).itertuples(
                index=False
            )
        ),
    )


def ends_right(study, seed, design, truth):
    """Return if each end is right: of harm under each assumption, and of the mean gain."""
    cf = drawn(design, seed, nonrandom.GAINS[study[1]], rows=[0])[1].cross_fit()
    limits = [cf.harm(assume=assume).iloc[0, -2:] for assume in ASSUMPTIONS]
    limits.append(cf.mean_gain().iloc[0, -2:])
    return (np.array(limits) - truth) * [-1, 1] >= -1e-9


def not_random():
    def row(design, gain):
        x, weights = nonrandom.described(design)
        gains = nonrandom.GAINS[gain](x)
        truth = [nonrandom.true_harm(gains, name) for name in ("none", "TM")]
        truth = np.average([*truth, [gains, gains]], axis=-1, weights=weights)
        study = design.__name__, gain
        right = repeated(ends_right, study, design, truth).mean(axis=0).reshape(3, 2)
        return [*study, *(", ".join(percents(ends)) for ends in right)]

    designs = nonrandom.COMPLIERS + nonrandom.PANELS
    print_table(
        ["Design", "Gain", "Harm: none", "SI", "Mean gain"],
        (row(*case) for case in product(designs, nonrandom.GAINS)),
    )


def certified_for(name, seed):
    """Return the share treated among those described, and if the cap of 30% is broken."""
    design = getattr(nonrandom, name)
    x, weights = nonrandom.described(design)
    rule = drawn(design, seed, nonrandom.GAINS["sloped"])[1].certify_rule(0.3)
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(10 * len(x), 2)), columns=["w", "v"])
    treated = rule.predict(people.assign(x=np.repeat(x, 10))).to_numpy()
    treated = weights * treated.reshape(-1, 10).mean(axis=1)
    harm = nonrandom.true_harm(0.5 + x, "TM")[1]
    return treated.sum() / weights.sum(), treated @ (harm - 0.3) > 0


def certified():
    print_table(
        ["Design", "Treated", "Cap broken"],
        (
            [
                name,
                *percents(
                    repeated(certified_for, name, samples=SAMPLES // 2).mean(axis=0)
                ),
            ]
            for name in ("one_sided", "staggered")
        ),
    )


STEPS = {
    "step at the median": Truth(normal(lambda x: 1.0 * (x[1] > 0))),
    "step at the upper quartile": Truth(normal(lambda x: 0.3 * x[2] + (x[3] > 0.67))),
    "no effect": TUNED["null"],
    "linear": TUNED["linear"],
    "linear, in clusters": Truth(normal(lambda x: 0.3 + x[2]), cluster_size=10),
}


def flagged(name, seed):
    truth = STEPS[name]
    checks = fit(
        truth.formula, truth.sample(seed), "quantreg", **truth.options
    )._fit.goodness.checks
    flags = {check.name: check.is_flagged for check in checks}
    return flags["effect_misfit"], flags["effect_misfit"] or flags["misfit"]


def steps():
    print_table(
        ["Design", "Flagged as a step", "By either check"],
        ([name, *percents(repeated(flagged, name).mean(axis=0))] for name in STEPS),
    )


def covered(_, seed, truth, people, bounds):
    res = fit(truth.formula, truth.sample(seed), "auto", tau=0.5)
    limits = res.get_prediction(people, reps=40).summary_frame()
    return (limits.ci_lower <= bounds[0]) & (limits.ci_upper >= bounds[1])


def prediction():
    """Print how often get_prediction under "auto" holds both of a person's bounds."""

    def row(name, truth):
        people = truth.people(200, np.random.default_rng(2**31))
        bounds = qotereg.qote_bounds(*truth.quantiles(people, 200), 0.5, "SI")
        right = repeated(covered, name, truth, people, bounds, samples=SAMPLES // 10)
        right = pd.Series(right.mean(axis=0))
        is_near = people.x1.abs() < 0.25
        return [
            name,
            *percents([right.mean(), right[is_near].mean(), right[~is_near].mean()]),
        ]

    designs = {
        "const": TUNED["const"],
        "linear": TUNED["linear"],
        "wave": TUNED["wave"],
    }
    designs["step at the median"] = STEPS["step at the median"]
    print_table(
        ["Design", "Everyone", "|x1| < 0.25", "Others"],
        (row(*case) for case in designs.items()),
    )


SECTIONS = {
    "controls": controls,
    "predictors": predictors,
    "not_random": not_random,
    "certified": certified,
    "steps": steps,
    "prediction": prediction,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
