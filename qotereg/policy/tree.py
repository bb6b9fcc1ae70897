"""Decision trees that maximize the sum of the scores of the arms that they give.

A split chooses two arms, a and b. Its value is the sum of b's scores, plus that of a's less b's on
the side that gets a. So the best split is the best of one binary search for each pair of arms, and
the tree is exact wherever that of `tree` is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows, weighted_quantiles
from qotereg.common.errors import warn
from qotereg.common.progress import describe_duration, progress
from qotereg.common.threads import in_threads

# The depth that `tree_search` solves exactly. Each further level would multiply the time by
# the number of possible cuts.
EXACT_DEPTH = 2
# Chosen: a tree is for people to read, and this one may have 64 leaves.
MAX_DEPTH = 6
# Derived: a bin's code is stored in one byte.
MAX_BINS = 256
# A rough time for one row to climb one level of a segment tree. Chosen; only the warning
# about a long search uses it.
_SECONDS_PER_STEP = 1e-8
# Chosen: a wait of over a minute deserves a warning.
_ANNOUNCED_SECONDS = 60
# Trees whose values differ by less than this share of the total |score| are tied. Chosen:
# above the rounding error of a sum, so that the order of the rows picks no tree.
TIE = 1e-11


@dataclass(frozen=True)
class Node:
    """A leaf, or a split that sends rows with ``feature <= cut`` to ``low``.

    ``treat`` is True or False, or among several arms the number of one.
    """

    treat: int = False
    feature: int = -1
    cut: float = 0.0
    low: "Node | None" = None
    high: "Node | None" = None

    def decide(self, F: Floats) -> np.ndarray:
        if self.low is None or self.high is None:
            return np.full(len(F), self.treat)
        return np.where(
            F[:, self.feature] <= self.cut, self.low.decide(F), self.high.decide(F)
        )

    def leaves(self, F: Floats) -> list[Bools]:
        """Return the rows in each leaf, from low to high."""
        if self.low is None or self.high is None:
            return [np.ones(len(F), dtype=bool)]
        low = F[:, self.feature] <= self.cut
        sides = ((self.low, low), (self.high, ~low))
        return [side & leaf for node, side in sides for leaf in node.leaves(F)]

    def features(self) -> set[int]:
        """Return the features that it splits on."""
        if self.low is None or self.high is None:
            return set()
        return {self.feature} | self.low.features() | self.high.features()

    def treating(self, actions: Iterator[bool]) -> "Node":
        """Return the tree that treats only in the leaves marked. Splits that decide nothing go."""
        if self.low is None or self.high is None:
            return self if next(actions) else Node()
        low, high = self.low.treating(actions), self.high.treating(actions)
        return low if low == high else replace(self, low=low, high=high)


def learn_tree(
    F: Floats,
    scores: Floats,
    sizes: Floats,
    depth: int,
    min_leaf: float,
    bins: int | None = None,
    search: "type[TreeSearch] | None" = None,
) -> Node:
    """Return the best tree of depth 1 or 2, or a deeper one found by look-ahead.

    A tree's value is the sum of the scores in the leaves that it treats, so a leaf is worth
    max(its sum, 0). Each leaf must have ``sizes`` that add up to ``min_leaf``.

    Of trees that do equally well, the shallowest is chosen. With ``bins``, the look-ahead
    tries only that many quantiles of each column. Another ``search`` may take rows of scores.
    """
    first, place = distinct_rows(F)
    totals = np.zeros((len(first), *scores.shape[1:]))
    np.add.at(totals, place, scores)
    rows = (search or TreeSearch)(
        F[first],
        totals,
        np.bincount(place, sizes).astype(float),
        min_leaf,
        tie=TIE * np.abs(scores).sum(),
        bins=bins,
    )
    passes = max(depth - 1, 0)
    depths = sum(np.log2(len(np.unique(column))) + 1 for column in rows.F.T)
    seconds = _SECONDS_PER_STEP * 2 * passes * rows.F.size * depths * rows.searches
    if bins is None and seconds > _ANNOUNCED_SECONDS:
        warn(
            f"The search for this tree may take about {describe_duration(seconds)}. To be "
            f"quicker, {'give bins=64, ' * (search is None)}use fewer variables, or lower depth=. "
            "Ctrl-C stops it."
        )
    with progress(passes * rows.F.size, "Tree search", "row") as advance:
        return rows.grow(depth, advance)


@dataclass(frozen=True)
class TreeSearch:
    """The rows that reach a node."""

    F: Floats
    scores: Floats
    sizes: Floats
    min_leaf: float
    tie: float
    bins: int | None

    @property
    def slack(self) -> float:
        """How far rounding error may leave a leaf's size under the minimum."""
        return 1e-9 * self.min_leaf

    @property
    def searches(self) -> int:
        """The binary searches that one split takes."""
        return 1

    def _leaf(self) -> tuple[float, Node]:
        """Return the value of these rows as one leaf, and that leaf."""
        total = self.scores.sum()
        return max(total, 0.0), Node(bool(total > self.tie))

    @staticmethod
    def _totals(scores: Floats, ranks: Ints, cuts: Ints) -> Floats:
        """Return the sums of some scores below each cut, and above it."""
        running = np.cumsum(np.bincount(ranks, scores))
        return np.array([running[cuts], running[-1] - running[cuts]])

    def _sides(self, scores: Floats, ranks: Ints, cuts: Ints) -> Floats:
        """Return each side's value as a leaf, at each cut."""
        return np.maximum(self._totals(scores, ranks, cuts), 0.0)

    def take(self, rows: Bools) -> "TreeSearch":
        return replace(
            self, F=self.F[rows], scores=self.scores[rows], sizes=self.sizes[rows]
        )

    def grow(self, depth: int, advance: Callable[[int], object]) -> Node:
        """Return a tree of at most this depth for these rows.

        Its root is that of the best tree of up to EXACT_DEPTH levels, and each side is then
        grown in the same way. A split must beat the simpler tree by more than ``tie``.
        """
        (value, leaf), chosen, levels = self._leaf(), None, 0
        for lookahead in range(1, min(depth, EXACT_DEPTH) + 1):
            for feature, cut, candidate in self._best_cuts(lookahead, advance):
                if candidate > value + self.tie:
                    value, chosen, levels = candidate, (feature, cut), lookahead
        if chosen is None:
            return leaf
        low = self.F[:, chosen[0]] <= chosen[1]
        below = depth - 1 if depth > EXACT_DEPTH else levels - 1
        first, second = (self.take(side).grow(below, advance) for side in (low, ~low))
        return Node(False, *chosen, first, second)

    def _best_cuts(
        self, lookahead: int, advance: Callable[[int], object]
    ) -> Iterator[tuple[int, float, float]]:
        """Yield each feature's best cut, and the value of the best tree under it."""
        if lookahead > 1 and self.bins is not None:
            yield from self._binned_cuts(self.bins, advance)
            return
        ranked = [np.unique(column, return_inverse=True) for column in self.F.T]
        for feature, (values, ranks) in enumerate(ranked):
            size = np.cumsum(np.bincount(ranks, self.sizes))
            least = self.min_leaf - self.slack
            cuts = np.flatnonzero((size >= least) & (size[-1] - size >= least))
            if len(cuts):
                totals = self.side_values(ranks, cuts, ranked * (lookahead > 1)).sum(
                    axis=0
                )
                best = np.flatnonzero(totals >= totals.max() - self.tie)[0]
                yield (
                    feature,
                    round_cut(*values[cuts[best] : cuts[best] + 2]),
                    totals[best],
                )
            if lookahead > 1:
                advance(len(ranks))

    def side_values(self, ranks: Ints, cuts: Ints, ranked: list[Any]) -> Floats:
        """Return each side's value at each cut, if it may split again by any ``ranked``."""
        sides = self._sides(self.scores, ranks, cuts)
        return (
            self._with_splits(self.scores, ranks, cuts, ranked, sides)
            if ranked
            else sides
        )

    def _binned_cuts(
        self, bins: int, advance: Callable[[int], object]
    ) -> Iterator[tuple[int, float, float]]:
        """The same for a look-ahead of two, from a table of each pair of binned columns."""
        from qotereg.policy.tree_search import best_sides

        codes = np.array(
            [binned(column, self.sizes, bins) for column in self.F.T], np.uint8
        )
        least = self.min_leaf - self.slack
        for feature, column in enumerate(self.F.T):
            sides = np.full((len(codes), 2, bins), -np.inf)

            def search(
                chosen: slice, root: int = feature, sides: Floats = sides
            ) -> None:
                scratch = np.empty((bins, bins, 2)), np.empty((3, bins, 2))
                best_sides(
                    codes[root],
                    codes[chosen],
                    self.scores,
                    self.sizes,
                    least,
                    *scratch,
                    sides[chosen],
                )

            in_threads(search, len(codes))
            totals = sides.max(axis=0).sum(axis=0)
            if np.isfinite(totals.max()):
                low = (
                    codes[feature]
                    <= np.flatnonzero(totals >= totals.max() - self.tie)[0]
                )
                yield (
                    feature,
                    round_cut(column[low].max(), column[~low].min()),
                    totals.max(),
                )
            advance(len(column))

    def _with_splits(
        self, scores: Floats, ranks: Ints, cuts: Ints, ranked: list[Any], sides: Floats
    ) -> Floats:
        """Return each side's value at each cut, if that side may split once more."""
        from qotereg.policy.tree_search import sweep

        order = np.argsort(ranks, kind="stable")
        ends = np.cumsum(np.bincount(ranks))[cuts]
        orders, stops = (order, order[::-1].copy()), (ends, len(ranks) - ends[::-1])
        best = [sides[0].copy(), sides[1, ::-1].copy()]

        def search(chosen: slice) -> None:
            for side in range(2)[chosen]:
                for values, child in ranked:
                    tree = np.zeros((2 << len(values).bit_length(), 4))
                    limits = float(self.min_leaf), self.slack
                    sweep(
                        orders[side],
                        stops[side],
                        child,
                        scores,
                        self.sizes,
                        *limits,
                        tree,
                        best[side],
                    )

        in_threads(search, 2)
        return np.array([best[0], best[1][::-1]])


def binned(column: Floats, sizes: Floats, bins: int) -> Ints:
    """Return each value's rank, or if there are more than ``bins``, its place among quantiles."""
    if len(tops := np.unique(column)) > bins:
        tops = np.unique(weighted_quantiles(column, sizes, np.arange(1, bins) / bins))
    return np.searchsorted(tops, column)


def round_cut(below: float, above: float) -> float:
    """Return a short number in [below, above), so that the printed rule is the rule."""
    middle = below + (above - below) / 2
    for digits in range(1, 18):
        for candidate in (middle, below):
            rounded = float(f"{candidate:.{digits}g}")
            if below <= rounded < above:
                return rounded
    return float(below)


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
