"""New rows whose outcomes would lie beyond all that were observed."""

import warnings

import numpy as np
import pandas as pd
import pytest

from qotereg import DistReg, QoteWarning, load, qote_policy

# Each covariate is within the sample's range, but their sum is not.
FAR = dict.fromkeys("abc", 3.0)
PILED = "new rows.*piles up"


def draw(outcome, n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    index, d = data.sum(axis=1), rng.integers(0, 2, n)
    normal = 0.5 * index + d + rng.normal(size=n)
    outcomes = {
        "count": rng.poisson(np.exp(0.35 * index + 0.5 * d)),
        "normal": normal,
        "capped": np.minimum(normal, 1.5),
        "rare": 1 * (normal > 4),
    }
    return data.assign(d=d, y=outcomes[outcome])


def fit(data, marginals, **options):
    return qote_policy(
        "y ~ a + b + c", "d", data, marginals=marginals, grid=20, rows=[0], **options
    )


@pytest.mark.parametrize(
    ("marginals", "options"),
    [
        ("distreg", {}),
        ("auto", {}),
        ("distreg", {"selection": "worst-case"}),
        ("distreg", {"selection": "confounded", "gamma": 1.5}),
    ],
)
def test_a_far_row_is_warned_of_even_among_many(marginals, options, tmp_path):
    fit(draw("count", 1500, 0), marginals, **options).save(tmp_path / "fit.qote")
    new = pd.concat([draw("count", 100, 1), pd.DataFrame([FAR])])
    with pytest.warns(QoteWarning, match=PILED):
        load(tmp_path / "fit.qote").predict(new)


@pytest.mark.parametrize("method", ["get_prediction", "bootstrap"])
def test_intervals_warn_as_predict_does(method):
    res = fit(draw("count", 500, 0), "distreg")
    with pytest.warns(QoteWarning, match=PILED):
        getattr(res, method)(newdata=FAR, reps=2)


@pytest.mark.parametrize(
    ("outcome", "sign"), [("capped", 1), ("rare", 1), ("count", -1)]
)
def test_a_true_cap_or_floor_gets_no_warning(outcome, sign):
    fit(draw(outcome, 1500, 0), DistReg(40)).predict(dict.fromkeys("abc", 3.0 * sign))


@pytest.mark.parametrize("outcome", ["count", "normal"])
def test_rows_from_the_samples_population_are_rarely_warned_of(outcome):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(100, 120):
            fit(draw(outcome, 500, seed), DistReg(40)).predict(
                draw(outcome, 100, 20 + seed)
            )
    assert sum("piles up" in str(one.message) for one in caught) <= 1
