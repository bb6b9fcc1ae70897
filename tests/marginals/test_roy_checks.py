"""The Roy model says when its normal errors fail, and which parameter the data do not hold."""

import numpy as np
import pytest

from qotereg import QoteWarning, SolverError, qote_policy


def chosen(seed, shape=lambda z: z, sign=1, cost=0.0):
    rng = np.random.default_rng(seed)
    x, z, first, other = rng.normal(size=(4, 3000))
    y1, y0 = (
        shape(0.2 + 0.6 * x + first),
        shape(0.8 * (0.3 * first + 0.91**0.5 * other)),
    )
    d = 1 * (y1 - y0 >= cost * z)
    return {"y": sign * np.where(d, y1, y0), "d": d, "x": x, "z": z}


def roy(data, **options):
    return qote_policy("y ~ x", "d", data, grid=10, **{"selection": "RY"} | options)


@pytest.mark.parametrize("seed", range(3))
def test_normal_errors_pass_in_either_direction_and_with_a_cost(seed):
    extended = {"selection": "RY2", "instrument": "z", "better": "lower"}
    for res in (roy(chosen(seed)), roy(chosen(seed, sign=-1, cost=0.7), **extended)):
        assert "rests on normality" not in " ".join(res.summary().notes)


def test_lognormal_errors_do_not():
    with pytest.warns(QoteWarning, match="rests on normality"):
        res = roy(chosen(0, np.exp))
    assert "rests on normality" in " ".join(res.summary().notes)


def test_with_no_maximum_the_parameter_is_named(rhc):
    with (
        pytest.warns(QoteWarning, match="many ties"),
        pytest.raises(SolverError, match=r"correlation runs to \+1.*Use normal=False"),
    ):
        qote_policy("y ~ age + aps1", "rhc", rhc, selection="RY")
