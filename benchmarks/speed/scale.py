"""How the call and its summary grow with the rows, the columns and a category's levels."""

import numpy as np
import pandas as pd

from benchmarks.speed.timing import Result, alone, timed
from qotereg import qote_policy


def seconds(rows, columns, levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    group, effect = rng.integers(0, levels, rows), 1 + data.x0
    if levels > 1:
        data["g"] = group.astype(str)
    data["d"] = rng.integers(0, 2, rows)
    noise = rng.normal(size=levels)[group] / 2 + rng.normal(size=rows)
    data["y"] = data.x0 + data.x1 / 2 + data.d * effect + noise

    def call(formula, part):
        res = qote_policy(formula, "d", part, 0.25, "SI")
        res.summary()
        return res

    call("y ~ x0 + x1", data[:500])
    took, res = timed(lambda: call("y ~ .", data), 1)
    assert np.corrcoef(res.bounds["lower"], effect)[0, 1] > 0.95
    return took


def growth():
    for name, few, many in (
        ("rows, from 50,000", (50_000, 10, 1), (500_000, 10, 1)),
        ("columns, from 10", (5000, 10, 1), (5000, 100, 1)),
        ("levels, from 20", (5000, 3, 20), (5000, 3, 200)),
    ):
        short, long = (alone(seconds, *size)[0] for size in (few, many))
        measured = f"{long:.1f} s; {short:.1f} s before"
        yield Result(
            f"Ten times the {name}", measured, long / short, "times as long", at_most=12
        )
