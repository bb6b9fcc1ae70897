"""Studies whose treatment was not simply random: python -m benchmarks.observational [section ...]

SAMPLES in the environment sets the samples of each design. The targets are in TARGETS, and
docs/validation/observational.md reports the results.
"""

import os
import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from joblib import Parallel, delayed

import qotereg
from benchmarks.designs import print_table
from benchmarks.marginals import ACIC, fit, read_acic
from tests.designs import confounded, nonrandom
from tests.designs.truths import TUNED, Truth, normal

TARGETS = """With strata or controls, the mean gain's interval is within 15% of least squares'.
On ACIC 4 and 5, two variables with predictors= are within 0.02 of the full formula's width.
For compliers and panels, each end is right in 94%.
A step of one standard deviation is flagged in most samples, and a right model in 1 of 10.
Under a step, a person's interval covers in 90%."""
SAMPLES = int(os.environ.get("SAMPLES", "200"))
ASSUMPTIONS = ("none", "SI")


def repeated(function, *arguments, samples=SAMPLES):
    """Return the function's results for each seed, which is its last argument."""
    tasks = (delayed(quietly)(function, *arguments, seed) for seed in range(samples))
    return np.array(Parallel(-1)(tasks))


def quietly(function, *arguments):
    warnings.simplefilter("ignore")
    return function(*arguments)


def drawn(design, seed, *arguments, **more):
    formula, data, options = design(np.random.default_rng([27, seed]), *arguments)
    return data, qotereg.qote_policy(
        formula, "d", data, 0.25, "SI", grid=50, **options | more
    )


def report(header, rows):
    """Print each row as it comes, and then the table."""
    kept = []
    for row in rows:
        print(*row, sep=" | ", file=sys.stderr, flush=True)
        kept.append(row)
    print_table(header, kept)


def percents(shares):
    return [f"{100 * share:.1f}" for share in shares]


def widths(name, seed):
    truth = TUNED[name]
    cf = fit(truth.formula, truth.sample(seed), "quantreg").cross_fit()
    tables = [cf.harm(assume=assume) for assume in ASSUMPTIONS]
    tables.append(cf.mean_gain())
    return [(table.ci_upper - table.ci_lower).item() for table in tables]


def trials():
    """Print mean widths."""
    report(
        ["Design", "Harm: none", "SI", "Mean gain"],
        (
            [name, *repeated(widths, name, samples=SAMPLES // 4).mean(axis=0).round(4)]
            for name in ("const", "linear", "bent", "wave")
        ),
    )


def beside_least_squares(design, seed):
    data, res = drawn(design, seed, rows=[0])
    low, high = res.cross_fit().mean_gain().loc["all", ["ci_lower", "ci_upper"]]
    terms = f"y ~ d + x0 + x1 + {res._fit.study.assignment.controls.formula}"
    return (
        high - low,
        np.ptp(smf.ols(terms, data).fit().conf_int().loc["d"]),
        low < 0 < high,
    )


def controls():
    rows = []
    for design in (confounded.strata, confounded.linear_controls):
        ours, theirs, covered = repeated(beside_least_squares, design).mean(axis=0)
        rows.append([design.__name__, f"{ours / theirs:.3f}", *percents([covered])])
    print_table(["Design", "Width over least squares'", "Coverage"], rows)


def acic_interval(number, estimator, is_full):
    data, rest = read_acic(number), " + ".join(f"x_{j}" for j in range(3, 59))
    if is_full:
        found = [fit(ACIC, data, estimator, grid=100).cross_fit()]
    else:
        res = fit("y ~ x_1 + x_2", data, estimator, grid=100, controls=rest)
        found = [res.cross_fit(), res.cross_fit(predictors=".")]
    return [cf.harm(assume="none").iloc[0, -2:].round(3).tolist() for cf in found]


def predictors():
    cases = list(product((4, 5), ("quantreg", "auto")))
    runs = Parallel(-1)(
        delayed(acic_interval)(*case, is_full)
        for case in cases
        for is_full in (False, True)
    )
    rows = [[*case, *runs[2 * j], *runs[2 * j + 1]] for j, case in enumerate(cases)]
    print_table(
        ["ACIC", "Marginals", "As controls", "As predictors", "In the formula"], rows
    )


def ends_right(design, gain, truth, seed):
    """Return if each end is right: of harm under each assumption, and of the mean gain."""
    cf = drawn(design, seed, nonrandom.GAINS[gain], rows=[0])[1].cross_fit()
    limits = [cf.harm(assume=assume).iloc[0, -2:] for assume in ASSUMPTIONS]
    limits.append(cf.mean_gain().iloc[0, -2:])
    return (np.array(limits) - truth) * [-1, 1] >= -1e-9


def not_random():
    def row(design, gain):
        x, weights = nonrandom.described(design)
        gains = nonrandom.GAINS[gain](x)
        truth = [nonrandom.true_harm(gains, name) for name in ("none", "TM")]
        truth = np.average([*truth, [gains, gains]], axis=-1, weights=weights)
        right = repeated(ends_right, design, gain, truth).mean(axis=0)
        return [design.__name__, gain, *(", ".join(percents(ends)) for ends in right)]

    designs = nonrandom.COMPLIERS + nonrandom.PANELS
    report(
        ["Design", "Gain", "Harm: none", "SI", "Mean gain"],
        (row(*case) for case in product(designs, nonrandom.GAINS)),
    )


def certified_for(design, seed):
    """Return the share treated among those described, and if the cap of 30% is broken."""
    x, weights = nonrandom.described(design)
    rule = drawn(design, seed, nonrandom.GAINS["sloped"])[1].certify_rule(0.3)
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(10 * len(x), 2)), columns=["w", "v"])
    treated = rule.predict(people.assign(x=np.repeat(x, 10))).to_numpy()
    treated = weights * treated.reshape(-1, 10).mean(axis=1)
    harm = nonrandom.true_harm(0.5 + x, "TM")[1]
    return treated.sum() / weights.sum(), treated @ (harm - 0.3) > 0


def certified():
    report(
        ["Design", "Treated", "Cap broken"],
        (
            [design.__name__, *percents(repeated(certified_for, design).mean(axis=0))]
            for design in (nonrandom.one_sided, nonrandom.staggered)
        ),
    )


STEPS = {
    "step at the median": Truth(normal(lambda x: 1.0 * (x[1] > 0))),
    "step at the upper quartile": Truth(normal(lambda x: 0.3 * x[2] + (x[3] > 0.67))),
    "no effect": TUNED["null"],
    "linear": TUNED["linear"],
    "linear, in clusters": Truth(normal(lambda x: 0.3 + x[2]), cluster_size=10),
}


def flagged(truth, seed):
    checks = fit(
        truth.formula, truth.sample(seed), "quantreg", **truth.options
    )._fit.goodness.checks
    flags = {check.name: check.is_flagged for check in checks}
    return flags["effect_misfit"], flags["effect_misfit"] or flags["misfit"]


def steps():
    report(
        ["Design", "Flagged as a step", "By either check"],
        (
            [name, *percents(repeated(flagged, t).mean(axis=0))]
            for name, t in STEPS.items()
        ),
    )


def covered(truth, people, bounds, seed):
    res = fit(truth.formula, truth.sample(seed), "auto", tau=0.5)
    limits = res.get_prediction(people, reps=40).summary_frame()
    return (limits.ci_lower <= bounds[0]) & (limits.ci_upper >= bounds[1])


def prediction():
    """Print how often get_prediction under "auto" holds both of a person's bounds."""

    def row(name, truth):
        people = truth.people(200, np.random.default_rng(2**31))
        bounds = qotereg.qote_bounds(*truth.quantiles(people, 200), 0.5, "SI")
        right = repeated(covered, truth, people, bounds, samples=SAMPLES // 10)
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
    report(
        ["Design", "Everyone", "|x1| < 0.25", "Others"],
        (row(*case) for case in designs.items()),
    )


SECTIONS = {
    "trials": trials,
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
