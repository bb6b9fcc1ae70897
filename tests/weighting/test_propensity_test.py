"""The test of a propensity score, on scores whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from qotereg import qote_policy
from qotereg.weighting.propensity_test import by_regressions
from tests.designs import confounded

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def with_scores(seed, columns=40):
    """Return a sample of "corner", its true score, and that of a plain logit."""
    formula, data, _ = confounded.corner(np.random.default_rng(seed), columns=columns)
    res = qote_policy(formula, "d", data, grid=4, rows=[0], marginals="quantreg")
    meets = (data.x0 > -0.3) & (data.x1 > -0.3) & (data.x2 < 0.3)
    sample = res._fit.sample
    plain = sm.Logit(sample.treated, sample.X).fit(disp=0).predict()
    return sample, expit(2 * meets.to_numpy() - 0.5), plain


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_thresholds_among_forty_covariates_fail_a_logit_and_pass_the_true_score(seed):
    sample, true, plain = with_scores(seed)
    assert by_regressions(sample, plain, 0).t > 5
    assert by_regressions(sample, plain, 0).findings()
    assert not by_regressions(sample, true, 0).findings()


def test_the_gap_is_the_difference_of_the_arms_means_under_overlap_weights():
    sample, _, e = with_scores(0, columns=5)
    test, treated = by_regressions(sample, e, 0), sample.treated
    m = test.columns[:, 0]
    means = [
        np.average(m[arm], weights=np.abs(treated - e)[arm])
        for arm in (treated, ~treated)
    ]
    assert test.gap == pytest.approx(abs(means[0] - means[1]), rel=0.02)


@pytest.mark.parametrize("unit", [1e-9, -1e9])
def test_the_outcomes_units_change_only_the_gap(unit):
    sample, _, e = with_scores(0, columns=5)
    first, other = (
        by_regressions(replace(sample, y=factor * sample.y), e, 0)
        for factor in (1, unit)
    )
    assert other.t == pytest.approx(first.t, rel=1e-3)
    assert other.gap == pytest.approx(abs(unit) * first.gap, rel=1e-3)


def test_an_exactly_linear_outcome_leaves_nothing_to_be_unbalanced():
    sample, _, e = with_scores(0, columns=5)
    test = by_regressions(replace(sample, y=sample.X @ np.arange(6.0)), e, 0)
    assert (test.gap, test.t, test.findings()) == (0, 0, [])


def test_a_large_constant_in_the_outcome_changes_nothing():
    sample, _, e = with_scores(0, columns=5)
    moved = by_regressions(replace(sample, y=sample.y + 1e10), e, 0)
    assert moved.t == pytest.approx(by_regressions(sample, e, 0).t, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_in_another_covariate_does_not_hide_a_product(seed):
    formula, data, _ = confounded.product_beside_a_wave(np.random.default_rng(seed))
    sample = qote_policy(
        formula, "d", data, grid=4, rows=[0], marginals="quantreg"
    )._fit.sample
    true = expit((data.x0 * data.x1 * data.x2).to_numpy())
    assert by_regressions(sample, np.full(len(data), 0.5), 0).rejects
    assert not by_regressions(sample, true, 0).rejects
