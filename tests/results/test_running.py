"""Progress bars, notices and Ctrl-C."""

import io
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from tqdm import tqdm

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


def test_inner_work_keeps_the_one_bar_running(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "_BAR_DELAY_SECONDS", 0)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm, mininterval=0, ncols=200))
    with (
        progress.progress(None, "Outer"),
        progress.progress(3, "Inner", "step") as advance,
    ):
        for _ in range(3):
            advance(1)
    assert stream.getvalue().count("Outer") == 4
    assert "Inner" not in stream.getvalue()


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_stops_long_work():
    code = """
import os, signal, threading, qotereg
signal.signal(signal.SIGINT, signal.default_int_handler)
res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(20_000), grid=10)
for name, work in {
    "rows": lambda: res.update(grid=2000, assume="SI"),
    "threads": lambda: res.bootstrap(10**5),
    "workers": lambda: res.bootstrap(10**5, n_jobs=2),
}.items():
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        work()
    except KeyboardInterrupt:
        print(name)
"""
    # Left alone, each would run for most of an hour.
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
    )
    assert run.stdout.split() == ["rows", "threads", "workers"]
