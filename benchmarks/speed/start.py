"""What users wait for before the first result."""

import tempfile

import numpy as np

from benchmarks.speed.timing import Result, python, timed

FIRST_CALL = """
from qotereg import datasets, qote_policy
qote_policy("y ~ age", "rhc", datasets.simulate(200), assume="SI")
"""


def compiling_seconds():
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            timed(lambda: python(FIRST_CALL, NUMBA_CACHE_DIR=cache), 1)[0]
            for _ in range(2)
        )
    return cold - warm


def importing_and_compiling():
    ours, base = (
        timed(lambda n=names: python(f"import {n}"), 5)[0]
        for names in ("qotereg", "pandas, statsmodels.formula.api")
    )
    measured = f"{ours:.2f} s; pandas and statsmodels' formula API {base:.2f} s"
    yield Result("`import qotereg`", measured, ours - base, "s more", at_most=0.3)
    ours = np.median([compiling_seconds() for _ in range(3)])
    yield Result("Compiling, once", "the median of three", ours, "s", at_most=8)
