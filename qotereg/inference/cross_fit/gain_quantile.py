"""The population's tau-quantile Q of the gain Y1 - Y0, by inverting tests of its distribution.

Q is the least t with P(gain <= t) >= tau. So P(gain > Q) <= 1 - tau and P(gain < Q) <= tau. A
least probability is below the true one, so a value t is ruled out

    as too low   if the least P(gain > t) exceeds 1 - tau,
    as too high  if the least P(gain < t) exceeds tau.

The bounds are the lowest t that is not too low and the highest that is not too high, by the
estimates of these probabilities. The confidence limits are the same by their lower limits at
alpha / 2. Only the tests at the true bounds matter for coverage, so no uniform band is needed.

The estimates need not be monotone in t. The search scans a few values from the outside in, and
then bisects. So it is approximate: it can miss a kept stretch between two rejected values.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from qotereg.bounds.dependence import TOLERANCE
from qotereg.common.arrays import Floats, typical_spread
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.scores import GainEvent

# Chosen, for time: the scan tries this many quantiles of the plausible gains. Each needs a pass
# over the rows.
_SCANNED = 15
# Chosen: results are rounded this many digits below the outcome's spread, which is far inside
# their noise, so that a gain of exactly 0 or 1 comes out as such.
_DIGITS = 6


def gain_quantile(
    groups: list[Group], tau: float, assume: str, alpha: float
) -> list[float]:
    """Return the bounds and their limits for one group. ``groups`` holds it once for each split.

    Estimates and limits are averaged over the splits before they are inverted. The scan starts at
    ±far, beyond any possible gain; an end that is not ruled out even there is infinite.
    """
    scorer = groups[0].scorer
    y, gains = scorer.sample.y, scorer.predictions.plausible_gains
    far = (
        2 * (np.ptp(y) + np.abs(scorer.predictions.cost).max() + np.abs(gains).max())
        or 1.0
    )
    scanned = np.unique([-far, *np.quantile(gains, np.linspace(0, 1, _SCANNED)), far])
    decimals = _DIGITS - int(np.floor(np.log10(typical_spread(y))))

    @cache
    def least_share(side: int, t: float) -> Floats:
        """Return the estimate and the lower limit of the least share above t, or below it."""
        event = GainEvent(side, False, t)
        means = [g.mean(g.scorer.least(event, assume, g.rows)) for g in groups]
        return np.mean([[mean.value, mean.least(alpha / 2)] for mean in means], axis=0)

    def end(side: int, column: int) -> float:
        """Return the end that ``side`` bounds: of the estimate (column 0) or the limit (1)."""
        # On atoms, P(gain < t) = tau puts the quantile below t, so the upper estimate rejects t.
        most = (1 - tau if side > 0 else tau) + (
            TOLERANCE if side > 0 or column else -TOLERANCE
        )
        edge = _first_kept(
            lambda t: least_share(side, t)[column] <= most,
            scanned[::side],
            10.0**-decimals / 20,
        )
        return round(edge, decimals) + 0.0

    lower, upper, ci_lower, ci_upper = (
        end(side, column) for column in (0, 1) for side in (1, -1)
    )
    lower, upper = sorted([lower, upper])  # Noise can cross the ends of a narrow set.
    return [lower, upper, min(ci_lower, lower), max(ci_upper, upper)]


def _first_kept(
    is_kept: Callable[[float], bool], scanned: Floats, precision: float
) -> float:
    """Return the first value along ``scanned`` that is kept, refined by bisection.

    The last value counts as kept. If the very first is kept, the result is infinite, with its sign.
    """
    place = next(
        (i for i, t in enumerate(scanned[:-1]) if is_kept(t)), len(scanned) - 1
    )
    if not place:
        return float(np.sign(scanned[0]) * np.inf)
    outside, inside = map(float, scanned[place - 1 : place + 1])
    while abs(inside - outside) > precision and (
        middle := (inside + outside) / 2
    ) not in (inside, outside):
        outside, inside = (outside, middle) if is_kept(middle) else (middle, inside)
    return inside
