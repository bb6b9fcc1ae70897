"""The Roy model says when its normal errors fail, and which parameter the data do not hold."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, SolverError, load, qote_policy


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
        res = roy(chosen(0, np.exp), normal=True)
    assert "rests on normality" in " ".join(res.summary().notes)


def test_with_no_maximum_the_parameter_is_named(rhc):
    rhc = rhc[:1000]
    untied = rhc.assign(y=rhc["y"] + np.random.default_rng(0).random(len(rhc)) / 100)
    with pytest.raises(SolverError, match=r"correlation runs to \+1.*Use normal=False"):
        qote_policy("y ~ age + aps1", "rhc", untied, selection="RY", normal=True)


@pytest.mark.parametrize("options", [{}, {"selection": "RY2", "instrument": "z"}])
@pytest.mark.slow
def test_copies_of_a_row_in_one_cluster_add_no_precision(options):
    data = pd.DataFrame(chosen(0, cost=0.7 * len(options) / 2))[:1000].assign(
        id=range(1000)
    )
    copies = data.loc[data.index.repeat(30)].reset_index(drop=True)
    once, clustered = (
        roy(part, cluster="id", rows=[0], **options) for part in (data, copies)
    )
    np.testing.assert_allclose(clustered.bse, once.bse, rtol=1e-3)
    # The model is right, so the sandwich and the information agree.
    np.testing.assert_allclose(once.bse, roy(data, rows=[0], **options).bse, rtol=0.2)


def test_errors_that_were_saved_without_their_clusters_say_so(tmp_path):
    res = roy(chosen(0) | {"id": np.arange(3000) // 5}, cluster="id")
    assert "errors allow for 600 clusters" in res.summary().as_text()
    assert re.search(r"allows for +600\s", res.diagnostics().summary().as_text())
    type(res)(replace(res._fit, recorded=[])).save(tmp_path / "old.qote")
    old = load(tmp_path / "old.qote")
    assert "outdated" in old.findings.index
    assert old.update().summary().notes == res.summary().notes
