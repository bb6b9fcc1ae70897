"""Tests, on each arm of a panel, that periods differ by no more than a common shift.

Under the model, a unit's outcome in an arm, less its period's shift, has the same distribution in
every period. So, with an effect for each unit, no function of it depends on the period, and its
path does not depend on when the unit is in the other arm. That holds of the treated rows as of the
untreated, and where treatment is withdrawn it is they that show the paths. Errors are clustered by
unit, or by any larger ``cluster=``.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import fdtrc

from qotereg.common.arrays import Bools, Floats, Ints, weighted_mean, weighted_quantiles
from qotereg.common.findings import INFO, NOTE, WARNING, Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.common.variance import small_sample_factor
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.period_effects import FixedEffects, within

# Each test's level, shared between the arms. Chosen, so that all of a panel's tests together err
# in under 5% of samples.
_LEVEL = 0.005
# Chosen: the least divergence that gets a warning, as a share of the outcome's standard deviation,
# so that a very large sample alone gives none.
_NOTABLE_DIVERGENCE = 0.02
# Chosen likewise: the least range of the spread over the periods, as a share of its mean.
_NOTABLE_SPREAD = 0.1
# Chosen: with fewer units in a period, Wald's test rejects too often, so that period is left out.
_FEWEST_UNITS = 20
# Chosen: with fewer effective clusters, a test at _LEVEL misses even a gross fault.
_FEW_CLUSTERS = 10
# Chosen: the level that so few clusters must reach, once the test by unit has rejected. It is under
# 5%, as shocks to whole clusters reach it that often.
_FEW_CLUSTERS_LEVEL = 0.025
# Chosen: with one degree of freedom, F must be in the hundreds to reach that level: it is no test.
_LEAST_FREEDOM = 1.5


@dataclass(frozen=True)
class _Test:
    """A p-value, and the tested columns' fitted part.

    ``p_by_unit`` ignores ``cluster=``, and is None unless the clusters are under _FEW_CLUSTERS, or
    too few for any test. In that last case ``p_value`` is None.
    """

    p_value: float | None
    p_by_unit: float | None
    fitted: Floats


# A test of one arm, whether its size is notable, and that size by name.
_Measured = tuple[_Test, bool, dict[str, float]]


def pre_trend_findings(sample: Sample) -> list[Finding]:
    """Return the findings of `_divergence` and `_spread`, as far as the panel allows each test."""
    arms, divergences = [], []
    for rows in (~sample.treated, sample.treated):
        arm = sample.take(rows, with_data=False)
        arm = replace(arm, y=(arm.y - arm.y.mean()) / (arm.y.std() or 1.0))
        arms.append(arm)
        divergences.append(_divergence(arm, _timing(sample, ~rows)[rows]))
    findings = _finding("pre_trends", divergences)
    # Groups that drift apart widen the spread too, and one cause gets one warning.
    if not any(finding.is_flagged for finding in findings):
        findings += _finding("period_spread", list(map(_spread, arms)))
    return findings


def _period_dummies(sample: Sample) -> Floats:
    periods = cast(Ints, sample.periods)
    return 1.0 * (periods[:, None] == np.unique(periods)[1:])


def _finding(name: str, by_arm: list[_Measured | None]) -> list[Finding]:
    """Return one finding for both arms: the gravest, and among warnings the untreated arm's.

    P-values are multiplied by the number of arms that could be tested (Bonferroni). A fault of
    notable size gets a warning if p < _LEVEL.

    A few clusters cannot tell such a fault from shocks to whole clusters, though both bias the fit.
    So there, if the test by unit rejects at _LEVEL, it gets a note. That is a warning if also
    p < _FEW_CLUSTERS_LEVEL. If the clusters allow no test, only diverging paths get the warning:
    they bias every result, and a changing spread leaves the ATE.
    """
    tested, findings = {arm: one for arm, one in enumerate(by_arm) if one}, []
    for arm, (test, is_notable, size) in tested.items():
        p_value, by_unit = (
            None if p is None else min(len(tested) * p, 1.0)
            for p in (test.p_value, test.p_by_unit)
        )
        value = cast(float, by_unit if p_value is None else p_value)
        if by_unit is None:
            is_flagged, severity = value < _LEVEL, WARNING
        else:
            is_flagged = by_unit < _LEVEL
            is_grave = (
                name == "pre_trends"
                if p_value is None
                else p_value < _FEW_CLUSTERS_LEVEL
            )
            severity = WARNING if is_grave else NOTE
        finding = measurement(
            name, value, is_flagged and is_notable, severity, arm=arm, **size
        )
        findings.append(
            finding if by_unit is None else finding.with_values(p_by_unit=by_unit)
        )

    def rank(finding: Finding) -> tuple[int, float]:
        gravity = (WARNING, NOTE, INFO).index(finding.severity)
        return gravity, finding["value" if gravity else "arm"]

    return sorted(findings, key=rank)[:1]


def _timing(sample: Sample, treated: Bools) -> Floats:
    """Return columns whose effects would show that the path depends on treatment to come.

    They are a linear trend for the units that are ever treated, a trend in proportion to a
    unit's share of treated periods, and a dummy for being treated in the next period. To test
    the treated rows, it is given the untreated ones as ``treated``.
    """
    units, periods = cast(Ints, sample.units), cast(Ints, sample.periods)
    size = np.bincount(units, sample.people)
    share = (np.bincount(units, sample.people * treated) / size.clip(1))[units]
    trend = (periods - periods.mean()) / periods.std()
    visit = units * (periods.max() + 2) + periods
    is_next_treated = np.isin(visit + 1, visit[treated])
    return np.column_stack([trend * (share > 0), trend * share, is_next_treated])


def _within_units(
    sample: Sample, y: Floats, others: Floats, tested: Floats
) -> _Test | None:
    """Return the test of b = 0 in y = unit effect + others a + tested b.

    It is None if the unit effects and ``others`` span all the tested columns, or if too few units
    inform on b.
    """
    units = cast(Ints, sample.units)
    fit = FixedEffects.of(sample, units, np.hstack([others, tested]), y)
    if not len(places := np.flatnonzero(fit.kept >= others.shape[1])):
        return None
    (p_value, clusters), p_by_unit = _wald(fit, places), None
    is_pooled = len(np.unique(units)) > len(np.unique(cast(Ints, sample.clusters)))
    if is_pooled and (clusters < _FEW_CLUSTERS or p_value is None):
        by_unit = replace(fit, sample=replace(sample, clusters=units))
        p_by_unit = _wald(by_unit, places)[0]
    if p_value is None and p_by_unit is None:
        return None
    columns = tested[:, fit.kept[places] - others.shape[1]]
    return _Test(p_value, p_by_unit, columns @ fit.regression.coefficients[places])


def _wald(fit: FixedEffects, places: Ints) -> tuple[float | None, float]:
    """Return the p-value of the last q coefficients, and the effective clusters.

    If few units switch, they alone inform on the coefficients, however many others there are. Let z
    be a row of the tested columns less their fit on the others, scaled so that Σ w z z' = I. Were
    the errors independent and alike, cluster g would add gamma_g = Σ_{i in g} w² z'z / people to
    the coefficients' variance. Satterthwaite's approximation then gives

        effective = (Σ gamma)² / Σ gamma²

    clusters, which is G if all G add the same. Wald's F has the factor G / (G - 1) in its variance.
    With freedom = effective - q - 1,

        F G / (G - 1) freedom / effective  is compared with  F(q, freedom).

    That is the law of Hotelling's T² for two equal groups of normal clusters, and is otherwise an
    approximation. The p-value is None if freedom < _LEAST_FREEDOM.
    """
    sample, regression, q = fit.sample, fit.regression, len(places)
    # The last columns of Q are those of √w z.
    root_z = np.linalg.qr(np.sqrt(sample.weights)[:, None] * fit.columns)[0][:, places]
    by_row = np.sum(root_z**2, axis=1) * sample.weights / sample.people
    gamma = np.bincount(cast(Ints, sample.clusters), by_row)
    effective = float(gamma.sum() ** 2 / (gamma @ gamma))
    if (freedom := effective - q - 1) < _LEAST_FREEDOM:
        return None, effective
    statistic = regression.test(places)[0] * small_sample_factor(regression.units)
    return float(fdtrc(q, freedom, statistic * freedom / effective)), effective


def _divergence(arm: Sample, timing: Floats) -> _Measured | None:
    """Test that the paths in one arm are parallel, whenever their units are in the other.

    The standardized outcome is regressed on unit effects, the periods' dummies, the covariates and
    the columns of `_timing`.

    Statistic: Wald's clustered F for the last.
    Null: their coefficients are zero.
    Size: their fitted part's standard deviation within units, notable over _NOTABLE_DIVERGENCE.
    """
    others = np.hstack([_period_dummies(arm), Scaling.of(arm.X)(arm.X)])
    if (test := _within_units(arm, arm.y, others, timing)) is None:
        return None
    size = within(cast(Ints, arm.units), test.fitted[:, None], arm.weights).std()
    return test, size > _NOTABLE_DIVERGENCE, {"size": size}


def _spread(arm: Sample) -> _Measured | None:
    """Test that the outcome's spread in one arm is the same in every period.

    As in Brown and Forsythe's (1974) test, a row's deviation is |residual - the median residual|.
    The residual is the outcome less its period's shift and its linear fit on the covariates.
    Deviations, over their mean, are regressed on unit effects, the covariates and the periods'
    dummies.

    Statistic: Wald's clustered F for the dummies. It takes the residuals as known.
    Null: their coefficients are zero.
    Size: the range of the periods' effects, notable over _NOTABLE_SPREAD.
    """
    periods = cast(Ints, arm.periods)
    X = Scaling.of(arm.X)(arm.X)
    if (shifts := _within_units(arm, arm.y, X, _period_dummies(arm))) is None:
        return None
    covariates = np.column_stack([np.ones(len(X)), X])
    residuals = Regression.of(arm, covariates, arm.y - shifts.fitted).residuals
    median = weighted_quantiles(residuals, arm.weights, np.array([0.5]))
    deviations = np.abs(residuals - median)
    units = cast(Ints, arm.units)
    is_repeated = np.bincount(units)[units] > 1
    is_tested = np.bincount(periods, is_repeated)[periods] >= _FEWEST_UNITS
    mean = weighted_mean(deviations, arm.weights)
    if not (is_tested.any() and mean > 1e-9):
        return None
    tested, y = arm.take(is_tested, with_data=False), deviations[is_tested] / mean
    test = _within_units(tested, y, X[is_tested], _period_dummies(tested))
    if test is None:
        return None
    change = float(np.ptp(test.fitted))
    return test, change > _NOTABLE_SPREAD, {"change": change}
