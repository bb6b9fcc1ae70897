"""What users wait for before the first result."""

import os
import subprocess
import sys
import tempfile

from benchmarks.speed.timing import Result, timed

FIRST_CALL = """
from qotereg import datasets, qote_policy
qote_policy("y ~ age", "rhc", datasets.simulate(200), assume="SI")
"""


def python(code, **variables):
    return lambda: subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, check=True
    )


def importing_and_compiling():
    ours, base = (
        timed(python(f"import {names}"), 9)[0]
        for names in ("qotereg", "pandas, statsmodels.formula.api")
    )
    measured = f"{ours:.2f} s; pandas and statsmodels' formula API {base:.2f} s"
    yield Result("`import qotereg`", measured, ours - base, "s more", at_most=0.3)
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            timed(python(FIRST_CALL, NUMBA_CACHE_DIR=cache), 1)[0] for _ in range(2)
        )
    measured = f"a new process takes {cold:.1f} s at first, and then {warm:.1f} s"
    yield Result("Compiling, once", measured, cold - warm, "s", at_most=15)
