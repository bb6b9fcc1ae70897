"""No certificate rests on a propensity score that is known to be wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from qotereg import load, qote_policy


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("is_confounded", [False, True])
@pytest.mark.slow
def test_a_loss_that_a_pattern_hides_gets_no_certificate(is_confounded):
    """Everyone loses if confounded, and otherwise gains. A product of covariates hides the loss."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(4000, 3)), columns=list("abc"))
    pattern = np.sign(data.prod(axis=1))
    data["d"] = rng.random(4000) < expit(2.5 * pattern * is_confounded)
    gain = -0.2 if is_confounded else 12
    data["y"] = 3 * pattern + gain * data.d + 0.3 * rng.normal(size=4000)
    qote_policy("y ~ a + b + c", "d", data, marginals="quantreg").certify_rule().save(
        "rule.qote"
    )
    rule = load("rule.qote")
    assert rule.certificate["certified"] != is_confounded
    assert ("allowance" in rule.findings.index) == is_confounded
    assert set(rule.predict(data)) == {not is_confounded}


def test_chance_imbalance_in_a_trial_costs_no_certificate():
    rng = np.random.default_rng(1016)
    data = pd.DataFrame(rng.normal(size=(1000, 6)), columns=list("abcefg"))
    data["d"] = rng.integers(0, 2, 1000)
    data["y"] = data.a + 5 * data.d + rng.normal(size=1000)
    rule = qote_policy("y ~ .", "d", data, propensity=0.5).certify_rule(0.4)
    assert rule.predict().mean() > 0.9
