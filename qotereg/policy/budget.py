"""Minimax-regret allocations when only a share of people can be treated."""

from collections.abc import Callable

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.policy.decisions import Interval

# A budget this close, relatively, to paying for one more row does pay for it. Chosen:
# above the rounding error of a sum of weights, and far below one row's share.
_SLACK = 1e-12


def allocate(
    interval: Interval,
    weights: Floats,
    budget: float,
    stochastic: bool,
    lottery: Callable[[Ints], Ints] | None = None,
) -> Floats:
    """Return each row's probability of treatment, with a weighted mean of at most the budget.

    A row's maximum regret is max((1 - p) U, p L), with U its upside and L its downside. Going
    from p = 0 to 1 lowers it by U - L. A stochastic rule lowers it at the rate U, until
    p = U / (U + L). So this is a knapsack problem, and rows are served in order of U - L, or
    of U, and then of their leanings, each up to its unconstrained probability.

    The tied group that the budget runs out in shares it equally under a stochastic rule.
    Otherwise it is served in the order that ``lottery`` gives, or else not at all.
    """
    if stochastic:
        priority, unconstrained = interval.upside, interval.stochastic()
    else:
        priority, unconstrained = (
            interval.score,
            interval.deterministic().astype(float),
        )
    ranks = -np.column_stack([priority, interval.leaning])
    values, group = np.unique(ranks, axis=0, return_inverse=True)
    group = group.ravel()
    demand = np.bincount(group, weights * unconstrained, len(values))
    spent = np.cumsum(demand)
    capacity = budget * weights.sum()
    last = np.searchsorted(spent, capacity * (1 + _SLACK), side="right")
    probability = np.where(group < last, unconstrained, 0.0)
    if last < len(values):
        tied = np.flatnonzero(group == last)
        remaining = max(capacity - (spent[last - 1] if last else 0.0), 0.0)
        if stochastic:
            probability[tied] = unconstrained[tied] * remaining / demand[last]
        elif lottery is not None:
            # With unequal weights, a lighter row from further back may still fit.
            queue = (
                tied
                if np.ptp(weights) == 0
                else np.flatnonzero((group >= last) & (unconstrained > 0))
            )
            queue = queue[lottery(queue)]
            queue = queue[np.argsort(group[queue], kind="stable")]
            remaining += capacity * _SLACK
            while len(queue := queue[weights[queue] <= remaining]):
                served = np.cumsum(weights[queue]) <= remaining
                probability[queue[served]] = 1.0
                remaining -= weights[queue[served]].sum()
                queue = queue[~served]
    return probability
