"""People who may be treated, and any kind of rule's decisions for them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qotereg.common.arguments import did_you_mean, listing
from qotereg.common.arrays import Floats, Ints
from qotereg.data.arms import arm_number
from qotereg.data.decisions import read_probabilities
from qotereg.data.frames import Label, PerRow, Table, per_row
from qotereg.data.people import People
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.effects import RULE_NAMES, Estimates
from qotereg.fit.population import Population
from qotereg.policy.arms import Box, for_certain
from qotereg.rules.learned import LearnedRule


@dataclass(frozen=True, eq=False)
class Fixed:
    """Probabilities, as treatments by rows, that owe nothing to those rows' outcomes."""

    probabilities: Floats


# A learned rule, a built-in rule's or a column's name, an arm, or probabilities of treatment.
AnyRule: TypeAlias = LearnedRule | Fixed | float | PerRow
NEEDS_EVERY_ROW = (
    "A rule is learned again from every row, but rows= chose some. First call "
    "update(rows=None), and make the rule from those results."
)
MINIMAX_RULES = ("deterministic", "stochastic")


class BuiltIn(str):
    """A built-in rule's name as the package itself gives it, which no column can be taken for."""


LOTTERY = BuiltIn("lottery")


def built_in_rules(fit: AnyFit) -> tuple[str, ...]:
    return MINIMAX_RULES if fit.labels else RULE_NAMES


def built_in_rule(name: str, estimates: Sequence[Estimates]) -> Floats:
    """Return a built-in rule's probabilities, treatments by rows. A row without bounds has NaN."""
    if len(estimates) == 1:
        return estimates[0].decisions()[name][None]
    has_bounds = ~np.any([one.refuted for one in estimates], axis=0)
    box = Box.of([one.interval for one in estimates]).take(has_bounds)
    probabilities = np.full((len(estimates), len(has_bounds)), np.nan)
    if name == "stochastic":
        probabilities[:, has_bounds] = box.stochastic()[1:]
    else:
        probabilities[:, has_bounds] = for_certain(box.deterministic(), len(estimates))
    return probabilities


@dataclass(frozen=True)
class Candidates:
    """Rows of the sample or of new data, with each treatment's bounds."""

    fit: AnyFit
    people: People
    estimates: list[Estimates]
    is_sample: bool

    @classmethod
    def of(
        cls, fit: AnyFit, newdata: Table | None = None, weighted: bool = True
    ) -> "Candidates":
        return cls(fit, *fit.answers(newdata, weighted), newdata is None)

    @cached_property
    def population(self) -> Population:
        return Population.of(self.estimates, self.people.weights)

    @property
    def table(self) -> pd.DataFrame:
        """The table that the rows are in, which has more of them under ``rows=``."""
        return self.fit.study.frame if self.is_sample else self.people.frame

    @property
    def rows(self) -> Ints | slice:
        """Their positions in the `table`."""
        return self.fit.positions if self.is_sample else slice(None)

    @property
    def heads(self) -> Floats:
        """How many people each row stands for, whether or not it is complete."""
        study = self.fit.study
        if self.is_sample:
            return study.weights[self.fit.positions]
        return np.nan_to_num(study.weights_in(self.people.frame))

    @property
    def described_heads(self) -> Floats:
        """The same for the people whom the results describe, of whom a share is taken."""
        complete, weights = self.people.complete, self.people.weights
        heads = self.heads * (weights.sum() / (self.heads[complete].sum() or 1.0))
        heads[complete] = weights * self.population.valid
        return heads

    @property
    def costs(self) -> list[Floats]:
        """Each treatment's cost in each complete row."""
        if not self.fit.labels:
            return [self.people.cost]
        if self.is_sample:
            return [one.study.cost for one in self.fit.treatments]
        frame, skipped = self.people.frame, ~self.people.complete
        return [
            one.study.new_people(frame, skipped, True, False)[0].cost
            for one in self.fit.treatments
        ]

    def is_built_in(self, rule: AnyRule) -> bool:
        """Tell a built-in rule from any other, and refuse a name that has two readings or none."""
        names, columns = built_in_rules(self.fit), self.people.frame.columns
        if isinstance(rule, BuiltIn):
            return True
        if not isinstance(rule, str) or self.fit.labels:
            return isinstance(rule, str) and rule in names
        if rule in names and rule in columns:
            raise ValueError(
                f"{rule!r} is both a column and a built-in rule. Pass the column itself, or a "
                "column of .decisions."
            )
        if rule in names or rule in columns:
            return rule in names
        if rule == "qote":
            raise ValueError(
                "For the QoTE's rule, write 'deterministic' or 'stochastic'."
            )
        raise ValueError(
            f"{rule!r} is neither a column nor one of {listing(names, 9)}."
            f"{did_you_mean(rule, [*names, *columns])}"
        )

    def probabilities(self, rule: AnyRule | None) -> Floats:
        """Return a rule's probabilities, treatments by complete rows. None treats no one."""
        shape = len(self.estimates), len(self.people.weights)
        if rule is None:
            return np.zeros(shape)
        if isinstance(rule, Fixed):
            return rule.probabilities
        if isinstance(rule, LearnedRule):
            arms = self._arms_by(rule)
            return np.where(np.isnan(arms), np.nan, self.given(rule, arms))
        if self.is_built_in(rule):
            return built_in_rule(str(rule), self.estimates)
        if not (labels := self.fit.labels):
            return self._as_stated(rule)[None]
        if not np.isscalar(rule):
            return self._arms_stated(rule, labels)
        arm = (
            0
            if rule == "none" and rule not in labels
            else arm_number(rule, labels, "rule")
        )
        return for_certain(np.full(shape[1], arm), shape[0])

    def decided(self, rule: AnyRule | None) -> Floats:
        """Return `probabilities`, with 0 where there are no bounds. All others must have one."""
        probabilities, valid = self.probabilities(rule), self.population.valid
        if absent := int(np.isnan(probabilities[0, valid]).sum()):
            raise ValueError(
                f"The rule gives no decision for {absent:,} rows that have bounds. Fill in "
                "the missing values, or leave those rows out of the data."
            )
        return np.where(valid, probabilities, 0.0)

    def given(self, rule: LearnedRule, arms: np.ndarray) -> Floats:
        """Return the probabilities of some arms that are numbered as a learned rule has them."""
        labels = self.fit.labels
        if (rule.labels is None) != (labels is None):
            raise ValueError(
                "A rule from qote_arms needs results of qote_arms, and one from qote_policy needs "
                "results of qote_policy."
            )
        if rule.labels and labels:
            numbers = np.array(
                [arm_number(label, labels, "rule") for label in rule.labels]
            )
            arms = numbers[np.nan_to_num(arms).astype(int)]
        return for_certain(arms, len(self.estimates))

    def _arms_stated(self, rule: Any, labels: list[Label]) -> Floats:
        """Return the probabilities that each row's label of an arm states."""
        codes, given = pd.factorize(self._column(rule)[self.people.complete])
        arms = np.array([*(arm_number(one, labels, "rule") for one in given), np.nan])[
            codes
        ]
        own = np.arange(1, len(labels)) @ [
            one.study.treated for one in self.fit.treatments
        ]
        if np.array_equal(arms, own):
            raise ValueError(
                "With several arms, a rule cannot be the arm that each person got."
            )
        return np.where(np.isnan(arms), np.nan, for_certain(arms, len(labels) - 1))

    def _column(self, rule: float | PerRow) -> pd.Series:
        """Return a number, a column or an array as a value for every row."""
        study, frame = self.fit.study, self.people.frame
        if isinstance(rule, numbers.Real):
            rule = np.full(len(frame), float(rule))
        if self.is_sample and np.ndim(rule) == 1 and np.size(rule) > len(frame):
            return study.per_row(rule, "rule", may_miss=True).iloc[self.fit.positions]
        return per_row(rule, frame, "rule")

    def _as_stated(self, rule: float | PerRow) -> Floats:
        """Return the probabilities that a number, a column or an array states."""
        study, frame, column = self.fit.study, self.people.frame, self._column(rule)
        # pandas keeps a name through arithmetic, so the values must match too.
        is_treatment = column.name == study.treat and study.treat in frame.columns
        is_treatment = is_treatment and np.array_equal(
            *(c.astype(object).map(str) for c in (column, frame[study.treat]))
        )
        return read_probabilities(column, study.labels, is_treatment)[
            self.people.complete
        ]

    def _arms_by(self, rule: LearnedRule) -> Floats:
        """Return a learned rule's arm for each complete row. Those out of its reach get 0."""
        frame, valid = self.people.frame, self.population.valid
        is_covered = self.is_sample and rule.covers_sample(self.fit)
        decide = (
            rule.decide_anyone if is_covered else partial(rule.decide, otherwise=0.0)
        )
        if not self.is_sample or valid.all():
            return decide(frame[self.people.complete])
        # Refuted rows were not learned from, and may hold levels that the rule lacks.
        decisions = np.full(len(frame), np.nan)
        decisions[valid] = decide(frame.iloc[np.flatnonzero(valid)])
        return decisions
