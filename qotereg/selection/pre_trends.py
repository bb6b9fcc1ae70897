"""Tests, on a panel's untreated rows, that periods differ by no more than a common shift.

Under the model, a unit's untreated outcome less its period's shift has the same distribution
in every period. So, with an effect for each unit, no function of it depends on the period, and
its path does not depend on when the unit is treated. Errors are clustered by unit.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from qotereg.common.arrays import Floats, Ints, weighted_mean, weighted_quantiles
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.period_effects import within

# Each test's level. Chosen, so that all of a panel's tests together err in under 5% of samples.
_LEVEL = 0.005
# Chosen: the least divergence that gets a warning, as a share of the outcome's standard deviation,
# so that a very large sample alone gives none.
_NOTABLE_DIVERGENCE = 0.02
# Chosen likewise: the least range of the spread over the periods, as a share of its mean.
_NOTABLE_SPREAD = 0.1
# Chosen: with fewer units in a period, Wald's test rejects too often, so that period is left out.
_FEWEST_UNITS = 20


def pre_trend_findings(sample: Sample, with_spread: bool) -> list[Finding]:
    """Return the findings of `_divergence` and `_spread`, as far as the panel allows each test."""
    untreated = sample.take(~sample.treated, with_data=False)
    scale = untreated.y.std() or 1.0
    untreated = replace(untreated, y=(untreated.y - untreated.y.mean()) / scale)
    periods = cast(Ints, untreated.periods)
    dummies = 1.0 * (periods[:, None] == np.unique(periods)[1:])
    findings = _divergence(untreated, dummies, _timing(sample)[~sample.treated])
    # Groups that drift apart widen the spread too, and one cause gets one warning.
    if with_spread and not any(finding.is_flagged for finding in findings):
        findings += _spread(untreated, dummies)
    return findings


def _timing(sample: Sample) -> Floats:
    """Return columns whose effects would show that the path depends on treatment to come.

    They are a linear trend for the units that are ever treated, a trend in proportion to a
    unit's share of treated periods, and a dummy for being treated in the next period.
    """
    units, periods = cast(Ints, sample.units), cast(Ints, sample.periods)
    size = np.bincount(units, sample.people)
    share = (np.bincount(units, sample.people * sample.treated) / size.clip(1))[units]
    trend = (periods - periods.mean()) / periods.std()
    visit = units * (periods.max() + 2) + periods
    is_next_treated = np.isin(visit + 1, visit[sample.treated])
    return np.column_stack([trend * (share > 0), trend * share, is_next_treated])


def _within_units(
    sample: Sample, y: Floats, others: Floats, tested: Floats
) -> tuple[float, Floats] | None:
    """Return the p-value of ``tested`` in y = unit effect + others a + tested b, and tested b.

    The p-value is that of Wald's clustered F for b = 0. The result is None if the unit effects and
    ``others`` span all the tested columns.
    """
    units = cast(Ints, sample.units)
    columns = within(units, np.hstack([others, tested]), sample.weights)
    kept = np.delete(np.arange(columns.shape[1]), redundant_columns(columns))
    if not len(places := np.flatnonzero(kept >= others.shape[1])):
        return None
    y = within(units, y[:, None], sample.weights)[:, 0]
    regression = Regression.of(sample, columns[:, kept], y)
    fitted = tested[:, kept[places] - others.shape[1]] @ regression.coefficients[places]
    return regression.test(places)[1], fitted


def _divergence(untreated: Sample, dummies: Floats, timing: Floats) -> list[Finding]:
    """Test that untreated paths are parallel, whenever their units are treated.

    The standardized outcome is regressed on unit effects, the periods' dummies, the covariates and
    the columns of `_timing`.

    Statistic: Wald's clustered F for the last.
    Null: their coefficients are zero.
    Threshold: a warning if p < _LEVEL, and their fitted part has a standard deviation within units
    of over _NOTABLE_DIVERGENCE.
    """
    others = np.hstack([dummies, Scaling.of(untreated.X)(untreated.X)])
    if (test := _within_units(untreated, untreated.y, others, timing)) is None:
        return []
    p_value, fitted = test
    size = within(cast(Ints, untreated.units), fitted[:, None], untreated.weights).std()
    is_flagged = p_value < _LEVEL and size > _NOTABLE_DIVERGENCE
    return [measurement("pre_trends", p_value, is_flagged, WARNING, size=size)]


def _spread(untreated: Sample, dummies: Floats) -> list[Finding]:
    """Test that the untreated outcome's spread is the same in every period.

    As in Brown and Forsythe's (1974) test, a row's deviation is |residual - the median residual|.
    The residual is the outcome less its period's shift and its linear fit on the covariates.
    Deviations, over their mean, are regressed on unit effects, the covariates and the periods'
    dummies.

    Statistic: Wald's clustered F for the dummies. It takes the residuals as known.
    Null: their coefficients are zero.
    Threshold: a warning if p < _LEVEL, and the periods' effects range over more than
    _NOTABLE_SPREAD.
    """
    periods = cast(Ints, untreated.periods)
    X = Scaling.of(untreated.X)(untreated.X)
    if (shifts := _within_units(untreated, untreated.y, X, dummies)) is None:
        return []
    covariates = np.column_stack([np.ones(len(X)), X])
    residuals = Regression.of(untreated, covariates, untreated.y - shifts[1]).residuals
    median = weighted_quantiles(residuals, untreated.weights, np.array([0.5]))
    deviations = np.abs(residuals - median)
    units = cast(Ints, untreated.units)
    is_repeated = np.bincount(units)[units] > 1
    is_tested = np.bincount(periods, is_repeated)[periods] >= _FEWEST_UNITS
    if (
        not is_tested.any()
        or not (mean := weighted_mean(deviations, untreated.weights)) > 1e-9
    ):
        return []
    tested = untreated.take(is_tested, with_data=False)
    dummies = 1.0 * (periods[is_tested, None] == np.unique(periods[is_tested])[1:])
    test = _within_units(tested, deviations[is_tested] / mean, X[is_tested], dummies)
    if test is None:
        return []
    p_value, change = test[0], float(np.ptp(test[1]))
    is_flagged = p_value < _LEVEL and change > _NOTABLE_SPREAD
    return [measurement("period_spread", p_value, is_flagged, WARNING, change=change)]
