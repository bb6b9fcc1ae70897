"""Cross-fitted inference against known truth: python -m benchmarks.cross_fit [section ...]

An end of a 95% interval for the share harmed is right if the true bound is on its inner
side. Excess is the interval's width less that of the true bounds.
"""

import os
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

# Not "import expit": pickle would then send workers to find it in their own __main__.
from scipy import special

import qotereg
from benchmarks.designs import HEART, print_table
from benchmarks.marginals import ACIC, GRID, fit, read_acic, seconds
from qotereg.inference import figures
from tests.designs.truths import TUNED, UNTUNED, Truth, normal

TARGETS = """A certified rule on "wave" treats 40%. Beside dualbounds, the default is 20 times
as fast as its default, and "auto" 5 times as fast as its four models."""
SAMPLES = int(os.environ.get("SAMPLES", "200"))
PEOPLE, TRUE_GRID = 20_000, 500
REPORTED = ("counts", "cap", "clusters", "weights", "30 covariates", "300 rows")
DESIGNS = TUNED | UNTUNED


def true_harm(truth, assume, people=PEOPLE):
    """Return people, and their true bounds on harm. TM's stand for SI's, and are no narrower."""
    found = truth.people(people, np.random.default_rng(2**31))
    return found, np.array(
        qotereg.cdf_bounds(*truth.quantiles(found, TRUE_GRID), -1e-9, assume)
    )


def sharp_sets(truth):
    sets = [true_harm(truth, assume)[1] for assume in ("none", "TM")]
    # SI's own bounds are slow, so their small gap from TM's is taken from fewer people.
    gap = np.subtract(
        *(true_harm(truth, name, 100)[1].mean(axis=1) for name in ("SI", "TM"))
    )
    return np.array([sets[0].mean(axis=1), sets[1].mean(axis=1) + gap])


def intervals(name, seed, estimator):
    truth = DESIGNS[name]
    crossed = fit(
        truth.formula, truth.sample(seed), estimator, **truth.options
    ).cross_fit()
    return [
        crossed.harm(assume=assume).iloc[0, -2:].tolist() for assume in ("none", "SI")
    ]


def coverage(names, estimators, samples=SAMPLES):
    rows = []
    for name in names:
        true, row = sharp_sets(DESIGNS[name]), [name]
        for estimator in estimators:
            runs = np.array(
                Parallel(-1)(
                    delayed(intervals)(name, s, estimator) for s in range(samples)
                )
            )
            margins = (runs - true) * [-1, 1]
            for own in margins.swapaxes(0, 1):
                ends = ", ".join(
                    f"{100 * right:.1f}" for right in np.mean(own >= -1e-9, axis=0)
                )
                row.append(f"{ends} ({own.sum(axis=1).mean():.3f})")
        print(*row, sep=" | ", file=sys.stderr, flush=True)
        rows.append(row)
    print_table(
        ["Design", *(f"{e}, {a}" for e in estimators for a in ("none", "SI"))], rows
    )


def one_certified(name, seed, rows, estimator, assume, people, harm):
    truth = DESIGNS[name]
    res = fit(
        truth.formula,
        truth.sample(seed, rows),
        estimator,
        assume=assume,
        rows=None,
        **truth.options,
    )
    treated = res.certify_rule(max_harm=0.25).predict(people).to_numpy() == 1
    return treated.mean(), treated.any() and harm[treated].mean() > 0.25


def certified():
    rows = []
    for name, size, estimator, assume in (
        ("wave", 4000, "auto", "TM"),
        ("null", 1000, "quantreg", "TM"),
        ("bent", 4000, "quantreg", "none"),
        ("clusters", 2000, "quantreg", "TM"),
    ):
        people, (_, harm) = true_harm(DESIGNS[name], assume)
        allowed = np.mean(np.cumsum(np.sort(harm) - 0.25) <= 0)
        given = size, estimator, assume, people, harm
        runs = Parallel(-1)(
            delayed(one_certified)(name, s, *given) for s in range(SAMPLES)
        )
        rows.append(
            [
                name,
                size,
                estimator,
                assume,
                *(f"{x:.1%}" for x in (allowed, *np.mean(runs, axis=0))),
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(
        [
            "Design",
            "Rows",
            "Marginals",
            "Assume",
            "Truth allows",
            "Treated",
            "Cap broken",
        ],
        rows,
    )


def one_shuffle(data, seed, estimator):
    shuffled = data.assign(d=np.random.default_rng(seed).permutation(data["rhc"]))
    crossed = fit(HEART, shuffled, estimator, grid=100).cross_fit()
    return [
        max(
            share(assume=assume).iloc[0]["ci_lower"]
            for share in (crossed.harm, crossed.benefit)
        )
        == 0
        for assume in ("none", "SI")
    ]


def shuffled():
    data = qotereg.datasets.load_rhc()
    rows = [
        [
            name,
            *np.sum(
                Parallel(-1)(delayed(one_shuffle)(data, s, name) for s in range(20)),
                axis=0,
            ),
        ]
        for name in ("quantreg", "auto")
    ]
    print_table(["Of 20 shuffles, both shares reach zero", "none", "SI"], rows)


def ours(formula, data, estimator, n_jobs=None):
    found = []

    def work():
        res = qotereg.qote_policy(formula, "d", data, marginals=estimator)
        found.append(res.cross_fit(n_jobs=n_jobs))
        found.append(found[0].harm().iloc[0, -2:].tolist())

    return (
        seconds(work),
        found[1],
        found[0]._inference.crossed.splits[0].fold,
        found[0]._inference.crossed.fit.study,
    )


def theirs(study, fold, models):
    from dualbounds.bootstrap import dualbound_multiplier_bootstrap
    from dualbounds.generic import DualBounds

    # Its folds are runs of rows, so sorting by fold gives it ours.
    order, found = np.argsort(fold, kind="stable"), []
    X = pd.DataFrame(study.design.matrix[order, 1:]).add_prefix("x")

    def work():
        np.random.seed(0)  # noqa: NPY002  It draws from the global generator.
        fits = [
            DualBounds(
                lambda y0, y1, x: 1.0 * (y1 < y0),
                study.y[order],
                1 * study.treated[order],
                X,
                outcome_model=model,
            ).fit(verbose=False, suppress_warning=True)
            for model in models
        ]
        found.append(
            fits[0].cis
            if len(fits) == 1
            else dualbound_multiplier_bootstrap(fits).loc["Conf. Int."]
        )

    return seconds(work), list(found[0])


def peer():
    warnings.simplefilter("ignore")
    heart, rows = qotereg.datasets.load_rhc().rename(columns={"rhc": "d"}), []
    for name, formula, data, estimator, models in (
        ("heart", HEART, heart, "quantreg", ["ridge"]),
        ("ACIC 4", ACIC, read_acic(4), "quantreg", ["ridge"]),
        ("ACIC 4", ACIC, read_acic(4), "auto", ["ridge", "elastic", "rf", "knn"]),
    ):
        ours(HEART, heart[:500], estimator)  # This loads the compiled code.
        time, interval, fold, study = ours(formula, data, estimator)
        peer_time, peer_interval = theirs(study, fold, models)
        cells = [
            f"[{low:.3f}, {high:.3f}] in {s:.1f} s"
            for s, (low, high) in ((time, interval), (peer_time, peer_interval))
        ]
        if estimator == "auto":
            cells[0] += f"; {ours(formula, data, estimator, 2)[0]:.1f} s with n_jobs=2"
        rows.append(
            [
                name,
                estimator,
                cells[0],
                ", ".join(models),
                cells[1],
                f"{peer_time / time:.1f}",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(
        ["Data", "Marginals", "qotereg", "Models", "dualbounds", "Times faster"], rows
    )


SUBSAMPLED = {
    **{
        name: DESIGNS[name] for name in ("null", "clusters", "weights", "30 covariates")
    },
    "a rare arm": Truth(
        normal(lambda x: 0.5 + x[2]), lambda x: special.expit(x[0] / 2 - 4)
    ),
    "a wrong model": Truth(
        normal(lambda x: 0.0, mean=lambda x: x[0] ** 2), lambda x: special.expit(x[0])
    ),
}


def subsample_limits(name, seed):
    """Return a summary's limits on harm and the mean gain, from 2,000 of 20,000 rows."""
    truth = SUBSAMPLED[name]
    options = {"assume": "none", "rows": None} | truth.options
    res = fit(truth.formula, truth.sample(seed, 20_000), "quantreg", **options)
    with mock.patch.object(figures, "_MOST_VALUES", 2000 * GRID):
        return [table.iloc[0, -2:] for table in (res.harm(), res.mean_gain())]


def subsample():
    rows = []
    for name, truth in SUBSAMPLED.items():
        people, harm = true_harm(truth, "none")
        gain = np.subtract(*truth.quantiles(people, TRUE_GRID)).mean()
        runs = Parallel(-1)(delayed(subsample_limits)(name, s) for s in range(SAMPLES))
        margins = (np.array(runs) - [harm.mean(axis=1), [gain, gain]]) * [-1, 1]
        right = 100 * np.mean(margins >= -1e-9, axis=0)
        rows.append([name, *(f"{low:.1f}, {high:.1f}" for low, high in right)])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(["Design", "Share harmed", "Mean gain"], rows)


SECTIONS = {
    "subsample": subsample,
    "tuned": lambda: coverage(TUNED, ["auto", "quantreg"]),
    "untuned": lambda: coverage(REPORTED, ["auto", "quantreg"]),
    "estimators": lambda: coverage(
        ["null"], [qotereg.DistReg(30), "kernel", qotereg.Forest(30)]
    ),
    "certified": certified,
    "shuffled": shuffled,
    "peer": peer,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
