"""The user's own statsmodels models as the marginals."""

import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from qotereg import QoteWarning, qote_policy
from qotereg.marginals.prefitted.families import Estimate, NegativeBinomial
from tests.helpers import FixedGrids, levels

QUIET = {"disp": False, "maxiter": 500}
NEW = pd.DataFrame({"x": [-1.0, 0.5], "g": ["a", "b"]})


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1200
    x, d, g = rng.normal(size=n), rng.integers(0, 2, n), rng.choice(["a", "b"], n)
    index = 0.4 * x + 0.3 * d + 0.2 * (g == "b")
    outcomes = {
        "normal": index + rng.normal(size=n),
        "gamma": rng.gamma(3, np.exp(index) / 3),
        "count": rng.poisson(np.exp(index)),
        "spread": rng.poisson(rng.gamma(2, np.exp(index) / 2)),
        "binary": 1 * (index + rng.logistic(size=n) > 0),
        "score": 10 * np.digitize(index + rng.normal(size=n), [-0.5, 0.5, 1.2]),
    }
    outcomes["glm_count"] = outcomes["count"]
    return pd.DataFrame(
        {"x": x, "d": d, "g": g, "w": rng.uniform(0.5, 2, n)} | outcomes
    )


def pair(make, data):
    return [make(data[data["d"] == arm]) for arm in (1, 0)]


def ols(arm):
    return smf.ols("normal ~ x + g", arm).fit()


MODELS = {
    "normal": (ols, lambda r, mean: stats.norm(mean, r.scale**0.5)),
    "gamma": (
        lambda arm: smf.glm(
            "gamma ~ x + g", arm, family=sm.families.Gamma(sm.families.links.Log())
        ).fit(),
        lambda r, mean: stats.gamma(1 / r.scale, scale=mean * r.scale),
    ),
    "count": (
        lambda arm: smf.poisson("count ~ x + g", arm).fit(**QUIET),
        lambda r, mean: stats.poisson(mean),
    ),
    "spread": (
        lambda arm: smf.negativebinomial("spread ~ x + g", arm).fit(**QUIET),
        lambda r, mean: stats.nbinom(
            1 / r.params["alpha"], 1 / (1 + r.params["alpha"] * mean)
        ),
    ),
    "glm_count": (
        lambda arm: smf.glm(
            "glm_count ~ x + g", arm, family=sm.families.Poisson()
        ).fit(),
        lambda r, mean: stats.poisson(mean),
    ),
    "binary": (
        lambda arm: smf.logit("binary ~ x + g", arm).fit(**QUIET),
        lambda r, mean: stats.bernoulli(mean),
    ),
}


@pytest.mark.parametrize("outcome", MODELS)
@pytest.mark.slow
@pytest.mark.sweep
def test_quantiles_and_means_are_the_models_own(data, outcome):
    make, law = MODELS[outcome]
    models = pair(make, data)
    res = qote_policy(f"{outcome} ~ g + x", "d", data, marginals=models, grid=20)
    means = [model.predict(NEW).to_numpy() for model in models]
    for grid, model, mean in zip(res.quantiles(NEW), models, means, strict=True):
        np.testing.assert_allclose(
            grid, law(model, mean[:, None]).ppf(levels(20)), atol=1e-7
        )
    np.testing.assert_allclose(res.predict(NEW)["ate"], means[0] - means[1], atol=1e-6)
    summary = res.summary().as_text()
    assert "your own statsmodels" in summary
    assert "Share harmed" in summary
    assert pickle.loads(pickle.dumps(res)).predict(NEW).equals(res.predict(NEW))


def test_an_ordered_model_gives_its_probabilities(data):
    models = pair(
        lambda arm: OrderedModel(arm["score"], arm[["x"]]).fit(method="bfgs", **QUIET),
        data,
    )
    res = qote_policy(
        "score ~ x + g",
        "d",
        data,
        assume="independent",
        marginals=dict(zip((1, 0), models, strict=True)),
    )
    p1, p0 = (np.asarray(model.predict(NEW[["x"]])) for model in models)
    harmed = np.einsum("ri,rj,ij->r", p1, p0, np.triu(np.ones((4, 4)), 1))
    np.testing.assert_allclose(res.harm_bounds(NEW)["lower"], harmed)
    assert res.bootstrap(3, newdata=NEW).n_failed == 0


@pytest.mark.parametrize("outcome", MODELS)
@pytest.mark.slow
def test_a_refit_equals_statsmodels_on_the_resample(data, outcome):
    make, times = MODELS[outcome][0], np.random.default_rng(1).integers(1, 4, len(data))
    fit = qote_policy(
        f"{outcome} ~ x + g", "d", data, marginals=pair(make, data), grid=10
    )._fit
    again = fit.problem.fit_marginals(
        fit.sample.__class__(**vars(fit.sample) | {"weights": 1.0 * times})
    )
    expected = pair(make, data.loc[data.index.repeat(times)])[0].predict(data[:5])
    np.testing.assert_allclose(
        again.grids(fit.sample.X[:5]).for_means.worst[0].mean(),
        expected,
        rtol=1e-4,
        atol=1e-6,
    )


def test_arrays_weights_and_shuffled_rows_are_matched(data):
    plain = pair(
        lambda arm: smf.wls("normal ~ x", arm[::-1], weights=arm["w"][::-1]).fit(), data
    )
    arrays = pair(
        lambda arm: sm.WLS(
            arm["normal"].to_numpy(),
            sm.add_constant(arm["x"].to_numpy()),
            arm["w"].to_numpy(),
        ).fit(),
        data,
    )
    first, second = (
        qote_policy("normal ~ x", "d", data, weights="w", marginals=m)
        for m in (plain, arrays)
    )
    np.testing.assert_allclose(first.bounds, second.bounds)


def test_a_model_of_other_rows_is_used_but_not_resampled(data):
    res = qote_policy("normal ~ x + g", "d", data, marginals=pair(ols, data[:900]))
    assert "cannot be fitted again as cross-fitting needs" in " ".join(
        res.summary().notes
    )
    with pytest.raises(
        ValueError, match=r"OLS for d = 1 was fitted to other rows.*the bootstrap needs"
    ):
        res.get_prediction(NEW)


def test_a_negative_binomial_without_dispersion_is_refitted_as_poisson(data):
    family, arm = NegativeBinomial(2), data.assign(y=data["binary"] + 1)
    X, start = sm.add_constant(arm["x"].to_numpy()), Estimate(np.zeros(2), np.ones(1))
    found = family.refit(arm["y"].to_numpy(), X, np.ones(len(arm)), start)
    np.testing.assert_allclose(
        [*found.slopes, *found.rest],
        [*sm.Poisson(arm["y"], X).fit(**QUIET).params, 0],
        atol=1e-6,
    )


def test_a_lasso_that_was_refitted_is_still_not_resampled(data):
    models = pair(
        lambda arm: smf.ols("normal ~ x + g", arm).fit_regularized(
            alpha=0.05, refit=True
        ),
        data,
    )
    with pytest.raises(ValueError, match="fitted with a penalty"):
        qote_policy("normal ~ x + g", "d", data, marginals=models).bootstrap(3)


def test_a_wrong_shape_gets_a_warning(data):
    with pytest.warns(QoteWarning, match="misses the outcome's distribution by 0.1"):
        qote_policy(
            "spread ~ x",
            "d",
            data,
            marginals=pair(lambda arm: smf.ols("spread ~ x", arm).fit(), data),
        )


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (lambda rows: pair(ols, rows)[::-1], {}, "wrong way round"),
        (ols, {}, "two fitted statsmodels models"),
        (lambda rows: [ols(rows)] * 2, {}, "rows of the other arm"),
        (lambda rows: pair(MODELS["count"][0], rows), {}, "another outcome"),
        (
            lambda rows: pair(lambda arm: smf.ols("normal ~ x + w", arm).fit(), rows),
            {},
            "uses 'w'",
        ),
        (
            lambda rows: pair(lambda arm: smf.quantreg("normal ~ x", arm).fit(), rows),
            {},
            "this QuantReg",
        ),
        (
            lambda rows: pair(
                lambda arm: smf.glm("normal ~ x", arm, offset=arm["w"]).fit(), rows
            ),
            {},
            "offset",
        ),
        (lambda rows: pair(ols, rows), {"controls": "w"}, "lacks the weights"),
        (lambda rows: pair(ols, rows), {"selection": "SD(i)"}, "as good as random"),
    ],
)
def test_models_that_do_not_answer_to_the_arms_are_refused(
    data, given, options, message
):
    with pytest.raises(ValueError, match=message):
        qote_policy("normal ~ x + g", "d", data, marginals=given(data), **options)


def glm(formula, family, **fitting):
    return lambda arm: smf.glm(formula, arm, family=family).fit(**fitting)


@pytest.mark.parametrize("scale", [0.35, "dev", "X2"])
@pytest.mark.parametrize("outcome", ["gamma", "normal"])
@pytest.mark.slow
def test_a_glms_scale_is_the_one_it_was_fitted_with(data, outcome, scale):
    family = {
        "gamma": sm.families.Gamma(sm.families.links.Log()),
        "normal": sm.families.Gaussian(),
    }[outcome]
    scale = 0.9 if (outcome, scale) == ("normal", 0.35) else scale
    make, law = glm(f"{outcome} ~ x + g", family, scale=scale), MODELS[outcome][1]
    models = pair(make, data)
    models[0].model.fit(scale=7.0)  # A later fit of the same model changes nothing.
    res = qote_policy(f"{outcome} ~ x + g", "d", data, marginals=models, grid=20)
    for grid, model in zip(res.quantiles(NEW), models, strict=True):
        mean = model.predict(NEW).to_numpy()[:, None]
        np.testing.assert_allclose(grid, law(model, mean).ppf(levels(20)), atol=1e-7)

    half = res._fit.sample.take(np.arange(600))
    again = res._fit.problem.fit_marginals(half).quantiles(half.X[:2]).worst[0].values
    model = pair(make, data[:600])[0]
    mean = model.predict(data[:2]).to_numpy()[:, None]
    np.testing.assert_allclose(again, law(model, mean).ppf(levels(20)), rtol=1e-4)


def test_a_quasi_poisson_scale_is_refused(data):
    models = pair(glm("count ~ x + g", sm.families.Poisson(), scale=3.0), data)
    with pytest.raises(ValueError, match="has scale=3, but"):
        qote_policy("count ~ x + g", "d", data, marginals=models)


@pytest.mark.parametrize("seed", range(20))
def test_an_estimated_scale_of_poisson_counts_gets_none(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=400), "d": np.arange(400) % 2})
    rows["y"] = rng.poisson(np.exp(0.3 * rows["x"]))
    models = pair(glm("y ~ x", sm.families.Poisson(), scale="X2"), rows)
    assert not any(
        found.is_flagged
        for found in qote_policy(
            "y ~ x", "d", rows, marginals=models, rows=[0]
        )._fit.recorded
    )


@pytest.mark.parametrize("link", [sm.families.links.Logit, sm.families.links.CLogLog])
def test_a_binomial_glm_takes_a_boolean_outcome(data, link):
    """statsmodels then models the share of False."""
    data = data.astype({"binary": bool})
    make = glm("binary ~ x + g", sm.families.Binomial(link()))
    models = pair(make, data)
    res = qote_policy("binary ~ x + g", "d", data, marginals=models)
    false1, false0 = (model.predict(NEW) for model in models)
    np.testing.assert_allclose(res.predict(NEW)["ate"], false0 - false1, atol=1e-9)
    np.testing.assert_allclose(res.update(grid=50).predict(NEW)["ate"], false0 - false1)

    half = res._fit.sample.take(np.arange(600))
    again = res._fit.problem.fit_marginals(half).grids(half.X[:2]).worst[0].mean()
    np.testing.assert_allclose(
        again, 1 - pair(make, data[:600])[0].predict(data[:2]), 1e-5
    )
    with pytest.raises(ValueError, match="wrong way round"):
        qote_policy("binary ~ x + g", "d", data, marginals=models[::-1])


@pytest.mark.filterwarnings("ignore:The arms barely overlap", "ignore:In the arm")
@pytest.mark.parametrize("by_formula", [True, False])
def test_a_term_that_is_linear_only_in_its_own_arm(data, by_formula):
    rows = data[(data["d"] == 0) | (data["x"] > 0)].assign(size=lambda t: t["x"].abs())
    arm = rows[rows["d"] == 1]
    treated = (
        smf.ols("normal ~ np.abs(x)", arm)
        if by_formula
        else sm.OLS(arm["normal"], sm.add_constant(arm[["size"]]))
    ).fit()
    models = treated, smf.ols("normal ~ x", rows[rows["d"] == 0]).fit()
    with pytest.raises(ValueError, match="not on the sample's others"):
        qote_policy("normal ~ x", "d", rows, marginals=models)


def test_a_term_that_is_linear_only_within_the_sample(data):
    models = pair(lambda arm: smf.ols("normal ~ np.minimum(x, 5)", arm).fit(), data)
    with pytest.warns(QoteWarning, match="but not beyond"):
        qote_policy("normal ~ x", "d", data, marginals=models)
    res = qote_policy("normal ~ np.minimum(x, 5)", "d", data, marginals=models)
    assert not any(found.is_flagged for found in res._fit.recorded)


@pytest.mark.parametrize(
    "terms",
    ["center(x) + C(g, Sum)", "I(x - x.mean())", "I(x / 10) + I((x + 1)**2)", "x:g"],
)
def test_other_spellings_of_the_formulas_columns_get_no_warning(data, terms):
    models = pair(lambda arm: smf.ols(f"normal ~ {terms}", arm).fit(), data)
    res = qote_policy("normal ~ x*g + I(x**2)", "d", data, marginals=models, rows=[0])
    assert not any(found.is_flagged for found in res._fit.recorded)


def test_a_level_that_a_model_never_saw_gets_no_decision(data):
    rows = data[(data["d"] == 0) | (data["g"] == "a")].astype({"g": "category"})
    with pytest.warns(QoteWarning, match="such people get no decision"):
        res = qote_policy("normal ~ x + g", "d", rows, marginals=pair(ols, rows))
    assert res.nobs == np.sum(rows["g"] == "a")


@pytest.fixture
def _wide_reach(monkeypatch):
    """Let new rows lie far out, to stand for a model whose means grow faster than this one's."""
    monkeypatch.setattr("qotereg.fit.reach._FAR", 100.0)


@pytest.mark.usefixtures("_wide_reach")
@pytest.mark.filterwarnings("ignore:.*too few for this level")
def test_new_rows_get_a_count_models_whole_distribution(data):
    """The means are about 1, 50 and 3,000. The last has too many values to keep exactly."""
    models = pair(MODELS["count"][0], data)
    options = {"assume": "independent", "tau": 0.25, "grid": 200, "rows": [0]}
    res = qote_policy("count ~ x + g", "d", data, marginals=models, **options)
    res = pickle.loads(pickle.dumps(res))
    new = pd.DataFrame({"x": [20.0, 0.0, 10.0], "g": "a"})
    means = [model.predict(new).to_numpy() for model in models]
    gain, predicted = stats.skellam(*means), res.predict(new)
    assert predicted["lower"].tolist()[1:] == gain.ppf(0.25).tolist()[1:]
    assert predicted["lower"][0] == pytest.approx(gain.ppf(0.25)[0], abs=10)
    np.testing.assert_allclose(predicted["ate"], gain.mean(), rtol=2e-3)
    harm = res.harm_bounds(new)["lower"]
    np.testing.assert_allclose(harm[1:], gain.cdf(-1)[1:], atol=1e-6)
    own = stats.poisson.ppf(res.levels, means[0][:, None])
    np.testing.assert_allclose(res.quantiles(new)[0], own, rtol=3e-3)
    alone = pd.concat([res.predict(new.iloc[[row]]) for row in range(3)])
    pd.testing.assert_frame_equal(alone, predicted)
    frame = res.get_prediction(new, reps=5).summary_frame()
    assert frame["lower"].equals(predicted["lower"])
    assert (frame["ci_lower"] < frame["ci_upper"])[[0, 2]].all()


@pytest.mark.usefixtures("_wide_reach")
@pytest.mark.parametrize("method", ["predict", "get_prediction", "bootstrap"])
def test_counts_beyond_the_support_are_refused(data, method):
    models = pair(MODELS["count"][0], data)
    res = qote_policy("count ~ x + g", "d", data, marginals=models, rows=[0], grid=10)
    reps = {} if method == "predict" else {"reps": 2}
    with pytest.raises(ValueError, match="the largest that is kept"):
        getattr(res, method)(newdata={"x": 100.0, "g": "a"}, **reps)


@pytest.mark.usefixtures("_wide_reach")
@pytest.mark.parametrize("x", [[10.0], [20.0], [0.0, 10.0, 20.0]])
def test_the_scan_of_gamma_starts_from_new_rows_own_bounds(data, x):
    models = pair(MODELS["count"][0], data)
    res = qote_policy("count ~ x + g", "d", data, marginals=models, rows=[0], grid=20)
    new = pd.DataFrame({"x": x, "g": "a"})
    table, bounds = res.sensitivity(new, vary="gamma").table, res.predict(new)
    for side in ("lower", "upper"):
        assert table[side].iloc[0] == pytest.approx(bounds[side].mean())
    assert table["lower"].iloc[-1] < table["lower"].iloc[0]


def test_an_estimator_may_be_a_container(data):
    class Shift(NamedTuple):
        gain: float

        def fit(self, sample, grid):
            return FixedGrids(grid + self.gain, grid)

    class Settings(dict):
        def fit(self, sample, grid):
            return FixedGrids(grid + self["gain"], grid)

    for estimator in (Shift(2.0), Settings(gain=2.0)):
        res = qote_policy("normal ~ x", "d", data, assume="RI", marginals=estimator)
        np.testing.assert_allclose(res.update(tau=0.3).bounds, 2.0)
        assert f"your own {type(estimator).__name__}" in res.summary().as_text()
