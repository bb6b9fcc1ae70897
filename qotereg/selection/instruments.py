"""An instrument's values, and its strength."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.findings import WARNING, Finding, measurement, warning
from qotereg.common.linear import Scaling
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.base import Selection, column_option

MAX_INSTRUMENT_VALUES = 20
# Staiger and Stock's rule of thumb for the first stage's F.
WEAK = 10.0
_NOTABLE_SHARE = 0.05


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

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        return [
            *super().describe(estimator, outcome),
            f"{self.instrument} is the instrument",
        ]

    def labels(self) -> dict[str, str]:
        return super().labels() | {"instrument": self.instrument}


def by_instrument(
    sample: Sample, name: str, most: int = MAX_INSTRUMENT_VALUES
) -> dict[str | float | None, Sample]:
    """Return the rows at each of the instrument's values."""
    labels = np.unique(sample.instrument).tolist()
    if not 2 <= len(labels) <= most:
        allowed = "2 values" if most == 2 else f"from 2 to {most} values"
        remedy = "Group its values." if len(labels) > 1 else "Choose one that varies."
        raise ValueError(
            f"The instrument {name!r} must have {allowed}, but has {len(labels):,}: "
            f"{listing(labels)}. {remedy}"
        )
    return {z: sample.take(sample.instrument == z, with_data=False) for z in labels}


def covariates_of(sample: Sample) -> Floats:
    """Return standardized columns that span a constant, whether or not the formula does."""
    return np.column_stack([np.ones(len(sample.y)), Scaling.of(sample.X)(sample.X)])


def first_stage(sample: Sample, terms: Floats) -> Finding:
    """Regress the treatment on the instrument's dummies, the covariates and the assignment's terms.

    The finding's value is the range of the instrument's fitted effect, and ``F`` its robust F.
    """
    dummies = 1.0 * (sample.instrument[:, None] == np.unique(sample.instrument)[1:])
    return _first_stage(sample, dummies, np.hstack([covariates_of(sample), terms]))


def linear_first_stage(sample: Sample) -> Finding:
    """The same for a numeric instrument, which enters as it is."""
    return _first_stage(sample, sample.instrument[:, None], covariates_of(sample))


def _first_stage(sample: Sample, columns: Floats, covariates: Floats) -> Finding:
    # What the covariates already say of the instrument is no part of its strength.
    own = np.column_stack(
        [Regression.of(sample, covariates, z).residuals for z in columns.T]
    )
    own[:, own.std(axis=0) < 1e-7 * columns.std(axis=0)] = 0.0
    found = Regression.of(sample, np.hstack([own, covariates]), sample.treated)
    places = np.arange(own.shape[1])
    statistic = found.test(places)[0]
    moved = min(float(np.ptp(columns @ found.coefficients[places])), 1.0)
    return measurement("first_stage", moved, statistic < WEAK, WARNING, F=statistic)


def unmoved_rows(sample: Sample, terms: Floats) -> list[Finding]:
    """Doubt the rows at whose covariates a binary instrument is weak."""
    own, (variance, effect) = covariates_of(sample), np.zeros((2, len(sample.y)))
    X = np.hstack([own, terms])
    for sign, label in zip((-1, 1), np.unique(sample.instrument), strict=True):
        rows = sample.instrument == label
        found = Regression.of(
            sample.take(rows, with_data=False), X[rows], sample.treated[rows]
        )
        effect += sign * X @ found.coefficients
        variance += np.sum(X @ found.covariance * X, axis=1)
    is_weak = effect**2 < WEAK * variance
    if (
        np.average(is_weak, weights=sample.weights) <= _NOTABLE_SHARE
        or own.shape[1] == 2
    ):
        return []
    # A constant column is zero once it is scaled, so it is never the one named.
    gaps = np.where(np.ptp(sample.X, axis=0) > 0, own[is_weak, 1:].mean(axis=0), 0.0)
    column = int(np.abs(gaps).argmax())
    return [
        warning(
            "unmoved_rows",
            rows=is_weak.sum(),
            total=len(is_weak),
            columns=[sample.names[column]],
            is_high=gaps[column] > 0,
        )
    ]
