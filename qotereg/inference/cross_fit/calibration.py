"""The error that every fold's fit shares, as far as the held-out outcomes show it.

A smooth fit to an effect that jumps is wrong alike in every fold, so the folds' differences do not
show its error. The residuals do. Sort people into groups by their fitted mean gain, as a
calibration plot does. In each arm,

- a group's mean residual is the fit's bias there;
- where the fit passes from one level to another, it mixes people from both sides of the jump. So
  the residuals' variance is higher in the middle groups than a steady trend across them allows.

The error is given that bias, and as its variance the sum of that excess and the bias squared. The
square allows as much again for the error that does not run along the fitted gain. It was tuned, on
"step" and "oblique" in benchmarks/welfare.py.

Both measures are noisy, so they are used only in an arm whose mean residuals bend beyond chance.
A straight line is left to the folds' differences, as noise in the fit gives one. This is a
heuristic. It cannot see a jump of which the fit has learned nothing.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints, weighted_quantiles
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.inference.cross_fit.groups import FEWEST_ROWS
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression

# Chosen: enough groups to show a bend, with some 60 rows of each arm in a study of 1,000.
_GROUPS = 8
# Chosen: the level of each arm's test. A false alarm only widens the limits.
_LEVEL = 0.01


@dataclass(frozen=True)
class SharedError:
    """For each row, the mean and the variance of its true mean gain less its fitted one."""

    bias: Floats
    variance: Floats

    @classmethod
    def of(cls, scorer: Scorer) -> "SharedError | None":
        """Return the sum of the two arms' errors, or None if neither arm shows any."""
        sample, gain = scorer.sample, scorer.gain.fitted
        weights = (
            sample.weights * scorer.inverse_propensity * scorer.predictions.reached
        )
        levels = np.arange(1, _GROUPS) / _GROUPS
        cuts = np.unique(weighted_quantiles(gain, sample.weights, levels))
        group = np.unique(np.searchsorted(cuts, gain), return_inverse=True)[1]
        errors = []
        for sign, arm in ((1, sample.treated), (-1, ~sample.treated)):
            rows = arm & (weights > 0)
            own, residuals = group[rows], scorer.predictions.residuals[rows]
            is_large = np.bincount(own, minlength=group.max() + 1).min() >= FEWEST_ROWS
            if is_large and _bends(
                sample.take(rows, False), gain[rows], own, residuals
            ):
                shares = weights[rows] / np.bincount(own, weights[rows])[own]
                means = np.bincount(own, shares * residuals)
                squares = shares * (residuals - means[own]) ** 2
                variances = np.bincount(own, squares).astype(float)
                errors.append([sign * means, variances - _convex_minorant(variances)])
        if not errors:
            return None
        bias, excess = np.sum(errors, axis=0)[:, group]
        bias -= np.average(bias, weights=sample.weights)  # The scores correct its mean.
        return cls(bias, excess + bias**2)


def _bends(arm: Sample, gain: Floats, group: Ints, residuals: Floats) -> bool:
    """Tell whether the groups predict the residuals beyond a line in the gain, by Wald's F."""
    dummies = group[:, None] == np.arange(1, group.max() + 1)
    columns = np.column_stack([np.ones(len(gain)), gain, dummies])
    columns = Scaling.of(columns)(columns)
    columns = np.delete(columns, redundant_columns(columns), axis=1)
    regression = Regression.of(arm, columns, residuals / (residuals.std() or 1.0))
    return regression.test(np.arange(2, columns.shape[1]))[1] < _LEVEL


def _convex_minorant(values: Floats) -> Floats:
    """Return the greatest convex sequence that is nowhere above these values."""
    minorant = values.copy()
    for first, last in zip(*np.triu_indices(len(values), 2), strict=True):
        chord = np.linspace(values[first], values[last], last - first + 1)
        minorant[first : last + 1] = np.minimum(minorant[first : last + 1], chord)
    return minorant
