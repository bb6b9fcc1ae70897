"""The cache of compiled code."""

import subprocess
import sys
from pathlib import Path

import pytest

import qotereg
from qotereg.bounds.staircase import scores, search
from qotereg.datasets.simulated import simulate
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
# The package's own __init__ takes seconds to import, and has no part in the cache.
RUN = f"""
import sys, types
sys.modules["qotereg"] = types.ModuleType("qotereg")
sys.modules["qotereg"].__path__ = {list(qotereg.__path__)!r}
from toy.caller import run
print(run(0), len(run.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_change_in_any_imported_file_compiles_again():
    def result_and_cache_hits():
        return subprocess.check_output([sys.executable, "-Bc", RUN], text=True).split()

    Path("toy").mkdir()
    files = {"__init__": "", "constant": "STEP = 1", "callee": CALLEE, "caller": CALLER}
    for name, text in files.items():
        Path(f"toy/{name}.py").write_text(text)
    assert result_and_cache_hits() == ["1", "0"]
    assert result_and_cache_hits() == ["1", "1"]
    Path("toy/constant.py").write_text("STEP = 2")
    assert result_and_cache_hits() == ["2", "0"]


@pytest.mark.parametrize(
    ("module", "name"), [(search, "_solve_rows"), (scores, "_score_rows")]
)
def test_a_fit_compiles_each_kernel_for_one_set_of_types(module, name):
    fit(simulate(200)).summary()
    assert len(getattr(module, name).signatures) == 1
