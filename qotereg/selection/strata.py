"""What is observed at one value of an instrument: each arm, and who is treated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.marginals.empirical import CellQuantiles, Empirical
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.kernel import KernelFit
from qotereg.marginals.protocol import ArmFit, Sample, has_cells, is_discrete
from qotereg.marginals.regression import Precision, cautious_design_effect
from qotereg.weighting.propensity import LogitPropensity, propensity_like

# With an instrument, an arm needs this many rows for each column to be fitted.
_ROWS_PER_COLUMN = 10

Fitted = TypeVar("Fitted", covariant=True)


@dataclass(frozen=True)
class PartFit(Generic[Fitted]):
    """A fit to some rows, in which columns may be collinear that elsewhere are not.

    It speaks only for rows that keep the ``relation`` of the dropped to the kept columns.
    """

    fitted: Fitted
    dropped: Ints
    relation: Floats
    slack: Floats

    @classmethod
    def of(cls, sample: Sample, fit: Callable[[Sample], Fitted]) -> "PartFit[Fitted]":
        dropped = redundant_columns(sample.X)
        kept = sample.without_columns(dropped)
        scaling, columns = Scaling.of(kept.X), sample.X[:, dropped]
        relation = np.linalg.lstsq(scaling(kept.X), columns, rcond=None)[0]
        slack = 1e-6 * np.abs(columns).max(axis=0)
        return cls(
            fit(kept), dropped, scaling.in_original_units(relation.astype(float)), slack
        )

    def covered(self, X: Floats) -> tuple[Bools, Floats]:
        """Return which rows it speaks for, and their columns that it was fitted to."""
        kept = np.delete(X, self.dropped, axis=1)
        known = np.all(
            np.abs(kept @ self.relation - X[:, self.dropped]) <= self.slack, axis=1
        )
        if isinstance(self.fitted, CellQuantiles):
            known &= self.fitted.has_cell(kept)
        return known, kept[known]


@dataclass(frozen=True)
class PooledFit:
    """The distribution of a few rows, whatever their covariates."""

    fitted: ArmFit

    @classmethod
    def of(cls, arm: Sample, levels: Floats) -> "PooledFit":
        return cls(
            Empirical().fit_arm(replace(arm, X=np.ones((len(arm.y), 1))), levels)
        )

    def covered(self, X: Floats) -> tuple[Bools, Floats]:
        return np.ones(len(X), dtype=bool), np.ones((len(X), 1))


Arm = PartFit[ArmFit] | PooledFit
Propensity = PartFit[ArmFit | LogitPropensity]


def require_arm_by_arm(selection: str, estimator: Estimator) -> None:
    if not isinstance(estimator, ArmByArm):
        raise ValueError(
            f"selection={selection!r} starts from each arm's observed distribution. Your own "
            "marginals are taken to be those of Y1 and Y0, so leave selection= out."
        )


def fit_propensity(estimator: Estimator, sample: Sample) -> Propensity:
    """Fit the treatment as flexibly as the estimator fits the outcome."""
    return PartFit.of(sample, partial(propensity_like, estimator))


def propensity_scores(propensity: Propensity, X: Floats, exactly: bool) -> Floats:
    """Return a column of scores, which is NaN where the fit has no such rows.

    A flexible estimator gives them by its cdf, or else as the mean of its quantiles.
    """
    (known, kept), fitted = propensity.covered(X), propensity.fitted
    scores = np.full((len(X), 1), np.nan)
    if not known.any():
        return scores
    if exactly and not isinstance(fitted, LogitPropensity):
        scores[known] = 1.0 - fitted.cdf(kept, np.zeros(1))
    else:
        scores[known] = fitted.quantiles(kept).mean(axis=1, keepdims=True)
    return scores.clip(0.0, 1.0)


@dataclass(frozen=True)
class Stratum:
    """The fits at one value of the instrument. Pairs are the untreated, then the treated.

    An arm that was not fitted is None. ``is_exact`` says that the others have a cdf.
    """

    label: str | float | None
    propensity: Propensity
    arms: tuple[Arm | None, Arm | None]
    precision: tuple[Precision | None, Precision | None]
    is_exact: bool

    @classmethod
    def fit(
        cls,
        label: str | float | None,
        estimator: ArmByArm,
        sample: Sample,
        levels: Floats,
        if_thin: Callable[[Sample, Floats], Arm | None] | None,
        rows_per_column: int = _ROWS_PER_COLUMN,
    ) -> "Stratum":
        """``if_thin`` fits an arm that has too few rows for the formula, or gives None."""
        scaling, are_exact = Scaling.of(sample.X), []
        # A limit mixes the arms by the share treated, and so has that share's noise too.
        inflation = cautious_design_effect(sample, sample.treated)

        def fit_part(part: Sample) -> ArmFit:
            fitted = estimator.fit_arm(part, levels)
            are_exact.append(
                has_cells(fitted)
                and is_discrete(part)
                and estimator.gives_probabilities(part)
            )
            return fitted

        def fit_arm(treated: bool) -> tuple[Arm | None, Precision | None]:
            arm = sample.take(sample.treated == treated, with_data=False)
            if not len(arm.y):
                return None, None
            if if_thin and arm.counts.sum() < max(
                rows_per_column * arm.X.shape[1], _ROWS_PER_COLUMN
            ):
                return if_thin(arm, levels), None
            return PartFit.of(arm, fit_part), Precision.of(arm, scaling, inflation)

        (untreated, first), (treated, second) = fit_arm(False), fit_arm(True)
        propensity = fit_propensity(estimator, sample)
        return cls(
            label, propensity, (untreated, treated), (first, second), all(are_exact)
        )

    def sizes(self, X: Floats, treated: Floats) -> tuple[list[Floats], Floats]:
        """Return how many observations each arm is worth at each row, and both together."""
        sizes, shares = [], []
        for arm, precision, share in zip(
            self.arms, self.precision, (1 - treated, treated), strict=True
        ):
            size = np.zeros((len(X), 1))
            if arm is not None and precision is not None:
                known, kept = arm.covered(X)
                size[known] = precision.sizes(X[known])
                if isinstance(arm.fitted, KernelFit) and known.any():
                    size[known] = arm.fitted.neighbours(kept)[:, None]
            sizes.append(size)
            shares.append(share * (size > 0))
        together = (sizes[0] + sizes[1]) / np.maximum(shares[0] + shares[1], 1e-3)
        return [np.maximum(size, 1.0) for size in sizes], np.maximum(together, 1.0)
