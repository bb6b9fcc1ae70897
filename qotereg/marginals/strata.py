"""What is observed at one value of an instrument: each arm, and who is treated."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import (
    Scaling,
    redundant_columns,
    row_products,
    without_redundant_columns,
)
from qotereg.common.storable import storable
from qotereg.marginals.fitted import midpoint_levels
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import ArmByArm, Sample

# With an instrument, an arm needs this many rows for each column to be fitted.
_ROWS_PER_COLUMN = 10
_CHANCE_LEVELS = 1000
_MOST_TESTED_COLUMNS = 15
_MOST_TESTED_ROWS = 20_000


@storable("logit_chance")
@dataclass(frozen=True)
class LogitChance:
    """A chance of treatment, given as the one "quantile" of each row."""

    scaling: Scaling
    coefficients: Floats

    @classmethod
    def fit(cls, sample: Sample) -> "LogitChance":
        scaling = Scaling.of(sample.X, sample.weights)
        return cls(
            scaling, fit_logit(scaling(sample.X), sample.treated, sample.weights)
        )

    def quantiles(self, X: Floats) -> Floats:
        return expit(row_products(self.scaling(X), self.coefficients[:, None]))


@storable("part_fit")
@dataclass(frozen=True)
class PartFit:
    """A fit to some rows, in which columns may be collinear that elsewhere are not.

    It speaks only for rows that keep the ``relation`` of the dropped to the kept columns.
    """

    fitted: Any
    dropped: Ints
    relation: Floats
    slack: Floats

    @classmethod
    def of(cls, sample: Sample, fit: Any) -> "PartFit":
        dropped = redundant_columns(sample.X)
        kept = replace(
            sample,
            X=np.delete(sample.X, dropped, axis=1),
            groups=np.delete(sample.groups, dropped),
            names=np.delete(sample.names, dropped).tolist(),
        )
        scaling, columns = Scaling.of(kept.X), sample.X[:, dropped]
        relation = np.linalg.lstsq(scaling(kept.X), columns, rcond=None)[0]
        slack = 1e-6 * np.abs(columns).max(axis=0)
        return cls(
            fit(kept), dropped, scaling.in_original_units(relation.astype(float)), slack
        )

    def quantiles(self, X: Floats) -> tuple[Bools, Floats]:
        """Return which rows it speaks for, and their quantiles."""
        kept = np.delete(X, self.dropped, axis=1)
        known = np.all(
            np.abs(kept @ self.relation - X[:, self.dropped]) <= self.slack, axis=1
        )
        if hasattr(self.fitted, "has_cell"):
            known &= self.fitted.has_cell(kept)
        return known, self.fitted.quantiles(kept[known]) if known.any() else np.empty(
            (0, 1)
        )


@storable("stratum")
@dataclass(frozen=True)
class Stratum:
    """The fits at one value of the instrument. An arm that is too thin is None."""

    label: Any
    chance: PartFit
    arms: tuple[Any, Any]  # untreated, treated

    @classmethod
    def fit(
        cls,
        label: Any,
        estimator: ArmByArm,
        sample: Sample,
        levels: Floats,
        may_skip: bool,
    ) -> "Stratum":
        def fit_arm(treated: bool) -> PartFit | None:
            arm = sample.take(sample.treated == treated, with_data=False)
            if may_skip and arm.counts.sum() < _ROWS_PER_COLUMN * arm.X.shape[1]:
                return None
            return PartFit.of(arm, lambda part: estimator.fit_arm(part, levels))

        def fit_chance(part: Sample) -> Any:
            if estimator.is_linear:
                return LogitChance.fit(part)
            # A flexible estimator gives it as the mean of the treatment's quantiles.
            as_outcome = replace(part, y=part.treated.astype(float))
            return estimator.fit_arm(as_outcome, midpoint_levels(_CHANCE_LEVELS))

        return cls(
            label, PartFit.of(sample, fit_chance), (fit_arm(False), fit_arm(True))
        )

    def chance_treated(self, X: Floats) -> Floats:
        # Where the stratum has no such rows, neither arm is known, so any chance serves.
        chances, (known, found) = np.full((len(X), 1), 0.5), self.chance.quantiles(X)
        chances[known] = found.mean(axis=1, keepdims=True)
        return chances


def logit_misfit(sample: Sample) -> float:
    """Return how far squares and products move the fitted chances, if beyond noise."""
    sample = sample.take(
        np.arange(0, len(sample.y), 1 + len(sample.y) // _MOST_TESTED_ROWS), False
    )
    X = without_redundant_columns(sample.X)
    X = Scaling.of(X)(X)
    pairs = list(combinations_with_replacement(range(X.shape[1]), 2))
    if X.shape[1] > _MOST_TESTED_COLUMNS:
        pairs = [(i, j) for i, j in pairs if i == j]
    rich = without_redundant_columns(
        np.column_stack([X, *(X[:, i] * X[:, j] for i, j in pairs)])
    )
    if not X.shape[1] < rich.shape[1] < len(X) / _ROWS_PER_COLUMN:
        return 0.0
    chances = [
        LogitChance.fit(replace(sample, X=Z)).quantiles(Z)[:, 0] for Z in (X, rich)
    ]
    plain, flexible = (np.where(sample.treated, p, 1 - p).clip(1e-12) for p in chances)
    ratio = 2 * (sample.weights / sample.weights.mean()) @ np.log(flexible / plain)
    if chdtrc(rich.shape[1] - X.shape[1], max(ratio, 0.0)) > 1e-4:
        return 0.0
    return float(np.average(np.abs(flexible - plain), weights=sample.weights))
