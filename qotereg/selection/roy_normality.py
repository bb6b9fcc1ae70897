"""A check of the Roy model's normal errors, against a simulation from its own estimates.

Selection makes each arm's errors skewed, so they cannot be compared with a normal curve directly.

Null: in arm d, Y - x'b_d has the distribution that the fitted model gives it there.
Statistic: for each arm, Kolmogorov's distance between those residuals and the simulated errors of
the simulated people who choose that arm, taken at the residuals' percentiles.
Threshold: with n effective rows and m simulated ones, the distance must be over both

    _CRITICAL sqrt(design effect / n + 1 / m)    and    _NOTABLE_GAP.

The first is the two-sample test at 1% for each arm. Its level is approximate: it takes the
parameters as known, and fitting them to the same rows tends to make such a test conservative.
"""

import numpy as np

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.marginals.protocol import Sample, effective_rows
from qotereg.marginals.regression import design_effect

# Chosen: the simulated people. In an arm with half of them, a share's error is at most 0.0023.
_DRAWS = 100_000
# Chosen: the distance is taken at the percentiles, and so is understated by at most 0.01.
_LEVELS = np.arange(1, 100) / 100
# Chosen: the design effect is the largest of those at the quartiles, which have these places.
_QUARTILES = (24, 49, 74)
# Derived: Kolmogorov's two-sided critical value at 1%, which solves 2 exp(-2 c²) = 0.01.
_CRITICAL = 1.63
# Chosen: the least distance that counts, so that a very large sample alone rejects nothing.
_NOTABLE_GAP = 0.02


def normality_gap(values: Floats, sample: Sample, sign: int) -> float:
    """Return the larger of the arms' distances that pass the threshold, or 0 if neither does.

    ``values`` are the estimates b_1, b_0, c, sigma_1, sigma_0 and rho. A simulated person has a
    mean gain net of cost, from evenly spaced quantiles of the sample's, and two normal errors. The
    person is treated if net_gain + sign (Y1's error - Y0's error) >= 0.
    """
    rng, columns = np.random.default_rng(0), sample.X.shape[1]
    means = sample.X @ values[: 2 * columns].reshape(2, -1).T
    slopes = values[2 * columns : -3]
    cost = np.column_stack([sample.X, sample.instrument])[:, : len(slopes)] @ slopes
    net_gain = sign * (means[:, 0] - means[:, 1]) - cost
    net_gains = weighted_quantiles(
        net_gain, sample.weights, (np.arange(_DRAWS) + 0.5) / _DRAWS
    )
    first, other = rng.normal(size=(2, _DRAWS))
    rho, sizes = values[-1], effective_rows(sample, sample.treated.astype(int))
    errors = (
        values[-3] * first,
        values[-2] * (rho * first + np.sqrt(1 - rho**2) * other),
    )
    is_treated, gaps = net_gains + sign * (errors[0] - errors[1]) >= 0, [0.0]
    for arm in (1, 0):
        rows = sample.treated == arm
        simulated = np.sort(errors[1 - arm][is_treated == arm])
        part, residuals = sample.take(rows, False), (sample.y - means[:, 1 - arm])[rows]
        percentiles = weighted_quantiles(residuals, part.weights, _LEVELS)
        drawn = max(len(simulated), 1)
        gap = np.abs(np.searchsorted(simulated, percentiles) / drawn - _LEVELS).max()
        inflation = max(
            design_effect(
                part, part.weights * ((residuals <= percentiles[i]) - _LEVELS[i])
            )
            for i in _QUARTILES
        )
        if gap > max(
            _CRITICAL * np.sqrt(inflation / sizes[arm] + 1 / drawn), _NOTABLE_GAP
        ):
            gaps.append(float(gap))
    return max(gaps)
