"""Minimax-regret allocations when only a share of people can be treated."""

from collections.abc import Callable

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.policy.decisions import Interval

# A budget this close, relatively, to paying for one more row does pay for it.
_SLACK = 1e-12


def allocate(
    interval: Interval,
    weights: Floats,
    budget: float,
    stochastic: bool,
    lottery: Callable[[Ints], Ints] | None = None,
    treat_ties: bool = False,
) -> Floats:
    """Return each row's probability of treatment.

    Rows are served in order of the regret that a unit of budget removes. The tied
    group that the money runs out in shares it equally under a stochastic rule.
    Otherwise it is served in the order that ``lottery`` gives, or else not at all.
    """
    if stochastic:
        priority, wanted = interval.upside, interval.stochastic(treat_ties)
    else:
        priority, wanted = (
            interval.score,
            interval.deterministic(treat_ties).astype(float),
        )
    values, group = np.unique(-priority, return_inverse=True)
    demand = np.bincount(group, weights * wanted, len(values))
    spent, money = np.cumsum(demand), budget * weights.sum()
    last = np.searchsorted(spent, money * (1 + _SLACK), side="right")
    probability = np.where(group < last, wanted, 0.0)
    if last < len(values):
        tied = np.flatnonzero(group == last)
        left = max(money - (spent[last - 1] if last else 0.0), 0.0)
        if stochastic:
            probability[tied] = wanted[tied] * left / demand[last]
        elif lottery is not None:
            # With unequal weights, a lighter row from further back may still fit.
            queue = (
                tied
                if np.ptp(weights) == 0
                else np.flatnonzero((group >= last) & (wanted > 0))
            )
            queue = queue[lottery(queue)]
            queue, left = (
                queue[np.argsort(group[queue], kind="stable")],
                left + money * _SLACK,
            )
            while len(queue := queue[weights[queue] <= left]):
                served = np.cumsum(weights[queue]) <= left
                probability[queue[served]] = 1.0
                queue, left = queue[~served], left - weights[queue[served]].sum()
    return probability
