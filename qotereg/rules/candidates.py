"""Any rule's decisions, scored against the bounds of the sample or of new data."""

import numbers
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from qotereg.common.arguments import did_you_mean, listing
from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import warn
from qotereg.data.decisions import lottery_numbers, read_probabilities
from qotereg.data.frames import PerRow, Table, per_row
from qotereg.data.people import People
from qotereg.fit.effects import RULE_NAMES, Estimates
from qotereg.fit.estimands import Performance, Population
from qotereg.fit.fit import Fit
from qotereg.policy.budget import allocate
from qotereg.rules.learned import LearnedRule
from qotereg.rules.learning import covers_sample

# A learned rule, a built-in rule's or a column's name, or probabilities of treatment.
AnyRule: TypeAlias = LearnedRule | float | PerRow
# The key of Series.attrs under which an allocation keeps the arguments that made it.
ALLOCATION = "allocation"


@dataclass(frozen=True)
class Candidates:
    """People who may be treated, with their bounds."""

    fit: Fit
    people: People
    estimates: Estimates
    is_sample: bool

    @classmethod
    def of(
        cls, fit: Fit, newdata: Table | None = None, weighted: bool = True
    ) -> "Candidates":
        return cls(fit, *fit.answers(newdata, weighted), newdata is None)

    @cached_property
    def population(self) -> Population:
        return Population.of(self.estimates, self.people.weights)

    def probabilities(self, rule: AnyRule) -> Floats:
        """Return each complete row's probability of treatment under any kind of rule."""
        study, frame = self.fit.study, self.people.frame
        if isinstance(rule, LearnedRule):
            return self._learned(rule)
        if isinstance(rule, str) and _is_built_in(rule, frame.columns):
            return self.estimates.decisions()[rule]
        if isinstance(rule, numbers.Real):
            rule = np.full(len(frame), float(rule))
        if self.is_sample and np.ndim(rule) == 1 and np.size(rule) > len(frame):
            column = study.per_row(rule, "rule", may_miss=True).iloc[self.fit.positions]
        else:
            column = per_row(rule, frame, "rule")
        # pandas keeps a name through arithmetic, so the values must match too.
        is_treatment = column.name == study.treat and study.treat in frame.columns
        is_treatment = is_treatment and np.array_equal(
            *(c.astype(object).map(str) for c in (column, frame[study.treat]))
        )
        return read_probabilities(column, study.labels, is_treatment)[
            self.people.complete
        ]

    def _learned(self, rule: LearnedRule) -> Floats:
        """Return a learned rule's decision for each complete row. Those out of its reach get 0."""
        frame, valid = self.people.frame, self.population.valid
        is_covered = self.is_sample and covers_sample(self.fit, rule)
        decide = (
            rule.decide_anyone if is_covered else partial(rule.decide, otherwise=0.0)
        )
        if not self.is_sample or valid.all():
            return decide(frame[self.people.complete])
        # Refuted rows were not learned from, and may hold levels that the rule lacks.
        decisions = np.full(len(frame), np.nan)
        decisions[valid] = decide(frame.iloc[np.flatnonzero(valid)])
        return decisions

    def evaluate(self, rule: AnyRule) -> Performance:
        """Return a rule's share treated, welfare bounds and maximum regret among these people.

        For its probabilities p and the fitted bounds [L, U], they are the weighted means of
        p, p L, p U and max((1 - p) max(U, 0), p max(-L, 0)). `estimands` derives them.
        """
        if left_out := int(np.sum(~self.people.complete)):
            warn(
                f"{left_out:,} rows of newdata have no bounds, and are left out of the score."
            )
        return self.population.performance(self.probabilities(rule))

    def allocate(self, budget: float, stochastic: bool, seed: int | None) -> Floats:
        """Return probabilities of treatment p whose weighted mean is at most the budget.

        They minimize the mean of max((1 - p) U⁺, p L⁻), with U⁺ = max(upper, 0) and
        L⁻ = max(-lower, 0). A stochastic rule serves rows in order of U⁺, each up to
        p = U⁺ / (U⁺ + L⁻), which is exact. A deterministic one serves them in order of U⁺ - L⁻,
        which may miss the optimum by the part of a row that the budget cannot pay for. People
        tied for its last places draw lots, or without a seed, all go untreated.
        """
        valid = np.flatnonzero(self.population.valid)

        def lottery(tied: Ints) -> Ints:
            rows = self.people.columns(self.fit.study.needed).iloc[valid[tied]]
            return np.argsort(lottery_numbers(rows, seed or 0), kind="stable")

        probabilities = np.full(len(self.people.weights), np.nan)
        probabilities[valid] = allocate(
            self.population.stakes.take(valid),
            self.people.weights[valid],
            budget,
            stochastic,
            None if seed is None else lottery,
        )
        return probabilities


def _is_built_in(name: str, columns: pd.Index) -> bool:
    """Tell a built-in rule from a column, and refuse a name that is both or neither."""
    if name in RULE_NAMES and name in columns:
        raise ValueError(
            f"{name!r} is both a column and a built-in rule. Pass the column itself, or a "
            "column of .decisions."
        )
    if name in RULE_NAMES or name in columns:
        return name in RULE_NAMES
    if name == "qote":
        raise ValueError("For the QoTE's rule, write 'deterministic' or 'stochastic'.")
    raise ValueError(
        f"{name!r} is neither a column nor one of {listing(RULE_NAMES, 9)}."
        f"{did_you_mean(name, [*RULE_NAMES, *columns])}"
    )
