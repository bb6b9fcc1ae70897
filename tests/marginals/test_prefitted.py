"""The user's own statsmodels models as the marginals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from qotereg import QoteWarning, qote_policy
from qotereg.marginals.prefitted.families import Estimate, NegativeBinomial
from tests.helpers import levels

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
    assert "your own statsmodels" in res.summary().as_text()
    assert "Share harmed," in res.summary().as_text()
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
