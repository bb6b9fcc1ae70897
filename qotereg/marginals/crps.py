"""The continuous ranked probability score, by which estimators are compared."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.marginals.fitted import midpoint_levels

SCORED_LEVELS = midpoint_levels(10)


def quantile_crps(y: Floats, quantiles: Floats) -> Floats:
    """Return twice each row's mean check loss, from its quantiles at the scored levels."""
    errors = y[:, None] - quantiles
    return 2 * np.mean(errors * (SCORED_LEVELS - (errors < 0)), axis=1)


def discrete_crps(y: Floats, support: Floats, cdf: Floats) -> Floats:
    """Return each row's exact score, which also sees an event too rare for those levels."""
    return (cdf - (y[:, None] <= support))[:, :-1] ** 2 @ np.diff(support)
