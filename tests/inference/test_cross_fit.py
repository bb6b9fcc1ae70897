"""Cross-fitted shares, against closed forms and simulations with known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import qotereg
from qotereg import QoteWarning
from qotereg.common.atoms import Atoms
from qotereg.inference.cross_fit.predictions import smoothed
from tests.designs.truths import TUNED
from tests.helpers import FORMULA, fit, fitted_rules, levels, miss_rates

pytestmark = pytest.mark.slow

COLUMNS = ["lower", "upper", "lower_se", "upper_se", "ci_lower", "ci_upper"]
quiet = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def shifted(rows=4000, seed=0):
    """Those with g = 1 gain 2 on average, and the others lose 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "g": rng.integers(2, size=rows),
            "d": rng.integers(2, size=rows),
            "x": rng.normal(size=rows),
        }
    )
    return data.assign(y=data.x + data.d * (3 * data.g - 1) + rng.normal(size=rows))


def makarov(gain):
    """Bounds on the share harmed, for standard normal outcomes that differ by a shift."""
    share = 2 * norm.cdf(-np.asarray(gain) / 2)
    return np.maximum(share - 1, 0), np.minimum(share, 1)


def crossed(data, formula="y ~ x + g", **options):
    return fit(
        data, formula, "d", **{"assume": "none", "grid": 40} | options
    ).cross_fit()


def assert_near(row, lower, upper):
    assert abs(row["lower"] - lower) <= 3 * row["lower_se"] + 0.005
    assert abs(row["upper"] - upper) <= 3 * row["upper_se"] + 0.005


def test_shares_by_group_are_makarovs():
    cf = crossed(shifted())
    harm = cf.harm(by="g")
    assert (list(harm), harm.index.tolist(), harm.index.name) == (COLUMNS, [0, 1], "g")
    for group, gain in enumerate((-1, 2)):
        assert_near(harm.loc[group], *makarov(gain))
        assert_near(cf.benefit(by="g").loc[group], *makarov(-gain))
    assert_near(cf.cdf(1.0).loc["all"], *np.mean(makarov([-2, 1]), axis=1))


@quiet
@pytest.mark.simulation
def test_each_limit_on_harm_holds_at_its_level():
    """Each end may miss in 2.5% of samples. The truths, 0.38 and 0.32, are far from 0 and 1."""
    fewest, most, margins = makarov(-1)[0], makarov(2)[1], []
    for seed in range(150):
        harm = crossed(shifted(1000, seed), grid=20, rows=[0]).harm(by="g")
        margins.append(
            [fewest - harm.loc[0, "ci_lower"], harm.loc[1, "ci_upper"] - most]
        )
    assert miss_rates(margins).max() < 0.03


@quiet
@pytest.mark.simulation
def test_each_limit_on_the_quantile_holds_at_its_level():
    (lower, upper), margins = 2 + 2 * norm.ppf([0.125, 0.625]), []
    for seed in range(80):
        cf = crossed(shifted(1000, seed).query("g == 1"), "y ~ x", grid=20)
        limits = cf.quantile(0.25).iloc[0]
        margins.append([lower - limits["ci_lower"], limits["ci_upper"] - upper])
    assert miss_rates(margins).max() < 0.03


def test_a_binary_outcome_gets_the_difference_in_means_and_its_error():
    rng = np.random.default_rng(0)
    d = np.arange(3000) % 2
    y = 1 * (rng.random(3000) < 0.5 - 0.2 * d)
    row = crossed({"y": y, "d": d}, "y ~ 1", marginals="distreg").harm().loc["all"]
    p0, p1 = y[d == 0].mean(), y[d == 1].mean()
    assert (row["lower"], row["upper"]) == pytest.approx((p0 - p1, min(p0, 1 - p1)))
    assert row["lower_se"] == pytest.approx(
        np.sqrt((p0 * (1 - p0) + p1 * (1 - p1)) / 1500), rel=0.01
    )


def test_a_table_of_counts_is_its_people():
    table = pd.DataFrame(
        {"y": [0, 1, 0, 1], "d": [0, 0, 1, 1], "n": [19920, 80, 19990, 10]}
    )
    res = fit(
        table,
        "y ~ 1",
        "d",
        weights="n",
        frequency=True,
        marginals="distreg",
        assume="none",
    )
    row = res.cross_fit().harm().loc["all"]
    assert (row["lower"], row["upper"]) == pytest.approx((0.0035, 0.004))
    assert row["lower_se"] == pytest.approx(np.sqrt(90) / 20000, rel=0.01)


@quiet
def test_noise_in_many_covariates_is_not_harm():
    truth, fitted, limits = TUNED["const"], [], []
    for seed in range(8):
        res = fit(truth.sample(seed), truth.formula, "d", assume="none")
        fitted.append(res.harm_bounds()["lower"].mean())
        limits.append(res.cross_fit().harm().loc["all", "ci_lower"])
    assert min(fitted) > 0.05
    assert max(limits) == 0


def test_a_wrong_model_only_loosens_the_bounds_and_is_named():
    truth = TUNED["conf"]
    res = fit(truth.sample(0, 4000), "y ~ x0 + x1", "d")
    with pytest.warns(QoteWarning, match="about right, and this one fits badly"):
        cf = res.cross_fit()
    assert res.harm_bounds()["lower"].mean() > 0.15
    assert cf.harm(assume="none").loc["all", "ci_lower"] == 0
    gain = cf.evaluate("all").loc["mean_gain"]
    assert gain["ci_lower"] < 0.1 < gain["ci_upper"]


@quiet
@pytest.mark.parametrize(
    "marginals", ["auto", "distreg", "kernel", "forest", "empirical", "statsmodels"]
)
@pytest.mark.sweep
def test_every_estimator_covers_the_truth(marginals):
    data = shifted(1200).eval("y = y - x")
    row = crossed(data, "y ~ g", marginals=marginals, grid=12).harm().loc["all"]
    lower, upper = np.mean(makarov([-1, 2]), axis=1)
    assert (
        lower - 0.12
        < row["ci_lower"]
        <= lower
        < upper
        <= row["ci_upper"]
        < upper + 0.12
    )


@pytest.mark.parametrize("assume", ["PQD", "TM", "SI"])
def test_stronger_assumptions_find_their_own_bounds(assume):
    z = norm.ppf((np.arange(200) + 0.5) / 200)
    true = np.mean(
        [qotereg.cdf_bounds(z + gain, z, 0.0, assume) for gain in (-1, 2)], axis=0
    )
    assert_near(crossed(shifted(), assume=assume).harm().loc["all"], *np.ravel(true))


@pytest.mark.parametrize("design", [{"controls": "z"}, {"propensity": "e"}])
@pytest.mark.filterwarnings(
    "ignore:The estimated propensity"
)  # This sample is a chance alarm.
def test_confounding_outside_the_formula_is_weighted_away(design):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(5000, 2)), columns=["x", "z"])
    data["e"] = expit(-data.z)
    data["d"] = 1 * (rng.random(5000) < data.e)
    data["y"] = data.x + 2 * data.z + rng.normal(size=5000)
    assert crossed(data, "y ~ x").harm().loc["all", "ci_lower"] > 0.1
    assert crossed(data, "y ~ x", **design).harm().loc["all", "ci_lower"] == 0


def test_survey_weights_describe_the_population_at_any_scale():
    data = shifted().assign(w=lambda t: 1 + 3.5 * t.g)
    found = crossed(data, weights="w").harm()
    assert_near(
        found.loc["all"], *np.average(makarov([-1, 2]), axis=1, weights=[1, 4.5])
    )
    pd.testing.assert_frame_equal(
        found, crossed(data.eval("w = 1000 * w"), weights="w", frequency=False).harm()
    )


@quiet
def test_clusters_widen_the_interval_and_keep_it_honest():
    limits = []
    for seed in range(12):
        rng, site = np.random.default_rng(seed), np.arange(2000) // 50
        data = pd.DataFrame(
            {
                "site": site,
                "d": site % 2,
                "y": rng.normal(size=40)[site] + rng.normal(0, 0.3, 2000),
            }
        )
        pair = (crossed(data, "y ~ 1", cluster=name) for name in (False, "site"))
        limits.append([cf.harm().loc["all", "ci_lower"] for cf in pair])
    naive, clustered = np.count_nonzero(limits, axis=0)
    assert naive > 3 * max(clustered, 1)
    assert clustered <= 1


def test_direction_and_cost_act_as_on_the_outcome():
    data = shifted(1500).assign(price=lambda t: 0.5 * t.g)
    cf = crossed(data.eval("y = -y"), better="lower", cost="price")
    assert_near(cf.harm(by="g").loc[1], *makarov(1.5))
    gain = cf.evaluate("all").loc["mean_gain"]
    assert gain["ci_lower"] < 0.25 < gain["ci_upper"] < 0.45
    pd.testing.assert_frame_equal(
        crossed(data, cost=0.5).cdf(0.0), crossed(data).cdf(0.5), atol=1e-6
    )


def test_the_quantile_is_where_the_distribution_crosses_tau():
    cf = crossed(shifted().query("g == 1"), "y ~ x")
    row = cf.quantile(0.25).loc["all"]
    lower, upper = 2 + 2 * norm.ppf([0.125, 0.625])
    assert row[["lower", "upper"]].tolist() == pytest.approx([lower, upper], abs=0.2)
    for side, other in (
        ("lower", "upper"),
        ("upper", "lower"),
        ("ci_lower", "ci_upper"),
    ):
        assert cf.cdf(row[side]).iloc[0][other] == pytest.approx(0.25, abs=0.002)
    assert cf.quantile(1e-4).loc["all", "ci_lower"] == -np.inf


def test_a_quantile_at_a_mass_point_is_exact():
    rng, d = np.random.default_rng(0), np.arange(3000) % 2
    cf = crossed(
        {"y": 1 * (rng.random(3000) < 0.05 + 0.25 * d), "d": d},
        "y ~ 1",
        marginals="distreg",
    )
    assert cf.quantile(0.5).loc["all"].tolist() == [0, 0, 0, 0]
    assert cf.quantile(0.9).loc["all"].tolist() == [1, 1, 1, 1]


def test_the_band_is_wider_than_each_interval_and_holds_the_truth():
    cf, t = crossed(shifted()), np.linspace(-3, 4, 15)
    band = cf.cdf(t)
    lower, upper = np.mean(makarov(np.subtract.outer([-1, 2], t)), axis=1)
    assert np.all((band["ci_lower"] <= lower) & (upper <= band["ci_upper"]))
    assert band.loc[0.5, "ci_upper"] > cf.cdf(0.5).iloc[0]["ci_upper"] + 0.003
    assert band[["ci_lower", "ci_upper"]].diff().min().min() >= 0
    assert cf.cdf([0, 1], by="g").index.names == ["g", "t"]
    assert 0 in cf.cdf().index


def test_a_seed_fixes_the_result_whatever_the_workers_or_the_order():
    data = shifted(600)
    res = fit(data, "y ~ x + g", "d")
    found = res.cross_fit(seed=3).harm()
    assert found.equals(res.cross_fit(seed=3, n_jobs=2).harm())
    assert found.equals(pickle.loads(pickle.dumps(res.cross_fit(seed=3))).harm())
    assert not found.equals(res.cross_fit(seed=4).harm())
    shuffled = fit(data.sample(frac=1, random_state=0), "y ~ x + g", "d")
    pd.testing.assert_frame_equal(found, shuffled.cross_fit(seed=3).harm(), atol=1e-6)


@pytest.mark.simulation
def test_repeats_steady_the_estimate():
    res = fit(shifted(300), "y ~ x + g", "d", assume="none", grid=10)
    once, often = (
        np.std([res.cross_fit(seed=s, repeats=n).harm().iloc[0, 0] for s in range(16)])
        for n in (1, 6)
    )
    assert often < 0.7 * once


@quiet
@pytest.mark.parametrize(
    ("options", "scored"),
    [
        ({"assume": "RI"}, "SI"),
        ({"assume": "independent"}, "SI"),
        ({"assume": "Gaussian", "rho": (0, 0.5)}, "SI"),
        ({"assume": "Gaussian", "rho": (-0.1, 0.5)}, "none"),
        ({"assume": "negative"}, "none"),
        ({"assume": "SY", "tau": 0.5}, "none"),
        ({"assume": "DC"}, "PQD"),
    ],
)
def test_other_assumptions_get_what_they_imply(df, options, scored):
    cf = fit(df, "y ~ sex", **options).cross_fit()
    assert cf.harm().attrs["assume"] == scored
    assert options["assume"] in cf.harm().columns.name
    assert np.array_equal(
        cf.harm(), fit(df, "y ~ sex", assume=scored).cross_fit().harm()
    )


def test_the_treated_can_be_a_group():
    rng, data = np.random.default_rng(2), shifted(6000)
    d = 1 * (rng.random(6000) < 0.2 + 0.6 * data.g)
    data = data.assign(d=d, y=data.x + d * (3 * data.g - 1) + rng.normal(size=6000))
    cf, true = crossed(data), np.average(makarov([-1, 2]), axis=1, weights=[0.2, 0.8])
    assert_near(cf.harm(by="d").loc[1], *true)
    audit = cf.evaluate("d")
    assert_near(audit.loc["harmed_among_treated"], *true)
    assert_near(audit.loc["mean_gain_among_treated"], 1.4, 1.4)


@pytest.mark.filterwarnings(
    "ignore:The estimated propensity"
)  # No logit has this jump.
def test_rows_without_overlap_get_the_trivial_bounds():
    data = shifted(2000)
    data["d"] = data.d.where(data.x < 0.5, 1)
    with pytest.warns(QoteWarning, match="barely overlap"):
        res = fit(
            data.assign(y=np.where(data.x > 0.5, -5, data.y)),
            "y ~ x",
            "d",
            assume="none",
        )
    with pytest.warns(QoteWarning, match=r"Overlap is poor: \d+ of 2,000"):
        cf = res.cross_fit()
    with pytest.warns(QoteWarning, match="Too small"):
        row = cf.harm(by=data.x > 1).loc[True]
    assert (row["ci_lower"], row["ci_upper"]) == (0, 1)
    assert res.harm_bounds()["lower"][data.x > 1].mean() > 0.5 > 5 * row["lower"]


def test_doubts_come_with_their_counts():
    data = shifted(600).assign(site=np.arange(600) % 12, few=np.arange(600) < 20)
    with pytest.warns(QoteWarning, match="only 12 clusters"):
        crossed(data, cluster="site")
    with pytest.warns(
        QoteWarning, match=r"intervals: True of few.* 15 effective rows, and has \d+"
    ):
        crossed(data).harm(by="few")
    with pytest.warns(QoteWarning, match="1,200 rows form 600 sets"):
        crossed(pd.concat([data, data]))
    with pytest.warns(
        QoteWarning, match="of g, outcomes are far from what the marginals"
    ):
        crossed(data, "y ~ x", assume="SI").harm(by="g")
    with pytest.warns(QoteWarning, match="share treated is far from"):
        crossed(data).harm(by=(data.d == 1) ^ (data.x > 1))


@quiet
@pytest.mark.parametrize("marginals", ["quantreg", "empirical"])
def test_levels_that_a_fold_lacks_do_not_stop_it(marginals):
    data = shifted(400).assign(
        level=lambda t: np.where(t.index < 40, t.groupby("d").cumcount(), -1)
    )
    res = fit(data, "y ~ C(level)", "d", marginals=marginals)
    with pytest.warns(QoteWarning, match="have a level that an arm lacks"):
        cf = res.cross_fit()
    assert cf.harm(by=data.level >= 0).loc[True, ["lower", "upper"]].tolist() == [0, 1]


def test_refusals_name_the_remedy(df):
    cf = fit(df).cross_fit()
    for call, message in [
        (
            lambda: fit(df, selection="SD(i)", outcome_range=(0, 99)).cross_fit(),
            "Use bootstrap",
        ),
        (lambda: fit(df).cross_fit(folds=1), "from 2 to 20"),
        (lambda: cf.harm(by="y"), "is the outcome"),
        (lambda: cf.harm(by="sexx"), "Did you mean 'sex'"),
        (lambda: cf.harm(by=["sex", "age"]), "one column"),
        (lambda: cf.harm(by=np.arange(400)), "pd.qcut"),
        (lambda: cf.harm(alpha=5), "alpha=0.05"),
        (lambda: cf.harm(assume="RI"), "Choose from"),
        (lambda: cf.cdf("sex"), "goes in by="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def words(summary):
    return " ".join(summary.as_text().split())


def test_one_cross_fit_serves_every_figure(monkeypatch, df):
    res = fit(df)
    summary = res.summary()
    monkeypatch.delattr("qotereg.inference.cross_fit.refit.Refit.of")
    assert res.summary().as_text() == summary.as_text()
    assert res.evaluate(res.learn_rule("aps1")).notna().all(axis=None)
    assert res.quantile().notna().all(axis=None)
    assert "cross-fitted" not in words(res.update(tau=0.3).summary(inference=False))


def test_a_sound_fit_is_not_contradicted():
    assert "Report the cross-fitted" not in words(
        fit(shifted(), "y ~ x + g", "d", grid=100).summary()
    )


def test_figures_without_scores_are_headed_plug_in_and_no_others_are(df):
    for res, cause in [
        (fit(df, selection="SD(i)", outcome_range=(0, 99)), "selection"),
        (fit(df, rows=range(50)), "rows"),
    ]:
        assert res.findings.loc["plug_in", "values"]["cause"] == cause
        for table in (res.harm(), res.mean_gain(), res.evaluate()):
            assert table.columns.name.startswith("plug-in")
            assert table["ci_upper"].isna().all()
        assert res.harm().iloc[0, :2].tolist() == pytest.approx(
            res.harm_bounds().mean().tolist()
        )
        assert res.rules.to_numpy() == pytest.approx(fitted_rules(res).to_numpy())
        assert "plug-in" in words(res.summary())
    res = fit(df)
    for shown in (
        res.summary(full=True),
        res.learn_rule("aps1").summary(),
        qotereg.compare(res),
        res.rules,
    ):
        assert "plug-in" not in str(shown).lower()


@quiet
def test_its_own_summary_and_plot_show_no_assumption_too(res):
    cf = res.cross_fit()
    summary = cf.summary(by="sex", alpha=0.1)
    for assume, cell in zip(
        ("SI", "none"), summary.as_frames()[-2].loc["Male"], strict=True
    ):
        assert (
            cell["ci_upper"]
            == cf.harm("sex", 0.1, assume=assume).loc["Male", "ci_upper"]
        )
    assert "bounds: assume none" in [
        text.get_text() for text in cf.plot().legends[0].texts
    ]


@quiet
def test_a_shuffled_treatment_harms_no_heart_patient(rhc):
    for seed in range(3):
        data = rhc.assign(rhc=np.random.default_rng(seed).permutation(rhc["rhc"]))
        res = fit(data, FORMULA, grid=100, assume="TM")
        cf = res.cross_fit()
        assert res.harm_bounds()["lower"].mean() > 0
        assert cf.harm().iloc[0]["ci_lower"] == cf.benefit().iloc[0]["ci_lower"] == 0


def test_smoothing_mends_roughness_and_spares_ties_and_gaps():
    z, noise = norm.ppf(levels(100)), np.random.default_rng(0).normal(size=(50, 400))
    rough = np.quantile(noise, levels(100), axis=1).T
    assert np.std(smoothed(Atoms(rough), 400).values - z) < 0.9 * np.std(rough - z)
    capped, split = smoothed(
        Atoms(np.array([np.minimum(z, 0), z + 100 * (z > 0)])), 400
    ).values
    assert np.all(capped[50:] == 0)
    assert np.sum((split > 3) & (split < 97)) <= 10


def test_a_kind_of_cluster_that_was_never_seen_is_allowed_for():
    site = np.arange(1200) // 20
    data = {
        "site": site,
        "d": site % 2,
        "y": 5 * (site % 2) + np.random.default_rng(0).random(1200),
    }
    res = fit(data, "y ~ 1", "d", cluster="site", propensity=0.5, assume="none")
    assert res.cross_fit().harm().iloc[0]["ci_upper"] > 1 - 0.025 ** (1 / 30)
    assert not res.certify_rule(0.03).certificate["certified"]


def test_groups_cut_from_the_fits_own_predictions_are_called_out():
    truth = TUNED["null"]
    data = truth.sample(0)
    found = fit(data, truth.formula, "d", assume="none").predict()
    data["chosen"] = 1 * (found["ate"] > 0)
    cf = fit(data, truth.formula, "d", assume="none").cross_fit()
    with pytest.warns(QoteWarning, match="own predictions"):
        cf.harm(by=pd.qcut(found["ate"], 4))
    with pytest.warns(QoteWarning, match="flatters"):
        cf.evaluate("chosen")
    assert len(cf.harm(by=pd.qcut(data["x0"], 4))) == 4


def test_a_kernel_in_many_dimensions_is_not_trusted_under_si():
    truth = TUNED["null"]
    res = fit(truth.sample(0), truth.formula, "d", marginals="kernel")
    with pytest.warns(QoteWarning, match="on shares under SI, need an outcome model"):
        res.cross_fit()
