"""A stated propensity score is held against the treatment, and codes against their strata."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from qotereg import QoteWarning, load, qote_arms, qote_policy
from qotereg.fit.coded_strata import _unbalanced


def study(seed, n=1500, cluster_size=1):
    """Treatment does nothing, and w confounds it. Clusters share w and their arm."""
    rng = np.random.default_rng(seed)
    w, other = rng.normal(size=(2, n // cluster_size))
    d, w, other, site = (
        np.repeat(column, cluster_size)
        for column in (rng.random(len(w)) < expit(w), w, other, np.arange(len(w)))
    )
    x = rng.normal(size=n)
    y = x + 2 * w + rng.normal(size=n)
    columns = {"y": y, "x": x, "w": w, "d": d, "site": site, "other": expit(other)}
    return pd.DataFrame(columns).assign(p=expit(w))


def fit(data, formula="y ~ x", **options):
    options = {"grid": 6, "rows": [0], "marginals": "quantreg"} | options
    return qote_policy(formula, "d", data, 0.25, "SI", **options)


def warned_of(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        try:
            recorded = fit(data, **options)._fit.recorded
        except ValueError as error:
            if "propensity= says" not in str(error):
                raise
            return {"refused"}
    return {finding.name for finding in recorded if finding.is_flagged}


def test_a_reversed_score_is_shown_against_the_shares_treated():
    data = study(0)
    is_low = 1 - data.p <= np.mean(1 - data.p)
    shares = (
        f"it says {1 - data.p[is_low].mean():.1%} and {data.d[is_low].mean():.1%} are"
    )
    with pytest.raises(ValueError, match=f"where it is low {shares}"):
        fit(data, propensity=1 - data.p)


@pytest.mark.parametrize("wrong", ["reset index", "another column", "too flat"])
def test_other_wrong_scores_with_the_right_mean(wrong):
    data = study(1)
    stated = {
        "reset index": data.p.sample(frac=1, random_state=0).reset_index(drop=True),
        "another column": data.other,
        "too flat": expit(data.w / 3),
    }[wrong]
    assert warned_of(data, propensity=stated) == {"refused"}


def test_inverse_weights_beside_the_score_and_both_remedies():
    data = study(2, 6000)
    inverse = 1 / np.where(data.d, data.p, 1 - data.p)
    with pytest.raises(ValueError, match="weighted twice"):
        fit(data, propensity="p", weights=inverse)
    for remedy in ({"propensity": "p"}, {"weights": inverse}):
        assert abs(fit(data, **remedy).predict({"x": [0]})["ate"].iloc[0]) < 0.3


@pytest.mark.parametrize("kind", ["plain", "weighted", "clustered", "by arm"])
@pytest.mark.simulation
def test_a_right_score_is_not_doubted(kind):
    alarms = 0
    for seed in range(40):
        data = study(seed, 600, 10 if kind == "clustered" else 1)
        options = {
            "weighted": {"weights": np.exp(data.x / 2)},
            "clustered": {"cluster": "site"},
        }.get(kind, {})
        if kind == "by arm":  # Half of the untreated are sampled, and weigh double.
            data = data[data.d | (data.index % 2 == 0)]
            options = {"weights": 2.0 - data.d, "frequency": False}
        alarms += bool(warned_of(data, propensity="p", **options))
    assert alarms <= 1


@pytest.mark.parametrize("place", [{"controls": "w"}, {"formula": "y ~ x + w"}])
def test_a_score_that_omits_a_control_or_a_covariate(place):
    data = study(0)
    seen = data.d[data.w > data.w.mean()].mean()
    with pytest.raises(ValueError, match=f"At some values of a.* and {seen:.1%} do"):
        fit(data, propensity=0.5, **place)


@pytest.mark.parametrize("cluster_size", [1, 10])
@pytest.mark.slow
def test_many_rare_controls_do_not_make_a_right_score_doubted(cluster_size):
    options = {"controls": "w + C(site % 40)", "propensity": "p"}
    options |= {"cluster": "site"} if cluster_size > 1 else {}
    samples = (study(seed, 600, cluster_size) for seed in range(20))
    assert (
        sum("known_propensity" in warned_of(data, **options) for data in samples) <= 1
    )


def strata(seed, spread=1.0, n=2400):
    """Twelve strata differ in their rate of treatment and their outcome, in no order."""
    rng = np.random.default_rng(seed)
    effect = spread * rng.permutation(np.linspace(-1.5, 1.5, 12))
    s, x = rng.integers(12, size=n), rng.normal(size=n)
    d = rng.random(n) < expit(effect[s])
    return pd.DataFrame(
        {"y": x + 2 * effect[s] + rng.normal(size=n), "x": x, "s": s, "d": d}
    )


def test_coded_strata_among_the_controls_become_levels():
    expected = fit(strata(0), controls="C(s)", rows=None)
    fit(strata(0), controls="s", rows=None).save("fit.qote")
    assert load("fit.qote").update(grid=6, tau=0.25).bounds.equals(expected.bounds)
    assert abs(expected.predict()["ate"].mean()) < 0.2
    found, wanted = (
        qote_arms("y ~ x", "d", strata(0), controls=term, grid=6)
        for term in ("s", "C(s)")
    )
    assert found.bounds.equals(wanted.bounds)


def test_coded_strata_in_a_linear_model_get_the_spelling_that_removes_the_bias():
    def ate(term):
        return fit(strata(0), f"y ~ x + {term}", rows=None).predict()["ate"].mean()

    with pytest.warns(QoteWarning, match=r"write C\(s\)"):
        assert ate("s") > 1
    assert abs(ate("C(s)")) < 0.2


def test_the_gap_at_many_codes_is_not_swollen_by_noise():
    """Noise alone would add 0.25 · 200 / 6000 to its square, which makes 0.135."""
    gaps = []
    for seed in range(8):  # One sample's gap has a standard error of 0.008.
        rng = np.random.default_rng(seed)
        s = rng.integers(200, size=6000)
        data = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["y", "x"])
        data = data.assign(s=s, d=rng.random(6000) < np.where(s % 2, 0.4, 0.6))
        gaps.append(_unbalanced(fit(data)._fit.sample, {"s": s})["s"])
    assert np.mean(gaps) == pytest.approx(0.1, abs=0.01)


@pytest.mark.simulation
def test_a_count_that_acts_as_a_number_is_not_doubted():
    alarms = 0
    for seed in range(40):
        data = strata(seed, spread=0, n=800)
        data["d"] = np.random.default_rng(seed).random(800) < expit((data.s - 5) / 4)
        alarms += bool(
            warned_of(data, controls="s") | warned_of(data, formula="y ~ x + s")
        )
    assert alarms <= 1


@pytest.mark.slow
def test_trimming_a_large_sample_ignores_the_order_of_its_rows():
    data = study(3, 110_000).sort_values("y")
    first, second = (
        fit(rows, "y ~ w", trim=0.2, grid=4, rows=None).model.endog
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert np.array_equal(np.sort(first), np.sort(second))
