"""The continuous ranked probability score, by which estimators are compared.

For a forecast with the cdf F and the quantile function Q, and an outcome y,

    CRPS = ∫ (F(t) - 1{y <= t})² dt = 2 ∫ rho_u(y - Q(u)) du,

where rho_u(e) = e (u - 1{e < 0}) is the check loss. Its mean is least for the true
distribution. See Gneiting and Raftery (2007), and Laio and Tamea (2007) for the second form.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.marginals.fitted import midpoint_levels

# Chosen: the levels 0.05, 0.15, ..., 0.95. More would see further into the tails, and cost a
# quantile regression each in every fold.
SCORED_LEVELS = midpoint_levels(10)


def quantile_crps(y: Floats, quantiles: Floats) -> Floats:
    """Return each row's 2 mean_u rho_u(y - Q(u)): the midpoint rule, for quantiles at midpoints."""
    errors, levels = y[:, None] - quantiles, midpoint_levels(quantiles.shape[1])
    return 2 * np.mean(errors * (levels - (errors < 0)), axis=1)


def discrete_crps(y: Floats, support: Floats, cdf: Floats) -> Floats:
    """Return each row's exact score, which also sees an event too rare for those levels.

    F is a step function on the support t, so CRPS = sum_j (F(t_j) - 1{y <= t_j})² (t_(j+1) - t_j).
    """
    return (cdf - (y[:, None] <= support))[:, :-1] ** 2 @ np.diff(support)
