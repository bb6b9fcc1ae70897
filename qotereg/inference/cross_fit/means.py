"""Means of scores, with confidence limits. All inference from scores is done here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from qotereg.common.arrays import Floats
from qotereg.common.variance import small_sample_factor

# Where the arms do not differ, every fold's thresholds follow the other folds' noise, and
# that can double the variance. It matters for a least mass within this many reaches of zero.
_WIDENING, _NEAR_ZERO = np.sqrt(2), 2.0
_DRAWS = 10_000


@dataclass(frozen=True, eq=False)
class Mean:
    """An estimate, and what each independent unit adds to its error.

    ``step`` is how far one more row with a surprising outcome could move it.
    """

    value: float
    influence: Floats
    step: float = 0.0

    @cached_property
    def std_error(self) -> float:
        units = len(self.influence)
        if units < 2:
            return np.inf
        return float(
            np.linalg.norm(self.influence) * np.sqrt(small_sample_factor(units))
        )

    def margin_of_error(self, tail: float, side: int) -> float:
        """Return the distance to the lower limit if side is -1, or to the upper if 1.

        Rare surprises make a normal limit too near. So this takes Satterthwaite's degrees
        of freedom, adds the Cornish-Fisher term if it widens, and is at least Wilson's
        limit for no events.
        """
        z = -ndtri(tail)
        if not 1e-150 < self.std_error < np.inf:
            return max(self.std_error, z**2 * self.step)
        scaled = self.influence / np.linalg.norm(self.influence)
        units = len(self.influence)
        squares = scaled * scaled
        freedom = 2 / max(squares @ squares - 1 / units, 2 / (units - 1))
        skew = max(side * (squares @ scaled), 0.0) * (2 * z**2 + 1) / 6
        return float(
            max(self.std_error * (skew - stdtrit(freedom, tail)), z**2 * self.step)
        )

    def least(self, tail: float, is_cross_fitted: bool = True) -> float:
        """Return the lower limit of a least probability, before it is cut off at zero."""
        reach = self.margin_of_error(tail, -1)
        if (
            not is_cross_fitted
            or self.value - reach >= _NEAR_ZERO * reach
            or reach == np.inf
        ):
            return self.value - reach
        return (self.value - _WIDENING * reach) / (1 - (_WIDENING - 1) / _NEAR_ZERO)


def uniform_tail(means: list[Mean], tail: float, seed: int) -> float:
    """Return the tail at which one-sided limits for all these hold together (sup-t)."""
    varying = [
        mean.influence / np.linalg.norm(mean.influence)
        for mean in means
        if 1e-150 < mean.std_error < np.inf
    ]
    if len(varying) < 2:
        return tail
    sizes, axes = np.linalg.eigh(np.array(varying) @ np.array(varying).T)
    noise = np.random.default_rng(seed).normal(size=(_DRAWS, len(sizes)))
    # The symmetric root is unique, so the draws do not depend on the signs of the axes.
    largest = (noise @ (axes * np.sqrt(sizes.clip(0)) @ axes.T)).max(axis=1)
    return float(
        np.clip(ndtr(-np.quantile(largest, 1 - tail)), tail / len(varying), tail)
    )
