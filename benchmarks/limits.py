"""Limits and rules against known truth: python -m benchmarks.limits [section ...]

    shares    how often each end of the interval for the share harmed is right
    welfare   the same for the limits on a rule's welfare and regret
    accuracy  the regret that estimated marginals add
    power     how often a positive welfare is shown
    regress   how often regress() finds an idle covariate

The first three read the same runs. A limit is right if the truth is on its inner side, and a
rule's truth is that among new people. docs/validation/limits.md reports the results.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from joblib import Memory
from scipy.stats import norm, qmc

import qotereg
from benchmarks.designs import ASSUMPTIONS, fit, percents, print_table
from benchmarks.runs import RUNS, SAMPLES, repeated
from tests.designs.truths import JUMPS, TUNED, UNTUNED

TARGETS = """Welfare's lower limit and regret's upper limit are each right in 94% of samples.
With "auto" and a continuous outcome, regret's limit is at most 0.3 above the truth on average.
With no effect, a positive welfare is shown in at most 5%; on "wave" at 4,000 rows, in 90%.
regress finds an idle covariate in at most 8% of tests at the 5% level."""
DESIGNS = TUNED | UNTUNED | JUMPS
# Quantile regression is right in the first two, and wrong in the others.
STUDIES = [
    *product(DESIGNS, ["auto"]),
    *product(("null", "linear", "bent", "conf", "wave"), ["quantreg"]),
]
QUESTIONS = list(product((0.25, 0.5), ASSUMPTIONS))
TRUE_GRID = 500
on_disk = Memory(RUNS, verbose=0).cache


def true_harm(truth, assume, people=20_000):
    """Return people, and their true bounds on harm."""
    found = truth.people(people, np.random.default_rng(2**31))
    bounds = qotereg.cdf_bounds(*truth.quantiles(found, TRUE_GRID), -1e-9, assume)
    return found, np.array(bounds)


@on_disk
def sharp_sets(name):
    def mean(*arguments):
        return true_harm(DESIGNS[name], *arguments)[1].mean(axis=1)

    # SI's own bounds are slow, so their small gap from TM's is taken from fewer people.
    return np.array([mean("none"), mean("TM") + mean("SI", 100) - mean("TM", 100)])


@on_disk
def true_bounds(name):
    """Return new people, and their true bounds for each question."""
    truth = DESIGNS[name]
    # Sobol's points stand for the population far better than so many random people would.
    points = qmc.Sobol(truth.columns, seed=0).random(1024)
    people = pd.DataFrame(norm.ppf(points)).add_prefix("x")
    grids = truth.quantiles(people, TRUE_GRID)
    return people, [qotereg.qote_bounds(*grids, *question) for question in QUESTIONS]


def regret_of(p, lower, upper):
    return np.maximum((1 - p) * upper.clip(0), p * (-lower).clip(0)).mean()


def limits_and_truths(study, seed, people, bounds):
    """Return the limits on harm; then, for each question and rule, three truths and four limits."""
    truth = DESIGNS[study[0]]
    first = fit(truth.formula, truth.sample(seed), study[1], rows=None, **truth.options)
    found = [first.harm(assume=assume).iloc[0, -2:] for assume in ASSUMPTIONS]
    for (tau, assume), (lower, upper) in zip(QUESTIONS, bounds, strict=True):
        res = first.update(tau=tau, assume=assume)
        # Those out of reach go untreated.
        fitted = res.predict(people)[["decision", "prob"]].fillna(0).to_numpy(float)
        tree = res.learn_rule(".", depth=2, min_leaf=truth.rows // 20, bins=16)
        for rule, p in [
            ("deterministic", fitted[:, 0]),
            ("stochastic", fitted[:, 1]),
            (tree, 1.0 * tree._learned.model.decide(people.to_numpy())),
        ]:
            found.append(
                [p @ lower / len(p), p @ upper / len(p), regret_of(p, lower, upper)]
            )
            found.append(res.welfare(rule)[["ci_lower", "ci_upper"]].to_numpy().ravel())
    return np.hstack(found)


def runs(study):
    """Return the limits on harm, and the rules' figures as (figure, sample, question, rule)."""
    found = repeated(limits_and_truths, study, *true_bounds(study[0]))
    rules = found[:, 4:].reshape(len(found), len(QUESTIONS), 3, 7)
    return found[:, :4].reshape(-1, 2, 2), np.moveaxis(rules, -1, 0)


def harm_cells(name, limits):
    """Return how often each end is right, and the mean width beyond that of the true bounds."""
    margins = ((limits - sharp_sets(name)) * [-1, 1]).swapaxes(0, 1)
    return [
        f"{', '.join(percents(np.mean(own >= -1e-9, axis=0)))} ({own.sum(axis=1).mean():.3f})"
        for own in margins
    ]


def shares():
    print_table(
        ["Design", "Marginals", *ASSUMPTIONS],
        ([*study, *harm_cells(study[0], runs(study)[0])] for study in STUDIES),
    )


def welfare():
    """Print the worst of the twelve cases: two taus, two assumptions and three rules."""

    def row(study):
        lower, upper, regret, low, high, regret_low, regret_high = runs(study)[1]
        right = [
            low <= lower + 1e-9,
            regret_high >= regret - 1e-9,
            (high >= upper - 1e-9) & (regret_low <= regret + 1e-9),
        ]
        excess = (regret_high - regret).mean(axis=0)
        return [
            *study,
            *percents(one.mean(axis=0).min() for one in right),
            f"{excess.mean():.2f}, {excess.max():.2f}",
            *percents([(low > 0).mean(axis=0).max()]),
        ]

    header = [
        "Design",
        "Marginals",
        "Welfare's lower",
        "Regret's upper",
        "The other two",
    ]
    print_table([*header, "Excess: mean, worst", "Welfare shown"], map(row, STUDIES))


def accuracy():
    """Print the minimax rule's regret above the best rule's, under SI at tau = 0.25."""

    def row(study):
        question = QUESTIONS.index((0.25, "SI"))
        lower, upper = true_bounds(study[0])[1][question]
        best = regret_of(1.0 * (lower + upper > 0), lower, upper)
        return [*study, f"{runs(study)[1][2, :, question, 0].mean() - best:.3f}"]

    print_table(["Design", "Marginals", "Excess regret"], map(row, STUDIES))


def is_shown(name, seed):
    truth = DESIGNS[name]
    res = fit(truth.formula, truth.sample(seed, 4000), "auto", tau=0.5, rows=None)
    return res.welfare().loc["welfare", "ci_lower"] > 0


def power():
    shown = repeated(is_shown, "wave", samples=SAMPLES // 2).mean()
    print(f'On "wave" with 4,000 rows, a positive welfare is shown in {shown:.1%}.')


# These matter in no design but "30 covariates".
IDLE = [f"x{j}" for j in range(5, 10)]
REGRESSED = ("lower", "upper", "harm_lower", "harm_upper", "mean")


def idle_tests(study, seed):
    """Return how often the idle covariates are significant, for each assumption and target."""
    truth = DESIGNS[study[0]]
    res = fit(
        truth.formula, truth.sample(seed), study[1], assume="none", rows=[0]
    ).cross_fit()
    return [
        np.mean(res.regress(".", of, assume=assume).pvalues[IDLE] < 0.05)
        for of, assume in product(REGRESSED, ASSUMPTIONS)
    ]


def regress():
    def row(study):
        rates = repeated(idle_tests, study).mean(axis=0).reshape(-1, 2)
        return [*study, *(", ".join(percents(pair)) for pair in rates)]

    studies = [("null", "auto"), ("null", "quantreg"), ("linear", "quantreg")]
    print_table(["Design", "Marginals", *REGRESSED], map(row, studies))


SECTIONS = {f.__name__: f for f in (shares, welfare, accuracy, power, regress)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
    print(TARGETS)
