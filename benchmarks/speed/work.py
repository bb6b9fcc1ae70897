"""The calls that several benchmarks time."""

import numpy as np
import pandas as pd

from benchmarks.designs import HEART
from benchmarks.speed.timing import timed
from qotereg import datasets, qote_policy

NAMES = [f"x{i}" for i in range(10)]


def heart_fit(data):
    return qote_policy(HEART, treat="rhc", data=data, tau=0.25, assume="SI")


def heart_seconds():
    data = datasets.load_rhc()
    return timed(lambda: heart_fit(data), 9)[0]


def heart_summary():
    return len(heart_fit(datasets.load_rhc()).summary().as_text())


def large_sample(rows):
    """Return a trial with 10 covariates, and each row's mean effect."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 10)), columns=NAMES)
    data["d"], effect = rng.integers(0, 2, rows), 1 + data["x0"]
    noise = (1 + 0.5 * data["d"]) * rng.normal(size=rows)
    data["y"] = 0.3 * data[NAMES].sum(axis=1) + data["d"] * effect + noise
    return data, effect
