"""The whole call at up to a million rows."""

from itertools import pairwise

import numpy as np
import pandas as pd

from benchmarks.speed.timing import Result, alone, timed
from qotereg import qote_policy

NAMES = [f"x{i}" for i in range(10)]


def whole_call(rows, assume):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 10)), columns=NAMES)
    data["d"], effect = rng.integers(0, 2, rows), 1 + data["x0"]
    noise = (1 + 0.5 * data["d"]) * rng.normal(size=rows)
    data["y"] = 0.3 * data[NAMES].sum(axis=1) + data["d"] * effect + noise

    def call(part):
        return qote_policy("y ~ " + " + ".join(NAMES), "d", part, 0.25, assume)

    call(data[:500])
    seconds, res = timed(lambda: call(data), 3 if rows <= 10_000 else 1)
    truth = effect - 0.6745 * 1.75**0.5  # The QoTE if the errors correlate at 0.5.
    assert truth.between(res.bounds["lower"], res.bounds["upper"]).mean() > 0.98
    return seconds


def growth():
    for assume in ("SI", "none"):
        found = {
            rows: alone(whole_call, rows, assume)
            for rows in (10_000, 100_000, 1_000_000)
        }
        for few, many in pairwise(found):
            measured = f"{found[many][0]:.1f} s; {found[few][0]:.2f} s at {few:,}"
            ratio = found[many][0] / found[few][0]
            yield Result(
                f"The whole call at {many:,} rows, {assume}",
                measured,
                ratio,
                "times the time",
                at_most=13,
            )
        yield Result(
            f"Its peak memory, {assume}",
            "10 covariates, with the data",
            found[1_000_000][1],
            "GB",
            at_most=2,
        )
