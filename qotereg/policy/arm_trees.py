"""Decision trees whose leaves are arms.

A split chooses two arms, a and b. Its value is the sum of b's scores, plus that of a's less b's on
the side that gets a. So the best split is the best of one binary search for each pair of arms, and
the tree is exact wherever that of `tree` is.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.policy.tree import Node, TreeSearch


@dataclass(frozen=True)
class ArmSearch(TreeSearch):
    """``scores`` are rows by arms."""

    @property
    def searches(self) -> int:
        return self.scores.shape[1] * (self.scores.shape[1] - 1) // 2

    def _leaf(self) -> tuple[float, Node]:
        totals = self.scores.sum(axis=0)
        return totals.max(), Node(int(np.argmax(totals >= totals.max() - self.tie)))

    def _sides(self, scores: Floats, ranks: Ints, cuts: Ints) -> Floats:
        return np.max(
            [self._totals(of_arm, ranks, cuts) for of_arm in scores.T], axis=0
        )

    def _with_splits(
        self, scores: Floats, ranks: Ints, cuts: Ints, ranked: list[Any], sides: Floats
    ) -> Floats:
        for a, b in combinations(scores.T, 2):
            base = self._totals(b, ranks, cuts)
            best = super()._with_splits(a - b, ranks, cuts, ranked, sides - base)
            sides = np.maximum(sides, base + best)
        return sides
