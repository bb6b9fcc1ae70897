"""Scoring decisions against bounds: in the sample, on new data, or cross-fitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qotereg.analysis.effects import Effects, Estimates
from qotereg.analysis.fit import Fit
from qotereg.analysis.rules import LearnedRule
from qotereg.common.arguments import did_you_mean, is_number, listing
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import muted, warn
from qotereg.common.linear import redundant_columns
from qotereg.common.progress import progress
from qotereg.data.assignments import read_probabilities
from qotereg.data.frames import as_frame, per_row
from qotereg.data.people import People
from qotereg.data.splits import feature_matrix

RULE_NAMES = ("deterministic", "stochastic", "maximin", "qte", "ate", "all", "none")


@dataclass(frozen=True)
class Population:
    """People to be scored: their rows as given, their bounds and their weights."""

    fit: Fit
    frame: pd.DataFrame
    people: People
    estimates: Estimates
    is_sample: bool

    @classmethod
    def of(cls, fit: Fit, newdata: Any = None, weighted: bool = True) -> "Population":
        people, estimates = fit.answers(newdata, weighted)
        if newdata is None:
            return cls(
                fit, fit.study.frame.iloc[fit.positions], people, estimates, True
            )
        return cls(fit, as_frame(newdata, "newdata"), people, estimates, False)

    @property
    def weights(self) -> Floats:
        return self.people.weights

    def columns(self, names: Iterable[str]) -> pd.DataFrame:
        """Return those of these columns that there are, for the complete rows."""
        present = [name for name in names if name in self.frame.columns]
        return self.frame[present].iloc[np.flatnonzero(self.people.complete)]

    def chances(self, rule: Any) -> Floats:
        """Return each complete row's chance of treatment under any kind of rule."""
        study, complete = self.fit.study, self.people.complete
        if isinstance(rule, LearnedRule):
            return self._learned(rule)[complete]
        if is_number(rule) or isinstance(rule, bool):
            rule = np.full(len(self.frame), float(rule))
        if isinstance(rule, str):
            if rule in RULE_NAMES and rule in self.frame.columns:
                raise ValueError(
                    f"{rule!r} is both a column and a built-in rule. Pass the column "
                    "itself, or a column of .decisions."
                )
            if rule in RULE_NAMES:
                return self.estimates.decisions(self.fit.question.treat_ties)[rule]
            if rule == "qote" and rule not in self.frame.columns:
                raise ValueError(
                    "For the QoTE's rule, write 'deterministic' or 'stochastic'."
                )
            if rule not in self.frame.columns:
                raise ValueError(
                    f"{rule!r} is neither a column nor one of {listing(RULE_NAMES, 9)}."
                    f"{did_you_mean(rule, [*RULE_NAMES, *self.frame.columns])}"
                )
        if self.is_sample and np.ndim(rule) == 1 and len(rule) > len(self.frame):
            column = study.per_row(rule, "rule", may_miss=True).iloc[self.fit.positions]
        else:
            column = per_row(rule, self.frame, "rule")
        # pandas keeps a name through arithmetic, so the values must match too.
        is_treatment = column.name == study.treat and study.treat in self.frame.columns
        is_treatment = is_treatment and np.array_equal(
            *(c.astype(object).map(str) for c in (column, self.frame[study.treat]))
        )
        return read_probabilities(column, study.labels, is_treatment)[complete]

    def _learned(self, rule: LearnedRule) -> Floats:
        if self.is_sample and self.estimates.refuted.any():
            # These rows were not learned from, and may hold levels that the rule lacks.
            decisions, valid = np.full(len(self.frame), np.nan), ~self.estimates.refuted
            decisions[valid] = rule.decide(self.frame.iloc[np.flatnonzero(valid)])
            return decisions
        return rule.decide(self.frame)


def score(estimates: Estimates, chances: Floats, weights: Floats) -> dict[str, float]:
    """Return a rule's performance over the rows that have bounds."""
    valid = ~estimates.refuted
    if absent := int(np.isnan(chances[valid]).sum()):
        raise ValueError(
            f"The rule gives no decision for {absent:,} rows that have bounds. Fill in "
            "the missing values, or leave those rows out of the data."
        )
    return estimates.interval.take(valid).performance(chances[valid], weights[valid])


def evaluate(fit: Fit, rule: Any, newdata: Any) -> dict[str, float]:
    population = Population.of(fit, newdata)
    if left_out := int(np.sum(~population.people.complete)):
        warn(
            f"{left_out:,} rows of newdata have a missing value, and are left out of the score."
        )
    return score(population.estimates, population.chances(rule), population.weights)


def cross_fit(fit: Fit, rule: Any, folds: int, seed: int) -> dict[str, float]:
    """Learn on all folds but one, and score on bounds that only that fold estimated.

    A row that the rule has no decision for, because its bounds were refuted, is not treated.
    """
    if fit.rows is not None:
        raise ValueError("Cross-fitting needs every row. First call update(rows=None).")
    sample, cost = fit.sample, fit.study.cost
    chances = Population.of(fit).chances(rule)
    fold, parts = _folds(fit, folds, seed), []
    with progress(folds, "Cross-fitting", "fold") as advance:
        for held in range(folds):
            out = fold == held
            judge = _effects_on(fit, out).estimates(sample.X[out], cost[out])
            if isinstance(rule, LearnedRule):
                decided = _relearned(fit, rule, out)
            elif isinstance(rule, str) and rule in RULE_NAMES:
                taught = _effects_on(fit, ~out).estimates(sample.X[out], cost[out])
                fit.warn_about(taught)
                decided = np.nan_to_num(taught.decisions(fit.question.treat_ties)[rule])
            else:
                decided = np.where(fit.estimates.refuted[out], 0.0, chances[out])
            fit.warn_about(judge)
            weights = sample.weights[out] * ~judge.refuted
            parts.append((score(judge, decided, weights), weights.sum()))
            advance(1)
    total = sum(weight for _, weight in parts)
    return {
        name: sum(part[name] * weight for part, weight in parts if weight) / total
        if total
        else np.nan
        for name in parts[0][0]
    }


def _folds(fit: Fit, folds: int, seed: int) -> Ints:
    """Deal the rows out within each arm and cell, whatever order they came in."""
    sample = fit.sample
    order = np.lexsort((sample.weights, sample.y, *sample.X.T, sample.treated))
    order = np.random.default_rng(seed).permutation(order)
    cells = (*sample.X[order][:, sample.groups >= 0].T, sample.treated[order])
    fold = np.empty(len(order), dtype=int)
    fold[order[np.lexsort(cells)]] = np.arange(len(order)) % folds
    return fold


def _effects_on(fit: Fit, rows: Bools) -> Effects:
    sample = fit.sample.take(rows)
    for arm in (0, 1):
        X = sample.X[sample.treated == arm]
        needs_rank = getattr(fit.setup.estimator, "is_linear", False)
        if len(X) <= X.shape[1] or (needs_rank and len(redundant_columns(X))):
            raise ValueError(
                f"A fold has too few rows with {fit.study.arm_name(arm)}, or lacks a level "
                "there. Use fewer folds, or merge rare levels."
            )
    with muted():
        return Effects(fit.setup.fit(sample), fit.setup, fit.question)


def _relearned(fit: Fit, rule: LearnedRule, out: Bools) -> Floats:
    study = fit.study
    rows, complete = rule.design.read(study.frame)
    if not complete.all():
        raise ValueError(
            "The rule's variables are missing in some rows of this sample."
        )
    inputs = feature_matrix(rule.features, rule.design.full_matrix_for(rows))
    taught = _effects_on(fit, ~out).estimates(
        study.design.matrix[~out], study.cost[~out]
    )
    valid = ~taught.refuted
    model = rule.train(
        inputs[~out][valid], taught.interval.take(valid), study.weights[~out][valid]
    )
    return model.decide(inputs[out]).astype(float)
