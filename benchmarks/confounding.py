"""Confounders that were all recorded: python -m benchmarks.confounding SECTION [DESIGN ...]

    false        false effects, widths and power, on treatments that do nothing
    certified    false certificates, where the pattern is too fine to learn
    contest      the effect on the treated in ACIC 2016, beside the contest's entries

docs/validation/observational.md reports the results.
"""

import sys

import pandas as pd

import qotereg
from benchmarks.designs import (
    ACIC,
    ASSUMPTIONS,
    drawn,
    percents,
    print_table,
    read_acic,
)
from benchmarks.runs import SAMPLES, runs_of
from tests.designs.confounded import RIGHT_SCORE, WRONG_SCORE
from tests.designs.held_out import HELD_OUT
from tests.designs.too_fine import TOO_FINE

TARGETS = """With no effect, a mean gain or a share is falsely shown in at most 8% of 200 samples.
Where the additive score is right, intervals are at most 10% wider than at c5cf9e9; in a trial, 2%.
Where the pattern is too fine to learn, no false certificate is given.
On the contest, the error is at most 0.0096, and the coverage at least 93%."""
DESIGNS = {one.__name__: one for one in WRONG_SCORE + RIGHT_SCORE + HELD_OUT + TOO_FINE}


def null_effect(name, seed):
    res = drawn(DESIGNS[name], seed, rows=[0])[1].cross_fit()
    gain = res.mean_gain().loc["all", ["lower", "ci_lower", "ci_upper"]]
    shares = {
        assume: max(f(assume=assume).ci_lower.item() for f in (res.harm, res.benefit))
        for assume in ASSUMPTIONS
    }
    is_widened = any(one.name == "allowance" for one in res._inference.findings())
    return dict(gain) | shares | {"sd": res._fit.study.y.std(), "widened": is_widened}


def false(*names):
    """A constant gain moves the limits by as much, so the same runs give the power."""
    rows = []
    for name in names or DESIGNS:
        runs = runs_of(null_effect, name, range(SAMPLES))
        shown = [(runs.ci_lower > 0) | (runs.ci_upper < 0), runs.none > 0, runs.SI > 0]
        power = runs.ci_lower + runs.sd / 2 > 0
        rates = percents(one.mean() for one in (*shown, runs.widened, power))
        sizes = runs.lower.mean(), (runs.ci_upper - runs.ci_lower).mean()
        rows.append([name, len(runs), *rates, *(f"{size:.3f}" for size in sizes)])
    header = ["Design", "Samples", "Mean gain shown", "Share: none", "SI", "Widened"]
    print_table([*header, "Power", "Bias", "Width"], rows)


def certificate(name, seed):
    """If the two outcomes are independent, as SI allows, half of any group is harmed."""
    rule = drawn(DESIGNS[name], seed, rows=[0])[1].certify_rule(0.45)
    return {"certified": rule.certificate["certified"]}


def certified(*names):
    runs = {
        name: runs_of(certificate, name, range(SAMPLES))
        for name in names or [one.__name__ for one in TOO_FINE]
    }
    rows = [[name, len(own), own.certified.sum()] for name, own in runs.items()]
    print_table(["Design", "Samples", "Certified at a cap of 45%"], rows)


def on_the_treated(_, setting):
    outcomes = read_acic("contest").query("setting == @setting")[["d", "y"]]
    data = read_acic(4).assign(**outcomes.reset_index(drop=True))
    res = qotereg.qote_policy(ACIC, "d", data, rows=[0]).cross_fit()
    gain = res.mean_gain(among="treated").loc["all"]
    return {"est": gain["lower"], "lower": gain["ci_lower"], "upper": gain["ci_upper"]}


def contest():
    rivals = read_acic("rivals")
    truth = rivals.groupby("setting")[["satt", "sd_y"]].first()
    ours = runs_of(on_the_treated, "contest", truth.index).join(truth, on="case")
    every = pd.concat([rivals, ours.assign(method="qotereg")], ignore_index=True)
    figures = pd.DataFrame(
        {
            "error": ((every.est - every.satt) / every.sd_y) ** 2,
            "covered": (every.lower <= every.satt) & (every.satt <= every.upper),
            "length": (every.upper - every.lower) / every.sd_y,
        }
    )
    table = figures.groupby(every.method).mean().sort_values("error")
    print_table(
        ["Method", "Root mean squared error", "Covered, %", "Length"],
        [
            [name, f"{error**0.5:.4f}", f"{100 * covered:.0f}", f"{length:.3f}"]
            for name, error, covered, length in table.itertuples()
        ],
    )


if __name__ == "__main__":
    {"false": false, "certified": certified, "contest": contest}[sys.argv[1]](
        *sys.argv[2:]
    )
