"""Units that are seen in both arms, after Chernozhukov, Fernández-Val, Hahn and Newey (2013).

If a unit's outcomes have the same distribution in every period, but for a shift that all
units share, then its periods in one arm stand in for its periods in the other.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats, Ints, distinct_rows, weighted_mean
from qotereg.common.findings import (
    WARNING,
    Finding,
    measurement,
    warning,
)
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, outside_span, redundant_columns
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Names, Sample, has_ties
from qotereg.marginals.regression import Regression
from qotereg.selection.base import Selection, Verdict, column_option
from qotereg.selection.period_effects import PeriodEffects, within
from qotereg.selection.pre_trends import pre_trend_findings
from qotereg.selection.strata import PartFit
from qotereg.selection.unconfounded import Unconfounded
from qotereg.selection.wrapped import WrappedMarginals, shared_with

_FEW_UNITS = 30
_NOTABLE_TREND = 0.02
_SIGNIFICANT, _NOTABLE_MOVE = 0.01, 0.05


@dataclass(frozen=True, eq=False)
class PanelMarginals(WrappedMarginals):
    """``span`` tells the rows that are like some unit which switches."""

    span: PartFit[None]

    def _columns(self, X: Floats) -> Floats:
        return np.delete(X, self.span.dropped, axis=1)

    def grids(self, X: Floats) -> Grids:
        return replace(
            self.inner.grids(self._columns(X)), void=~self.span.covered(X)[0]
        )

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        return self.inner.goodness_of_fit(
            _compared(sample).without_columns(self.span.dropped)
        )


def _switches(sample: Sample) -> np.ndarray:
    units = cast(Ints, sample.units)
    return np.isin(units, np.intersect1d(units[sample.treated], units[~sample.treated]))


def _is_shifted(sample: Sample, effects: PeriodEffects) -> bool:
    """A shift breaks ties, and so makes gains and losses of them. It must be called for."""
    return effects.p_value < _SIGNIFICANT or not has_ties(sample)


def _compared(sample: Sample) -> Sample:
    """Return the switchers' rows without period effects."""
    if sample.periods is not None and _is_shifted(
        sample, effects := PeriodEffects.of(sample)
    ):
        sample = replace(sample, y=sample.y - effects.shifts)
    return _switchers_once(sample)


def _switchers_once(sample: Sample) -> Sample:
    """Return the switchers' rows, weighted so that each unit counts once in each arm."""
    sample = sample.take(_switches(sample))
    unit = np.unique(cast(Ints, sample.units), return_inverse=True)[1]
    spell = 2 * unit + sample.treated
    mean_weight = np.bincount(unit, sample.weights) / np.bincount(unit, sample.people)
    factors = mean_weight[unit] / np.bincount(spell, sample.weights)[spell]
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
    time : str, optional
        The column of their periods. Without it, no period effects are removed.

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
    time: str | None = column_option(None)

    name = "panel"
    meaning = "a unit's outcomes have the same distribution in every period"
    describes_only = ("switchers", "switchers")
    refutation = "no unit like them is seen in both arms"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.unit or self.unit == self.time:
            raise ValueError(
                "selection='panel' needs unit=, the column that says whose row it is, and "
                "usually time=, another column with the period."
            )

    def check_estimator(self, estimator: Estimator) -> None:
        """Any estimator will do."""

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        self._require_switchers(sample)
        compared = _compared(sample)
        span = PartFit.of(compared, lambda kept: None)
        compared = compared.without_columns(span.dropped)
        for arm in (compared.treated, ~compared.treated):
            if estimator.is_linear and outside_span(compared.X, arm).any():
                stuck = [compared.names[j] for j in redundant_columns(compared.X[arm])]
                raise ValueError(
                    f"Among the units that switch, {listing(stuck)} is constant or collinear in "
                    "one arm. Use covariates that a unit keeps, such as those at its first period."
                )
        inner = Unconfounded().fit(estimator, compared, levels, sign)
        return PanelMarginals(*shared_with(inner), span)

    def _require_switchers(self, sample: Sample) -> int:
        units = cast(Ints, sample.units)
        if (switchers := len(np.unique(units[_switches(sample)]))) <= sample.X.shape[1]:
            raise ValueError(
                f"{switchers:,} of the {len(np.unique(units)):,} units of {self.unit!r} are "
                "seen both treated and untreated. selection='panel' compares a unit with "
                f"itself, and needs more such units than the formula's {sample.X.shape[1]} "
                "columns. Check unit=, or choose another selection=."
            )
        return switchers

    def described_shares(self, sample: Sample) -> Floats:
        units = cast(Ints, sample.units)
        return _switches(sample) / np.bincount(units, sample.people)[units]

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        self._require_switchers(sample)
        findings = []
        if sample.periods is not None:
            pairs = distinct_rows(cast(Ints, sample.units), sample.periods)[0]
            if repeats := len(sample.y) - len(pairs):
                findings.append(warning("repeated_periods", rows=repeats))
        findings += _moving_covariates(sample) + estimator.findings(sample)
        return findings + estimator.cell_findings(_switchers_once(sample))

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        switchers = self._require_switchers(sample)
        share = switchers / len(np.unique(cast(Ints, sample.units)))
        is_few = switchers < _FEW_UNITS
        findings = [measurement("switchers", share, is_few, WARNING, units=switchers)]
        if sample.periods is None:
            return Verdict(findings)
        effects = PeriodEffects.of(sample)
        # A shift of tied outcomes changes their spread, and has its own warning below.
        shifts_ties = has_ties(sample) and _is_shifted(sample, effects)
        pre_trends = pre_trend_findings(sample, with_spread=not shifts_ties)
        uneven = _uneven_periods(sample, effects)
        if any(
            finding.name == "pre_trends" and finding.is_flagged
            for finding in pre_trends
        ):
            # A trend of the treated units' own also shows as an effect of exposure.
            uneven = [
                finding for finding in uneven if finding.name != "exposure_effects"
            ]
        findings += pre_trends + uneven
        if not _is_shifted(sample, effects):
            findings.append(measurement("periods_ignored", effects.p_value))
            return Verdict(findings + _kept_shifts(sample, effects))
        span = float(np.ptp(effects.shifts))
        if has_ties(sample):
            findings.append(warning("shifted_ties", span=span))
        if effects.assume_equal_effects:
            findings.append(warning("equal_effects"))
        return Verdict(
            [*findings, measurement("period_effects", effects.p_value, span=span)]
        )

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

    def labels(self) -> dict[str, str]:
        return super().labels() | {"unit": self.unit, "time": self.time or ""}


def _kept_shifts(sample: Sample, effects: PeriodEffects) -> list[Finding]:
    """Doubt shifts that were too uncertain to remove, but would matter if they are real."""
    shifts = _switchers_once(replace(sample, y=effects.shifts))
    later, earlier = (
        weighted_mean(shifts.y[arm], shifts.weights[arm])
        for arm in (shifts.treated, ~shifts.treated)
    )
    if abs(later - earlier) <= _NOTABLE_MOVE * sample.y.std():
        return []
    return [warning("kept_shifts", p_value=effects.p_value, gap=later - earlier)]


def _uneven_periods(sample: Sample, effects: PeriodEffects) -> list[Finding]:
    """Test for trends that differ by covariate, and for effects that change with exposure."""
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
        p_value, size = effects.unexplained(sample, columns)
        if p_value < _SIGNIFICANT and size > _NOTABLE_TREND:
            findings.append(warning(name, p_value=p_value))
    return findings


def _moving_covariates(sample: Sample) -> list[Finding]:
    """Doubt covariates that change with treatment: at one value, the arms hold different units."""
    sample = sample.take(_switches(sample), with_data=False)
    units, moving = cast(Ints, sample.units), {}
    X = within(units, Scaling.of(sample.X)(sample.X), sample.weights)
    treated = within(units, sample.treated[:, None], sample.weights)
    for place in np.flatnonzero(X.any(axis=0)):
        found = Regression.of(sample, treated, X[:, place])
        move, p = abs(found.coefficients[0]), found.test(np.arange(1))[1]
        if p < _SIGNIFICANT / X.shape[1] and move > _NOTABLE_MOVE:
            moving[sample.names[place]] = move
    if not moving:
        return []
    return [warning("moving_covariates", columns=[*moving], moves=[*moving.values()])]
