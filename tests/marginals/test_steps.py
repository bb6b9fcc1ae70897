"""The check for a step in the effect."""

import numpy as np
import pytest
import statsmodels.api as sm

from qotereg.marginals.misfit import step_check
from tests.designs.truths import TUNED, Truth, normal
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
STEP = Truth(normal(lambda x: 1.0 * (x[1] > 0)))


def fitted(truth, seed=0, more="", rows=None):
    return fit(
        truth.sample(seed, rows), truth.formula + more, "d", rows=[0], **truth.options
    )


def check(res):
    return next(one for one in res._fit.goodness.checks if one.name == "effect_misfit")


def test_a_step_is_named_and_the_advice_removes_the_note():
    res = fitted(STEP, rows=2000)
    found = check(res)
    assert found.is_flagged
    assert found["columns"] == ["x1"]
    assert abs(found["at"]) < 0.15
    assert f"I(x1 > {found['at']:g})" in res.findings.loc["effect_misfit", "text"]
    assert not check(
        fitted(STEP, more=f" + I(x1 > {found['at']})", rows=2000)
    ).is_flagged


def test_the_step_is_the_difference_of_two_regressions_coefficients():
    sample = fitted(STEP)._fit.sample
    cut = np.quantile(sample.X[:, 2], 0.5, method="lower")
    noise = np.random.default_rng(0).normal(size=len(sample.y)) / 10
    ranks = (0.5 * sample.treated + 0.1) * (sample.X[:, 2] > cut) + noise
    X = np.column_stack([sample.X, sample.X[:, 2] > cut])
    steps = [
        sm.OLS(ranks[arm], X[arm]).fit().params[-1]
        for arm in (sample.treated, ~sample.treated)
    ]
    assert step_check(sample, ranks)[0]["value"] == pytest.approx(steps[0] - steps[1])


@pytest.mark.simulation
def test_a_right_model_is_seldom_flagged():
    assert (
        sum(check(fitted(TUNED["linear"], seed)).is_flagged for seed in range(20)) <= 2
    )
