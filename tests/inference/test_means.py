"""The limits that all cross-fitted intervals share."""

import numpy as np
import pytest
from scipy import stats

from qotereg.inference.cross_fit.means import Mean, uniform_tail


def mean_of(values):
    return Mean(values.mean(), (values - values.mean()) / len(values), 1 / len(values))


def test_symmetric_scores_get_students_limit():
    values = np.tile([-1.0, 1.0], 15)
    low, _ = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_of(values).margin_of_error(0.025, -1) == pytest.approx(-low)


@pytest.mark.parametrize("events", [0, 1, 3, 10, 40])
def test_rare_events_reach_the_exact_binomial_limit(events):
    mean = mean_of(1.0 * (np.arange(2000) < events))
    exact = stats.binomtest(events, 2000).proportion_ci().high
    assert 0.98 < (mean.value + mean.margin_of_error(0.025, 1)) / exact < 1.25


def test_the_limit_of_a_least_share_rises_without_a_jump():
    influence = np.tile([-1e-3, 1e-3], 200)
    values = np.linspace(0, 0.3, 301)
    limits = np.array([Mean(value, influence).least(0.025) for value in values])
    reach = Mean(0, influence).margin_of_error(0.025, -1)
    assert np.all((np.diff(limits) > 0) & (np.diff(limits) < 0.0013))
    assert np.interp(0, limits, values) == pytest.approx(np.sqrt(2) * reach)
    assert limits[-1] == pytest.approx(0.3 - reach)


def test_a_band_is_sidaks_for_independent_means_and_free_for_equal_ones():
    independent = [Mean(0.0, row) for row in np.eye(8)]
    assert uniform_tail(independent, 0.025, 0) == pytest.approx(
        1 - 0.975 ** (1 / 8), rel=0.2
    )
    assert uniform_tail(independent[:1] * 8, 0.025, 0) == pytest.approx(0.025, rel=0.1)
