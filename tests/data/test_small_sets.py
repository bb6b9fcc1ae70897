"""Pairs and matched sets, given as controls, have the limits of the paired difference."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from qotereg import load, qote_arms, qote_policy

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
QUICK = {"marginals": "quantreg", "grid": 20}


def pairs(count=200, size=2, seed=0):
    rng = np.random.default_rng(seed)
    pair, place = np.divmod(np.arange(count * size), size)
    x, d = rng.normal(size=len(pair)), place == 0
    y = 3 * rng.normal(size=count)[pair] + d + rng.normal(size=len(pair))
    return pd.DataFrame({"pair": pair, "place": place, "x": x, "d": d, "y": y})


def gain(data, formula="y ~ x", controls="C(pair)", **options):
    res = qote_policy(formula, "d", data, controls=controls, **QUICK, **options)
    return res.cross_fit().evaluate("all").loc["mean_gain", ["ci_lower", "ci_upper"]]


def paired_interval(data):
    means = data.groupby(["pair", "d"])["y"].mean().unstack().dropna()
    return stats.ttest_rel(means[True], means[False]).confidence_interval()


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (pairs(), {}),
        (pairs(), {"propensity": 0.5}),
        (pairs(), {"controls": "pair"}),
        (
            pairs().assign(pair=lambda rows: "set " + rows.pair.astype(str)),
            {"controls": "pair"},
        ),
        (pairs(600), {}),
        (
            pairs().eval("site = pair // 10").eval("k = pair % 10"),
            {"controls": "C(site):C(k)"},
        ),
        (pairs().drop([0, 3, 4]), {}),
    ],
)
@pytest.mark.slow
def test_the_limits_are_those_of_the_paired_difference(data, options):
    np.testing.assert_allclose(gain(data, **options), paired_interval(data), atol=0.06)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (pairs(), {"formula": "y ~ 1", "controls": "x + factor(pair)"}),
        (pairs(size=4).query("place < 2 + pair % 3"), {}),
    ],
)
def test_other_controls_and_unequal_sets_keep_them_about_as_short(data, options):
    """The estimate differs: it adjusts for x, or weights sets by their size."""
    lower, upper = gain(data, **options)
    assert lower < 1 < upper < lower + 1.2 * np.ptp(paired_interval(data))


def test_pairs_of_villages():
    data = pairs(60).rename_axis("village").reset_index().iloc[np.arange(1200) // 10]
    data["y"] += np.random.default_rng(1).normal(size=1200)
    found = gain(data, "y ~ 1", cluster="village")
    np.testing.assert_allclose(found, paired_interval(data), atol=0.06)


def test_a_confounder_that_the_matching_left_is_adjusted_for():
    data, rng = pairs(1000), np.random.default_rng(1)
    is_first = rng.random(1000) < expit(
        data.x[::2].to_numpy() - data.x[1::2].to_numpy()
    )
    data["y"] += 2 * data.x - data.d
    data["d"] = np.column_stack([is_first, ~is_first]).ravel()
    assert paired_interval(data).low > 1
    for formula, controls in ("y ~ x", "C(pair)"), ("y ~ 1", "C(pair) + x"):
        lower, upper = gain(data, formula, controls)
        assert lower < 0 < upper


def test_several_arms_in_blocks():
    data = pairs(size=3)
    arms = qote_arms(
        "y ~ x", "place", data.drop(columns="d"), controls="C(pair)", **QUICK
    )
    table = arms.cross_fit().mean_gain()
    assert (table.ci_upper - table.ci_lower).max() < 0.55
    assert ((table.ci_lower < -1) & (table.ci_upper > -1)).all()


def test_a_fit_of_pairs_is_saved():
    res = qote_policy("y ~ x", "d", pairs(), controls="C(pair)", **QUICK)
    res.save("pairs.qote")
    assert str(load("pairs.qote").summary()) == str(res.summary())
