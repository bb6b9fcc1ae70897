"""Checks of the selection models stay quiet where the model is true."""

import numpy as np
import pytest
from scipy.special import expit

from qotereg import BothDominances, Compliers, qote_policy

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def test_an_interaction_that_the_formula_lacks_does_not_refute_dominance():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        a, b, e = rng.normal(size=(3, 2000))
        data = {"a": a, "b": b, "d": rng.random(2000) < expit(a * b), "y": e - a * b}
        options = {"selection": BothDominances(), "marginals": "kernel", "rows": [0]}
        res = qote_policy("y ~ a + b", "d", data, grid=4, **options)
        assert res.findings.loc["implications", "severity"] == "info"


@pytest.mark.parametrize(("bend", "least", "most"), [(0, 0, 1), (2, 15, 20)])
@pytest.mark.slow
def test_the_propensity_score_s_misfit_is_judged_by_clusters(bend, least, most):
    alarms, site = 0, np.arange(2000) // 10
    for seed in range(20):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(2, 200))
        d = rng.random(200) < expit(bend * a * b)
        data = {"a": a[site], "b": b[site], "d": d[site], "y": rng.normal(size=2000)}
        options = {"selection": "worst-case", "cluster": site, "rows": [0]}
        res = qote_policy(
            "y ~ a + b", "d", data, grid=2, marginals="quantreg", **options
        )
        alarms += any(finding.name == "propensity" for finding in res._fit.recorded)
    assert least <= alarms <= most


def test_the_share_of_compliers_is_their_mean_over_people():
    """The first stage's coefficient weights the cells by the instrument's variance: 0.77 here."""
    rng, x = np.random.default_rng(0), np.arange(20_000) % 2
    z = rng.random(20_000) < np.where(x, 0.5, 0.05)
    d = z & (rng.random(20_000) < np.where(x, 0.9, 0.1))
    data = {"x": x, "z": z, "d": d, "y": rng.normal(size=20_000)}
    res = qote_policy(
        "y ~ x", "d", data, selection=Compliers("z"), grid=4, marginals="quantreg"
    )
    assert res._fit.coverage.share == pytest.approx(0.5, abs=0.02)
