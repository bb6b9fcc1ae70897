"""The limits of cross_fit().welfare() against known truth.

python -m benchmarks.welfare run ESTIMATOR SAMPLES [DESIGN ...]   adds to the runs in build/
python -m benchmarks.welfare coverage                             reports them
python -m benchmarks.welfare power SAMPLES
python -m benchmarks.welfare regress ESTIMATOR SAMPLES DESIGN ...

The truth is that of the rule which the whole sample gives, among new people. A limit is right if
the truth is on its inner side. The targets are in TARGETS.
docs/validation/welfare.md reports the results.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm, qmc

import qotereg
from benchmarks.designs import print_table
from qotereg.inference.cross_fit.cross_fitting import Split
from qotereg.inference.cross_fit.folds import folds_under
from tests.designs.truths import JUMPS, TUNED, UNTUNED
from tests.helpers import fitted_performance, fitted_rules

TARGETS = """Welfare's lower limit and regret's upper limit are each right in 94% of samples.
With "auto" and a continuous outcome, regret's limit is at most 0.3 above the truth on average.
With no effect, a positive welfare is shown in at most 5%; on "wave" at 4,000 rows, in 90%.
regress finds an idle covariate in at most 8% of tests at the 5% level."""
DESIGNS = TUNED | UNTUNED | JUMPS
QUESTIONS = list(product((0.25, 0.5), ("none", "SI")))
GRID, PEOPLE, TRUE_GRID = 50, 1024, 500
RUNS = Path("build/welfare")


def true_bounds(name):
    """Return new people, and their true bounds for each question. These are kept on disk."""
    truth = DESIGNS[name]
    # Sobol's points stand for the population far better than so many random people would.
    points = qmc.Sobol(truth.columns, seed=0).random(PEOPLE)
    people = pd.DataFrame(norm.ppf(points)).add_prefix("x")
    if not (path := RUNS / f"{name}.npy").exists():
        grids = truth.quantiles(people, TRUE_GRID)
        np.save(
            path, [qotereg.qote_bounds(*grids, *question) for question in QUESTIONS]
        )
    return people, dict(zip(QUESTIONS, np.load(path), strict=True))


def asking(first, res):
    """Return results that differ from the first in tau and assume, with its folds and scorers.

    Those leave the folds' marginals as they are, so they need not be fitted again.
    """
    crossed = first._inference.crossed
    (split,) = crossed.splits
    folds = folds_under(res._fit, split.folds)
    vars(res._inference)["_attempt"] = replace(
        crossed, fit=res._fit, splits=[Split(folds, split.as_fitted, split.as_fitted)]
    )
    return res


def one_sample(name, estimator, seed):
    warnings.simplefilter("ignore", qotereg.QoteWarning)
    truth, (people, bounds), rows = DESIGNS[name], true_bounds(name), []
    options = {"marginals": estimator, "grid": GRID, **truth.options}
    first = qotereg.qote_policy(truth.formula, "d", truth.sample(seed), 0.25, **options)
    for tau, assume in QUESTIONS:
        res = first.update(tau=tau, assume=assume)
        cf, fitted = asking(first, res), res.predict(people)
        fitted = fitted[["decision", "prob"]].fillna(
            0
        )  # Those out of reach go untreated.
        tree = res.learn_rule(".", depth=2, min_leaf=truth.rows // 20, bins=16)
        lower, upper = bounds[tau, assume]
        for title, rule, p in [
            ("deterministic", "deterministic", fitted["decision"].to_numpy(float)),
            ("stochastic", "stochastic", fitted["prob"].to_numpy(float)),
            ("tree", tree, 1.0 * tree._learned.model.decide(people.to_numpy())),
        ]:
            table = cf.welfare(rule).to_numpy()
            plug_in = (
                fitted_performance(tree)
                if rule is tree
                else fitted_rules(res).loc[rule]
            )["max_regret"]
            regret = np.maximum((1 - p) * upper.clip(0), p * (-lower).clip(0)).mean()
            true = np.mean(p * lower), np.mean(p * upper), regret
            rows.append(
                [seed, tau, assume, title, *true, *table[0], *table[1, 1:], plug_in]
            )
    return rows


COLUMNS = [
    *("seed", "tau", "assume", "rule", "true_lower", "true_upper", "true_regret"),
    *(
        "lower",
        "upper",
        "ci_lower",
        "ci_upper",
        "regret",
        "regret_from",
        "regret_to",
        "plug_in",
    ),
]


def run(estimator, samples, *names):
    RUNS.mkdir(parents=True, exist_ok=True)
    for name in names or DESIGNS:
        true_bounds(name)
        path = RUNS / f"{name}, {estimator}.csv"
        done = pd.read_csv(path).to_numpy().tolist() if path.exists() else []
        seeds = sorted(set(range(int(samples))) - {row[0] for row in done})
        runs = Parallel(-1)(
            delayed(one_sample)(name, estimator, seed) for seed in seeds
        )
        rows = done + [row for rows in runs for row in rows]
        pd.DataFrame(rows, columns=COLUMNS).to_csv(path, index=False)


def coverage():
    """Print the worst of the twelve cases: two taus, two assumptions and three rules."""
    rows = []
    for estimator, name in product(("auto", "quantreg"), DESIGNS):
        if not (path := RUNS / f"{name}, {estimator}.csv").exists():
            continue
        runs = pd.read_csv(path, keep_default_na=False)
        cases = (
            pd.DataFrame(
                {
                    "welfare": runs.ci_lower <= runs.true_lower + 1e-9,
                    "regret": runs.regret_to >= runs.true_regret - 1e-9,
                    "others": (runs.ci_upper >= runs.true_upper - 1e-9)
                    & (runs.regret_from <= runs.true_regret + 1e-9),
                    "excess": runs.regret_to - runs.true_regret,
                    "shown": runs.ci_lower > 0,
                }
            )
            .groupby([runs.tau, runs.assume, runs.rule])
            .mean()
        )
        rows.append(
            [name, estimator, runs.seed.nunique()]
            + [
                f"{cases[column].min():.1%}"
                for column in ("welfare", "regret", "others")
            ]
            + [f"{cases.excess.mean():.2f}, {cases.excess.max():.2f}"]
            + [
                f"{cases.shown[0.5, 'SI', 'deterministic']:.0%}, {cases.shown.max():.0%}"
            ]
        )
    header = ["Design", "Marginals", "Samples", "Welfare's lower", "Regret's upper"]
    print_table(
        [*header, "The other two", "Excess: mean, worst", "Shown: SI 0.5, most"], rows
    )


def is_shown(seed):
    warnings.simplefilter("ignore", qotereg.QoteWarning)
    truth, options = TUNED["wave"], {"marginals": "auto", "grid": GRID}
    res = qotereg.qote_policy(
        truth.formula, "d", truth.sample(seed, 4000), 0.5, "SI", **options
    )
    return res.cross_fit().welfare().loc["welfare", "ci_lower"] > 0


def power(samples):
    shown = Parallel(-1)(map(delayed(is_shown), range(int(samples))))
    print(
        f'On "wave" with 4,000 rows, a positive welfare is shown in {np.mean(shown):.1%}.'
    )


IDLE = [
    "x5",
    "x6",
    "x7",
    "x8",
    "x9",
]  # in no design but "30 covariates" do these matter
TARGETS_OF = ("lower", "upper", "harm_lower", "harm_upper", "mean")


def idle_tests(name, estimator, seed):
    """Return how often the idle covariates are significant, for each assumption and target."""
    warnings.simplefilter("ignore", qotereg.QoteWarning)
    truth = DESIGNS[name]
    options = {"marginals": estimator, "grid": GRID, "rows": [0], **truth.options}
    cf = qotereg.qote_policy(
        truth.formula, "d", truth.sample(seed), 0.25, **options
    ).cross_fit()
    return [
        np.mean(cf.regress(".", of, assume=assume).pvalues[IDLE] < 0.05)
        for assume, of in product(("none", "SI"), TARGETS_OF)
    ]


def regress(estimator, samples, *names):
    rows = []
    for name in names:
        runs = Parallel(-1)(
            delayed(idle_tests)(name, estimator, s) for s in range(int(samples))
        )
        rates = np.mean(runs, axis=0).reshape(2, -1).T
        rows.append(
            [name, estimator, *(f"{100 * a:.1f}, {100 * b:.1f}" for a, b in rates)]
        )
    print_table(["Design", "Marginals", *TARGETS_OF], rows)


if __name__ == "__main__":
    {"run": run, "coverage": coverage, "regress": regress, "power": power}[sys.argv[1]](
        *sys.argv[2:]
    )
