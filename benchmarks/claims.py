"""Exact limits, and hidden confounding: python -m benchmarks.claims SECTION [DESIGN ...]

    errors        how often an exact limit is wrong, in 2,000 samples
    widths        exact limits beside the usual ones, and a split sample with Hoeffding's bound
    certificates  false certificates: exact ones, and those under hidden confounding
    hidden        how often each limit is right, with a hidden confounder at its worst

docs/validation/limits.md and observational.md report the results.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.designs import (
    percents,
    print_table,
)
from benchmarks.runs import SAMPLES, runs_of
from qotereg import qote_policy
from qotereg.inference.cross_fit.scores import HARM
from qotereg.inference.exact.claims import exact_shares
from qotereg.inference.exact.trial import Trial
from tests.designs.hidden import HIDDEN
from tests.designs.trials import TRIALS, fixed_number

TARGETS = """Each end of an exact interval errs in at most 2.5% of 2,000 samples.
At n = 1,000, an exact limit is on average within 0.03 of the usual one.
Under hidden confounding, each end is right in at least 94% of 200 samples."""
LIMITS = ["ci_lower", "ci_upper"]


def exact_limits(name, seed):
    """The proof is for any outcome model, so this uses a quick one."""
    design, n = name.split(", ")
    trial = TRIALS[design]
    try:
        res = trial.fit(
            trial.draw(int(n), seed), marginals="quantreg", grid=20, rows=[0]
        )
    except ValueError:  # An arm is too small, or by chance belies the propensity.
        return dict.fromkeys(LIMITS, np.nan)
    # That leaves out the checks of the design, which are slow, and can only refuse.
    return dict(
        zip(LIMITS, exact_shares(res._fit, HARM, None, 0.05, 0)[2][0, 4:], strict=True)
    )


def errors(*names):
    rows = []
    for name in names or [*TRIALS][:5]:
        (lower, upper), row = TRIALS[name].sharp, [name]
        for n in (30, 100, 1000):
            runs = runs_of(exact_limits, f"{name}, {n}", range(2000)).dropna()
            wrong = (runs.ci_lower > lower).sum(), (runs.ci_upper < upper).sum()
            row.append("{}, {} of {:,}".format(*wrong, len(runs)))
        rows.append(row)
    print_table(["Design", "n = 30", "100", "1,000"], rows)


def hoeffding(res):
    """Fit on half of the rows. On the others a score lies within ±1 / min(e, 1 - e)."""
    fit = res._fit
    trial = Trial.of(fit.problem, fit.study, 0.5, 0)
    rows, e = np.flatnonzero(trial.block), fit.sample.propensity
    mass, residuals = trial.parts(
        fit.sample.X, trial.block == 0, rows, [HARM, HARM.complement]
    )
    means = np.mean(
        mass + residuals / np.where(fit.sample.treated, e, 1 - e)[rows], axis=1
    )
    margin = 2 / np.minimum(e, 1 - e).min() * np.sqrt(np.log(40) / 2 / len(rows))
    return np.clip([means[0] - margin, 1 - means[1] + margin], 0, 1)


def three_intervals(name, seed):
    res = TRIALS[name].fit(TRIALS[name].draw(1000, seed))
    usual, exact = (res.harm(exact=exact).loc["all", LIMITS] for exact in (False, True))
    return dict(zip("abcdef", [*usual, *exact, *hoeffding(res)], strict=True))


def widths(*names):
    rows = []
    for name in names or TRIALS:
        runs = runs_of(three_intervals, name, range(100))[[*"abcdef"]].to_numpy()
        pairs = [TRIALS[name].sharp, *runs.mean(axis=0).reshape(3, 2)]
        gap = np.abs(runs[:, :2] - runs[:, 2:4]).mean(axis=0)
        rows.append([name, *("{:.3f}, {:.3f}".format(*pair) for pair in [*pairs, gap])])
    print_table(
        ["Design", "Sharp", "Usual", "Exact", "Hoeffding", "Exact from usual"], rows
    )


def false_certificate(name, seed):
    if name in HIDDEN:
        design = HIDDEN[name]
        res = design.fit(
            design.draw(2000, seed), selection="confounded", gamma=design.gamma
        )
        people = design.population
        treated = people[res.certify_rule(0.45).predict(people) == 1]
        harm = (
            1 - design.least_above(design.gain(treated)).mean() if len(treated) else 0
        )
        return {"certified": len(treated) > 0, "false": harm > 0.45}
    # Treatment takes a success from 30% of every group, which is just over the cap.
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"x": rng.normal(size=600), "e": 0.5})
    df["d"] = fixed_number(rng, df)
    df["y"] = np.where(df.d, 0, rng.random(600) < 0.3)
    res = qote_policy("y ~ x", "d", df, propensity=0.5, marginals="distreg")
    certified = res.certify_rule(0.299, exact=True).certificate["certified"]
    return {"certified": certified, "false": certified}


def certificates():
    rows = []
    for name, samples in (("exact", 1000), ("plain", 100)):
        runs = runs_of(false_certificate, name, range(samples))
        rows.append([name, samples, runs.certified.sum(), runs.false.sum()])
    print_table(["Design", "Samples", "Certified", "Falsely"], rows)


def hidden_limits(name, seed):
    design = HIDDEN[name]
    df = design.draw(1500, seed).assign(chosen=lambda df: 1 * (df.x1 > 0))
    res = design.fit(
        df, selection="confounded", gamma=design.gamma, rows=[0]
    ).cross_fit()
    frames = {
        "mean_gain": res.mean_gain(),
        "harm": res.harm(),
        "group": res.harm(by="chosen"),
    }
    return {
        f"{what} {end}": frame.iloc[-1][end]
        for what, frame in frames.items()
        for end in ("lower", "upper", *LIMITS)
    }


def hidden(*names):
    rows = []
    for name in names or HIDDEN:
        design, runs = HIDDEN[name], runs_of(hidden_limits, name, range(SAMPLES))
        gain = design.gain(design.population.query("x1 > 0"))
        group = design.least_above(-gain).mean(), 1 - design.least_above(gain).mean()
        row = [name, f"{design.gamma:g}"]
        for what, (lower, upper) in (design.sharp | {"group": group}).items():
            right = runs[f"{what} ci_lower"] <= lower, runs[f"{what} ci_upper"] >= upper
            row.append(", ".join(percents(one.mean() for one in right)))
        for what, sharp in design.sharp.items():
            found = runs[[f"{what} lower", f"{what} upper"]].mean()
            row.append(f"{np.diff(found).item() - np.diff(sharp).item():.3f}")
        rows.append(row)
    header = ["Design", "Gamma", "Mean gain", "Harmed", "Harmed, where a rule treats"]
    print_table([*header, "Excess width: mean gain", "Harmed"], rows)


if __name__ == "__main__":
    section, *designs = sys.argv[1:]
    {one.__name__: one for one in (errors, widths, certificates, hidden)}[section](
        *designs
    )
    print(TARGETS)
