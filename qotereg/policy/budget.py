"""Whom to treat, and with which arm, when a budget cannot pay for everyone.

That is a knapsack problem, with several choices for each item if there are several arms. Serving
in order of gain per unit of money solves it if the last item may be split (Dantzig, 1957; Sinha and
Zoltners, 1979). If it may not, the result is within one item's gain of the best.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints

# A budget this close, relatively, to paying for one more row does pay for it. Chosen:
# above the rounding error of a sum of weights, and far below one row's share.
SLACK = 1e-12


@dataclass(frozen=True)
class Offers:
    """What each treatment would do for each item, a person or a whole unit, and at what price.

    ``gains``, ``leaning`` and ``prices`` are for each head, as treatments by items. The leaning
    ranks equal gains. An item has so many ``heads``.
    """

    gains: Floats
    leaning: Floats
    prices: Floats
    heads: Floats


@dataclass(frozen=True)
class _Steps:
    """Moves of an ``item`` up to a better and dearer ``arm``, each item's in their order.

    Steps that are equally good for their ``cost`` share a ``rank``, and the best have 0.
    """

    item: Ints
    arm: Ints
    cost: Floats
    rank: Ints

    @classmethod
    def of(cls, offers: Offers) -> "_Steps":
        """Return the steps along each item's upper convex hull of gain against price."""
        table = np.array([offers.gains, offers.leaning, offers.prices])
        items = np.arange(len(offers.heads))
        held, last, steps = (
            np.zeros((3, len(items))),
            np.full((2, len(items)), np.inf),
            [],
        )
        for _ in offers.gains:
            with np.errstate(all="ignore"):
                more = np.nan_to_num(table - held[:, None], nan=0.0)
                rates = np.nan_to_num(more[:2] / more[2].clip(0), nan=0.0)
            is_better = np.where(more[0] == 0, more[1], more[0]) > 0
            arm = np.lexsort((-more[2], rates[1], rates[0], is_better), axis=0)[-1]
            moves, rate = is_better[arm, items], rates[:, arm, items]
            # Rounding must not put an item's later step before an earlier one.
            last = np.where(rate[0] < last[0], rate, np.minimum(rate, last))
            cost = offers.heads * more[2, arm, items]
            steps.append(np.vstack([items, arm + 1, cost, -last])[:, moves])
            held = np.where(moves, table[:, arm, items], held)
        item, arms, costs, *keys = np.hstack(steps)
        rank = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1]
        return cls(item.astype(int), arms.astype(int), costs, rank.ravel())

    def within(self, capacity: float) -> tuple[int, float]:
        """Return the first rank that cannot be paid for in full, and the money left for it."""
        spent = np.cumsum(np.bincount(self.rank, self.cost))
        last = int(np.searchsorted(spent, capacity * (1 + SLACK), side="right"))
        return last, max(capacity - (spent[last - 1] if last else 0.0), 0.0)


def shares_bought(offers: Offers, capacity: float) -> Floats:
    """Return the share of each item that is served, if one treatment's items may be split.

    The tied items that the money runs out in get equal shares.
    """
    steps, shares = _Steps.of(offers), np.zeros(len(offers.heads))
    last, left = steps.within(capacity)
    shares[steps.item[steps.rank < last]] = 1.0
    if (is_tied := steps.rank == last).any():
        shares[steps.item[is_tied]] = left / steps.cost[is_tied].sum()
    return shares


def arms_bought(
    offers: Offers, capacity: float, lots: Callable[[Ints], Floats] | None
) -> Ints:
    """Return each item's arm, with 0 for none, at a total cost of at most the capacity.

    The tied items that the money runs out in are served in the order of their ``lots``, and then
    any further ones that still fit. Without lots, none of those is.
    """
    steps = _Steps.of(offers)
    last, left = steps.within(capacity)
    is_served = steps.rank < last
    if lots is not None and not is_served.all():
        queue = np.flatnonzero(~is_served if np.ptp(steps.cost) else steps.rank == last)
        items, place = np.unique(steps.item[queue], return_inverse=True)
        queue = queue[np.lexsort((lots(items)[place], steps.rank[queue]))]
        left += capacity * SLACK
        first_refused = np.full(len(offers.heads), len(steps.item))
        while len(queue):
            too_dear = queue[steps.cost[queue] > left]
            np.minimum.at(first_refused, steps.item[too_dear], too_dear)
            queue = queue[queue < first_refused[steps.item[queue]]]
            fits = np.cumsum(steps.cost[queue]) <= left
            is_served[queue[fits]] = True
            left, queue = left - steps.cost[queue[fits]].sum(), queue[~fits]
    arms = np.zeros(len(offers.heads), dtype=int)
    # Of an item's steps, the one that is assigned last is the furthest.
    arms[steps.item[is_served]] = steps.arm[is_served]
    return arms
