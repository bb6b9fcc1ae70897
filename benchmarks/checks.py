"""How often the checks of the data warn, and the coverage of the bootstrap within clusters.

python -m benchmarks.checks alarms | nested

docs/validation/designs.md reports the results.
No threshold was tuned on these designs.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs import (
    normal_scores,
    print_table,
)
from qotereg import Panel, QoteWarning, qote_bounds, qote_policy

SAMPLES, ROWS, COVARIATES = 200, 1000, 10
FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(COVARIATES))


def people(rng, n=ROWS):
    """Ten covariates, a skewed outcome that is not linear in them, and no effect."""
    data = pd.DataFrame(rng.normal(size=(n, COVARIATES))).add_prefix("x")
    return data.assign(y=np.abs(data.x0) + data.x1 + rng.gumbel(size=n))


def stated(rng, fault):
    data = people(rng)
    p = np.select([data.x1 < -0.5, data.x1 < 0.8], [0.2, 0.4], 0.6)
    data["d"] = rng.random(ROWS) < p
    options = {"propensity": p, "weights": rng.lognormal(0, 0.5, ROWS)}
    if fault == "shuffled":
        options["propensity"] = rng.permutation(p)
    if fault == "inverse weights":
        options["weights"] = 1 / np.where(data.d, p, 1 - p)
    return FORMULA, data, options


def attrition(rng, fault):
    data = people(rng).assign(d=rng.random(ROWS) < 0.3)
    rate = expit(-2 + data.x2 / 2) + 0.1 * data.d * bool(fault)
    return FORMULA, data.assign(y=data.y.mask(rng.random(ROWS) < rate)), {}


def strata(rng, fault):
    data = people(rng).assign(s=rng.integers(20, size=ROWS))
    effect = rng.normal(0, 0.7, 20) if fault else np.linspace(-1, 1, 20)
    data["d"] = rng.random(ROWS) < expit(effect[data.s])
    return FORMULA, data.assign(y=data.y + effect[data.s]), {"controls": "s"}


def panel(rng, fault):
    """200 units over six periods, who adopt at different times, with heavy-tailed noise."""
    unit, time = np.divmod(np.arange(1200), 6)
    data = people(rng, 200).iloc[unit].reset_index(drop=True)
    start = rng.choice([3, 4, 5, 9], 200)[unit]
    spread = 1 + 0.15 * time * (fault == "spread")
    drift = 0.25 * time * (start < 9) * (fault == "drift")
    data["y"] += np.sin(time) + drift + spread * rng.standard_t(5, 1200)
    data = data.assign(d=time >= start, unit=unit, time=time)
    return FORMULA, data, {"selection": Panel("unit", "time"), "rows": data.index[:12]}


CHECKS = [
    ("a stated propensity", stated, "shuffled", {"known_propensity"}),
    ("weights beside it", stated, "inverse weights", {"weighted_twice"}),
    ("attrition", attrition, "10 points more if treated", {"uneven_loss"}),
    ("coded strata", strata, "log odds with s.d. 0.7", {"coded_strata"}),
    ("pre-trends", panel, "drift", {"pre_trends"}),
    ("a panel's spread", panel, "spread", {"period_spread"}),
]


def share_found(design, fault, names):
    """Return how often the fault is refused, warned of, or mended."""
    count = 0
    for seed in range(SAMPLES):
        formula, data, options = design(np.random.default_rng([24, seed]), fault)
        try:
            res = qote_policy(
                formula, "d", data, grid=2, marginals="quantreg", **options
            )
        except ValueError:
            count += 1
            continue
        controls = res._fit.study.assignment.controls
        is_mended = controls is not None and controls.formula != options["controls"]
        count += is_mended or any(
            f.name in names and f.is_flagged for f in res._fit.recorded
        )
    return f"{count / SAMPLES:.1%}"


def alarms():
    rows = [
        [
            title,
            share_found(design, None, names),
            fault,
            share_found(design, fault, names),
        ]
        for title, design, fault, names in CHECKS
    ]
    print_table(["Check", "Clean samples", "Fault", "With the fault"], rows)


def nested(samples=100, hospitals=20, size=80, grid=20):
    """Each hospital has its own level and gain, which are drawn anew in each sample."""
    z, rows = normal_scores(grid), []
    width = np.array(qote_bounds(z, z, 0.25, "SI"))
    for spread in (0.0, 0.5):
        people_covered = []
        for seed in range(samples):
            rng = np.random.default_rng([25, seed])
            level, gain = rng.normal(size=hospitals), rng.normal(0, spread, hospitals)
            hospital, n = np.arange(hospitals * size) // size, hospitals * size
            x, d = rng.normal(size=n), rng.integers(2, size=n)
            y = level[hospital] + x + d * gain[hospital] + rng.normal(size=n)
            data = {"y": y, "x": x, "d": d, "hospital": hospital}
            res = qote_policy(
                "y ~ x + C(hospital)",
                "d",
                data,
                0.25,
                "SI",
                grid=grid,
                marginals="quantreg",
            )
            new = {"x": np.zeros(hospitals), "hospital": np.arange(hospitals)}
            boot = res.bootstrap(59, seed, cluster="hospital", newdata=new)
            limits = boot.conf_int()
            people_covered.append(
                (limits["lower"] <= gain + width[0])
                & (gain + width[1] <= limits["upper"])
            )
        rows.append([spread, f"{np.mean(people_covered):.1%}"])
    print_table(["S.d. of the hospitals' gains", "A person's bounds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", QoteWarning)
    for name in sys.argv[1:]:
        {"alarms": alarms, "nested": nested}[name]()
