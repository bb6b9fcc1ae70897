"""The error that all the folds share, against that of a line fitted to a known step."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from qotereg import qote_bounds
from qotereg.inference.cross_fit.calibration import SharedError, _convex_minorant
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def study(gain, rows=4000, seed=0, spread=lambda x: 1.0):
    rng = np.random.default_rng(seed)
    x, d = rng.uniform(-1, 1, rows), rng.integers(2, size=rows)
    y = d * gain(x) + spread(x) * rng.normal(size=rows)
    return pd.DataFrame({"x": x, "d": d, "y": y})


def step(x):
    return np.where(x > 0.1, 1.5, -1.5)


def scorer_of(data, **options):
    return (
        fit(data, "y ~ x", "d", grid=40, **options)
        .cross_fit()
        ._inference.crossed.splits[0]
        .of_shares[0]
    )


@pytest.mark.parametrize(("sign", "better"), [(1, "higher"), (-1, "lower")])
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.slow
def test_the_bias_is_the_true_gain_less_the_fitted_one(sign, better, swapped):
    data = study(step)
    data["d"] = data.d ^ swapped
    scorer = scorer_of(data, better=better)
    error = sign * (1 - 2 * swapped) * step(data.x) - scorer.gain.fitted
    shared = SharedError.of(scorer)
    assert np.polyfit(shared.bias, error, 1)[0] == pytest.approx(1, abs=0.15)
    # Only the group that straddles the step mixes its two sides.
    excess = shared.variance - shared.bias**2
    assert excess[abs(data.x - 0.1) < 0.05].min() > 1
    assert excess[abs(data.x - 0.1) > 0.3].max() < 0.4


@pytest.mark.simulation
def test_a_right_model_seldom_shows_one_even_if_its_spread_varies():
    found = [
        SharedError.of(scorer_of(study(lambda x: 2 * x, 600, seed, lambda x: 2 + x)))
        for seed in range(30)
    ]
    assert sum(one is not None for one in found) <= 2


def test_the_regrets_limit_holds_where_the_fit_smooths_over_a_step():
    data = study(step)
    res = fit(data, "y ~ x", "d", tau=0.25, assume="SI", grid=40)
    z = norm.ppf((np.arange(500) + 0.5) / 500)[None]
    lower, upper = (step(data.x) + end for end in qote_bounds(z, z, 0.25, "SI"))
    p = res.predict()["prob"]
    truth = np.maximum((1 - p) * upper.clip(0), p * (-lower).clip(0)).mean()
    limits = res.cross_fit().welfare("stochastic").loc["max_regret"]
    assert limits["ci_lower"] == 0 < truth <= limits["ci_upper"] < truth + 0.3


def test_the_convex_minorant():
    np.testing.assert_allclose(
        _convex_minorant(np.array([3.0, 1, 5, 4, 4, 9])), [3, 1, 2, 3, 4, 9]
    )
