"""New rows whose outcomes would lie beyond all that were observed."""

import numpy as np
import pandas as pd
import pytest

from qotereg import DistReg, QoteWarning, load, qote_policy

# Each covariate is within the sample's range, but their sum is not.
FAR = dict.fromkeys("abc", 3.0)
PILED = "no decision.*past its edge"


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
def test_a_far_row_gets_no_decision_even_among_many(marginals, options, tmp_path):
    fit(draw("count", 1500, 0), marginals, **options).save(tmp_path / "fit.qote")
    new = pd.concat([draw("count", 100, 1), pd.DataFrame([FAR])])
    with pytest.warns(QoteWarning, match=PILED):
        found = load(tmp_path / "fit.qote").predict(new)
    assert found["decision"].isna().tolist() == [False] * 100 + [True]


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


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("outcome", ["count", "normal"])
def test_rows_from_the_samples_population_nearly_all_get_a_decision(outcome):
    found = [
        fit(draw(outcome, 500, seed), DistReg(40)).predict(
            draw(outcome, 100, 20 + seed)
        )
        for seed in range(100, 120)
    ]
    assert pd.concat(found)["decision"].isna().mean() < 0.01
