"""Population quantities: mean bounds, the share harmed, and any rule's welfare and regret.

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
is not computed. Every figure here takes the fitted bounds for the true ones, and scores a rule on
the bounds that chose it, so it tends to understate regret. `qotereg.inference` allows for that.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qotereg.common.arrays import Bools, Floats, weighted_mean
from qotereg.common.grids import Grids
from qotereg.fit.effects import LEARNED_RULES, Effects, Estimates
from qotereg.policy.decisions import STATUSES, Interval

Performance = dict[
    str, float
]  # share_treated, welfare_lower, welfare_upper, max_regret


@dataclass(frozen=True)
class Scores:
    """A population's mean bounds, its share of each status, and some rules' performance."""

    mean_bounds: tuple[float, float]
    status_shares: dict[str, float]
    rules: dict[str, Performance]


@dataclass(frozen=True)
class Population:
    """Rows with their bounds [L, U] and their weights.

    ``group_shares`` is each row's share s in the group that the criterion is a mean over:
    P(Y0 < threshold | x) for the mean gain of the disadvantaged, and 1 for any other criterion.
    """

    interval: Interval
    weights: Floats
    group_shares: Floats

    @classmethod
    def of(cls, estimates: Estimates, weights: Floats) -> "Population":
        return cls(estimates.interval, weights, estimates.group_share)

    def take(self, rows: np.ndarray) -> "Population":
        return Population(
            self.interval.take(rows), self.weights[rows], self.group_shares[rows]
        )

    @cached_property
    def stakes(self) -> Interval:
        """The bounds [L, U] s / E[s], from which welfare and regret are computed.

        By Bayes' rule, the mean of p Q among the group's members is E[p Q s] / E[s].
        """
        factor = self.group_shares / (self.mean(self.group_shares) or 1.0)
        lower, upper = factor * self.interval.lower, factor * self.interval.upper
        return replace(self.interval, lower=lower, upper=upper)

    @cached_property
    def valid(self) -> Bools:
        return ~np.isnan(self.interval.lower)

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

    def performance(self, probabilities: np.ndarray) -> Performance:
        """Return a rule's share treated, welfare bounds and maximum regret.

        With p the ``probabilities`` and [L, U] the `stakes`, they are E[p], E[p L], E[p U] and
        E[max((1 - p) U⁺, p L⁻)].
        """
        valid = self.valid
        if absent := int(np.isnan(probabilities[valid]).sum()):
            raise ValueError(
                f"The rule gives no decision for {absent:,} rows that have bounds. Fill in "
                "the missing values, or leave those rows out of the data."
            )
        return self.stakes.take(valid).performance(
            probabilities[valid], self.weights[valid]
        )

    def scores(self, rules: Mapping[str, np.ndarray]) -> Scores:
        """Return E[L] and E[U], each status's share, and each rule's `performance`.

        ``group_shares`` weight only the rules' welfare and regret.
        """
        status = self.interval.status()
        return Scores(
            (self.mean(self.interval.lower), self.mean(self.interval.upper)),
            {name: self.mean(status == name) for name in STATUSES},
            {name: self.performance(decided) for name, decided in rules.items()},
        )


class Estimand(NamedTuple):
    """A population quantity: "mean_bounds", "share_harmed", or a rule's "welfare" or "regret"."""

    kind: str
    rule: str | None = None

    @property
    def name(self) -> str:
        return self.kind if self.rule is None else f"{self.kind}_{self.rule}"

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that the quantity can take."""
        limits = {"share_harmed": (0.0, 1.0), "regret": (0.0, np.inf)}
        return limits.get(self.kind, (-np.inf, np.inf))


def bound_estimands(
    effects: Effects,
    X: Floats,
    cost: Floats,
    weights: Floats,
    fixed_rules: Mapping[str, Floats],
) -> tuple[dict[Estimand, tuple[float, float]], Bools]:
    """Return each estimand's two bounds, and a mask of the refuted rows.

    "mean_bounds" is (E[L], E[U]). "share_harmed" is E of each bound on P(gain < 0 | x), as if
    everyone were treated. "welfare" and "regret" are as in `Population.performance`, and regret
    is one number, given twice. The rules in LEARNED_RULES are chosen from these very bounds.
    Those in ``fixed_rules`` come with their probabilities of treatment.
    """

    def work(grids: Grids, unused: Floats) -> list[np.ndarray]:
        return [*effects.estimate(grids), *effects.harm_of(grids)]

    columns = len(fields(Estimates)) + 2
    *estimate_columns, harm_lower, harm_upper = effects.over_rows(
        work, columns, X, cost
    )
    estimates = Estimates(*estimate_columns)
    population = Population.of(estimates, weights)
    rules = estimates.decisions()
    scores = population.scores({**{n: rules[n] for n in LEARNED_RULES}, **fixed_rules})
    bounds = {
        Estimand("mean_bounds"): scores.mean_bounds,
        Estimand("share_harmed"): (
            population.mean(harm_lower),
            population.mean(harm_upper),
        ),
    }
    for name, rule in scores.rules.items():
        bounds[Estimand("welfare", name)] = rule["welfare_lower"], rule["welfare_upper"]
        bounds[Estimand("regret", name)] = rule["max_regret"], rule["max_regret"]
    return bounds, estimates.refuted
