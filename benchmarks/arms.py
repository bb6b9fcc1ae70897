"""Several arms, and changes in changes: python -m benchmarks.arms [section ...]

docs/validation/designs.md reports the results.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import qotereg
from benchmarks.designs import percents, print_table, seconds
from benchmarks.runs import SAMPLES, repeated
from qotereg.fit.population import Population
from qotereg.policy.arms import Box, for_certain
from tests.designs import arms, changes
from tests.helpers import interval_of

TARGETS = """Several arms: the limits hold together in at least 94% of samples, and with no effect
no arm is shown to help. Four arms cost at most 5 binary fits of the same rows.
Changes in changes: within a tenth of a standard deviation of the true QoTE at 50,000 rows, with
bootstrap coverage of at least 92% at 5,000."""
TAU = 0.25
PEOPLE = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})


def holds(table, truth):
    return np.all(
        (table["ci_lower"] <= truth[:, 0] + 1e-9)
        & (truth[:, 1] - 1e-9 <= table["ci_upper"])
    )


def arms_limits(name, seed, people, harm, gains, box):
    """Return if each table holds, if an arm is shown to help, and if the limits on a rule hold."""
    design = arms.DESIGNS[name]
    fitted = design.fit(design.sample(seed), tau=TAU, grid=50)
    crossed = fitted.cross_fit()
    tables = [crossed.harm(assume=assume) for assume in ("none", "SI")]
    given = for_certain(
        fitted.predict(people)["decision"].to_numpy(), len(box.lower) - 1
    )
    true = Population(box, np.ones(len(people)), np.ones(given.shape)).performance(
        given
    )
    welfare = crossed.welfare()
    return [
        *map(holds, tables, harm),
        holds(crossed.mean_gain(), gains),
        *(
            crossed.benefit(assume=assume)["ci_lower"].max() > 0
            for assume in ("none", "SI")
        ),
        welfare.loc["welfare", "ci_lower"] <= true["welfare_lower"],
        welfare.loc["max_regret", "ci_upper"] >= true["max_regret"],
    ]


def together():
    """The limits must hold the sharp bounds. TM's stand for SI's, and are no narrower."""

    def row(name):
        people = arms.DESIGNS[name].people(2048)
        control, *others = arms.DESIGNS[name].quantiles(people, 500)
        harm = [
            np.array(
                [
                    np.mean(qotereg.cdf_bounds(q, control, -1e-9, assume), axis=1)
                    for q in others
                ]
            )
            for assume in ("none", "TM")
        ]
        gains = np.array([[np.mean(q - control)] * 2 for q in others])
        box = Box.of(
            [interval_of(*qotereg.qote_bounds(q, control, TAU)) for q in others]
        )
        shares = percents(
            repeated(
                arms_limits, name, people, harm, gains, box, samples=SAMPLES // 2
            ).mean(axis=0)
        )
        shown = ", ".join(shares[3:5]) if name.startswith("no effect") else ""
        return [name, ", ".join(shares[:2]), shares[2], shown, *shares[5:]]

    header = [
        "Design",
        "Harm: none, SI",
        "Mean gains",
        "Shown to help: none, SI",
        "Welfare",
        "Regret",
    ]
    print_table(header, map(row, arms.DESIGNS))


def gains_hold(name, seed, gains):
    design = arms.DESIGNS[name]
    return holds(
        design.fit(design.sample(seed), grid=20).cross_fit().mean_gain(), gains
    )


def gains():
    """The mean gains' limits have no slack, so they need more samples to be judged."""

    def row(name):
        control, *others = arms.DESIGNS[name].quantiles(
            arms.DESIGNS[name].people(2048), 500
        )
        true = np.array([[np.mean(q - control)] * 2 for q in others])
        return [
            name,
            *percents([repeated(gains_hold, name, true, samples=2 * SAMPLES).mean()]),
        ]

    names = ["no effect", "effects that cross", "no effect, wrong outcome model"]
    print_table(["Design", "Mean gains"], map(row, names))


def speed():
    """The binary fit is of the same rows, with any treatment against the control."""

    def row(rows, assume):
        design = arms.DESIGNS["effects that cross"]
        data = design.sample(0, rows).assign(d=lambda frame: frame["arm"] > 0)
        binary = seconds(
            lambda: qotereg.qote_policy(
                design.formula, "d", data, TAU, assume, marginals="quantreg"
            ),
            3,
        )
        own = seconds(lambda: design.fit(data, tau=TAU, assume=assume), 3)
        return [f"{rows:,}", assume, f"{own:.2f}", f"{own / binary:.1f}"]

    warnings.simplefilter("ignore")
    cases = ((rows, assume) for rows in (2000, 20_000) for assume in ("none", "SI"))
    print_table(
        ["Rows", "Assume", "Seconds", "Binary fits"], (row(*case) for case in cases)
    )


def true_bounds(design, assume):
    return np.array(
        [qotereg.qote_bounds(*design.quantiles(x), TAU, assume) for x in PEOPLE["x"]]
    )


def errors(name, seed):
    """Return the largest errors, and that of differences in differences, in standard deviations."""
    design = changes.DESIGNS[name]
    data = design.sample(seed, 50_000)
    res = design.fit(data, tau=TAU, rows=[3])
    gaps = [
        np.abs(
            res.update(assume=a).predict(PEOPLE)[["lower", "upper"]]
            - true_bounds(design, a)
        ).max(axis=None)
        for a in ("RI", "none")
    ]
    differences = data.groupby(["group", "time"])["y"].mean() @ [1, -1, -1, 1]
    gaps.append(abs(differences - np.mean(np.subtract(*design.quantiles(0.0)))))
    return np.array(gaps) / data.query("d == 1")["y"].std()


def accuracy():
    def row(name):
        return [
            name,
            *(f"{gap:.3f}" for gap in repeated(errors, name, samples=10).max(axis=0)),
        ]

    header = [
        "Design",
        "QoTE under RI",
        "Bounds under none",
        "Differences in differences",
    ]
    print_table(header, map(row, changes.DESIGNS))


def covers(name, seed, truth):
    design = changes.DESIGNS[name]
    res = design.fit(design.sample(seed, 5000), tau=TAU, assume="RI", grid=40, rows=[3])
    found = res.get_prediction(PEOPLE, reps=100, n_jobs=1).summary_frame()
    return (found["ci_lower"] <= truth[:, 0]) & (truth[:, 1] <= found["ci_upper"])


def coverage():
    """The designs keep ranks, so under RI the bounds are the true QoTE."""

    def row(name):
        truth = true_bounds(changes.DESIGNS[name], "RI")
        return [
            name,
            *percents(repeated(covers, name, truth, samples=SAMPLES // 2).mean(axis=0)),
        ]

    print_table(["Design", "x = -1", "x = 0", "x = 1"], map(row, changes.DESIGNS))


def is_warned(study, seed):
    design = replace(changes.DESIGNS[study[0]], periods=(-2, -1, 0, 1), drift=study[1])
    findings = design.fit(design.sample(seed, 4000), grid=10, rows=[3]).findings
    return findings.loc["placebo", "severity"] == "warning"


def placebo():
    def row(name):
        rates = [
            repeated(is_warned, (name, d), samples=SAMPLES // 2).mean()
            for d in (0, 0.25)
        ]
        return [name, *percents(rates)]

    print_table(
        ["Design", "No drift", "A quarter of an s.d. each period"],
        map(row, ["no covariates", "a panel"]),
    )


SECTIONS = {
    f.__name__: f for f in (together, gains, speed, accuracy, coverage, placebo)
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
