"""The summary of a large sample, whose limits are from a random subsample."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from qotereg import compare, qote_policy
from qotereg.inference import figures
from qotereg.inference.cross_fit.audit import Audit
from qotereg.inference.cross_fit.subsample import Subsample
from qotereg.marginals.folds import by_outcome
from tests.designs import arms, nonrandom, unseen
from tests.designs.truths import Truth, normal
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
RARE = Truth(normal(lambda x: 1 + x[0]), lambda x: expit(x[0] / 2 - 4), columns=2)


@pytest.fixture
def thousand(monkeypatch):
    """Make summaries on a grid of 20 cross-fit 1,000 rows at most."""
    monkeypatch.setattr(figures, "_MOST_VALUES", 20_000)


def rows_drawn(res):
    return res._inference.crossed.subjects.subsample_rows


def text_of(summary):
    return " ".join(summary.as_text().split())


def sample_of(data, **options):
    return fit(data, "y ~ x0 + x1", "d", rows=data.index[:1], **options)._fit.sample


def test_rows_are_sorted_as_on_every_column():
    data = RARE.sample(0, 3000).round(1)
    sample = sample_of(data, weights=1.5 + np.arange(3000) % 3)
    expected = np.lexsort((sample.weights, *sample.X.T, sample.y))
    np.testing.assert_array_equal(by_outcome(sample), expected)


def test_a_draw_is_unbiased_and_keeps_the_rare_and_the_heavy():
    data = RARE.sample(0, 3000)
    data["w"] = np.where(data.index < 5, 500.0, 1.5)
    sample = sample_of(data, weights="w")
    means = []
    for seed in range(300):
        drawn = Subsample.draw(sample, sample.treated, 400, seed)
        assert drawn.kept.sum() == 400
        assert drawn.kept[:5].all()
        assert drawn.kept[sample.treated].all()
        part = drawn.of(sample)
        means.append(np.average([part.y, part.treated], 1, part.weights))
    true = np.average([sample.y, sample.treated], 1, sample.weights)
    gaps = np.abs(np.mean(means, axis=0) - true)
    assert np.all(gaps <= 3 * np.std(means, axis=0) / 300**0.5 + 1e-4)


def test_one_seed_does_not_bias_every_study_alike():
    rng, sample = np.random.default_rng(0), sample_of(RARE.sample(0, 4000))
    errors = []
    for _ in range(400):
        study = replace(sample, y=rng.normal(size=4000), treated=np.arange(4000) < 2000)
        errors.append(study.y[Subsample.draw(study, study.treated, 200, 0).kept].mean())
    assert abs(np.mean(errors)) < 3 * 200**-0.5 / 400**0.5
    assert np.std(errors) == pytest.approx(200**-0.5, rel=0.15)


def test_the_rows_order_does_not_change_the_figures(thousand):
    data = RARE.sample(1, 5000)
    first, second = (
        fit(rows, RARE.formula, "d", assume="none").mean_gain()
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(first, second, atol=1e-6)


@pytest.mark.slow
def test_a_rare_arm_loses_little_precision(thousand):
    res = fit(RARE.sample(2, 20_000), RARE.formula, "d", assume="none")
    gain, *_, low, high = res.mean_gain().iloc[0]
    whole = res.cross_fit().evaluate("all").loc["mean_gain"]
    assert rows_drawn(res) == 1000
    assert low < 1 < high
    assert abs(gain - whole["lower"]) < (high - low) / 2
    # A simple random 1,000 would hold 20 of the 400 treated, and be over four times as wide.
    assert high - low < 2 * (whole["ci_upper"] - whole["ci_lower"])


@pytest.mark.slow
def test_a_rare_arm_keeps_its_limits_on_harm(thousand):
    truth = Truth(normal(lambda x: 2 * x[0]), lambda x: 0.01, columns=2)
    res = fit(truth.sample(0, 30_000), "y ~ x0", "d", assume="none", propensity=0.01)
    drawn, whole = res.harm().iloc[0].to_numpy(), res.cross_fit().harm().iloc[0]
    np.testing.assert_allclose(drawn[-2:], whole.iloc[-2:], atol=0.05)


@pytest.mark.slow
def test_a_leaf_keeps_its_size_and_a_certificate_is_audited_on_every_row(thousand):
    res = fit(
        Truth(normal(lambda x: 3 * x[0]), columns=2).sample(0, 8000), "y ~ x0", "d"
    )
    tree = res.learn_rule("x0", depth=1, min_leaf=1000)
    crossed = res._inference.crossed
    assert crossed.subjects.leaf_sizes.sum() == pytest.approx(8000, rel=0.01)
    decided = Audit.of(crossed, tree._learned).decisions[0].held_out[0]
    assert np.mean(decided == tree.predict().to_numpy()[crossed.subjects.source]) > 0.95
    assert "random" not in res.evaluate(res.certify_rule(0.25)).columns.name


@pytest.mark.slow
def test_the_summary_and_a_comparison_say_so(thousand):
    data = Truth(normal(lambda x: x[0]), columns=2).sample(0, 3000)
    res = fit(data, "y ~ x0 + x1", "d")
    assert "cross-fitted on a random 1,000 rows" in text_of(res.summary())
    for item in (res, res.learn_rule("x0", kind="tree")):
        assert "Rows cross-fitted: 1,000" in text_of(compare([item]))
    assert "random 1,000" not in text_of(res.cross_fit().summary())
    assert "random 1,000" not in text_of(fit(data[:1000], "y ~ x0", "d").summary())


@pytest.mark.parametrize("design", [nonrandom.compliers, nonrandom.staggered])
def test_compliers_and_panels(thousand, design):
    formula, data, options = design(np.random.default_rng(0), lambda x: 1 + 0 * x, 6000)
    res = fit(data, formula, "d", **options)
    # A panel keeps 500 units, of four rows each.
    assert rows_drawn(res) == (2000 if "unit" in options else 1000)
    assert res.mean_gain()["ci_lower"].item() < 1 < res.mean_gain()["ci_upper"].item()


def test_few_large_clusters_are_all_kept(thousand):
    truth = Truth(normal(lambda x: 1.0), columns=5, cluster_size=200)
    res = fit(truth.sample(0, 12_000), truth.formula, "d", **truth.options)
    sample = res._inference.crossed.subjects.sample
    assert (len(sample.y), sample.clusters.max() + 1) == (1000, 60)


@pytest.mark.slow
def test_a_table_of_many_millions():
    counts = [4e7, 6e7, 3e7, 7e7]
    table = pd.DataFrame({"d": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": counts})
    res = qote_policy(
        "y ~ 1", "d", table, weights="n", frequency=True, marginals="empirical"
    )
    assert rows_drawn(res) == 50_000
    gain, *_, low, high = res.mean_gain().iloc[0]
    std_error = ((0.6 * 0.4 + 0.7 * 0.3) / 25_000) ** 0.5
    assert high - low == pytest.approx(2 * 1.96 * std_error, rel=0.02)
    assert abs(gain - 0.1) < 4 * std_error


@pytest.mark.parametrize("name", ["half censored", next(iter(unseen.MISSING))])
@pytest.mark.slow
def test_unseen_outcomes(thousand, name):
    design = unseen.DESIGNS[name]
    res = design.fit(design.sample(0, 5000), grid=20)
    drawn, whole = res.harm().iloc[0], res.cross_fit().harm().iloc[0]
    assert rows_drawn(res) == 1000
    assert drawn["ci_lower"] <= whole["lower"] <= whole["upper"] <= drawn["ci_upper"]


@pytest.mark.slow
def test_several_arms(thousand):
    truth = arms.ArmsTruth(
        lambda x: [0, 1, 2], log_odds=lambda x: [0, 0, -3], columns=2
    )
    res = truth.fit(truth.sample(0, 8000), grid=20)
    assert "cross-fitted on a random 1,000 rows" in text_of(res.summary())
    gains, _, std_errors = res.mean_gain().to_numpy()[:, :3].T
    assert np.all(np.abs(gains - [0, 1, 2]) < 4 * std_errors)
    # The three common arms share about 870 rows, and their noise has the variance 1.
    np.testing.assert_allclose(std_errors[:2], (2 / 290) ** 0.5, rtol=0.15)
