"""An instrument's values, and its strength."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.findings import WARNING, Finding, measurement, warning
from qotereg.common.linear import Scaling
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.assignment_terms import assignment_terms
from qotereg.selection.base import Selection, column_option
from qotereg.weighting.checks import logit_misfit_findings

# Chosen: each value gets its own fits, and the pairs of values to test grow with the square.
MAX_INSTRUMENT_VALUES = 20
# Cited: the rule of thumb for the first stage's F, after Staiger and Stock (1997). It was made for
# two-stage least squares with homoskedastic errors, and is only a guide here.
WEAK = 10.0
# Chosen: the share of rows at which the instrument may be weak without a warning.
_NOTABLE_SHARE = 0.05
# Chosen: if it is weak at more than this share, too few rows are left to tell them from.
_NEARLY_ALL = 0.8
# Chosen, as in `common.linear`: a residual under this share of a column's spread is rounding error.
_COLLINEAR = 1e-7


@dataclass(frozen=True)
class Instrumented(Selection):
    """A selection model that cannot do without an instrument."""

    instrument: str = column_option("")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.instrument:
            raise ValueError(
                f"selection={self.name!r} needs instrument=, a column that moves treatment "
                "but not the outcomes."
            )


def by_instrument(
    sample: Sample, name: str | None, most: int = MAX_INSTRUMENT_VALUES
) -> dict[str | float | None, Sample]:
    """Return the rows at each of the instrument's values; without one, all under None."""
    if name is None:
        return {None: sample}
    labels = np.unique(sample.instrument).tolist()
    if not 2 <= len(labels) <= most:
        allowed = "2 values" if most == 2 else f"from 2 to {most} values"
        remedy = "Group its values." if len(labels) > 1 else "Choose one that varies."
        raise ValueError(
            f"The instrument {name!r} must have {allowed}, but has {len(labels):,}: "
            f"{listing(labels)}. {remedy}"
        )
    return {z: sample.take(sample.instrument == z, with_data=False) for z in labels}


def linear_fit_findings(sample: Sample, parts: Iterable[Sample]) -> list[Finding]:
    """Warn if the formula's columns miss who is treated in some part, or who is in which."""
    findings = logit_misfit_findings(parts)
    if terms := assignment_terms(sample).shape[1]:
        findings.append(warning("assignment_terms", terms=terms))
    return findings


def covariates_of(sample: Sample) -> Floats:
    """Return standardized columns that span a constant, whether or not the formula does."""
    return np.column_stack([np.ones(len(sample.y)), Scaling.of(sample.X)(sample.X)])


def first_stage(sample: Sample, terms: Floats) -> Finding:
    """Return `_first_stage` for the instrument's dummies, given the covariates and ``terms``."""
    dummies = 1.0 * (sample.instrument[:, None] == np.unique(sample.instrument)[1:])
    return _first_stage(sample, dummies, np.hstack([covariates_of(sample), terms]))


def linear_first_stage(sample: Sample) -> Finding:
    """Return `_first_stage` for a numeric instrument that enters linearly, given the covariates."""
    return _first_stage(sample, sample.instrument[:, None], covariates_of(sample))


def _first_stage(sample: Sample, columns: Floats, covariates: Floats) -> Finding:
    """Return the finding on the instrument's strength, from D = columns pi + covariates b + error.

    Statistic: ``F``, Wald's robust F for pi.
    Null: pi = 0, so that the instrument does not move treatment.
    Threshold: a warning if F < WEAK.

    The finding's value is the range of ``columns`` pi over the rows, at most 1. For a binary
    instrument it is |pi|, an average of p(x, 1) - p(x, 0) with weights in proportion to Var(Z | x).
    That is the share of compliers only if Var(Z | x), or that difference, is the same at every x.
    """
    # Partialling out leaves pi unchanged, and makes it zero for a column that the covariates span.
    partialled = np.column_stack(
        [Regression.of(sample, covariates, z).residuals for z in columns.T]
    )
    partialled[:, partialled.std(axis=0) < _COLLINEAR * columns.std(axis=0)] = 0.0
    regression = Regression.of(
        sample, np.hstack([partialled, covariates]), sample.treated
    )
    places = np.arange(partialled.shape[1])
    statistic = regression.test(places)[0]
    effect_range = min(float(np.ptp(columns @ regression.coefficients[places])), 1.0)
    return measurement(
        "first_stage", effect_range, statistic < WEAK, WARNING, F=statistic
    )


def relevance(sample: Sample, terms: Floats) -> list[Finding]:
    """Return a binary instrument's `first_stage` and, unless that is weak, any `_unmoved_rows`."""
    stage = first_stage(sample, terms)
    return [stage] if stage.is_flagged else [stage, *_unmoved_rows(sample, terms)]


def _unmoved_rows(sample: Sample, terms: Floats) -> list[Finding]:
    """Warn if a binary instrument is weak at the covariates of many rows.

    D is regressed on the covariates and ``terms`` at each of the two values. With coefficients b
    and covariances V, the instrument's effect at x is x'(b_1 - b_0). Its variance is x'(V_0 + V_1)
    x, which takes the two fits to be independent.

    Statistic: each row's F = effect² / variance.
    Null: the effect at that row's x is zero.
    Threshold: a warning if F < WEAK for over _NOTABLE_SHARE of the weight, and there are
    covariates.

    The warning names the standardized column whose mean among those rows is furthest from zero,
    unless they are _NEARLY_ALL.
    """
    covariates, (variance, effect) = covariates_of(sample), np.zeros((2, len(sample.y)))
    X = np.hstack([covariates, terms])
    for sign, label in zip((-1, 1), np.unique(sample.instrument), strict=True):
        rows = sample.instrument == label
        regression = Regression.of(
            sample.take(rows, with_data=False), X[rows], sample.treated[rows]
        )
        effect += sign * X @ regression.coefficients
        variance += np.sum(X @ regression.covariance * X, axis=1)
    is_weak = effect**2 < WEAK * variance
    share = np.average(is_weak, weights=sample.weights)
    if share <= _NOTABLE_SHARE or covariates.shape[1] == 2:
        return []
    finding = warning("unmoved_rows", rows=is_weak.sum(), total=len(is_weak))
    if share > _NEARLY_ALL:
        return [finding]
    # A constant column is zero once it is scaled, so it is never the one named.
    gaps = np.where(
        np.ptp(sample.X, axis=0) > 0, covariates[is_weak, 1:].mean(axis=0), 0.0
    )
    column = int(np.abs(gaps).argmax())
    return [
        finding.with_values(columns=[sample.names[column]], is_high=gaps[column] > 0)
    ]
