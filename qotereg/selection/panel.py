"""Panels under time homogeneity, after Chernozhukov, Fernández-Val, Hahn and Newey (2013).

Unit i in period t has the potential outcomes Y_it(d) = g(d, a_i, e_it) + shift_t, where a_i is what
the unit keeps. The assumptions are:

1. Time homogeneity: given a_i and the unit's whole path of treatment, e_it has the same
   distribution in every period. Treatment may depend on a_i in any way.
2. The shift is additive, and is the same for all units and in both arms.
3. No dynamics: an outcome depends on its own period's treatment alone.

A unit's periods in arm d then show its distribution of Y(d) - shift in every period. A switcher, a
unit seen in both arms, shows both. If it has T_id periods in arm d, the switchers' marginals are

    F_d(y | x) = E[Σ_t 1(D_it = d) 1(Y_it - shift_t <= y) / T_id | x, i is a switcher],

for covariates x that a unit keeps. The shifts have a mean of zero, so these are the marginals of an
average period. `period_effects` estimates the shifts. `pre_trends` and the checks below test the
assumptions, with errors clustered by unit, or by any larger ``cluster=``.
"""

from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats, Ints, distinct_rows, weighted_mean
from qotereg.common.findings import (
    INFO,
    REFUSAL_LEVEL,
    WARNING,
    Finding,
    measurement,
    refusal,
    warning,
)
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, outside_span, redundant_columns
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Names, Sample, mass_point
from qotereg.marginals.regression import Regression
from qotereg.selection.base import Selection, Verdict, column_option, unordered_periods
from qotereg.selection.period_effects import PeriodEffects, within
from qotereg.selection.pre_trends import pre_trend_findings
from qotereg.selection.strata import PartFit
from qotereg.selection.unconfounded import Unconfounded
from qotereg.selection.wrapped import WrappedMarginals, shared_with

# Chosen, as the usual rule of thumb for a large sample: fewer switchers get a warning.
_FEW_UNITS = 30
# Chosen: the level of each test in this file. It is under 5% because a panel gets several.
_LEVEL = 0.01
# Chosen: the least effect of an unmodelled trend that gets a warning, in standard deviations of
# the outcome, so that a very large sample alone gives none.
_NOTABLE_TREND = 0.02
# Chosen likewise: the least gap between the arms that does, in standard deviations of what differs.
_NOTABLE_GAP = 0.05


@dataclass(frozen=True, eq=False)
class PanelMarginals(WrappedMarginals):
    """The switchers' marginals. A row is void unless its x is in the ``span`` of theirs.

    ``kept_trend`` is taken out of the mean gain, to which ties do not matter.
    """

    span: PartFit[None]
    kept_trend: float

    @property
    def trend(self) -> float:
        return self.kept_trend

    def _columns(self, X: Floats) -> Floats:
        return np.delete(X, self.span.dropped, axis=1)

    def grids(self, X: Floats) -> Grids:
        return replace(
            self.inner.grids(self._columns(X)), void=~self.span.covered(X)[0]
        )

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        return super().share_at_end(_detrended_switchers(sample)[0], X)

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        switchers = _detrended_switchers(sample)[0]
        return self.inner.goodness_of_fit(switchers.without_columns(self.span.dropped))


def _is_switcher(sample: Sample) -> np.ndarray:
    """Mark the rows of the units that are seen in both arms."""
    units = cast(Ints, sample.units)
    return np.isin(units, np.intersect1d(units[sample.treated], units[~sample.treated]))


def removes_shifts(sample: Sample, effects: PeriodEffects) -> bool:
    """Tell whether the estimated shifts are subtracted from the outcome.

    They are unless it has a mass point, where that turns gains of zero into gains and losses.
    Shifts that are certain there are refused, so only a file of an earlier release has them.
    """
    return mass_point(sample) is None or effects.p_value < REFUSAL_LEVEL


def _detrended_switchers(sample: Sample) -> tuple[Sample, float]:
    """Return `_weighted_switchers`, less the shifts if `removes_shifts`, and the trend left in.

    That is the switchers' mean shift when treated, less that when untreated.
    """
    if sample.periods is None:
        return _weighted_switchers(sample), 0.0
    if removes_shifts(sample, effects := PeriodEffects.of(sample)):
        return _weighted_switchers(replace(sample, y=sample.y - effects.shifts)), 0.0
    switchers = _weighted_switchers(sample)
    shifts = effects.shifts[_is_switcher(sample)]
    when_treated, when_untreated = (
        weighted_mean(shifts[arm], switchers.weights[arm])
        for arm in (switchers.treated, ~switchers.treated)
    )
    return switchers, when_treated - when_untreated


def _weighted_switchers(sample: Sample) -> Sample:
    """Return the switchers' rows, weighted so that each unit counts once in each arm.

    A row's weight w becomes w (its unit's mean weight) / (its unit's total weight in its arm). With
    equal weights, that is the module's 1 / T_id.
    """
    sample = sample.take(_is_switcher(sample))
    unit = np.unique(cast(Ints, sample.units), return_inverse=True)[1]
    unit_arm = 2 * unit + sample.treated
    mean_weight = np.bincount(unit, sample.weights) / np.bincount(unit, sample.people)
    factors = mean_weight[unit] / np.bincount(unit_arm, sample.weights)[unit_arm]
    return replace(
        sample, weights=sample.weights * factors, counts=sample.counts * factors
    )


@dataclass(frozen=True)
class Panel(Selection):
    """Each unit is compared with itself in other periods: ``selection="panel"``.

    The results describe only the units that are seen both treated and untreated.

    Parameters
    ----------
    unit : str
        The column that names the units.
    time : str or False
        The column of their periods. False says that nothing but treatment changes over time, so
        that there are no period effects to remove.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(900)
    >>> df = df.assign(patient=df.index // 3, visit=df.index % 3)
    >>> model = qotereg.Panel("patient", "visit")
    >>> res = qotereg.qote_policy("y ~ 1", "rhc", df, selection=model, grid=10)
    >>> bool(0.5 < res.findings.loc["switchers", "values"]["value"] < 1)
    True
    """

    unit: str = column_option("")
    time: str | Literal[False] | None = column_option(None)

    name = "panel"
    meaning = "a unit's outcomes have the same distribution in every period"
    describes_only = "switchers"
    has_scores = True
    refutation = "no unit like them is seen in both arms"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.unit or self.unit == self.time:
            raise ValueError(
                "selection='panel' needs unit=, the column that says whose row it is, and "
                "time=, another column with the period."
            )
        if self.time is None:
            raise ValueError(
                "selection='panel' needs time=, the column of the periods, or any trend would pass "
                "for an effect. If nothing but treatment changes over time, give time=False."
            )

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Return the estimator's fit of each arm, to the switchers' reweighted, detrended rows."""
        self._require_switchers(sample)
        switchers, trend = _detrended_switchers(sample)
        span = PartFit.of(switchers, lambda kept: None)
        switchers = switchers.without_columns(span.dropped)
        for arm in (switchers.treated, ~switchers.treated):
            if estimator.is_linear and outside_span(switchers.X, arm).any():
                stuck = [
                    switchers.names[j] for j in redundant_columns(switchers.X[arm])
                ]
                raise ValueError(
                    f"Among the units that switch, {listing(stuck)} is constant or collinear in "
                    "one arm. Use covariates that a unit keeps, such as those at its first period."
                )
        inner = Unconfounded().fit(estimator, switchers, levels, sign)
        return PanelMarginals(*shared_with(inner), span, trend)

    def _require_switchers(self, sample: Sample) -> int:
        """Return the number of switchers, which must be more than the formula's columns."""
        units = cast(Ints, sample.units)
        switchers = len(np.unique(units[_is_switcher(sample)]))
        if switchers <= sample.X.shape[1]:
            raise ValueError(
                f"{switchers:,} of the {len(np.unique(units)):,} units of {self.unit!r} are "
                "seen both treated and untreated. selection='panel' compares a unit with "
                f"itself, and needs more such units than the formula's {sample.X.shape[1]} "
                "columns. Check unit=, or choose another selection=."
            )
        return switchers

    def described_shares(self, sample: Sample) -> Floats:
        """Return 1 / (its unit's observations) for a switcher's row, and 0 for any other."""
        units = cast(Ints, sample.units)
        return _is_switcher(sample) / np.bincount(units, sample.people)[units]

    def share_described(self, sample: Sample, shares: Floats) -> float:
        """Return the weighted share of the units that are switchers."""
        units = cast(Ints, sample.units)
        per_unit = sample.weights / np.bincount(units, sample.people)[units]
        return float(sample.weights @ shares / per_unit.sum())

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        self._require_switchers(sample)
        findings = []
        if sample.periods is not None:
            pairs = distinct_rows(cast(Ints, sample.units), sample.periods)[0]
            if repeats := len(sample.y) - len(pairs):
                findings.append(warning("repeated_periods", rows=repeats))
            if sample.periods.max() > 1:
                findings += unordered_periods(sample)
        findings += _moving_covariates(sample) + estimator.findings(sample)
        return findings + estimator.cell_findings(_weighted_switchers(sample))

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Return the share of switchers and, if there are periods, the checks of time homogeneity.

        Under _FEW_UNITS switchers get a warning. The tests are `pre_trend_findings`,
        `_trend_findings` and that of `PeriodEffects`. A trend that is left in gets a warning if it
        is over _NOTABLE_GAP standard deviations of the outcome.
        """
        switchers = self._require_switchers(sample)
        share = switchers / len(np.unique(cast(Ints, sample.units)))
        is_few = switchers < _FEW_UNITS
        findings = [measurement("switchers", share, is_few, WARNING, units=switchers)]
        if sample.periods is None:
            return Verdict(findings)
        effects = PeriodEffects.of(sample)
        span = float(np.ptp(effects.shifts))
        is_removed = removes_shifts(sample, effects)
        if is_removed and mass_point(sample) is not None:
            return Verdict([refusal("shifted_ties", span=span)])
        pre_trends = pre_trend_findings(sample)
        findings += _one_for_each_cause(pre_trends, _trend_findings(sample, effects))
        p_value, gap = effects.p_value, fitted.trend
        if is_removed:
            if effects.assume_equal_effects:
                findings.append(warning("equal_effects"))
            findings.append(measurement("period_effects", p_value, span=span))
        else:
            findings.append(measurement("periods_ignored", p_value))
            if abs(gap) > _NOTABLE_GAP * sample.y.std():
                findings.append(warning("kept_shifts", p_value=p_value, gap=gap))
        return Verdict(findings)

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        shift = f", but for a shift by {self.time}" if self.time else ", with no trend"
        return [
            f"{self.name}: {self.meaning}{shift}",
            "treatment's effect neither lingers nor grows",
        ]

    def population(self) -> str:
        return (
            f"only the units of {self.unit} that are seen both treated and untreated. Averages "
            "count each of them once"
        )


def _one_for_each_cause(
    pre_trends: list[Finding], trends: list[Finding]
) -> list[Finding]:
    """Return both lists, but with one warning where paths diverge and exposure seems to matter.

    A trend of the treated units' own also shows as an effect of exposure. The untreated rows tell
    the two apart. The treated rows cannot, and the warning on exposure names both.
    """
    if not any(finding.name == "exposure_effects" for finding in trends):
        return pre_trends + trends
    if any(
        f.name == "pre_trends" and f.severity == WARNING and not f["arm"]
        for f in pre_trends
    ):
        return pre_trends + [f for f in trends if f.name != "exposure_effects"]
    return [replace(f, severity=INFO) if f["arm"] else f for f in pre_trends] + trends


def _trend_findings(sample: Sample, effects: PeriodEffects) -> list[Finding]:
    """Test for trends that differ by covariate, and for effects that change with exposure.

    Each test adds columns to the regression of `PeriodEffects`. "covariate_trends" adds each
    covariate times a linear trend. "exposure_effects" adds the number of the unit's earlier treated
    periods.

    Statistic: Wald's clustered F for the added columns.
    Null: their coefficients are zero, as the module's assumptions imply.
    Threshold: a warning if p < _LEVEL, and their fitted part has a standard deviation of over
    _NOTABLE_TREND times the outcome's.
    """
    units, periods = cast(Ints, sample.units), cast(Ints, sample.periods)
    order, exposure = np.lexsort((periods, units)), np.empty(len(units))
    totals: Ints = np.cumsum(sample.treated[order]) - sample.treated[order]
    exposure[order] = totals - totals[np.searchsorted(units[order], units[order])]
    trend = (periods - periods.mean()) / periods.std()
    X = Scaling.of(sample.X)(sample.X)[:, np.ptp(sample.X, axis=0) > 0]
    tests = {
        "covariate_trends": X * trend[:, None],
        "exposure_effects": exposure[:, None],
    }
    findings = []
    for name, columns in tests.items():
        p_value, size = effects.unexplained(columns)
        if p_value < _LEVEL and size > _NOTABLE_TREND:
            findings.append(warning(name, p_value=p_value))
    return findings


def _moving_covariates(sample: Sample) -> list[Finding]:
    """Warn of covariates that change with treatment: at one x, the arms then hold different units.

    Each standardized column is regressed on D among the switchers, with an effect for each unit.

    Statistic: Wald's clustered F for D's coefficient.
    Null: it is zero, so that a unit's covariate has the same mean in both arms.
    Threshold: a warning if p < _LEVEL / (the number of columns), and |coefficient| > _NOTABLE_GAP.
    """
    sample = sample.take(_is_switcher(sample), with_data=False)
    units, moving = cast(Ints, sample.units), {}
    X = within(units, Scaling.of(sample.X)(sample.X), sample.weights)
    treated = within(units, sample.treated[:, None], sample.weights)
    for place in np.flatnonzero(X.any(axis=0)):
        regression = Regression.of(sample, treated, X[:, place])
        gap, p = abs(regression.coefficients[0]), regression.test(np.arange(1))[1]
        if p < _LEVEL / X.shape[1] and gap > _NOTABLE_GAP:
            moving[sample.names[place]] = gap
    if not moving:
        return []
    return [warning("moving_covariates", columns=[*moving], moves=[*moving.values()])]
