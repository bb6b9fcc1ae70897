"""The cache of compiled code."""

import subprocess
import sys
from pathlib import Path

import pytest

from qotereg.bounds.staircase import scores, search
from qotereg.datasets import simulate
from tests.helpers import fit

CALLEE = """
from qotereg.common.compiled import subroutine
from toy.constant import STEP

@subroutine
def advance(x):
    return x + STEP
"""
CALLER = """
from qotereg.common.compiled import kernel
from toy import callee

@kernel
def run(x):
    return callee.advance(x)
"""


def test_a_change_in_any_imported_file_compiles_again():
    def result_and_cache_hits():
        code = "from toy.caller import run; print(run(0), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-Bc", code], text=True).split()

    Path("toy").mkdir()
    files = {"__init__": "", "constant": "STEP = 1", "callee": CALLEE, "caller": CALLER}
    for name, text in files.items():
        Path(f"toy/{name}.py").write_text(text)
    assert result_and_cache_hits() == ["1", "0"]
    assert result_and_cache_hits() == ["1", "1"]
    Path("toy/constant.py").write_text("STEP = 2")
    assert result_and_cache_hits() == ["2", "0"]


SLOW_KERNEL = """
from qotereg.common.compiled import kernel

@kernel
def run(x):
    return x + 1

def first_call():
    run(0)

def failing_call():
    raise RuntimeError
"""


@pytest.mark.parametrize(
    ("setup", "call", "hits"),
    [
        ("", "first_call", "1"),
        ("", "failing_call", "0"),
        ("sys.frozen = True", "first_call", "0"),
        ("sys.executable = 'python-that-is-missing'", "first_call", "0"),
        ("threads = 1", "first_call", "0"),
        # numba then finds no folder to write to, as in a read-only install.
        ("numba.core.caching.CacheImpl._locator_classes = []", "first_call", "0"),
    ],
)
def test_a_second_process_compiles_if_it_can(setup, call, hits):
    Path("toy.py").write_text(SLOW_KERNEL)
    code = f"""
import sys, numba.core.caching
from qotereg.common import compiled_ahead, threads as limits
threads = 2
{setup}
import toy
with limits.limit_threads(threads):
    compiled_ahead.compile_ahead(toy.run, toy.{call})
compiled_ahead.wait_for(toy.run)
print(toy.run(1), len(toy.run.stats.cache_hits))
"""
    ran = subprocess.run([sys.executable, "-c", code], text=True, capture_output=True)
    assert (ran.stdout.split(), ran.stderr) == (["2", hits], "")


@pytest.mark.parametrize(
    ("module", "name"), [(search, "_solve_rows"), (scores, "_score_rows")]
)
def test_the_call_that_compiles_ahead_has_the_types_of_a_fit(module, name):
    module.first_call()
    fit(simulate(200)).summary()
    assert len(getattr(module, name).signatures) == 1
