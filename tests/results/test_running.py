"""Progress bars, notices and Ctrl-C."""

import io
import subprocess
import sys
import time
from functools import partial
from types import SimpleNamespace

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


@pytest.fixture
def terminal(monkeypatch):
    stream = io.StringIO()
    monkeypatch.setattr(progress, "is_interactive", lambda: True)
    monkeypatch.setattr(
        "tqdm.tqdm", partial(tqdm, mininterval=0, ncols=200, file=stream)
    )
    monkeypatch.setitem(progress._wait, "paused", -np.inf)
    return stream


def test_one_bar_appears_during_a_step_that_never_reports(terminal, monkeypatch):
    monkeypatch.setattr(progress, "_BAR_DELAY_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    with progress.progress(None, "Outer"), progress.progress(3, "Inner", "step"):
        for _ in range(1000):
            time.sleep(0.01 * (not terminal.getvalue()))
    assert "Outer" in terminal.getvalue()
    assert "Inner" not in terminal.getvalue()


def test_a_chain_of_short_steps_is_one_wait(terminal, monkeypatch):
    clock = iter([0, 1.5, 1.6, 3, 3.1, 3.2, 60, 60.1])
    monkeypatch.setattr(
        progress, "time", SimpleNamespace(monotonic=lambda: next(clock))
    )
    for label in ("first", "second", "third", "later"):
        with progress.progress(None, label):
            pass
    assert terminal.getvalue().split() == ["third:", "00:00"]


def test_the_users_own_pauses_are_no_wait(terminal, monkeypatch):
    clock = iter(np.repeat(np.arange(10) / 2, 2))
    monkeypatch.setattr(
        progress, "time", SimpleNamespace(monotonic=lambda: next(clock))
    )
    for _ in range(10):
        with progress.progress(None, "instant"):
            pass
    assert not terminal.getvalue()


def test_a_bar_ends_though_an_interrupt_left_its_lock_held(terminal, monkeypatch):
    monkeypatch.setattr(progress, "_BAR_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.001)
    with tqdm.get_lock(), progress.progress(None, "Held"):
        time.sleep(0.05)
    assert "Held" in terminal.getvalue()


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
