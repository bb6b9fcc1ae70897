"""Shifts of the outcome from period to period, estimated within units."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression

_MOST_PERIODS = 300


def within(groups: Ints, columns: np.ndarray, weights: Floats) -> Floats:
    """Return the columns less their groups' means. One that no group varies is zero."""
    group = np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(group, weights)
    rest = np.array(columns, dtype=float)
    for column in rest.T:
        size = np.abs(column).max()
        column -= (np.bincount(group, weights * column) / totals)[group]
        column *= np.abs(column).max() > 1e-9 * size
    return rest


@dataclass(frozen=True)
class PeriodEffects:
    """Each row's shift from the average period, and the p-value of there being none.

    They come from changes within a unit and an arm, so effects of treatment that differ
    between units do not disturb them. If too few units stay in an arm for that, they
    ``assume_equal_effects``. ``columns`` are the regression's, within its ``groups``.
    """

    shifts: Floats
    p_value: float
    assume_equal_effects: bool
    columns: Floats
    groups: Ints

    @classmethod
    def of(cls, sample: Sample) -> "PeriodEffects":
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
        for groups, own in ((2 * units + sample.treated, 0), (units, 1)):
            columns = np.hstack([treated[:, :own], dummies, X * treated, X * ~treated])
            columns = within(groups, columns, weights)
            if len(lost := redundant_columns(columns)) and lost[0] < own + len(places):
                continue
            y = within(groups, sample.y[:, None], weights)[:, 0]
            scale = y.std() or 1.0
            found = Regression.of(sample, np.delete(columns, lost, axis=1), y / scale)
            shifts = np.append(0.0, scale * found.coefficients[own + places])[period]
            shifts -= np.average(shifts, weights=weights)
            return cls(
                shifts,
                found.test(own + places)[1],
                bool(own),
                np.delete(columns, lost, axis=1),
                groups,
            )
        raise ValueError(
            "The periods' effects cannot be told from the treatment's: between some periods, "
            "every unit changes arm in the same way, or none is seen on both sides. Add units "
            "that do not change then. If nothing else changed over time, leave time= out."
        )

    def unexplained(self, sample: Sample, more: Floats) -> tuple[float, float]:
        """Test further columns. Return the p-value, and their effect in the outcome's s.d."""
        columns = np.hstack([self.columns, within(self.groups, more, sample.weights)])
        columns = np.delete(columns, redundant_columns(columns), axis=1)
        added = np.arange(self.columns.shape[1], columns.shape[1])
        y = within(self.groups, sample.y[:, None], sample.weights)[:, 0] / (
            sample.y.std() or 1.0
        )
        found = Regression.of(sample, columns, y)
        return found.test(added)[1], float(
            np.std(columns[:, added] @ found.coefficients[added])
        )
