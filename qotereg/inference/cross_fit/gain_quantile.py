"""The population's quantile of the gains, by inverting the limits on their distribution."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qotereg.bounds.dependence import TOLERANCE
from qotereg.common.arrays import Floats, typical_spread
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.scores import GainEvent

QUANTILE_COLUMNS = ("lower", "upper", "ci_lower", "ci_upper")
_SCANNED = 15
_DIGITS = 6


def gain_quantile(
    groups: list[Group], tau: float, assume: str, alpha: float
) -> list[float]:
    """Return QUANTILE_COLUMNS for one group, given in each split."""
    scorer = groups[0].scorer
    y, gains = scorer.sample.y, scorer.plausible_gains
    far = 2 * (np.ptp(y) + np.abs(scorer.cost).max() + np.abs(gains).max()) or 1.0
    scanned = np.unique([-far, *np.quantile(gains, np.linspace(0, 1, _SCANNED)), far])
    decimals = _DIGITS - int(np.floor(np.log10(typical_spread(y))))

    @cache
    def beyond(side: int, t: float) -> Floats:
        """The estimate and the limit of the least share above t, or below it."""
        event = GainEvent(side, False, t)
        means = [g.mean(g.scorer.least(event, assume, g.rows)) for g in groups]
        return np.mean([[mean.value, mean.least(alpha / 2)] for mean in means], axis=0)

    def end(side: int, column: int) -> float:
        # At an exact tie the estimate takes the least value, as a quantile does.
        most = (1 - tau if side > 0 else tau) + (
            TOLERANCE if side > 0 or column else -TOLERANCE
        )
        found = _first(
            lambda t: beyond(side, t)[column] <= most,
            scanned[::side],
            10.0**-decimals / 20,
        )
        return round(found, decimals) + 0.0

    lower, upper, ci_lower, ci_upper = (
        end(side, column) for column in (0, 1) for side in (1, -1)
    )
    lower, upper = sorted([lower, upper])  # Noise can cross the ends of a narrow set.
    return [lower, upper, min(ci_lower, lower), max(ci_upper, upper)]


def _first(
    is_kept: Callable[[float], bool], scanned: Floats, precision: float
) -> float:
    """Return where a scan first meets a value that is kept, refined by bisection."""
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
