"""The best tree that keeps within a budget.

It maximizes the sum of the gains of the arms that it gives, subject to the sum of their costs being
at most a capacity. Given the root's cut, that is done by listing every leaf or split of each side,
and pairing each of the low side's with the best of the high side's that the rest can pay for.

Most roots need not be tried. For any price of money λ >= 0, no tree within the budget is worth more
than λ capacity plus the value of the best tree for the scores gain - λ cost, which `tree` finds for
every root at once. Roots are tried in falling order of that bound, until it is below the best tree
so far. So a tree of depth 1 or 2 is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.progress import progress
from qotereg.policy.budget import SLACK
from qotereg.policy.tree import EXACT_DEPTH, TIE, ArmSearch, Node, binned, round_cut

# Chosen, for time: with at most so many roots for each column, trying all is quicker than bounding.
_FEW_ROOTS = 64
# Chosen, for time: the values of λ that are tried. Any give a bound, and better ones a tighter one.
_PRICES_TRIED = 10


def learn_tree_within(
    F: Floats,
    gains: Floats,
    costs: Floats,
    capacity: float,
    sizes: Floats,
    depth: int,
    min_leaf: float,
    bins: int | None = None,
) -> Node:
    """Return the best tree of depth 1 or 2 within the capacity, or a deeper one by look-ahead.

    ``gains`` and ``costs`` are rows by arms, and are zero for the first arm. The rest is as in
    `learn_tree`, but that ``bins`` serve every split.
    """
    first, place = distinct_rows(F)
    totals = np.zeros((2, len(first), gains.shape[1]))
    for total, values in zip(totals, (gains, costs), strict=True):
        np.add.at(total, place, values)
    sizes = np.bincount(place, sizes).astype(float)
    codes = [binned(column, sizes, bins or len(F)) for column in F[first].T]
    rows = _Rows(
        F[first],
        np.reshape(codes, (-1, len(first))).astype(np.intp),
        totals[0],
        totals[1],
        sizes,
        min_leaf * (1 - 1e-9),
        TIE * np.abs(gains).sum(),
    )
    with progress(None, "Tree search", "cut") as advance:
        return rows.grow(depth, capacity * (1 + SLACK), advance)


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows that reach a node. ``codes`` are their bins, as features by rows.

    A split is charged ``tie`` for each feature up to its own, so the simplest tree wins a tie.
    """

    F: Floats
    codes: Ints
    gains: Floats
    costs: Floats
    sizes: Floats
    least: float
    tie: float

    def take(self, rows: Bools) -> "_Rows":
        parts = {n: getattr(self, n)[rows] for n in ("F", "gains", "costs", "sizes")}
        return replace(self, codes=np.ascontiguousarray(self.codes[:, rows]), **parts)

    def cost_of(self, tree: Node) -> float:
        arms = tree.decide(self.F).astype(int)
        return float(self.costs[np.arange(len(arms)), arms].sum())

    def grow(
        self, depth: int, capacity: float, advance: Callable[[int], object]
    ) -> Node:
        """Return a tree of at most this depth, with the root of the best one of two levels.

        Below that, each side is grown in turn on the money that the other leaves.
        """
        everyone = np.ones(len(self.F), dtype=bool)
        options = self._options(everyone, capacity, 0.0, -np.inf, depth > 0)
        best = options[options[:, 0].argmax()]
        tree = self._node(best, everyone)
        if depth > 1:
            tree = self._two_levels(capacity, best[0], advance) or tree
        if depth <= EXACT_DEPTH or tree.low is None or tree.high is None:
            return tree
        is_low = self.F[:, tree.feature] <= tree.cut
        low, high = self.take(is_low), self.take(~is_low)
        first = low.grow(
            depth - 1, max(capacity - high.cost_of(tree.high), 0.0), advance
        )
        second = high.grow(depth - 1, max(capacity - low.cost_of(first), 0.0), advance)
        return replace(tree, low=first, high=second)

    def _two_levels(
        self, capacity: float, value: float, advance: Callable[[int], object]
    ) -> Node | None:
        """Return the best tree of two levels, or None if none is worth more than the ``value``."""
        roots = [(j, cut) for j, cuts in enumerate(self._cuts) for cut in cuts]
        prices, sides = self._bounds(capacity, len(roots))
        bounds, found = prices * capacity + sides.sum(axis=0), None
        for root in np.argsort(-bounds, kind="stable"):
            feature, cut = roots[root]
            needed = value + self.tie * (feature + 1)
            if bounds[root] <= value + self.tie:
                break
            is_low, price = self.codes[feature] <= cut, prices[root]
            low, high = (
                self._options(
                    rows, capacity, price, needed - price * capacity - other, True
                )
                for rows, other in ((is_low, sides[1, root]), (~is_low, sides[0, root]))
            )
            if (pair := _best_pair(low, high, capacity)) is not None and pair[
                :, 0
            ].sum() > needed:
                value = pair[:, 0].sum() - self.tie * (feature + 1)
                found = feature, is_low, pair
            advance(1)
        if found is None:
            return None
        feature, is_low, pair = found
        branches = self._node(pair[0], is_low), self._node(pair[1], ~is_low)
        return Node(False, feature, self._cut(feature, is_low, ~is_low), *branches)

    @cached_property
    def _cuts(self) -> list[Ints]:
        """Each feature's bins after which a cut leaves both sides large enough."""
        cuts: list[Ints] = []
        for codes in self.codes:
            sizes = np.bincount(codes, self.sizes)
            below = np.cumsum(sizes)
            is_large = np.minimum(below, below[-1] - below) >= self.least
            cuts.append(np.flatnonzero(is_large & (sizes > 0)))
        return cuts

    def _bounds(self, capacity: float, roots: int) -> tuple[Floats, Floats]:
        """Return for each root the λ of its least bound, and its two sides' values at that λ."""
        prices, sides = np.zeros(roots), np.full((2, roots), np.inf)
        is_traded = (self.gains > 0) & (self.costs > 0)
        if roots <= _FEW_ROOTS * len(self.codes):
            return prices, sides
        ratios = np.append(self.gains[is_traded] / self.costs[is_traded], 0.0)
        ranked = [(np.arange(codes.max() + 1), codes) for codes in self.codes]

        def greatest_bound(level: float) -> float:
            price = np.quantile(ratios, level)
            scores = self.gains - price * self.costs
            search = ArmSearch(self.F, scores, self.sizes, self.least, self.tie, None)
            each = zip(self.codes, self._cuts, strict=True)
            values = np.hstack(
                [
                    search.side_values(codes, cuts, ranked)
                    for codes, cuts in each
                    if len(cuts)
                ]
            )
            bounds = price * capacity + values.sum(axis=0)
            is_less = bounds < prices * capacity + sides.sum(axis=0)
            prices[is_less], sides[:, is_less] = price, values[:, is_less]
            return float(bounds.max())

        greatest_bound(0.0)  # It is exact where the budget does not bind.
        minimize_scalar(
            greatest_bound, bounds=(0, 1), options={"maxiter": _PRICES_TRIED}
        )
        return prices, sides

    @cached_property
    def _work(self) -> tuple[Ints, Floats]:
        """Each feature's order of the rows, and room for every option."""
        arms = self.gains.shape[1]
        room = arms + sum(map(np.max, self.codes)) * arms * (arms - 1)
        return np.argsort(self.codes, axis=1), np.empty((room, 6))

    def _options(
        self, rows: Bools, capacity: float, price: float, floor: float, may_split: bool
    ) -> Floats:
        """Return `tree_search.list_options` of some rows."""
        from qotereg.policy.tree_search import list_options

        orders, out = self._work
        count = list_options(
            orders[: len(orders) * may_split],
            self.codes,
            rows,
            self.gains,
            self.costs,
            self.sizes,
            np.array([self.least, capacity, price, floor, self.tie]),
            out,
        )
        return out[:count].copy()

    def _node(self, option: Floats, rows: Bools) -> Node:
        feature, cut, *arms = map(int, option[2:])
        low, high = (
            Node(arm if self.gains.shape[1] > 2 else bool(arm)) for arm in arms
        )
        if feature < 0:
            return low
        is_low = self.codes[feature] <= cut
        return Node(
            False, feature, self._cut(feature, rows & is_low, rows & ~is_low), low, high
        )

    def _cut(self, feature: int, low: Bools, high: Bools) -> float:
        return round_cut(self.F[low, feature].max(), self.F[high, feature].min())


def _best_pair(low: Floats, high: Floats, capacity: float) -> Floats | None:
    """Return an option of each side that together gain the most within the capacity, if any fit."""
    high = high[np.lexsort((-high[:, 0], high[:, 1]))]
    best_before = np.maximum.accumulate(np.append(-np.inf, high[:, 0]))[:-1]
    high = high[high[:, 0] > best_before]
    partner = np.searchsorted(high[:, 1], capacity - low[:, 1], side="right") - 1
    low, partner = low[partner >= 0], partner[partner >= 0]
    if not len(low):
        return None
    best = np.argmax(low[:, 0] + high[partner, 0])
    return np.array([low[best], high[partner[best]]])
