"""Unseen outcomes with the package's other options and methods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import qotereg
from tests.designs.unseen import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
NAMES = [
    "by arm and covariates",
    "at random",
    "by outcome, worst case",
    "by outcome, monotone",
]


@pytest.fixture(params=NAMES)
def design(request):
    design = DESIGNS[request.param]
    return replace(design, truth=replace(design.truth, columns=3))


@pytest.mark.parametrize(
    "marginals",
    [
        "auto",
        "kernel",
        qotereg.DistReg(30),
        qotereg.Forest(trees=20),
        LinearRegression(),
    ],
    ids=["auto", "kernel", "distreg", "forest", "regressor"],
)
@pytest.mark.slow
@pytest.mark.sweep
def test_every_estimator_finds_the_mean_gain(design, marginals):
    data = design.sample(0, 1500)
    found = design.fit(data, grid=20, marginals=marginals).predict()
    ends = found.filter(like="ate_") if "ate_lower" in found else found[["ate", "ate"]]
    gain = list(design.sharp("none", rows=256, grid=100))[1]
    assert ends.mean().to_numpy() == pytest.approx(
        gain, abs=0.25 * np.nanstd(data.iloc[:, 4])
    )


def test_an_estimator_sees_only_outcomes_that_were_seen(design):
    data, sizes = design.sample(0, 400), []

    class Recording:
        def fit(self, sample, levels):
            sizes.append((len(sample.y), len(sample.data), sample.weights.min() > 0))
            self.grid = np.quantile(sample.y, levels)
            return self

        def predict(self, X):
            return [np.tile(self.grid, (len(X), 1))] * 2

    seen = np.isfinite(
        design.fit(data, grid=10, marginals=Recording()).model.endog
    ).sum()
    assert seen < 400
    assert sizes == [(seen, seen, True)]


@pytest.mark.slow
@pytest.mark.sweep
def test_options_together_survive_saving(design):
    rng = np.random.default_rng(0)
    data = design.sample(0, 900).assign(
        site=np.arange(900) // 6, w=rng.uniform(1, 2, 900)
    )
    data["z"] = rng.normal(size=900)
    options = {
        "controls": "z",
        "cluster": "site",
        "weights": "w",
        "trim": 0.01,
        "cost": 0.05,
    }
    res = design.fit(data, tau=0.3, assume="SI", grid=20, better="lower", **options)
    res.save("fit.qote")
    loaded = qotereg.load("fit.qote")
    assert str(loaded.summary()) == str(res.summary())
    assert str(loaded.diagnostics()) == str(res.diagnostics())
    crossed, again = (one.cross_fit(folds=2, predictors=".") for one in (res, loaded))
    assert str(again.summary()) == str(crossed.summary())
    pd.testing.assert_frame_equal(loaded.predict(data), res.predict())
    for rule in (res.learn_rule("x2"), res.certify_rule(0.7)):
        rule.save("rule.qote")
        text = str(qotereg.load("rule.qote").summary())
        assert "Describes:" in text
        assert ("Censoring:" if "time" in data else "Attrition:") in text
        assert len(crossed.evaluate(rule)) == 7


@pytest.mark.simulation
def test_the_bootstrap_spreads_as_new_samples_do(design):
    person = pd.DataFrame({"x0": [0.0], "x1": [0.0], "x2": [0.5]})
    options = {"grid": 10, "rows": [0], "assume": "RI", "tau": 0.5}
    fits = [design.fit(design.sample(seed, 600), **options) for seed in range(40)]
    spread = np.std([res.predict(person)["lower"].iloc[0] for res in fits], ddof=1)
    found = np.mean(
        [res.bootstrap(40, newdata=person).bse["lower"] for res in fits[:4]]
    )
    assert 0.6 < found / spread < 1.6


@pytest.mark.slow
@pytest.mark.sweep
def test_a_certified_rule_keeps_its_cap(design):
    rule = design.fit(design.sample(0, 6000), grid=20, rows=[0]).certify_rule(0.5)
    people = design.people(512)
    (low1, _), (_, high0), weights = design.limits(people, 100)
    treated = rule.predict(people.add_prefix("x")).to_numpy() * (
        1 if weights is None else weights
    )
    assert treated.mean() > 0.1
    assert np.average(qotereg.cdf_bounds(low1, high0, -1e-9)[1], weights=treated) < 0.5


@pytest.mark.slow
@pytest.mark.sweep
def test_views_run(design):
    data = design.sample(0, 500)
    res = design.fit(data, grid=20)
    person = data.iloc[:1]
    figures = [
        res.plot_policy("x0", "x2"),
        res.plot_bounds(person),
        res.plot_tau(person),
        res.diagnostics().plot(),
        res.cross_fit().plot(by=data["x0"] > 0),
    ]
    assert all(figure.axes for figure in figures)
    assert "Describes:" in str(res.bootstrap(5).summary())
    assert "Describes:" in str(res.sensitivity().summary())
    table = str(qotereg.compare([res, res.update(assume="SI")]))
    assert ("Horizon" if "time" in data else "Missing outcomes") in table
