"""Progress bars, notices and Ctrl-C."""

import io
import signal
import subprocess
import sys

import numpy as np
import pytest

from qotereg import qote_bounds
from qotereg.common import progress


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_in_a_terminal_only(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "_BAR_DELAY_SECONDS", 0)
    qote_bounds(np.arange(5), np.arange(5), 0.5, "SI", "cvxopt")
    assert ("Bounds" in stream.getvalue()) == is_terminal


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "work",
    [
        "res.update(grid=2000, assume='SI')",
        "res.bootstrap(10**5)",
        "res.bootstrap(10**5, n_jobs=2)",
    ],
)
def test_ctrl_c_stops_long_work(work):
    code = f"""
import os, signal, threading, qotereg
signal.signal(signal.SIGINT, signal.default_int_handler)
res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(20_000), grid=10)
threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
{work}
"""
    # Left alone, each would run for most of an hour.
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
    )
    assert "KeyboardInterrupt" in run.stderr
    assert run.returncode in (-signal.SIGINT, 1)
