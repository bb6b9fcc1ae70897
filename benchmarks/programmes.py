"""Rules within a budget: python -m benchmarks.programmes SECTION [DESIGN ...]

    limits       how often a rule's limits hold: against a lottery, in a cohort and in a holdout
    prices       what an allocation gains, beside what the true effects allow
    regret       how often the limits of regret hold under welfare="mean"
    ministry     the time of a whole job on the Brazilian schools

Runs are kept as benchmarks/runs.py describes. docs/validation/limits.md reports the results.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import qotereg
from benchmarks.designs import (
    percents,
    print_table,
)
from benchmarks.runs import SAMPLES, runs_of
from tests.designs import programmes

TARGETS = """Each limit is right in at least 94% of 200 samples.
With a constant effect, targeting is shown to help in at most 6%.
With prices that differ fourfold, an allocation gains 95% of what the true effects allow.
The ministry's job takes at most 10 times as long as the fit and its summary."""
DESIGNS = ("trial", "schools", "survey", "referrals", "constant")
BUDGET, ROWS, POPULATION = 0.3, 1000, 30_000


def fitted(name, rng, rows=ROWS):
    data = getattr(programmes, name)(rng, rows)
    options = programmes.OPTIONS.get(name, {})
    return data, qotereg.qote_policy(programmes.formula_of(data), "d", data, **options)


def mean(people, values):
    return np.average(values, weights=people.get("w"))


def rule_limits(name, seed):
    """Return each limit's distance from the truth, which is negative where the limit is wrong.

    The truth is that of the rule in hand, in the population that the people were drawn from.
    """
    rng, draw = np.random.default_rng([42, seed]), getattr(programmes, name)
    res = fitted(name, rng)[1]
    rule, found = res.learn_rule("x0 + x1", budget=BUDGET), {}

    def compare(title, row, truth):
        found[f"{title}: lower"] = truth - row["ci_lower"]
        found[f"{title}: upper"] = row["ci_upper"] - truth

    def truths(shift):
        people = draw(rng, POPULATION, shift)
        given = rule.predict(people).fillna(0)
        over_lottery = mean(people, (given - mean(people, given)) * people.effect)
        harmed = mean(people, given * (people.gain < 0)) / (
            mean(people, given) or np.nan
        )
        return mean(people, given * people.effect), over_lottery, harmed

    gain, over_lottery, _ = truths(0.0)
    row = res.evaluate(rule, baseline="lottery").loc["mean_gain"]
    compare("lottery", row, over_lottery)
    found["shown"] = row["ci_lower"] > 0
    if name == "constant":
        row = res.evaluate(res.allocate(BUDGET), baseline="lottery").loc["mean_gain"]
        return found | {"shown of an allocation": row["ci_lower"] > 0}
    compare(
        "holdout",
        res.evaluate(rule, holdout=draw(rng, ROWS // 2)).loc["mean_gain"],
        gain,
    )
    shift = (1.0, -1.0)[seed % 2]
    gain, _, harmed = truths(shift)
    try:
        table = res.evaluate(rule, draw(rng, ROWS, shift).drop(columns=["d", "y"]))
    except ValueError:
        table = pd.DataFrame(np.nan, ["mean_gain", "harmed_among_treated"], row.index)
    compare("cohort", table.loc["mean_gain"], gain)
    compare("cohort's harm", table.loc["harmed_among_treated"], harmed)
    return found


def limits(*names):
    titles, rows = ["lottery", "holdout", "cohort", "cohort's harm"], []
    for name in names or DESIGNS:
        runs = runs_of(rule_limits, name, range(SAMPLES))
        ends = (runs.filter(like=f"{title}:").dropna() >= -1e-12 for title in titles)
        cells = [
            ", ".join(percents([*own.mean(), own.all(axis=1).mean()]))
            if own.size
            else ""
            for own in ends
        ]
        refused = runs.filter(like="cohort: lower").isna().sum().sum()
        shown = ", ".join(percents(runs.filter(like="shown").mean()))
        rows.append([name, len(runs), *cells, refused, shown])
    print_table(["Design", "Samples", *titles, "Refused", "Targeting shown"], rows)


def priced(name, seed):
    """The best is that of the fractional knapsack, which no allocation can pass."""
    data, res = fitted(name, np.random.default_rng([43, seed]), 4000)
    budget, best = BUDGET * data.fee.sum(), data[data.effect > 0]
    best = best.iloc[np.argsort(-best.effect / best.fee)]
    most = np.interp(budget, best.fee.cumsum(), best.effect.cumsum())
    found = {}
    for welfare in ("qote", "mean"):
        given = res.update(welfare=welfare).allocate(budget, price="fee")
        found |= {
            welfare: given @ data.effect / most,
            f"{welfare} spent": given @ data.fee / budget,
        }
    return found


def prices(*names):
    rows = []
    for name in names or ("trial",):
        runs = runs_of(priced, name, range(SAMPLES))
        gained = runs[["qote", "mean"]]
        spent = f"{runs.filter(like='spent').max(axis=None):.6f}"
        rows.append(
            [name, len(runs), *percents([*gained.mean(), *gained.min()]), spent]
        )
    header = ["Gained: QoTE", "mean", "Least: QoTE", "mean", "Most spent"]
    print_table(["Design", "Samples", *header], rows)


def mean_regret(name, seed):
    rng = np.random.default_rng([44, seed])
    res = fitted(name, rng)[1].update(welfare="mean")
    people = getattr(programmes, name)(rng, POPULATION // 6)
    given = res.predict(people)["decision"].fillna(0)
    truth = mean(people, people.effect.clip(0) - given * people.effect)
    row = res.welfare().loc["max_regret"]
    return {"lower": row["ci_lower"] <= truth, "upper": truth <= row["ci_upper"]}


def regret(*names):
    runs = {
        name: runs_of(mean_regret, name, range(SAMPLES))
        for name in names or ("trial", "referrals")
    }
    rows = [
        [name, len(own), *percents(own[["lower", "upper"]].mean())]
        for name, own in runs.items()
    ]
    print_table(["Design", "Samples", "Lower limit right", "Upper"], rows)


def ministry():
    pupils = pd.read_csv(Path(os.environ["QOTEREG_DATA"]) / "brazil_school.csv.gz")
    cohort, start = pupils.drop(columns=["d", "y"]), time.perf_counter()
    res = qotereg.qote_policy("y ~ .", "d", pupils, cluster="school")
    print(res.summary())
    first = time.perf_counter() - start
    card = "financial_autonomy_index + family_receives_cash_transfer + is_female"
    rule = res.learn_rule(card, budget=0.3)
    by_mean = res.update(welfare="mean").learn_rule(card, budget=0.3)
    print(rule, res.evaluate(rule, baseline="lottery"), sep="\n")
    print(qotereg.compare({"By the QoTE": rule, "By the mean": by_mean}))
    res.plot_budget().savefig("build/budget.png")
    print(res.evaluate(rule, cohort), rule.predict(cohort).mean(), sep="\n")
    whole = time.perf_counter() - start
    print(f"{first:.1f} s for the fit and its summary, and {whole:.1f} s in all")


if __name__ == "__main__":
    {"limits": limits, "prices": prices, "regret": regret, "ministry": ministry}[
        sys.argv[1]
    ](*sys.argv[2:])
