"""Population quantities: mean bounds, the share harmed, and any rule's welfare and regret.

Each is a weighted mean over the rows that have bounds. Refuted rows are left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qotereg.analysis.effects import LEARNED_RULES, Effects, Estimates
from qotereg.common.arrays import Bools, Floats, weighted_mean
from qotereg.common.grids import Grids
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
    """``group_shares`` is each row's share in the group that the criterion looks at."""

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
        """What treating each row adds to the mean over the whole group."""
        factor = self.group_shares / (self.mean(self.group_shares) or 1.0)
        return Interval(factor * self.interval.lower, factor * self.interval.upper)

    @cached_property
    def valid(self) -> Bools:
        return ~np.isnan(self.interval.lower)

    @property
    def counted(self) -> Bools:
        """The rows that have bounds, and some weight."""
        return self.valid & (self.weights > 0)

    @property
    def share_refuted(self) -> float:
        return weighted_mean(~self.valid, self.weights)

    def mean(self, values: np.ndarray) -> float:
        return weighted_mean(values[self.valid], self.weights[self.valid])

    def performance(self, probabilities: np.ndarray) -> Performance:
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
        limits = {"share_harmed": (0.0, 1.0), "regret": (0.0, np.inf)}
        return limits.get(self.kind, (-np.inf, np.inf))


def bound_estimands(
    effects: Effects,
    X: Floats,
    cost: Floats,
    weights: Floats,
    fixed_rules: Mapping[str, Floats],
) -> tuple[dict[Estimand, tuple[float, float]], Bools]:
    """Return each estimand's two bounds, which may be equal, and the refuted rows."""

    def work(grids: Grids, unused: Floats) -> list[np.ndarray]:
        return [*effects.estimate(grids), *effects.harm_of(grids)]

    columns = len(fields(Estimates)) + 2
    *found, fewest, most = effects.over_rows(work, columns, X, cost)
    estimates = Estimates(*found)
    population = Population.of(estimates, weights)
    rules = estimates.decisions(effects.problem.treat_ties)
    scores = population.scores({**{n: rules[n] for n in LEARNED_RULES}, **fixed_rules})
    bounds = {
        Estimand("mean_bounds"): scores.mean_bounds,
        Estimand("share_harmed"): (population.mean(fewest), population.mean(most)),
    }
    for name, rule in scores.rules.items():
        bounds[Estimand("welfare", name)] = rule["welfare_lower"], rule["welfare_upper"]
        bounds[Estimand("regret", name)] = rule["max_regret"], rule["max_regret"]
    return bounds, estimates.refuted
