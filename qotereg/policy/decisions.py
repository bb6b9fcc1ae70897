"""The unconstrained rules for one treatment.

With U = max(upper, 0) and L = max(-lower, 0), treating with probability p has the maximum
regret max((1 - p) U, p L) (Cui and Han, Section 4). The rules here minimize that.

Bounds may be infinite. A probability of zero times an infinite bound counts as zero.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats

# What the signs of the two bounds say; see `Interval.status`.
STATUSES = ("treat", "withhold", "ambiguous", "indifferent")
# U and L this close, relative to their size, are tied. Chosen: far above rounding error, and
# far below any difference that data could show.
TIE = 1e-9


@dataclass(frozen=True)
class Interval:
    """Bounds on each person's welfare gain from treatment.

    Where the bounds make treating and withholding equally good, a rule treats those whose
    ``leaning`` is positive.
    """

    lower: Floats
    upper: Floats
    leaning: Floats

    def take(self, rows: np.ndarray) -> "Interval":
        return Interval(self.lower[rows], self.upper[rows], self.leaning[rows])

    @property
    def upside(self) -> Floats:
        """U = max(upper, 0): the most that withholding could cost."""
        return np.maximum(self.upper, 0.0)

    @property
    def downside(self) -> Floats:
        """L = max(-lower, 0): the most that treating could cost."""
        return np.maximum(-self.lower, 0.0)

    @property
    def score(self) -> Floats:
        """U - L: how much treating lowers the maximum regret. It is zero for a tie."""
        upside, downside = self.upside, self.downside
        tied = np.isclose(upside, downside, rtol=TIE, atol=0.0)
        return np.subtract(upside, downside, out=np.zeros(len(tied)), where=~tied)

    def status(self) -> np.ndarray:
        """Return "treat" if only U is positive, and "withhold" if only L is.

        If both are, it is "ambiguous", and if neither is, "indifferent".
        """
        may_gain, may_lose = self.upper > 0, self.lower < 0
        by_case = np.array(["indifferent", "treat", "withhold", "ambiguous"], object)
        return by_case[may_gain + 2 * may_lose]

    def deterministic(self) -> Bools:
        """Return the minimax-regret decision: treat if U > L."""
        return np.where(self.score == 0, self.leaning, self.score) > 0

    def stochastic(self) -> Floats:
        """Return the minimax-regret probability U / (U + L), which solves (1 - p) U = p L.

        If either is infinite, it counts as 1 and a finite one as 0.
        """
        upside, downside = self.upside, self.downside
        unbounded = np.isinf(upside) | np.isinf(downside)
        upside = np.where(unbounded, np.isinf(upside), upside)
        total = upside + np.where(unbounded, np.isinf(downside), downside)
        indifferent = (self.leaning > 0).astype(float)
        return np.divide(upside, total, out=indifferent, where=total > 0)

    def maximin(self) -> Bools:
        """Return the decision with the best worst case: treat if lower >= 0 and upper > 0."""
        return (self.lower >= 0) & ((self.upper > 0) | (self.leaning > 0))
