"""Certified rules, subsamples and a peer: python -m benchmarks.cross_fit [section ...]

docs/validation/limits.md reports the results.
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd

# Not "import expit": pickle would then send workers to find it in their own __main__.
from scipy import special

import qotereg
from benchmarks.designs import (
    ACIC,
    ASSUMPTIONS,
    GRID,
    HEART,
    fit,
    percents,
    print_table,
    read_acic,
    seconds,
)
from benchmarks.limits import DESIGNS, TRUE_GRID, harm_cells, true_harm
from benchmarks.runs import repeated
from qotereg.inference import figures
from tests.designs.truths import Truth, normal

TARGETS = """A certified rule on "wave" treats 40%. Beside dualbounds, "quantreg" is 20 times
as fast as its default, and "auto" 5 times as fast as its four models."""
OTHERS = {
    "distreg": qotereg.DistReg(30),
    "forest": qotereg.Forest(30),
    "kernel": "kernel",
}


def null_limits(estimator, seed):
    truth = DESIGNS["null"]
    res = fit(truth.formula, truth.sample(seed), OTHERS[estimator]).cross_fit()
    return [res.harm(assume=assume).iloc[0, -2:] for assume in ASSUMPTIONS]


def estimators():
    print_table(
        ["Marginals", *ASSUMPTIONS],
        (
            [name, *harm_cells("null", repeated(null_limits, name).reshape(-1, 2, 2))]
            for name in OTHERS
        ),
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
    def row(name, size, estimator, assume):
        people, (_, harm) = true_harm(DESIGNS[name], assume)
        allowed = np.mean(np.cumsum(np.sort(harm) - 0.25) <= 0)
        runs = repeated(one_certified, name, size, estimator, assume, people, harm)
        return [name, size, estimator, assume, *percents([allowed, *runs.mean(axis=0)])]

    studies = (
        ("wave", 4000, "auto", "TM"),
        ("null", 1000, "quantreg", "TM"),
        ("bent", 4000, "quantreg", "none"),
        ("clusters", 2000, "quantreg", "TM"),
    )
    header = ["Design", "Rows", "Marginals", "Assume", "Truth allows", "Treated"]
    print_table([*header, "Cap broken"], (row(*study) for study in studies))


def one_shuffle(estimator, seed, data):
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
    counts = repeated(one_shuffle, "auto", qotereg.datasets.load_rhc(), samples=20).sum(
        axis=0
    )
    print_table(
        ["Of 20 shuffles, both shares reach zero", *ASSUMPTIONS], [["", *counts]]
    )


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
        runs = repeated(subsample_limits, name).reshape(-1, 2, 2)
        margins = (runs - [harm.mean(axis=1), [gain, gain]]) * [-1, 1]
        right = 100 * np.mean(margins >= -1e-9, axis=0)
        rows.append([name, *(f"{low:.1f}, {high:.1f}" for low, high in right)])
    print_table(["Design", "Share harmed", "Mean gain"], rows)


SECTIONS = {f.__name__: f for f in (subsample, estimators, certified, shuffled, peer)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
