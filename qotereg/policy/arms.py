"""Minimax-regret rules for several arms.

Arm k's gain over the control lies in [L_k, U_k], and the control's own in [0, 0]. Given the
control's outcome, any joint laws of the pairs can be glued together, so every point of that box is
possible. A rule gives arm j with the probability p_j. It falls furthest short of arm k where k is
at its top, and all the others at their bottoms. So its maximum regret is

    max over k of  Σ_{j ≠ k} p_j (U_k - L_j).

With one treatment, the rules here are those of `decisions`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, times_or_zero
from qotereg.policy.decisions import TIE, Interval


@dataclass(frozen=True)
class Box:
    """The bounds L and U, as arms by rows. The control is arm 0.

    Of arms that are equally good, a rule gives the first with the highest ``leaning``.
    """

    lower: Floats
    upper: Floats
    leaning: Floats

    @classmethod
    def of(cls, treatments: Sequence[Interval]) -> "Box":
        zeros = np.zeros(len(treatments[0].lower))
        return cls(
            np.array([zeros, *(one.lower for one in treatments)]),
            np.array([zeros, *(one.upper for one in treatments)]),
            np.array([zeros, *(one.leaning for one in treatments)]),
        )

    def of_arm(self, k: int) -> Interval:
        """Return the bounds of one treatment against the control."""
        return Interval(self.lower[k], self.upper[k], self.leaning[k])

    def take(self, rows: np.ndarray) -> "Box":
        return Box(self.lower[:, rows], self.upper[:, rows], self.leaning[:, rows])

    @cached_property
    def regrets(self) -> Floats:
        """The maximum regret of giving each arm for certain: max(0, U_k - L_j) over k ≠ j."""
        second, first = np.sort(self.upper, axis=0)[-2:]
        return np.maximum(
            np.where(self.upper == first, second, first) - self.lower, 0.0
        )

    @property
    def scores(self) -> Floats:
        """How far each treatment lowers the maximum regret, as treatments by rows."""
        if len(self.lower) == 2:
            return self.of_arm(1).score[None]
        control, others = self.regrets[:1], self.regrets[1:]
        is_tied = np.isclose(control, others, rtol=TIE, atol=0.0)
        return np.subtract(control, others, out=np.zeros(others.shape), where=~is_tied)

    @property
    def is_best(self) -> Bools:
        """Which arms have the least maximum regret."""
        return np.isclose(self.regrets, self.regrets.min(axis=0), rtol=TIE, atol=0.0)

    def deterministic(self) -> Ints:
        """Return the arm of least maximum regret."""
        return self._chosen(self.is_best)

    def stochastic(self) -> Floats:
        """Return the probabilities of least maximum regret, arms by rows.

        With W = U - L, the regret is z - Σ p_j L_j, for z = max over k of U_k - p_k W_k. That is a
        linear program. For a given z, arm k needs p_k = (U_k - z)⁺ / W_k, and what is left goes to
        the arm with the greatest lower bound, L*. The regret is then convex in z, with the slope

            1 - Σ_{k: U_k > z} (L* - L_k) / W_k.

        So the best z is the least at which that is positive, and the p_k add up to at most 1.

        An arm with L = -∞ gets nothing if every U is finite. If one is not, an infinite bound
        counts as 1 and a finite one as 0.
        """
        is_unbounded = np.isinf(self.upper).any(axis=0)
        lower = np.where(is_unbounded, -1.0 * np.isinf(self.lower), self.lower)
        upper = np.where(is_unbounded, np.isinf(self.upper), self.upper)
        safest, widths = lower.max(axis=0), upper - lower
        is_mixed = (widths > 0) & (widths < np.inf)
        inverse = np.divide(1, widths, out=np.zeros(widths.shape), where=is_mixed)
        order = np.argsort(-upper, axis=0)
        tops, inverses, slopes = (
            np.take_along_axis(part, order, 0)
            for part in (
                upper,
                inverse,
                np.where(is_mixed, times_or_zero(inverse, safest - lower), 1),
            )
        )
        # The control cannot be mixed, so the slope has turned by its U.
        turning = np.where(slopes.cumsum(axis=0) >= 1, tops, -np.inf).max(axis=0)
        with np.errstate(divide="ignore"):
            feasible = (
                ((tops * inverses).cumsum(axis=0) - 1) / inverses.cumsum(axis=0)
            ).max(axis=0)
        probabilities = np.minimum(
            np.maximum(upper - np.maximum(turning, feasible), 0) * inverse, 1
        )
        left = np.maximum(1 - probabilities.sum(axis=0), 0.0)
        left[left < TIE] = 0.0
        probabilities[self._chosen(lower == safest), np.arange(len(left))] += left
        return probabilities / probabilities.sum(axis=0)

    def _chosen(self, is_tied: Bools) -> Ints:
        return np.where(is_tied, self.leaning, -np.inf).argmax(axis=0)

    def regret(self, probabilities: Floats) -> Floats:
        """Return each row's maximum regret, by the module's formula."""
        worst = np.zeros(self.lower.shape[1])
        for k, top in enumerate(self.upper):
            p, lower = np.delete(probabilities, k, 0), np.delete(self.lower, k, 0)
            worst = np.maximum(worst, times_or_zero(p, top - lower).sum(axis=0))
        return worst


def for_certain(arms: np.ndarray, treatments: int) -> Floats:
    """Return the probabilities, treatments by rows, of a rule that gives each row one arm."""
    return 1.0 * (np.arange(1, treatments + 1)[:, None] == arms)
