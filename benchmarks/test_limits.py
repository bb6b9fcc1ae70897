"""Whether limits hold at their level: pytest benchmarks/test_limits.py

An exact interval would often fail targets this tight on other seeds, so they are not in the tests.
"""

import numpy as np
import pytest
from scipy.stats import norm

from qotereg import qote_bounds
from tests.helpers import miss_rates, normal_grid
from tests.inference.test_cross_fit import crossed, makarov, quiet, shifted
from tests.results.test_bootstrap import normal_trial, simple


@quiet
def test_each_limit_on_harm_holds_at_its_level():
    """Each end may miss in 2.5% of samples. The truths, 0.38 and 0.32, are far from 0 and 1."""
    fewest, most, margins = makarov(-1)[0], makarov(2)[1], []
    for seed in range(150):
        harm = crossed(shifted(1000, seed), grid=20, rows=[0]).harm(by="g")
        margins.append(
            [fewest - harm.loc[0, "ci_lower"], harm.loc[1, "ci_upper"] - most]
        )
    assert miss_rates(margins).max() < 0.03


@quiet
def test_each_limit_on_the_quantile_holds_at_its_level():
    (lower, upper), margins = 2 + 2 * norm.ppf([0.125, 0.625]), []
    for seed in range(80):
        cf = crossed(shifted(1000, seed).query("g == 1"), "y ~ x", grid=20)
        limits = cf.quantile(0.25).iloc[0]
        margins.append([lower - limits["ci_lower"], limits["ci_upper"] - upper])
    assert miss_rates(margins).max() < 0.03


@pytest.mark.parametrize("assume", ["none", "SI"])
def test_intervals_cover_the_identified_set(assume):
    truth = qote_bounds(
        normal_grid(3, 5**0.5, 20), normal_grid(1, 5**0.5, 20), 0.25, assume
    )
    found = np.array(
        [
            simple(normal_trial(400, seed), assume=assume)
            .bootstrap(39, seed)
            .conf_int()
            .loc["mean_bounds"]
            for seed in range(120)
        ]
    )
    assert np.mean((found[:, 0] <= truth[0]) & (truth[1] <= found[:, 1])) >= 0.9
    # Halfway between the 5% that is allowed and twice that.
    assert miss_rates((found - truth) * [-1, 1]).sum() < 0.075
    assert np.diff(found).mean() < truth[1] - truth[0] + 2
