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
    ``assume_equal_effects`` says that two-way fixed effects were used. ``columns`` are the
    regressors, demeaned within ``groups``, the fixed effects.
    """

    shifts: Floats
    p_value: float
    assume_equal_effects: bool
    columns: Floats
    groups: Ints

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
        places, X = np.arange(len(labels) - 1), Scaling.of(sample.X)(sample.X)
        X, treated = (
            X[:, within(units, X, weights).any(axis=0)],
            sample.treated[:, None],
        )
        for groups, offset in ((2 * units + sample.treated, 0), (units, 1)):
            columns = np.hstack(
                [treated[:, :offset], dummies, X * treated, X * ~treated]
            )
            columns = within(groups, columns, weights)
            redundant = redundant_columns(columns)
            if len(redundant) and redundant[0] < offset + len(places):
                continue
            columns = np.delete(columns, redundant, axis=1)
            y = within(groups, sample.y[:, None], weights)[:, 0]
            scale = y.std() or 1.0
            regression = Regression.of(sample, columns, y / scale)
            by_period = np.append(0.0, scale * regression.coefficients[offset + places])
            shifts = by_period[period]
            shifts -= np.average(shifts, weights=weights)
            p_value = regression.test(offset + places)[1]
            return cls(shifts, p_value, bool(offset), columns, groups)
        raise ValueError(
            "The periods' effects cannot be told from the treatment's: between some periods, "
            "every unit changes arm in the same way, or none is seen on both sides. Add units "
            "that do not change then. If nothing else changed over time, give time=False."
        )

    def errors(self, sample: Sample) -> ShiftErrors:
        """Return the terms of the sandwich, (Σ w x x')⁻¹ Σ w x residual for each cluster."""
        periods = np.unique(cast(Ints, sample.periods), return_inverse=True)[1]
        weights, X = sample.weights / sample.weights.sum(), self.columns
        y = within(self.groups, sample.y[:, None], weights)[:, 0]
        scores = X * (weights * Regression.of(sample, X, y).residuals)[:, None]
        inverse = np.linalg.pinv((X.T * weights) @ X, hermitian=True, rcond=1e-12)
        later = self.assume_equal_effects + np.arange(periods.max())
        terms = independent_terms(scores, sample.clusters) @ inverse[:, later]
        terms = np.column_stack([np.zeros(len(terms)), terms])
        # The shifts are centered.
        return ShiftErrors(
            terms - terms @ np.bincount(periods, weights)[:, None], periods
        )

    def unexplained(self, sample: Sample, more: Floats) -> tuple[float, float]:
        """Add the columns ``more`` to the regression, and return their p-value and their size.

        The p-value is that of Wald's clustered F, for the null that their coefficients are zero.
        The size is the standard deviation of their demeaned fitted part, over the outcome's.
        """
        columns = np.hstack([self.columns, within(self.groups, more, sample.weights)])
        columns = np.delete(columns, redundant_columns(columns), axis=1)
        added = np.arange(self.columns.shape[1], columns.shape[1])
        y = within(self.groups, sample.y[:, None], sample.weights)[:, 0] / (
            sample.y.std() or 1.0
        )
        regression = Regression.of(sample, columns, y)
        fitted = columns[:, added] @ regression.coefficients[added]
        return regression.test(added)[1], float(np.std(fitted))
