"""Means over people of the fitted bounds: any rule's welfare and regret, with no limits.

Let Q(x) be the criterion's value for people with covariates x, such as the tau-quantile of
their gain. It is known only to lie in [L(x), U(x)]. A rule treats them with probability p(x).
E is the weighted mean over the rows that have bounds, so refuted rows are left out. Write
U⁺ = max(U, 0) and L⁻ = max(-L, 0).

Welfare is E[p Q], measured from treating nobody. As p >= 0, it lies in [E[p L], E[p U]].

Regret is the welfare lost beside the rule that knows Q. At x that is (1 - p) Q if Q >= 0, and
-p Q otherwise. This is convex in Q, and so is greatest at L or at U:

    max_regret = E[max((1 - p) U⁺, p L⁻)].

That is the first form in Cui and Han's Lemma 4.1. It is attained if Q may be at either end at
each x, whatever it is at other x, and is otherwise an upper bound. The rules that minimize it
give

    deterministic:  p = 1{U⁺ > L⁻},       max_regret = E[min(U⁺, L⁻)],
    stochastic:     p = U⁺ / (U⁺ + L⁻),   max_regret = E[U⁺ L⁻ / (U⁺ + L⁻)],

where a row with U⁺ = L⁻ = 0 adds nothing. These are the leading terms of the regret bounds in
their Theorem 4.1. Its remainder, from estimating L and U, vanishes for consistent estimates and
is not computed. `policy.arms` has the same for several treatments.

Every figure here takes the fitted bounds for the true ones, and so tends to understate regret.
`qotereg.inference` corrects that wherever the bounds have scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Bools, Floats, times_or_zero, weighted_mean
from qotereg.fit.effects import Estimates
from qotereg.policy.arms import Box, for_certain
from qotereg.policy.decisions import STATUSES, TIE

Performance = dict[
    str, float
]  # share_treated, welfare_lower, welfare_upper, max_regret


@dataclass(frozen=True)
class Population:
    """Rows with each treatment's bounds [L, U], and their weights.

    ``group_shares`` is each row's share s in the group that the criterion is a mean over:
    P(Y0 < threshold | x) for the mean gain of the disadvantaged, and 1 for any other criterion.
    Those, and a rule's probabilities, are treatments by rows.
    """

    box: Box
    weights: Floats
    group_shares: Floats

    @classmethod
    def of(cls, estimates: Sequence[Estimates], weights: Floats) -> "Population":
        shares = np.array([one.group_share for one in estimates])
        return cls(Box.of([one.interval for one in estimates]), weights, shares)

    def take(self, rows: np.ndarray) -> "Population":
        return Population(
            self.box.take(rows), self.weights[rows], self.group_shares[:, rows]
        )

    @cached_property
    def stakes(self) -> Box:
        """The bounds [L, U] s / E[s], from which welfare and regret are computed.

        By Bayes' rule, the mean of p Q among the group's members is E[p Q s] / E[s].
        """
        factors = np.ones(self.box.lower.shape)
        factors[1:] = [
            shares / (self.mean(shares) or 1.0) for shares in self.group_shares
        ]
        return replace(
            self.box, lower=factors * self.box.lower, upper=factors * self.box.upper
        )

    @cached_property
    def valid(self) -> Bools:
        return np.sum(np.isnan(self.box.lower), axis=0) == 0

    @property
    def counted(self) -> Bools:
        """The rows that have bounds, and some weight."""
        return self.valid & (self.weights > 0)

    @property
    def share_refuted(self) -> float:
        """The weighted share of all the rows that have no bounds."""
        return weighted_mean(~self.valid, self.weights)

    def mean(self, values: np.ndarray) -> float:
        """Return E[values], the weighted mean over the rows that have bounds."""
        return weighted_mean(values[self.valid], self.weights[self.valid])

    def share_with(self, status: str) -> float:
        """Return the share who have this status for every treatment."""
        statuses = [self.box.of_arm(k).status() for k in range(1, len(self.box.lower))]
        return self.mean(np.all(np.array(statuses) == status, axis=0))

    def mean_bounds(
        self, multiples: Floats, lower: Floats, upper: Floats
    ) -> list[float]:
        """Return the least and the greatest E[Σ d Q], for multiples d and Q within its bounds."""
        more, fewer = np.maximum(multiples, 0), np.maximum(-multiples, 0)
        return [
            self.mean(
                np.sum(times_or_zero(more, own) - times_or_zero(fewer, other), axis=0)
            )
            for own, other in ((lower, upper), (upper, lower))
        ]

    def welfare(self, multiples: Floats) -> list[float]:
        """Return the bounds on a rule's welfare, or on the difference between two rules'."""
        return self.mean_bounds(multiples, self.stakes.lower[1:], self.stakes.upper[1:])

    def max_regret(self, probabilities: Floats) -> float:
        of_control = 1 - probabilities.sum(axis=0)
        of_control[of_control < TIE] = (
            0.0  # Rounding error times an infinite bound is infinite.
        )
        return self.mean(self.stakes.regret(np.vstack([of_control, probabilities])))

    def performance(self, probabilities: Floats) -> Performance:
        """Return a rule's share treated, welfare bounds and maximum regret."""
        lower, upper = self.welfare(probabilities)
        return {
            "share_treated": self.mean(probabilities.sum(axis=0)),
            "welfare_lower": lower,
            "welfare_upper": upper,
            "max_regret": self.max_regret(probabilities),
        }

    def overview(self) -> dict[str, float]:
        """Return one treatment's mean bounds, statuses, share treated and two minimax regrets."""
        interval = self.box.of_arm(1)
        return {
            "lower": self.mean(interval.lower),
            "upper": self.mean(interval.upper),
            **{status: self.share_with(status) for status in STATUSES},
            "share_treated": self.mean(interval.deterministic()),
            "regret_deterministic": self.max_regret(
                for_certain(interval.deterministic(), 1)
            ),
            "regret_stochastic": self.max_regret(interval.stochastic()[None]),
        }
