"""The same people as rows, as tallies, as split tallies or shuffled give the same answers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from qotereg import Compliers, LocalCopula, Panel, WorstCase, load, qote_policy
from tests.designs import selection as designs
from tests.helpers import fitted_rules

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
FORMS = ["tallies", "split", "shuffled"]


@cache
def people():
    rows = designs.compliers(np.random.default_rng(4), 3000)
    rows = rows.assign(
        y=rows.y.round(), x1=rows.x1.round().clip(-1, 1), c=rows.index % 2
    )
    rows["site"] = np.arange(3000) % 30
    return rows


def table(form, columns, rows=None):
    """Return the people in one of the forms, with a count in n."""
    rows = (people() if rows is None else rows)[columns]
    if form == "rows":
        return rows.assign(n=1)
    tallies = rows.value_counts().rename("n").reset_index()
    if form != "tallies":
        half = tallies.n // 2
        tallies = pd.concat(
            [tallies.assign(n=half), tallies.assign(n=tallies.n - half)]
        )
        tallies = tallies[tallies.n > 0].reset_index(drop=True)
    return tallies.sample(frac=1, random_state=1) if form == "shuffled" else tallies


def fit(form, formula="y ~ x1 + x2", more=("z",), rows=None, **options):
    """The rows are fitted as they always were, with no weights and no frequency=."""
    data = table(form, ["y", "d", "x1", "x2", *more], rows)
    counted = {} if form == "rows" else {"weights": "n", "frequency": True}
    options = {"grid": 10, "marginals": "distreg", "assume": "SI"} | counted | options
    return qote_policy(formula, "d", data, 0.25, **options)


def measured(res, *names):
    values = res.findings.loc[list(names), "values"]
    return [x for one in values for x in one.values() if isinstance(x, float)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"marginals": "kernel"},
        {"controls": "c", "more": ["c"]},
        {"cluster": "site", "more": ["site"]},
    ],
)
@pytest.mark.slow
@pytest.mark.sweep
def test_estimates_and_standard_errors(form, options):
    res, expected = fit(form, **options), fit("rows", **options)
    np.testing.assert_allclose(fitted_rules(res), fitted_rules(expected), atol=1e-6)
    np.testing.assert_allclose(
        res.diagnostics().effective_size, expected.diagnostics().effective_size, 1e-6
    )
    if "marginals" not in options:
        np.testing.assert_allclose(res.bse, expected.bse, 1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize(
    "model", [Compliers("z"), LocalCopula("z"), WorstCase("z", (-9, 20))], ids=repr
)
@pytest.mark.slow
@pytest.mark.sweep
def test_a_selection_model_s_tests_and_margins(form, cluster, model):
    options = {"selection": model, "cluster": cluster, "more": ["z", cluster or "c"]}
    res, expected = fit(form, **options), fit("rows", **options)
    names = "first_stage", "implications"
    np.testing.assert_allclose(measured(res, *names), measured(expected, *names), 1e-6)
    np.testing.assert_allclose(fitted_rules(res), fitted_rules(expected), atol=1e-5)
    assert res.findings["severity"].equals(expected.findings["severity"])


def test_the_groups_of_a_test_are_thirds_of_the_people():
    rng = np.random.default_rng(0)
    x1, x2 = np.minimum(rng.geometric(0.5, 6000), 8), rng.integers(4, size=6000)
    d = rng.random(6000) < 0.5
    y = np.round(rng.normal(size=6000) + 0.3 * d * np.where(x1 == 1, -1, 1))
    rows = pd.DataFrame({"x1": x1, "x2": x2, "d": d, "y": y})
    options = {"selection": "both", "assume": "none", "more": [], "rows": rows}
    found, expected = (
        measured(fit(form, **options), "implications") for form in ("split", "rows")
    )
    assert expected[0] < 0.01
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("form", FORMS)
def test_the_roy_model_s_standard_errors(form):
    rng = np.random.default_rng(0)
    x1, x2 = rng.integers(-2, 3, 3000), rng.integers(2, size=3000)
    y1, y0 = x1 + rng.normal(size=3000), x2 + rng.normal(size=3000)
    rows = pd.DataFrame(
        {"y": np.maximum(y1, y0).round(1), "d": y1 > y0, "x1": x1, "x2": x2}
    )
    options = {"selection": "RY", "marginals": "quantreg", "assume": "none", "more": []}
    res, expected = (fit(one, rows=rows, **options) for one in (form, "rows"))
    np.testing.assert_allclose(res.bse, expected.bse, 1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_panel_whose_rows_are_tallies(form):
    rows = designs.panel(np.random.default_rng(0), 400)
    rows = rows.loc[rows.index.repeat(1 + rows.index % 3)]
    options = {
        "selection": Panel("unit", "time"),
        "more": ["unit", "time"],
        "rows": rows,
    }
    res, expected = (
        fit(one, marginals="quantreg", **options) for one in (form, "rows")
    )
    np.testing.assert_allclose(fitted_rules(res), fitted_rules(expected), atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
@pytest.mark.sweep
def test_folds_and_rules(form):
    """The folds ignore the rows' order, so even their draw is the same."""
    res, expected = fit(form), fit("rows")
    for ask in (
        lambda one: one.harm(by="x2"),
        lambda one: one.quantile(),
        lambda one: one.evaluate(one.learn_rule("x1 + x2", min_leaf=600)),
        lambda one: one.cross_fit(seed=3).evaluate(baseline="lottery"),
        lambda one: one.learn_rule("x1 + x2", min_leaf=600).performance,
        lambda one: one.certify_rule(0.4).certificate[["tested_rows", "ci_upper"]],
        lambda one: one.harm(by="status"),
    ):
        found, wanted = (ask(one).to_numpy(float) for one in (res, expected))
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.simulation
def test_the_bootstrap_draws_people(form):
    options = {"formula": "y ~ x2", "marginals": "empirical", "welfare": "cvar"}
    found, expected = (
        fit(one, **options).bootstrap(400, newdata={"x2": [0, 1]}).bse.to_numpy()
        for one in (form, "rows")
    )
    # Each standard error has a relative error of 1 / sqrt(2 * 400), or 4%.
    np.testing.assert_allclose(found, expected, rtol=0.3)


def test_whole_weights_must_say_what_they_mean():
    with pytest.raises(
        ValueError, match=r"3,000 in all, pass frequency=True.*frequency=False"
    ):
        fit("tallies", frequency=None)
    data = table("rows", ["y", "d"]).assign(n=lambda rows: 1 * (rows.index % 9 > 0))
    assert qote_policy("y ~ 1", "d", data, weights="n").nobs == data.n.sum()


def test_sampling_weights_mean_the_same_at_any_scale():
    data = table("tallies", ["y", "d", "x1", "x2", "z"])
    first, second = (
        qote_policy("y ~ x1", "d", data, weights=w, marginals="kernel", grid=10, **more)
        for w, more in ((data.n, {"frequency": False}), (data.n / 7.3, {}))
    )
    np.testing.assert_allclose(first.bounds, second.bounds)
    np.testing.assert_allclose(first.cross_fit().harm(), second.cross_fit().harm())


@pytest.mark.parametrize(
    ("form", "frequency", "meaning"),
    [
        ("split", True, "counts of people"),
        ("tallies", False, "sampling weights"),
    ],
)
def test_the_summary_prints_the_meaning_and_a_file_keeps_it(form, frequency, meaning):
    fit(form, more=[], frequency=frequency).save("fit.qote")
    res = load("fit.qote")
    assert meaning in res.summary(False).as_text()
    assert meaning in res.learn_rule("x1").summary().as_text()


def test_counts_must_be_whole(df):
    with pytest.raises(ValueError, match=r"needs whole weights.*frequency=False"):
        qote_policy("y ~ 1", "rhc", df, weights=df.age / 7, frequency=True)
    with pytest.raises(ValueError, match="goes in weights="):
        qote_policy("y ~ 1", "rhc", df, frequency="aps1")
