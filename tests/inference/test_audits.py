"""Audits of rules, and rules whose harm is certified."""

import json
import zipfile
from io import BytesIO

import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import QoteWarning
from tests.designs.truths import TUNED
from tests.helpers import fit, miss_rates
from tests.inference.test_cross_fit import assert_near, crossed, makarov, quiet, shifted

pytestmark = pytest.mark.slow


def sloped(rows=4000, seed=0):
    data = shifted(rows, seed)
    return data.assign(y=data.y + data.d * (2 * data.x + 2 - 3 * data.g))


def true_harm(people):
    return makarov(2 * people.x + 1)[1]


def fitted(data, **options):
    return fit(data, "y ~ x + g", "d", **{"assume": "none", "grid": 40} | options)


def test_a_columns_audit_has_the_true_figures():
    audit = crossed(shifted()).evaluate("g")
    assert audit.attrs["held_fixed"]
    assert audit.index.name == "rule held fixed"
    assert_near(audit.loc["share_treated"], 0.5, 0.5)
    assert_near(audit.loc["harmed_among_treated"], *makarov(2))
    assert_near(audit.loc["correctly_assigned"], 1 - np.mean(makarov([2, 1])[1]), 1)
    assert_near(audit.loc["mean_gain"], 1, 1)
    assert_near(audit.loc["mean_gain_among_treated"], 2, 2)


def test_treating_everyone_or_no_one():
    cf = crossed(shifted(800))
    assert np.allclose(
        cf.evaluate("all").loc["harmed_among_treated"], cf.harm().loc["all"]
    )
    nobody = cf.evaluate("none")
    assert nobody.loc["harmed_among_treated"].isna().all()
    assert nobody.loc["correctly_assigned", "lower"] == pytest.approx(
        1 - cf.benefit().iloc[0]["upper"]
    )


@quiet
@pytest.mark.parametrize("kind", ["ate", "allocation"])
@pytest.mark.sweep
def test_what_is_learned_again_gains_nothing_from_noise(kind):
    truth, gains = TUNED["null"], []
    for seed in range(8):
        res = fit(
            truth.sample(seed, 400), truth.formula, "d", tau=0.5, assume="RI", grid=10
        )
        cf, rule = res.cross_fit(), "ate" if kind == "ate" else res.allocate(0.3)
        decided = res.decisions["ate"] if kind == "ate" else rule.to_numpy()
        gains.append(
            [cf.evaluate(one).loc["mean_gain", "lower"] for one in (decided, rule)]
        )
    fixed, learned = np.mean(gains, axis=0)
    assert fixed > 0.07
    assert abs(learned) < 0.06


def test_decisions_held_fixed_are_named():
    res = fitted(sloped(600))
    cf, allocated = res.cross_fit(), res.allocate(0.3)
    assert np.ravel(cf.evaluate(allocated))[0] == pytest.approx(0.3)
    with pytest.warns(QoteWarning, match="held fixed"):
        cf.evaluate(1 - allocated)
    assert not cf.evaluate(res.learn_rule("x")).attrs["held_fixed"]
    with pytest.warns(QoteWarning, match="held fixed"):
        cf.evaluate(fitted(sloped(600, seed=1)).learn_rule("x"))


@pytest.mark.simulation
def test_the_certified_rule_keeps_its_cap_and_is_nearly_the_largest():
    people, runs = sloped(20_000, seed=99), []
    harm = true_harm(people)
    for seed in range(20):
        treated = (
            fitted(sloped(seed=seed), grid=20).certify_rule(0.25).predict(people) == 1
        )
        runs.append([harm[treated].mean(), treated.mean()])
    caps, shares = np.transpose(runs)
    assert miss_rates(0.25 - caps) < 0.06
    assert np.sum(caps > 0.25) <= 1
    assert shares.mean() > 0.75 * np.mean(np.cumsum(np.sort(harm) - 0.25) <= 0)


def test_a_rule_that_harms_few_and_helps_nobody_is_doubted():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=4000), np.arange(4000) % 2
    data = {"y": 1 * (rng.random(4000) < 0.97 - 0.07 * d), "x": x, "d": d}
    res = qotereg.qote_policy("y ~ x", "d", data, marginals="distreg")
    with pytest.warns(QoteWarning, match="lose on average"):
        rule = res.certify_rule(max_harm=0.25)
    assert rule.predict().all()
    assert "lose on average" in " ".join(rule.summary().notes)


def test_it_treats_no_one_and_says_why():
    truth = TUNED["null"]
    rule = fit(truth.sample(0), truth.formula, "d").certify_rule()
    assert not rule.certificate["certified"]
    assert not rule.predict().any()
    assert "The data cannot show" in " ".join(repr(rule).split())
    assert "enough rows" in " ".join(repr(fitted(sloped(40)).certify_rule()).split())


@pytest.mark.parametrize("kind", ["tree", "linear"])
def test_a_learned_rule_is_certified_by_treating_fewer(kind):
    data = sloped()
    res = fitted(data, tau=0.5)
    learned = res.learn_rule(
        "x", kind, **{"depth": 2, "min_leaf": 1} if kind == "tree" else {}
    )
    loose, tight = (res.certify_rule(cap, rule=learned) for cap in (0.6, 0.25))
    assert loose.kind == kind
    assert loose.certificate["certified"]
    assert loose.predict().mean() == pytest.approx(learned.predict().mean(), abs=0.05)
    assert np.all(tight.predict() <= loose.predict())
    assert tight.predict().mean() < loose.predict().mean()
    assert tight.predict() @ (true_harm(data) - 0.25) <= 0


def test_a_cost_by_row_is_one_of_the_rules_variables():
    data = (
        shifted()
        .eval("y = y + 3 * d * (2 - g)")
        .assign(price=np.arange(4000) % 2 * 6.0)
    )
    rule = fitted(data, cost="price").certify_rule()
    free, dear = rule.predict(data).groupby(data.price).mean()
    assert dear < 0.5 < free == 1
    with pytest.raises(ValueError, match="Make it a column"):
        fitted(data, cost=data.price.to_numpy()).certify_rule()


@quiet
def test_it_prints_plots_is_audited_and_saves_without_anyones_values(tmp_path):
    data = sloped(1500)
    res = fitted(data, marginals="kernel", grid=20)
    rule = res.certify_rule(0.4)
    assert "Certified: with 95% confidence" in rule.summary().as_text()
    assert rule.plot().axes[0].get_xlabel() == "x"
    audit = res.cross_fit().evaluate(rule)
    assert not audit.attrs["held_fixed"]
    assert audit.loc["harmed_among_treated", "lower"] < 0.4
    for rows in (True, False):
        rule.save(tmp_path / "rule.qote", rows=rows)
        loaded = qotereg.load(tmp_path / "rule.qote")
        pd.testing.assert_series_equal(loaded.predict(data), rule.predict())
        assert loaded.certificate.equals(rule.certificate)
        assert loaded.performance.equals(rule.performance)
    with zipfile.ZipFile(tmp_path / "rule.qote") as file:
        arrays = [
            np.load(BytesIO(file.read(n)))
            for n in file.namelist()
            if n.endswith(".npy")
        ]
        assert json.loads(file.read("manifest.json"))["version"] >= 3
    (index,) = rule._learned.model.indices
    basis = getattr(index, "start", index).basis
    knots = (
        basis.splines[0].knots * basis.spread[basis.splines[0].column]
        + basis.center[basis.splines[0].column]
    )
    kept = np.hstack(
        [knots, *(array.ravel() for array in arrays if array.dtype.kind == "f")]
    )
    assert np.abs(np.subtract.outer(np.ravel(data[["x", "y"]]), kept)).min() > 1e-11


def test_certifying_refuses_what_it_cannot_test(df):
    for call, message in [
        (lambda: fit(df).certify_rule(25), "max_harm=0.25"),
        (lambda: fit(df).certify_rule(rule="all"), "result of learn_rule"),
        (
            lambda: fit(df).certify_rule(rule=fit(df[:300]).learn_rule("age")),
            "other rows",
        ),
        (
            lambda: fit(df, selection="SD(i)", outcome_range=(0, 99)).certify_rule(),
            "as good as random",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not hasattr(fit(df).learn_rule("age"), "certificate")


def test_a_rule_on_a_confounder_outside_the_formula_is_doubted():
    rng, data = np.random.default_rng(0), sloped(3000)
    z = 1 * (data.x + rng.normal(size=3000) > 0)
    data = data.assign(z=z, d=1 * (rng.random(3000) < 0.15 + 0.7 * z)).eval(
        "y = 3 * d * x"
    )
    res = fitted(data.assign(y=data.y + rng.normal(size=3000)), tau=0.5)
    tree = res.learn_rule("z", depth=1)
    with pytest.warns(QoteWarning, match="share treated is far from"):
        res.cross_fit().evaluate(tree)
    with pytest.warns(QoteWarning) as heard:
        assert not res.certify_rule(0.9, rule=tree).certificate["certified"]
    assert any("share treated is far from" in str(one.message) for one in heard)


@pytest.mark.filterwarnings("ignore:Limits on welfare")
def test_no_events_do_not_give_a_gain_of_exactly_zero():
    data = shifted(1000).assign(y=lambda t: 1 * ((t.g == 0) & (t.x > 0)))
    gain = (
        crossed(data, "y ~ g", marginals="distreg")
        .evaluate("g")
        .loc["mean_gain_among_treated"]
    )
    assert gain["ci_upper"] > 3 / 250 > gain["upper"]


def test_rules_from_chosen_rows_get_a_remedy_that_works():
    data = sloped(600)
    res = fitted(data, rows=data.x > 0)
    for call in (
        lambda r: r.cross_fit().evaluate(r.allocate(0.3)),
        lambda r: r.certify_rule(rule=r.learn_rule("x")),
    ):
        with pytest.raises(ValueError, match=r"update\(rows=None\)"):
            call(res)
        assert call(res.update(rows=None)) is not None
