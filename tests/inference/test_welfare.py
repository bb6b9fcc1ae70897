"""Cross-fitted welfare and regret, against closed forms and simulations with known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import norm

from qotereg import QoteWarning, compare, load, qote_bounds
from tests.designs.truths import TUNED, UNTUNED
from tests.helpers import fit, fitted_rules, miss_rates

pytestmark = pytest.mark.slow

quiet = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
# Makarov's bounds on the median of the difference of two standard normals, which are ±1.35.
HALF_WIDTH = 2 * norm.ppf(0.75)


def two_groups(rows=4000, seed=0):
    """Those with g = 1 gain 2 on average, and the others lose 0.5."""
    rng = np.random.default_rng(seed)
    g, d = rng.integers(2, size=(2, rows))
    x, e = rng.normal(size=(2, rows))
    return pd.DataFrame({"g": g, "d": d, "x": x, "y": x + d * (2.5 * g - 0.5) + e})


def fitted(data, formula="y ~ x + g", **options):
    return fit(
        data, formula, "d", **{"tau": 0.5, "assume": "none", "grid": 40} | options
    )


def expected(treats, baseline=(0, 0), gains=(-0.5, 2)):
    """Return welfare's two bounds and the maximum regret, for each group's chance of treatment."""
    p, d = np.array(treats), np.subtract(treats, baseline)
    lower, upper = np.array(gains) - HALF_WIDTH, np.array(gains) + HALF_WIDTH
    ends = np.sort([d * lower, d * upper], axis=0).mean(axis=1)
    return *ends, np.maximum((1 - p) * upper.clip(0), p * (-lower).clip(0)).mean()


def assert_holds(table, truth, within=0.15):
    (lower, upper, ci_lower, ci_upper), (regret, same, least, most) = table.to_numpy()
    np.testing.assert_allclose([lower, upper, regret], truth, atol=within)
    assert ci_lower <= truth[0] <= truth[1] <= ci_upper
    assert least <= truth[2] <= most
    assert regret == same


@pytest.fixture(scope="module")
def trial():
    res = fitted(two_groups())
    return res, res.cross_fit()


@pytest.mark.parametrize(
    ("rule", "treats"),
    [
        ("deterministic", (0, 1)),
        ("stochastic", ((HALF_WIDTH - 0.5) / (2 * HALF_WIDTH), 1)),
        ("all", (1, 1)),
        ("none", (0, 0)),
        ("g", (0, 1)),
        ("d", (0.5, 0.5)),
        (0.3, (0.3, 0.3)),
    ],
)
def test_every_kind_of_rule_gets_makarovs_figures(trial, rule, treats):
    truth = expected(treats)
    if (
        rule == "d"
    ):  # Each person is treated or not, so regret is that of a coin's two sides.
        truth = *truth[:2], (expected((0, 0))[2] + expected((1, 1))[2]) / 2
    table = trial[1].welfare(rule)
    assert table.index.tolist() == ["welfare", "max_regret"]
    assert list(table) == ["lower", "upper", "ci_lower", "ci_upper"]
    assert_holds(table, truth)


def test_trees_and_budgets_are_learned_again(trial):
    res, cf = trial
    assert_holds(cf.welfare(res.learn_rule("x + g")), expected((0, 1)))
    table = cf.welfare(res.allocate(0.25))
    np.testing.assert_allclose(table.iloc[0, :2], expected((0, 0.5))[:2], atol=0.15)
    assert not table.attrs["held_fixed"]


def test_a_baseline_takes_the_worst_case_of_each_difference(trial):
    cf = trial[1]
    assert_holds(cf.welfare("g", baseline="all"), expected((0, 1), (1, 1)))
    assert_holds(cf.welfare("g", baseline="d"), expected((0, 1), (0.5, 0.5)))
    assert not cf.welfare("stochastic", baseline="stochastic").loc["welfare"].any()


def test_direction_units_and_cost_carry_through(trial):
    data, table = two_groups(), trial[1].welfare()
    turned = (
        fitted(data.assign(y=7 - 10 * data.y), better="lower").cross_fit().welfare()
    )
    np.testing.assert_allclose(turned / 10, table, atol=0.02)
    costly = (
        fitted(data.assign(price=1.5 * data.g), cost="price").cross_fit().welfare("all")
    )
    assert_holds(costly, expected((1, 1), gains=(-0.5, 0.5)))


def test_weights_change_the_population():
    data = two_groups().assign(w=lambda t: np.where(t.g, 3.3, 1.1))
    table = fitted(data, weights="w").cross_fit().welfare("all")
    assert_holds(table, expected([1] * 4, [0] * 4, (-0.5, 2, 2, 2)))


@quiet
def test_copies_in_a_cluster_add_no_precision(trial):
    data = two_groups().assign(person=np.arange(4000))
    table = fitted(pd.concat([data] * 3), cluster="person").cross_fit().welfare("all")
    margins = [t.iloc[0, 0] - t.iloc[0, 2] for t in (table, trial[1].welfare("all"))]
    assert margins[0] == pytest.approx(margins[1], rel=0.15)


def test_controls_are_adjusted_for_also_in_todays_practice():
    rng = np.random.default_rng(0)
    c, e = rng.normal(size=(2, 8000))
    d = 1 * (rng.random(8000) < expit(c))
    data = {"c": c, "d": d, "y": 0.6 * c + 0.8 * e + 2 * d}
    cf = fitted(data, "y ~ 1", controls="c").cross_fit()
    assert_holds(cf.welfare("all"), expected([1], [0], [2]))
    assert_holds(cf.welfare("all", baseline="d"), expected([1], [0.5], [2]))


@quiet
@pytest.mark.simulation
def test_the_limits_hold_where_the_fitted_regret_is_far_too_low():
    """With no effect, both bounds are the same for everyone, so any rule's figures are known."""
    z = norm.ppf((np.arange(500) + 0.5) / 500)
    upper, truth, margins, plug_in = (
        qote_bounds(z, z, 0.5, "TM")[1],
        TUNED["null"],
        [],
        [],
    )
    for seed in range(30):
        res = fit(truth.sample(seed), truth.formula, "d", tau=0.5, grid=30)
        cf, row = res.cross_fit(), []
        for rule, p in res.decisions[["deterministic", "stochastic"]].items():
            table = cf.welfare(rule)
            row += [-upper * p.mean() - table.iloc[0, 2]]
            row += [table.iloc[1, 3] - upper * np.maximum(p, 1 - p).mean()]
        margins.append(row)
        plug_in.append(fitted_rules(res).loc["deterministic", "max_regret"])
    assert max(plug_in) < 0.8 * upper
    assert miss_rates(margins).max() < 0.05
    assert np.mean(margins, axis=0).max() < 0.5


@quiet
def test_welfare_s_limits_hold_the_rule_in_hand_when_the_folds_disagree():
    """With no covariates the rule treats all or none, by the sign of noise."""
    for seed in range(25):
        data = two_groups(600, seed).assign(y=lambda t: t.x)
        res = fitted(data, "y ~ 1")
        treats, row = (
            res.decisions["deterministic"].iloc[0],
            res.cross_fit().welfare().iloc[0],
        )
        assert row["ci_lower"] <= (0.2 - HALF_WIDTH) * treats
        assert row["ci_upper"] >= (HALF_WIDTH - 0.2) * treats


@quiet
@pytest.mark.parametrize("name", ["counts", "cap"])
def test_tied_outcomes_get_limits_that_hold(name):
    """They are loose, but by less than one count."""
    truth = UNTUNED[name]
    people = truth.people(300, np.random.default_rng(0))
    lower, upper = qote_bounds(*truth.quantiles(people, 300), 0.25, "none")
    res = fit(
        truth.sample(0, 2000), truth.formula, "d", marginals="auto", assume="none"
    )
    p, table = (
        res.predict(people)["prob"].to_numpy(),
        res.cross_fit().welfare("stochastic"),
    )
    regret = np.maximum((1 - p) * upper.clip(0), p * (-lower).clip(0)).mean()
    assert table.iloc[0, 2] <= np.mean(p * lower) < table.iloc[0, 2] + 1
    assert table.iloc[1, 3] - 1 < regret <= table.iloc[1, 3]


def test_a_binary_outcome_gets_frechets_bounds():
    """At least 0.9 - 0.1 gain, so the median gain is 1. At tau = 0.05 it may be -1, or 0.

    That upper bound jumps to 1 at tau = 0.1, where its window ends.
    """
    rng, d = np.random.default_rng(0), np.arange(2000) % 2
    data = {"d": d, "y": 1 * (rng.random(2000) < 0.1 + 0.8 * d)}
    res = fitted(data, "y ~ 1", marginals="distreg")
    np.testing.assert_allclose(res.cross_fit().welfare("all").iloc[0], 1)
    row = res.update(tau=0.05).cross_fit().welfare("all").iloc[0]
    np.testing.assert_allclose(row[["lower", "upper"]], [-1, 0], atol=0.1)


@quiet
@pytest.mark.parametrize(("rows", "cells"), [(100, 1), (1000, 20)])
@pytest.mark.simulation
def test_a_binary_outcome_near_a_jump_shows_no_false_welfare(rows, cells):
    """Under half are sure to gain, so the median gain may be 0. Noise often says otherwise."""
    shown = 0
    for seed in range(40):
        rng, d = np.random.default_rng(seed), np.arange(rows) % 2
        data = {
            "d": d,
            "g": np.arange(rows) // 2 % cells,
            "y": rng.random(rows) < 0.26 + 0.48 * d,
        }
        formula = "y ~ C(g)" if cells > 1 else "y ~ 1"
        row = fitted(data, formula, marginals="empirical").cross_fit().welfare().iloc[0]
        assert row.abs().max() <= 1
        shown += row["ci_lower"] > 0
    assert shown <= 2


def test_regress_leaves_out_rows_that_cannot_be_checked():
    rng = np.random.default_rng(0)
    z, e = rng.normal(size=(2, 10_000))
    d = rng.random(10_000) < expit(1.4 * z)
    cf = fitted({"z": z, "d": d, "y": 2 * d + e}, "y ~ z").cross_fit()
    with pytest.warns(QoteWarning, match="regression leaves out"):
        assert cf.regress("I(z**2)", of="lower").pvalues.iloc[1] > 0.01


def test_a_model_that_smears_ties_or_fits_badly_is_named():
    data = two_groups(1000).assign(y=lambda t: 1 * (t.y > 0))
    with pytest.warns(QoteWarning):
        cf = fitted(data).cross_fit()
    with pytest.warns(
        QoteWarning, match="any limits on welfare and regret, may be far off"
    ):
        cf.welfare()
    cf = fitted(TUNED["wave"].sample(0), "y ~ x0 + x1 + x2").cross_fit()
    with pytest.warns(
        QoteWarning, match="Limits on welfare and regret need an outcome model"
    ):
        cf.welfare()


@quiet
def test_rows_without_overlap_get_the_whole_range_of_the_outcome():
    data = two_groups().assign(e=lambda t: np.where(t.g, 0.5, 0.001))
    data["d"] = data.d * ((data.g == 1) | (data.index < 8))
    table = fitted(data, "y ~ x", propensity="e").cross_fit().welfare("all")
    assert table.iloc[0, 0] < -0.4 * np.ptp(data.y)


def test_what_has_no_scores_is_refused(trial):
    res = trial[0]
    with pytest.raises(ValueError, match="Only the QoTE and the mean gain"):
        res.update(welfare="cvar", rows=[0]).cross_fit().regress("x", of="lower")
    with pytest.raises(ValueError, match="Fit with grid="):
        res.update(tau=0.03, rows=[0]).cross_fit().regress("x", of="lower")
    with pytest.raises(ValueError, match="not known before treatment"):
        trial[1].regress("x + d")


def test_a_fit_of_some_rows_and_repeated_splits_answer_alike(trial):
    res, cf = trial
    pd.testing.assert_frame_equal(
        res.update(rows=[0]).cross_fit().welfare(), cf.welfare()
    )
    assert_holds(res.cross_fit(repeats=2).welfare(), expected((0, 1)))


@pytest.mark.parametrize(
    ("of", "intercept", "slope"),
    [
        ("lower", -0.5 - HALF_WIDTH, 2.5),
        ("upper", -0.5 + HALF_WIDTH, 2.5),
        ("mean", -0.5, 2.5),
        ("harm_lower", 2 * norm.cdf(0.25) - 1, 1 - 2 * norm.cdf(0.25)),
        ("harm_upper", 1, 2 * norm.cdf(-1) - 1),
    ],
)
def test_regress_finds_each_target_s_line(trial, of, intercept, slope):
    line = trial[1].regress("g + x", of=of)
    assert line.cov_type == "HC3"
    assert np.all(np.abs(line.params - [intercept, slope, 0]) < 3 * line.bse + 0.01)
    predicted = line.predict(pd.DataFrame({"g": [1], "x": [0]}))
    assert predicted[0] == pytest.approx(line.params[:2].sum())


def test_regress_on_the_mean_agrees_with_least_squares_with_clusters():
    data = two_groups().assign(site=np.arange(4000) // 20)
    data["y"] += data.d * np.random.default_rng(1).normal(size=200)[data.site]
    line = fitted(data, cluster="site").cross_fit().regress("g", of="mean")
    ols = smf.ols("y ~ x + d * g", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.site}
    )
    np.testing.assert_allclose(line.params, ols.params[["d", "d:g"]], atol=0.03)
    np.testing.assert_allclose(line.bse, ols.bse[["d", "d:g"]], rtol=0.1)


def test_regress_widens_its_errors_where_the_arms_agree():
    line = fitted(
        two_groups(1000).assign(y=lambda t: t.x), "y ~ g", assume="SI"
    ).cross_fit()
    line = line.regress("g", of="harm_lower")
    factor = line.bse / line.model.fit(cov_type="HC3").bse
    assert factor.between(1.3, 2**0.5).all()
    assert f"times {factor.iloc[0]:.2f} for correlated folds" in str(line.summary())


def test_regress_doubts_a_variable_that_the_fit_lacks():
    cf = fitted(two_groups(), "y ~ g").cross_fit()
    cf.regress("x", of="mean")
    with pytest.warns(
        QoteWarning, match="outcomes are far from what the marginals predict"
    ):
        cf.regress("x", of="lower")


def test_the_budget_s_curves_are_the_allocations_figures(trial):
    res, cf = trial
    table = cf.evaluate(res.allocate(0.25))
    names = "mean_gain", "harmed_among_treated", "welfare"
    for axis, name in zip(cf.plot_budget().axes, names, strict=True):
        drawn = [line.get_ydata()[5] for line in axis.lines[:4]]
        assert drawn == pytest.approx(
            table.loc[name, ["lower", "upper", "ci_lower", "ci_upper"]].tolist()
        )


def test_compare_gives_these_figures_for_fits_and_rules(trial):
    res, cf = trial
    tree = res.learn_rule("x", depth=1)
    tree.save("tree.qote")
    wanted = [cf.welfare(rule).iloc[1, 3] for rule in ("deterministic", tree)]

    def limits(*items):
        cells = compare(items).as_frames()[0].loc["Cross-fitted regret"]
        return [cell["ci_upper"] for cell in cells]

    assert limits(res, tree) == limits(cf, load("tree.qote")) == pytest.approx(wanted)
    assert limits(tree) == pytest.approx(wanted[1:])
    assert limits(pickle.loads(pickle.dumps(tree))) == pytest.approx(wanted[1:])
    assert "Cross-fitted" not in compare([res, tree], inference=False).as_text()
