"""The bounds against the copula LP, and on two threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.designs import JOBS
from benchmarks.speed.timing import Result, in_turn, timed
from qotereg import cdf_bounds, datasets, qote_bounds, qote_policy
from qotereg.bounds.copula_lp import minimize_over_copulas
from qotereg.bounds.copula_shapes import concave
from qotereg.common.threads import limit_threads


def job_training_grids():
    q1, q0 = qote_policy(
        JOBS, "assigned", datasets.load_jtpa(), marginals="quantreg"
    ).quantiles()
    # Equal rows would be solved once, which would flatter the time a row.
    return np.hsplit(np.unique(np.hstack([q1, q0]), axis=0), 2)


def against_the_lp():
    q1, q0 = job_training_grids()
    with limit_threads(1):
        seconds, (lower, upper) = timed(lambda: qote_bounds(q1, q0, 0.25, "SI"))
    rows = np.linspace(0, len(q1) - 1, 4).astype(int)
    lines = np.arange(101) / 100
    programs = []
    for row in rows:
        for sign, t in ((-1.0, lower[row]), (1.0, upper[row])):
            event = q1[row][:, None] - q0[row] <= t
            took, mass = timed(
                lambda e=sign * event: minimize_over_copulas(e, lines, lines, concave),
                1,
            )
            fast = cdf_bounds(q1[row], q0[row], t, "SI")[sign < 0]
            assert abs(mass[event].sum() - fast) < 2e-6
            programs.append(took)
    count = np.mean([2 * np.log2(len(np.unique(q1[r][:, None] - q0[r]))) for r in rows])
    direct, ours = np.median(programs) * count, seconds / len(q1)
    measured = (
        f"{1000 * ours:.2f} ms on one thread; "
        f"{count:.0f} LPs of {np.median(programs):.2f} s in cvxopt"
    )
    yield Result(
        "SI bounds for a distinct job-training row",
        measured,
        direct / ours,
        "times faster",
        300_000,
    )


def two_threads():
    q1, q0 = job_training_grids()

    def on(threads):
        with limit_threads(threads):
            return qote_bounds(q1, q0, 0.25, "SI")

    assert np.array_equal(on(1), on(2))
    with ThreadPoolExecutor(2) as pool:
        works = lambda: on(1), lambda: on(2), lambda: list(pool.map(on, (1, 1)))
        one, two, both = in_turn(
            [lambda work=work: timed(work, 1)[0] for work in works], 21
        )
    yield Result(
        "SI bounds on two threads",
        f"{two:.2f} s; {one:.2f} s on one",
        one / two,
        "times faster",
        1.8,
    )
    yield Result(
        "The most that this machine allows",
        f"two separate runs at once take {both:.2f} s",
        2 * one / both,
        "times faster",
    )
