"""Shifts of the outcome from period to period, estimated within units.

The regression has a fixed effect for each unit in each arm:

    Y_it = a_(i, D_it) + shift_t + x_it' b_(D_it) + error,

where x has the covariates that vary within units. Each unit's own effect of treatment, a_i1 - a_i0,
is absorbed. So the shifts come from changes within a unit and an arm, and effects that differ
between units do not bias them.

If too few units stay in an arm to identify every shift, a_(i, D) is replaced by a_i + effect D.
That is two-way fixed effects, and assumes that the mean effect is the same whenever a unit
switches.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.common.variance import independent_terms
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression

# Chosen: each period is a column of a dense regression, and more suggest a date or a time stamp.
_MOST_PERIODS = 300
# Chosen: what demeaning leaves of a column is rounding error if it is under this share of it.
_ROUNDING = 1e-9


def within(groups: Ints, columns: np.ndarray, weights: Floats) -> Floats:
    """Return the columns less their groups' weighted means: the within transformation.

    A column that is constant in every group becomes exactly zero.
    """
    group = np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(group, weights)
    demeaned = np.array(columns, dtype=float)
    for column in demeaned.T:
        size = np.abs(column).max()
        column -= (np.bincount(group, weights * column) / totals)[group]
        column *= np.abs(column).max() > _ROUNDING * size
    return demeaned


@dataclass(frozen=True)
class FixedEffects:
    """A regression with an effect for each group: y on the ``columns``, both demeaned `within`.

    ``kept`` has the columns' places among those that were given, of which redundant ones are gone.
    """

    sample: Sample
    groups: Ints
    columns: Floats
    kept: Ints
    y: Floats

    @classmethod
    def of(cls, sample: Sample, groups: Ints, X: Floats, y: Floats) -> "FixedEffects":
        X = within(groups, X, sample.weights)
        kept = np.delete(np.arange(X.shape[1]), redundant_columns(X))
        y = within(groups, y[:, None], sample.weights)[:, 0]
        return cls(sample, groups, X[:, kept], kept, y)

    @cached_property
    def regression(self) -> Regression:
        return Regression.of(self.sample, self.columns, self.y)


@dataclass(frozen=True)
class ShiftErrors:
    """Each cluster's term in the error of each period's shift, and each row's period."""

    terms: Floats
    periods: Ints

    def influence_on(self, rows: Ints, multiples: Floats) -> Floats:
        """Return each cluster's term in the error of Σ multiples shift, over some rows."""
        return self.terms @ np.bincount(
            self.periods[rows], multiples, self.terms.shape[1]
        )


@dataclass(frozen=True)
class PeriodEffects:
    """Each row's shift from the average period, by the module's regression.

    ``p_value`` is that of Wald's clustered F, for the null that all periods have the same shift.
    ``assume_equal_effects`` says that two-way fixed effects were used. ``fit`` is of the outcome
    over ``scale``, its standard deviation.
    """

    shifts: Floats
    p_value: float
    assume_equal_effects: bool
    fit: FixedEffects
    scale: float

    @classmethod
    def of(cls, sample: Sample) -> "PeriodEffects":
        """Fit the first of the module's two regressions that identifies every shift.

        The periods' dummies start at column ``offset``, which is 1 if D comes before them.
        """
        units, weights = cast(Ints, sample.units), sample.weights
        labels, period = np.unique(cast(Ints, sample.periods), return_inverse=True)
        if not 2 <= len(labels) <= _MOST_PERIODS:
            raise ValueError(
                f"time= must have from 2 to {_MOST_PERIODS} periods, but has {len(labels):,}. "
                "Give a column such as the year."
            )
        dummies = period[:, None] == np.arange(1, len(labels))
        X, D = Scaling.of(sample.X)(sample.X), sample.treated[:, None]
        X = X[:, within(units, X, weights).any(axis=0)]
        scale = sample.y.std() or 1.0
        for groups, offset in ((2 * units + sample.treated, 0), (units, 1)):
            columns = np.hstack([D[:, :offset], dummies, X * D, X * ~D])
            fit = FixedEffects.of(sample, groups, columns, sample.y / scale)
            places = offset + np.arange(len(labels) - 1)
            if not np.isin(np.arange(places[-1] + 1), fit.kept).all():
                continue
            shifts = np.append(0.0, scale * fit.regression.coefficients[places])[period]
            shifts -= np.average(shifts, weights=weights)
            return cls(shifts, fit.regression.test(places)[1], bool(offset), fit, scale)
        raise ValueError(
            "The periods' effects cannot be told from the treatment's: between some periods, "
            "every unit changes arm in the same way, or none is seen on both sides. Add units "
            "that do not change then. If nothing else changed over time, give time=False."
        )

    def errors(self, sample: Sample) -> ShiftErrors:
        """Return the terms of the sandwich, (Σ w x x')⁻¹ Σ w x residual for each cluster."""
        periods = np.unique(cast(Ints, sample.periods), return_inverse=True)[1]
        weights, X = sample.weights / sample.weights.sum(), self.fit.columns
        scores = X * (weights * self.scale * self.fit.regression.residuals)[:, None]
        inverse = np.linalg.pinv((X.T * weights) @ X, hermitian=True, rcond=1e-12)
        later = self.assume_equal_effects + np.arange(periods.max())
        terms = independent_terms(scores, sample.clusters) @ inverse[:, later]
        terms = np.column_stack([np.zeros(len(terms)), terms])
        terms -= terms @ np.bincount(periods, weights)[:, None]  # Shifts are centered.
        return ShiftErrors(terms, periods)

    def unexplained(self, more: Floats) -> tuple[float, float]:
        """Add the columns ``more`` to the regression, and return their p-value and their size.

        The p-value is that of Wald's clustered F, for the null that their coefficients are zero.
        The size is the standard deviation of their demeaned fitted part, over the outcome's.
        """
        fit, columns = self.fit, np.hstack([self.fit.columns, more])
        richer = FixedEffects.of(fit.sample, fit.groups, columns, fit.y)
        added = np.flatnonzero(richer.kept >= len(fit.kept))
        fitted = richer.columns[:, added] @ richer.regression.coefficients[added]
        return richer.regression.test(added)[1], float(np.std(fitted))
