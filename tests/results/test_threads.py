"""Calls in threads leave the process's settings as they were."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from sklearn.svm import SVC
from statsmodels.regression import quantile_regression
from threadpoolctl import threadpool_info, threadpool_limits

from qotereg import DistReg
from qotereg.common.threads import limit_threads
from qotereg.fit import problem
from qotereg.inference import replicates
from tests.designs import unseen
from tests.helpers import fit


def overlap(call, owner, name, monkeypatch):
    """Run a call in two threads, so that the first to reach a function leaves first."""
    original, entered = getattr(owner, name), [threading.Event(), threading.Event()]
    first_is_done = threading.Event()

    threads = []

    def waiting(*arguments, **options):
        if threading.get_ident() not in threads:
            threads.append(threading.get_ident())
            turn = len(threads) - 1
            entered[turn].set()
            assert (entered[1], first_is_done)[turn].wait(100)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, waiting)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call)
        assert entered[0].wait(100)
        second = pool.submit(call)
        first.result()
        first_is_done.set()
        second.result()


def test_kernel_rules_leave_the_warning_filters_alone(res, monkeypatch):
    def learn():
        res.learn_rule("age + aps1", "rbf", penalty=0.01, bandwidth=1)

    learn()  # Imports may add filters of their own.
    before = list(warnings.filters)
    overlap(learn, SVC, "fit", monkeypatch)
    assert warnings.filters == before


def test_bootstraps_give_the_blas_threads_back(df, monkeypatch):
    res = fit(df, "y ~ 1")
    with threadpool_limits(2, "blas"):
        overlap(lambda: res.bootstrap(2), replicates.Task, "attempt", monkeypatch)
        blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        assert 2 in {pool["num_threads"] for pool in blas}


def test_where_statsmodels_does_not_converge_the_exact_fit_is_used(df, monkeypatch):
    *defaults, _, tolerance = quantile_regression.QuantReg.fit.__defaults__
    two_steps = (*defaults, 2, tolerance)
    monkeypatch.setattr(quantile_regression.QuantReg.fit, "__defaults__", two_steps)
    assert fit(df, marginals="statsmodels", grid=5).bounds.equals(
        fit(df, grid=5).bounds
    )


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("marginals", ["quantreg", DistReg(10), "auto"])
@pytest.mark.parametrize("name", ["confounded", "at random"])
@pytest.mark.slow
@pytest.mark.sweep
def test_no_thread_of_ours_touches_the_warning_filters(name, marginals, monkeypatch):
    """Two that did so at once would leave the user's filters changed."""
    enter, callers = warnings.catch_warnings.__enter__, set()

    def spy(self):
        if threading.current_thread() is not threading.main_thread():
            callers.add(sys._getframe(1).f_code.co_filename)
        return enter(self)

    design = unseen.DESIGNS[name]
    data = design.sample(0, 400)
    monkeypatch.setattr(problem, "_FEW_ROWS", 0)
    for is_watched in (False, True):  # Imports and compiling come first.
        if is_watched:
            monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
        with limit_threads(2):
            res = design.fit(data, grid=10, marginals=marginals)
            res.summary()
            res.get_prediction(data[:1], reps=2)
    assert not callers
