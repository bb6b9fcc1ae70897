"""The grid follows tau and gamma, unless it is given."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from qotereg import load, qote_policy


@pytest.fixture(scope="module")
def spreading():
    """Under RI the gain is 6.75 + 2.5 z. Each arm has its exact quantiles, and so no noise."""
    z = norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    return pd.DataFrame(
        {"y": np.append(z, 6.75 + 3.5 * z), "d": np.repeat([0, 1], len(z))}
    )


@pytest.mark.slow
def test_an_extreme_tau_gets_its_sign(spreading):
    row = qote_policy("y ~ 1", "d", spreading, 0.001, "RI").predict().iloc[0]
    # A cell of the finest grid spans 0.5 of the gain's units there.
    assert row["lower"] == pytest.approx(6.75 + 2.5 * norm.ppf(0.001), abs=0.25)
    assert row["status"] == "withhold"


def test_update_chooses_again_unless_the_grid_was_given(spreading):
    qote_policy("y ~ 1", "d", spreading[::10]).save("fit.qote")
    res = load("fit.qote")
    grids = [
        len(res.update(**changes).levels)
        for changes in ({}, {"tau": 0.01}, {"selection": "confounded", "gamma": 20})
    ]
    assert grids == [100, 500, 200]
    assert len(res.update(tau=0.01).update(tau=0.25).levels) == 100
    assert len(res.update(grid=120).update(tau=0.01).levels) == 120


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tau": 0.001, "grid": 100}, "at least 1,000 levels. Leave grid= out"),
        ({"selection": "confounded", "gamma": 9, "grid": 10}, "gamma=9 needs"),
        ({"tau": 1e-5}, "nearer to 0.5"),
    ],
)
def test_a_grid_that_cannot_reach_tau_is_refused(spreading, options, words):
    with pytest.raises(ValueError, match=words):
        qote_policy("y ~ 1", "d", spreading[::10], **options)


def test_a_discrete_outcome_needs_no_grid():
    data = {"y": np.arange(4000) % 400 > 1, "d": np.arange(4000) % 2}
    res = qote_policy("y ~ 1", "d", data, 0.001, grid=10, marginals="distreg")
    assert res.bounds.iloc[0].tolist() == [-1, 0]


def test_a_scan_of_gamma_gets_the_grid_that_it_needs(spreading):
    res = qote_policy("y ~ 1", "d", spreading[::10], 0.05)
    scanned = res.sensitivity(vary="gamma").bounds[10.0]
    widest = res.update(selection="confounded", gamma=10).bounds.iloc[0]
    np.testing.assert_allclose(scanned.iloc[0], widest)
