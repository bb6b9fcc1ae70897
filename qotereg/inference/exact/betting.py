"""A lower confidence limit for a mean, by betting against it (Waudby-Smith and Ramdas, 2024).

To test that the mean of the scores ψ is at most m, stake the share λ of one's capital on each row:

    K(m, λ) = Π (1 + λ (ω ψ - m)).

If that is true, K has a mean of at most 1, and so has any average of K over fixed stakes. By
Markov's inequality that average reaches 1 / tail with a probability of at most ``tail``. It falls
as m rises, so the limit is the m at which it equals 1 / tail.

A score is at least -1 / min(e, 1 - e). ω is 1, unless less is needed to keep the factor positive.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from qotereg.common.arrays import Floats

# For n scores with the standard deviation s, the best stake is about √(2 log(1 / tail) / n) / s.
# The proof needs stakes that ignore the data, so the capital is split among those for these s.
_SPREADS = np.array([0.2, 0.4, 0.8, 1.6, 3.2])
# Chosen: where half are treated s is at most about 1, and is seldom under 0.5.
_CAPITAL = np.array([0.1, 0.15, 0.55, 0.15, 0.05])
# Chosen: one row never loses more than about this share of the capital.
_GREATEST_LOSS = 0.9
# Derived: where half are treated, ω is still 1 at this stake.
_GREATEST_STAKE = 0.3


def least_mean(scores: Floats, e: Floats, planned: float, tail: float) -> float:
    """Return the limit, from 0 to 1. The stakes suit a ``planned`` number of rows."""
    best = np.sqrt(-2 * np.log(tail) / max(planned, 1.0)) / _SPREADS
    stakes = np.minimum(best, _GREATEST_STAKE)[:, None]
    omega = np.minimum(_GREATEST_LOSS * np.minimum(e, 1 - e) * (1 / stakes - 1), 1.0)

    def excess(m: float) -> float:
        logs = np.log1p(stakes * (omega * scores - m)).sum(axis=1)
        return float(logsumexp(logs, b=_CAPITAL) + np.log(tail))

    if excess(0.0) <= 0:
        return 0.0
    return 1.0 if excess(1.0) >= 0 else float(brentq(excess, 0.0, 1.0))
