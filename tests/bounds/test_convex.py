"""The general solvers, which take over the few rows that ours gives up."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cvxopt import solvers

from qotereg.common.convex import minimize


def test_threads_take_turns_at_the_simplex_method(monkeypatch):
    solve, events = solvers.lp, []

    def watched(*problem, **settings):
        events.append("in")
        time.sleep(0.01)
        events.append("out")
        return solve(*problem, **settings)

    def least_above(floor):
        return minimize(np.ones(1), -np.eye(1), np.array([-floor])).value

    monkeypatch.setattr(solvers, "lp", watched)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(least_above, range(4))) == pytest.approx([0, 1, 2, 3])
    assert events == ["in", "out"] * 4
