"""Where the criterion is indifferent, the sign of the mean gain decides."""

import numpy as np
import pandas as pd
import pytest

from qotereg import load, qote_arms, qote_policy


def survival(*rates):
    """A trial with exactly these rates of survival, by arm and then by group."""
    cells = [
        pd.DataFrame({"y": np.arange(400) < 400 * rate, "d": arm, "group": group})
        for arm, by_group in enumerate(rates)
        for group, rate in enumerate(by_group)
    ]
    return pd.concat(cells, ignore_index=True)


@pytest.fixture(scope="module")
def res():
    data = survival([0.6, 0.6, 0.8], [0.95, 0.75, 0.6])
    return qote_policy("y ~ C(group)", "d", data, assume="RI")


GROUPS = {"group": [0, 1, 2]}


def test_a_median_gain_of_zero_follows_the_mean_gain(res):
    found = res.predict(GROUPS)
    assert set(found["status"]) == {"indifferent"}
    assert found["decision"].tolist() == found["prob"].tolist() == [1, 1, 0]
    assert "by the sign of their mean gain" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"ties": "withhold"}, [0, 0, 0]),
        ({"ties": "treat"}, [1, 1, 1]),
        ({"better": "lower"}, [0, 0, 1]),
    ],
)
def test_other_options(res, changes, expected):
    res.update(**changes).save("fit.qote")
    assert load("fit.qote").predict(GROUPS)["decision"].tolist() == expected


@pytest.mark.parametrize("kind", ["tree", "linear"])
def test_a_learned_rule_follows_it_too(res, kind):
    assert res.learn_rule("C(group)", kind=kind).predict(GROUPS).tolist() == [1, 1, 0]


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_budget_goes_to_the_greatest_mean_gains(res, stochastic):
    given = res.allocate(1 / 3, stochastic, newdata=GROUPS)
    assert given.tolist() == [1, 0, 0]


def test_of_tied_arms_the_greatest_mean_gain_is_given():
    data = survival([0.6, 0.6, 0.8], [0.7, 0.9, 0.6], [0.9, 0.7, 0.6])
    arms = qote_arms("y ~ C(group)", "d", data, assume="RI")
    assert arms.predict(GROUPS)["decision"].squeeze().tolist() == [2, 1, 0]
    assert arms.learn_rule("C(group)").predict(GROUPS).tolist() == [2, 1, 0]
