"""What is observed at one value of an instrument: each arm, and who is treated.

A stratum is the rows with one value z. Its fits are the propensity score P(D = 1 | x, z), and each
arm's distribution P(Y <= y | D = d, x, z). They need no assumption about selection.
"""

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

# Chosen, as the usual rule of thumb: with an instrument, an arm needs this many rows for each
# column to be fitted. It is also the fewest rows in all, whatever a model asks for each column.
_ROWS_PER_COLUMN = 10
# Chosen: a row keeps a linear relation if it misses it by under this share of the column's largest
# value. That allows for rounding error only.
_RELATION_TOLERANCE = 1e-6
# Chosen: the least share of a stratum that its fitted arms are taken to be, as a size divides by
# it.
_LEAST_SHARE = 1e-3

Fitted = TypeVar("Fitted", covariant=True)


@dataclass(frozen=True)
class PartFit(Generic[Fitted]):
    """A fit to some rows, without the columns that are collinear among them.

    In those rows, X[:, dropped] = X[:, kept] @ relation. A prediction is estimable only at a row
    that keeps this relation, to within ``slack``. The fit is said to cover such rows.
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
        slack = _RELATION_TOLERANCE * np.abs(columns).max(axis=0)
        return cls(
            fit(kept), dropped, scaling.in_original_units(relation.astype(float)), slack
        )

    def covered(self, X: Floats) -> tuple[Bools, Floats]:
        """Return a mask of the rows that the fit covers, and those rows' kept columns."""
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


def fit_propensity(estimator: Estimator, sample: Sample) -> Propensity:
    """Fit the treatment as flexibly as the estimator fits the outcome."""
    return PartFit.of(sample, partial(propensity_like, estimator))


def propensity_scores(propensity: Propensity, X: Floats, exactly: bool) -> Floats:
    """Return a column of P(D = 1 | x), which is NaN at rows that the fit does not cover.

    A flexible estimator fits D as it would an outcome. The score is then 1 - P(D <= 0 | x) if
    ``exactly``, and else the mean of D's quantiles. A logit gives its score as its one quantile.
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
        """Fit the propensity score and each arm, to the rows at one value of the instrument.

        An arm is thin if it has under ``rows_per_column`` observations for each column, or under
        _ROWS_PER_COLUMN in all. ``if_thin`` then gives its fit, or None. Without ``if_thin``, a
        thin arm is fitted like any other.
        """
        scaling, least_rows = Scaling.of(sample.X), rows_per_column * sample.X.shape[1]
        # A bound mixes the arms by the share treated, so its design effect is at least that
        # share's.
        inflation = cautious_design_effect(sample, sample.treated)
        are_exact = []

        def fit_part(part: Sample) -> ArmFit:
            fitted = estimator.fit_arm(part, levels)
            has_cdf = has_cells(fitted) and estimator.gives_probabilities(part)
            are_exact.append(has_cdf and is_discrete(part))
            return fitted

        def fit_arm(treated: bool) -> tuple[Arm | None, Precision | None]:
            arm = sample.take(sample.treated == treated, with_data=False)
            if not len(arm.y):
                return None, None
            if if_thin and arm.counts.sum() < max(least_rows, _ROWS_PER_COLUMN):
                return if_thin(arm, levels), None
            return PartFit.of(arm, fit_part), Precision.of(arm, scaling, inflation)

        (arm0, precision0), (arm1, precision1) = fit_arm(False), fit_arm(True)
        arms, precision = (arm0, arm1), (precision0, precision1)
        propensity = fit_propensity(estimator, sample)
        return cls(label, propensity, arms, precision, all(are_exact))

    def sizes(self, X: Floats, treated: Floats) -> tuple[list[Floats], Floats]:
        """Return the effective number of observations at each row: each arm's, and the stratum's.

        An arm's n_d is such that a fitted mean has the variance sigma² / n_d. That is a kernel's
        effective neighbours, and for any other estimator one over a linear fit's leverage, which is
        an approximation. The stratum's is n_0 + n_1, over the share of people in the arms that have
        a fit, by the propensity scores ``treated``. All are at least 1.
        """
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
        together = (sizes[0] + sizes[1]) / np.maximum(
            shares[0] + shares[1], _LEAST_SHARE
        )
        return [np.maximum(size, 1.0) for size in sizes], np.maximum(together, 1.0)
