"""Quantile regression against R, HiGHS and statsmodels."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.designs import HEART, HEART_SEVEN, JOBS
from benchmarks.speed.timing import Result, alone, timed
from benchmarks.speed.work import heart_fit, heart_summary
from qotereg import datasets, qote_policy

LEVELS = (np.arange(100) + 0.5) / 100


def arms_of(sample):
    return [
        (sample.X[rows], sample.y[rows]) for rows in (sample.treated, ~sample.treated)
    ]


def check_losses(sample, coefficients):
    """The coefficients have a row for each level, first the treated arm's."""
    losses = []
    for (X, y), betas in zip(
        arms_of(sample), np.split(np.asarray(coefficients), 2), strict=True
    ):
        residuals = y[:, None] - X @ betas.T
        losses.append(np.sum(residuals * (LEVELS - (residuals < 0)), axis=0))
    return np.concatenate(losses)


def in_r(sample, method):
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "data.csv"), Path(folder, "out.csv")
        np.savetxt(
            given, np.column_stack([sample.treated, sample.y, sample.X]), delimiter=","
        )
        script = Path(__file__).with_name("quantreg.R")
        seconds = float(
            subprocess.check_output(["Rscript", script, given, method, found])
        )
        return seconds, np.loadtxt(found, delimiter=",")


def in_highs(sample):
    """Solve the dual LP, warm-started from one level to the next."""
    import highspy

    found = []
    for X, y in arms_of(sample):
        (n, p), columns, solver = X.shape, sparse.csr_matrix(X), highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.addRows(p, np.zeros(p), np.zeros(p), 0, [], [], [])
        solver.addCols(
            n,
            -y,
            np.zeros(n),
            np.ones(n),
            columns.nnz,
            columns.indptr[:-1],
            columns.indices,
            columns.data,
        )
        for level in LEVELS:
            for row, total in enumerate((1 - level) * X.sum(axis=0)):
                solver.changeRowBounds(row, total, total)
            solver.run()
            found.append(-np.array(solver.getSolution().row_dual))
    return found


def against_r_and_highs():
    for name, formula, treat, data in (
        ("heart", HEART, "rhc", datasets.load_rhc()),
        ("job training", JOBS, "assigned", datasets.load_jtpa()),
    ):
        res = qote_policy(formula, treat, data, marginals="quantreg")
        problem, sample = res._fit.problem, res._fit.sample
        ours = timed(lambda p=problem, sample=sample: p.fit_marginals(sample), 5)[0]
        peers = {
            f"R's {method}": in_r(sample, method) for method in ("br", "fn", "qfnb")
        }
        highs = timed(lambda sample=sample: in_highs(sample))
        for _, coefficients in [*peers.values(), highs]:
            assert np.all(
                check_losses(sample, res.params)
                <= check_losses(sample, coefficients) * (1 + 1e-10)
            )
        best = min(peers, key=lambda peer: peers[peer][0])
        measured = f"{ours:.3f} s; {best} {peers[best][0]:.2f} s; warm highspy {highs[0]:.2f} s"
        yield Result(
            f"200 quantile regressions, {name}",
            measured,
            peers[best][0] / ours,
            "times faster than R",
            3,
        )


def in_statsmodels(res):
    """Return the time of its 200 regressions, after checking that ours are no worse."""
    from statsmodels.regression.quantile_regression import QuantReg

    sample = res._fit.sample
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds, found = timed(
            lambda: [
                QuantReg(y, X).fit(q=u).params
                for X, y in arms_of(sample)
                for u in LEVELS
            ]
        )
    assert np.all(
        check_losses(sample, res.params) <= check_losses(sample, found) * (1 + 1e-10)
    )
    return seconds


def against_statsmodels():
    data = datasets.load_rhc()
    theirs = in_statsmodels(qote_policy(HEART, "rhc", data, marginals="quantreg"))
    for work, inference, target in (
        ("A fit and its summary, heart data", True, 2),
        ("The same without inference", False, None),
    ):
        ours = timed(lambda given=inference: heart_fit(data).summary(given), 9)[0]
        yield Result(
            work,
            f"{ours:.2f} s; statsmodels' 200 regressions alone {theirs:.2f} s",
            theirs / ours,
            "times faster",
            target,
        )
    ours = timed(lambda: heart_fit(data), 9)[0]
    yield Result("The fit alone", f"{ours:.2f} s", theirs / ours, "times faster")
    yield Result(
        "Peak memory",
        "with the summary, in a new process",
        alone(heart_summary)[1],
        "GB",
        at_most=1,
    )
    res = qote_policy(
        "y ~ age + aps1",
        "rhc",
        datasets.simulate(800),
        0.25,
        "SI",
        marginals="quantreg",
    )
    ours = timed(lambda: res.get_prediction({"age": 60, "aps1": 50}))[0] / 200
    theirs = in_statsmodels(res)
    measured = f"{1000 * ours:.1f} ms; statsmodels' 200 regressions {theirs:.2f} s"
    yield Result(
        "A replicate for one person, 800 rows",
        measured,
        theirs / ours,
        "times faster",
        150,
    )


def kernel_specification():
    data = datasets.load_rhc()
    seconds, _ = timed(
        lambda: qote_policy(
            f"y ~ {HEART_SEVEN}", "rhc", data, 0.25, "SI", marginals="kernel"
        )
    )
    yield Result(
        "The whole call with kernel marginals",
        "heart data, seven covariates",
        seconds,
        "s",
    )
