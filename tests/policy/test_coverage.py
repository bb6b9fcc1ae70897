"""A rule remembers whom its fit left out."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from qotereg import Compliers, Panel, QoteWarning, load, qote_policy
from tests import helpers
from tests.designs import selection as designs
from tests.fixtures import cases

pytestmark = pytest.mark.slow


def rare_treatment(seed, n=10_000):
    """Trimming keeps the people with a high w, who gain. Most of the others lose."""
    rng = np.random.default_rng(seed)
    x, w, e = rng.normal(size=(3, n))
    p, gain = expit(0.3 * w - 3.3), np.where(w > 0.5, 4, -1)
    d = rng.random(n) < p
    return pd.DataFrame(
        {"y": x + e + d * gain, "x": x, "w": w, "d": d, "p": p, "gain": gain}
    )


def fit(data, formula="y ~ x", **options):
    return helpers.fit(data, formula, "d", **options)


@pytest.fixture(scope="module")
def trimmed():
    data = rare_treatment(1)
    res = fit(data, controls="w", trim=0.05)
    return data, res, res.certify_rule()


def reopened(rule, rows):
    rule.save("rule.qote", rows=rows)
    return load("rule.qote")


@pytest.mark.parametrize("saved", [None, True, False])
def test_a_certified_rule_treats_only_those_whom_trimming_kept(trimmed, saved):
    data, res, rule = trimmed
    rule = rule if saved is None else reopened(rule, saved)
    assert rule.certificate["certified"]
    assert f"only the {res.nobs / len(data):.1%} who are not trimmed" in " ".join(
        repr(rule).split()
    )
    with pytest.warns(
        QoteWarning,
        match=f"{len(data) - res.nobs:,} of 10,000 new rows get no decision",
    ):
        decided = rule.predict(data)
    assert decided.index[decided == 1].equals(res.bounds.index)
    fresh = rare_treatment(2)
    with pytest.warns(QoteWarning, match="no decision"):
        assert np.mean(fresh.gain[rule.predict(fresh) == 1] < 0) < 0.25
    with pytest.warns(QoteWarning, match="cannot be checked without 'w'"):
        assert rule.predict(fresh[["x"]]).isna().all()
    assert rule.predict(data.loc[res.bounds.index]).all()


def test_another_rule_and_the_fit_have_no_decision_for_the_trimmed(trimmed):
    data, res, _ = trimmed
    rule = res.learn_rule("x", depth=1)
    for predict in (rule.predict, lambda rows: res.predict(rows)["decision"]):
        with pytest.warns(QoteWarning, match="like those left out"):
            assert predict(data).dropna().index.equals(res.bounds.index)
    with pytest.warns(QoteWarning, match="like those left out"):
        share = fit(data, controls="w").evaluate(rule).loc["share_treated", "lower"]
    assert share == pytest.approx(res.nobs / len(data))
    figure = res.plot_policy("x", at={"x": [0, 50]})
    assert "no decision" in figure.legends[0].get_texts()[-1].get_text()


def test_every_figure_says_whom_it_covers(trimmed):
    _, res, rule = trimmed
    res.save("fit.qote")
    res = load("fit.qote")
    crossed = res.cross_fit()
    for label in (
        res.rules.index.name,
        crossed.harm().columns.name,
        crossed.evaluate(rule).columns.name,
        crossed.summary().as_text(),
        res.summary().as_text(),
        res.bootstrap(2).summary().as_text(),
        res.learn_rule("x").summary().as_text(),
    ):
        assert "who are not trimmed" in " ".join(label.split())
    with pytest.warns(QoteWarning, match="like those left out"):
        assert res.certify_rule().predict(trimmed[0]).sum() == res.nobs


@pytest.mark.parametrize("as_array", [False, True])
def test_a_stated_score_is_read_from_its_column(as_array):
    data = rare_treatment(4)
    res = fit(data, propensity=data.p.to_numpy() if as_array else "p", trim=0.045)
    rule = res.certify_rule()
    assert res.evaluate(rule).loc["share_treated", "lower"] == 1
    with pytest.warns(QoteWarning, match="column's name" if as_array else "like those"):
        decided = reopened(rule, False).predict(data)
    assert np.array_equal(decided == 1, (data.p >= 0.045) & (not as_array))


def partly_recorded(n=3000):
    """Only the people with a high w gain, and only they have c, p and a weight."""
    data = rare_treatment(0, n).assign(d=np.arange(n) % 2)
    rng, gains = np.random.default_rng(1), data.gain > 0
    return data.assign(
        y=data.x + rng.normal(size=n) + data.d * data.gain,
        c=np.where(gains, rng.normal(size=n), np.nan),
        p=np.where(gains, 0.5, np.nan),
        weight=1.0 * gains,
    )


@pytest.mark.parametrize("option", ["controls", "propensity", "weights", "series"])
def test_a_certified_rule_has_no_decision_for_rows_like_those_dropped(option):
    data = partly_recorded()
    column = {"controls": "c", "weights": "weight"}.get(option, "p")
    options = {"propensity": data.p} if option == "series" else {option: column}
    fit(data, missing="drop", **options).save("fit.qote")
    rule = reopened(load("fit.qote").certify_rule(), False)
    assert f"only the {np.mean(data.gain > 0):.1%} who have" in " ".join(
        repr(rule).split()
    )
    with pytest.warns(QoteWarning, match="like those left out"):
        assert np.array_equal(rule.predict(data).isna(), data.gain < 0)
    assert rule.predict(data[data.gain > 0]).all()
    with pytest.warns(QoteWarning, match=f"that cannot be checked without '{column}'"):
        assert rule.predict(data[["x"]]).all()


def test_a_series_is_read_by_its_name_only_if_that_is_the_column():
    data = rare_treatment(4)
    with pytest.warns(QoteWarning, match="like those"):
        decided = fit(data, propensity=data.p, trim=0.045).certify_rule().predict(data)
    assert np.array_equal(decided == 1, data.p >= 0.045)
    rule = fit(data, propensity=expit(0.3 * data.w - 3.3), trim=0.045).certify_rule()
    with pytest.warns(QoteWarning, match="column's name"):
        rule.predict(data)


def test_missing_outcomes_and_covariates_take_no_one_s_treatment():
    data = partly_recorded()
    rule = fit(
        data.assign(y=data.y.where(data.gain > 0)), missing="drop"
    ).certify_rule()
    with pytest.warns(QoteWarning, match="no column can tell"):
        assert rule.predict(data.assign(y=np.nan)).all()
    rule = fit(data, "y ~ x + c", missing="drop").certify_rule()
    with pytest.warns(QoteWarning, match="no missing value"):
        decided = rule.predict(data)
    assert decided.isna().equals(data.c.isna())


def test_a_few_missing_values_and_empty_cells_leave_no_one_out():
    data = partly_recorded().query("gain > 0").reset_index(drop=True)
    few = data.assign(
        c=data.c.mask(data.index < 15), y=data.y.mask(data.index % 70 == 0)
    )
    counts = {"weights": 1 * (data.index % 3 > 0), "frequency": True}
    for res in (fit(few, controls="c"), fit(data, **counts)):
        rule = res.certify_rule()
        assert "covers" not in repr(rule)
        assert rule.predict(few).all()
        assert rule.predict(few[["x"]]).all()


def test_another_rule_says_whom_it_was_learned_from():
    data = partly_recorded()
    share = f"only the {np.mean(data.gain > 0):.1%} who"
    chosen = reopened(fit(data, rows=data.gain > 0).learn_rule("x"), False)
    assert f"{share} are chosen by rows=" in repr(chosen)
    rule = fit(data, controls="c", missing="drop").learn_rule("x")
    assert f"{share} have no missing value" in repr(rule)
    assert rule.predict(data[["x"]]).all()
    with pytest.warns(QoteWarning, match="like those left out"):
        assert rule.predict(data).isna().equals(data.c.isna())


def test_a_fit_that_has_only_its_counts_of_missing_values():
    res = fit(partly_recorded(), controls="c", missing="drop")._fit
    older = replace(res, study=replace(res.study, dropped=None))
    assert older.coverage.conditions == res.coverage.conditions
    assert older.coverage.share == pytest.approx(res.coverage.share)


@pytest.mark.parametrize("place", ["y ~ x + site", "y ~ x"])
@pytest.mark.parametrize("lacking", ["a", "c"])
def test_a_level_that_one_arm_lacks_is_not_covered(place, lacking):
    rng = np.random.default_rng(1)
    x, site = rng.normal(size=3000), rng.choice(["a", "b", "c"], 3000)
    d = (rng.random(3000) < 0.5) & (site != lacking)
    data = pd.DataFrame(
        {"y": x + 4 * d + rng.normal(size=3000), "x": x, "site": site, "d": d}
    )
    with pytest.warns(QoteWarning, match="are left out"):
        res = fit(data, place, controls=None if "site" in place else "site")
    with pytest.warns(QoteWarning, match="levels that every arm has"):
        decided = reopened(res.certify_rule(), False).predict(data)
    assert np.array_equal(decided.isna(), site == lacking)
    tree = res.learn_rule("x", depth=1)
    assert tree.predict({"x": [0], "site": ["b"]}).all()
    with pytest.warns(QoteWarning, match="1 of 1 new rows get no decision"):
        assert tree.predict({"x": [0], "site": [lacking]}).isna().all()
    with pytest.warns(QoteWarning, match="no decision"):
        assert np.array_equal(res.predict(data)["decision"].isna(), site == lacking)


@pytest.mark.parametrize(
    ("design", "model", "who"),
    [
        (designs.compliers, Compliers("z"), "are compliers"),
        (designs.panel, Panel("unit", "time"), "are seen both treated and untreated"),
    ],
)
def test_compliers_and_switchers_cannot_be_told_from_others(design, model, who):
    data = design(np.random.default_rng(0), 2000)
    res = fit(data, "y ~ x2", selection=model)
    rule = res.learn_rule("x2")
    res.evaluate(rule)
    with pytest.warns(QoteWarning, match=f"{who}.*no column can tell"):
        reopened(rule, False).predict(data)


def test_a_crossover_and_a_trim_that_takes_no_one_leave_no_one_out():
    data = rare_treatment(0, 800).assign(
        unit=lambda t: t.index // 2, d=lambda t: t.index % 2
    )
    for options in (
        {"selection": Panel("unit", False)},
        {"controls": "w", "trim": 0.01},
    ):
        rule = fit(data, **options).learn_rule("x")
        assert "only" not in repr(rule)
        rule.predict(data[["x"]])


def test_a_control_that_needs_code_does_not_keep_the_rule_from_opening():
    def halved(w):
        return w / 2

    data = rare_treatment(1)
    options = {"controls": "halved(w)", "trim": 0.05, "marginals": "quantreg"}
    res = qote_policy("y ~ x", "d", data, 0.25, "SI", grid=20, **options)
    res.certify_rule().save("rule.qote")
    with pytest.warns(QoteWarning, match=r"load\(functions=\)"):
        assert load("rule.qote").predict(data).isna().all()
    with pytest.warns(QoteWarning, match="like those left out"):
        decided = load("rule.qote", functions={"halved": halved}).predict(data)
    assert decided.sum() == res.nobs


@pytest.mark.parametrize("name", ["trimmed_certified", "trimmed_tree", "panel_tree"])
def test_a_released_rule_says_that_it_cannot_check(name):
    rule = load(cases.FOLDER / "release_0.2" / f"{name}.qote")
    assert "It is for only those who" in repr(rule)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rule.predict(cases.new_rows())
    assert len(caught) == 1
    assert "The fit describes only those who" in str(caught[0].message)
