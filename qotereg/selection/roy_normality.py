"""A check of the Roy model's normal errors, against a simulation from its own estimates.

Selection bends each arm's errors, so they cannot be compared with a normal curve directly.
"""

import numpy as np

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.marginals.protocol import Sample, effective_rows
from qotereg.marginals.regression import design_effect

_DRAWS = 100_000
_LEVELS = np.arange(1, 100) / 100
_QUARTILES = (24, 49, 74)
# Kolmogorov's critical value at 1%. Estimating the parameters makes it conservative.
_CRITICAL, _NOTABLE = 1.63, 0.02


def normality_gap(values: Floats, sample: Sample, sign: int) -> float:
    """Return the larger of the arms' Kolmogorov distances, or zero if noise explains both."""
    rng, columns = np.random.default_rng(0), sample.X.shape[1]
    means = sample.X @ values[: 2 * columns].reshape(2, -1).T
    cost = np.zeros(len(means))
    if len(slopes := values[2 * columns : -3]):
        cost = np.column_stack([sample.X, sample.instrument]) @ slopes
    lead = sign * (means[:, 0] - means[:, 1]) - cost
    leads = weighted_quantiles(lead, sample.weights, (np.arange(_DRAWS) + 0.5) / _DRAWS)
    first, other = rng.normal(size=(2, _DRAWS))
    rho, sizes = values[-1], effective_rows(sample, sample.treated.astype(int))
    errors = (
        values[-3] * first,
        values[-2] * (rho * first + np.sqrt(1 - rho**2) * other),
    )
    is_treated, gaps = leads + sign * (errors[0] - errors[1]) >= 0, [0.0]
    for arm in (1, 0):
        rows, simulated = (
            sample.treated == arm,
            np.sort(errors[1 - arm][is_treated == arm]),
        )
        own, residuals = sample.take(rows, False), (sample.y - means[:, 1 - arm])[rows]
        seen = weighted_quantiles(residuals, own.weights, _LEVELS)
        drawn = max(len(simulated), 1)
        gap = np.abs(np.searchsorted(simulated, seen) / drawn - _LEVELS).max()
        inflation = max(
            design_effect(own, own.weights * ((residuals <= seen[i]) - _LEVELS[i]))
            for i in _QUARTILES
        )
        if gap > max(_CRITICAL * np.sqrt(inflation / sizes[arm] + 1 / drawn), _NOTABLE):
            gaps.append(float(gap))
    return max(gaps)
