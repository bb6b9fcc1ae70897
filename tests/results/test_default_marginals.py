"""The call with no options chooses its outcome model, and every documented call still works."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from qotereg import QoteWarning, qote_policy


def trial(outcome, rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    x, d = rng.normal(size=rows), rng.integers(0, 2, rows)
    return pd.DataFrame({"x": x, "d": d, "y": outcome(x, d, rng)})


def curved(x, d, rng):
    return d * (3 - 8 * (np.abs(x) > 0.6) * np.tanh(x**2)) + 0.3 * rng.normal(
        size=len(x)
    )


def test_a_curved_effect_is_treated_where_it_is_positive():
    data = trial(curved)
    decided = qote_policy("y ~ x", "d", data, assume="RI").predict()["decision"]
    gain = 3 - 8 * (data["x"].abs() > 0.6) * np.tanh(data["x"] ** 2)
    assert np.mean(decided == (gain > 0)) > 0.95


def test_a_binary_outcome_has_the_bounds_of_its_probabilities():
    data = trial(lambda x, d, rng: rng.random(len(x)) < expit(-2 + d * 3 * x))
    found = qote_policy("y ~ x", "d", data).predict()
    # The median gain is surely 1 where the two probabilities differ by over a half.
    truth = expit(-2 + 3 * data["x"]) - expit(-2) > 0.5
    assert np.mean((found["lower"] == 1) == truth) > 0.95


@pytest.mark.parametrize("marginals", [None, "forest", "kernel"])
def test_the_coefficients_are_quantile_regressions_under_any_marginals(marginals):
    data = trial(curved, 401)
    res = qote_policy("y ~ x", "d", data, marginals=marginals, grid=10)
    theirs = smf.quantreg("y ~ x", data[data["d"] == 1]).fit(0.35, p_tol=1e-10)
    np.testing.assert_allclose(
        res.params.loc["treated", 0.35], theirs.params, atol=1e-3
    )
    assert res.bse.shape == res.params.shape
    assert "quantile regression" in res.params.attrs["model"].lower()
    assert "bounds come from other marginals" in " ".join(
        str(res.summary_params()).split()
    )


@pytest.mark.filterwarnings("ignore:The arms barely overlap")
def test_an_arm_too_small_to_cross_validate_gets_a_fit():
    data = trial(curved, 60).assign(d=np.arange(60) < 4)
    found, linear = (
        qote_policy("y ~ x", "d", data, marginals=name) for name in (None, "quantreg")
    )
    # Only the default goes beyond the outcomes that were seen.
    clipped = np.clip(found.quantiles(), data.y.min(), data.y.max())
    np.testing.assert_allclose(clipped, linear.quantiles(), atol=1e-9)


def test_a_level_that_one_arm_lacks_gets_no_decision():
    data = trial(lambda x, d, rng: 2 * d + rng.normal(size=len(x)), 600)
    data["region"] = np.where(data["x"] > 0.5, "north", "south")
    data.loc[data["region"] == "north", "d"] = 0
    with pytest.warns(QoteWarning, match="north"):
        res = qote_policy("y ~ x + region", "d", data)
    assert set(data.loc[res.predict().index, "region"]) == {"south"}
