"""How each kind of rule decides for a fold, having learned nothing from its outcomes."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import muted, warn
from qotereg.fit.effects import RULE_NAMES
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.certification import certified_model
from qotereg.inference.cross_fit.folds import HeldOut
from qotereg.inference.cross_fit.group_findings import is_made_from_fit
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.policy.protocol import RuleModel
from qotereg.rules.candidates import ALLOCATION, AnyRule, Candidates
from qotereg.rules.learned import LearnedRule
from qotereg.rules.learning import comes_from


@dataclass(frozen=True)
class Relearner:
    """Gives a held-out fold's probabilities of treatment. A row without bounds gets 0.

    ``is_fixed`` if they are the same whatever the other folds hold. ``in_hand`` are the rule's own,
    for the fit's rows that have estimates.
    """

    decide: Callable[[HeldOut], np.ndarray]
    in_hand: Floats
    is_fixed: bool = False

    @classmethod
    def of(cls, fit: Fit, rule: AnyRule) -> "Relearner":
        """Return the way in which a rule decides for a fold.

        A built-in rule or an allocation is applied to the bounds fitted without the fold. A rule
        that was learned from this fit is learned again without it. Anything else is held fixed,
        with a warning if it may have come from these outcomes.
        """
        candidates = Candidates.of(fit)
        decided = candidates.probabilities(rule)
        if isinstance(rule, str) and rule in RULE_NAMES:
            return cls(
                partial(_built_in, rule), decided, is_fixed=rule in ("all", "none")
            )
        if isinstance(rule, LearnedRule) and comes_from(fit, rule):
            inputs_of = cache(lambda subjects: subjects.inputs_of(rule))
            return cls(partial(_learned, rule, inputs_of), decided)
        made_by = rule.attrs.get(ALLOCATION) if isinstance(rule, pd.Series) else None
        # pandas keeps attrs through arithmetic, so the values must match too.
        if made_by and np.array_equal(
            candidates.allocate(**made_by), decided, equal_nan=True
        ):
            return cls(partial(_allocated, made_by), decided)
        candidates.population.performance(decided)  # This refuses missing decisions.
        name = rule if isinstance(rule, str) else getattr(rule, "name", None)
        if name == fit.study.outcome and np.array_equal(decided, fit.study.y):
            raise ValueError(
                f"A rule cannot be the outcome {name!r}, which is not known before treatment."
            )
        if not _is_given_in_advance(fit, rule) or is_made_from_fit(fit, decided):
            warn(
                "These decisions are held fixed across the folds. If they were made from this "
                "sample's outcomes, that flatters them. A built-in rule's name, or what "
                "learn_rule, certify_rule or allocate gives for these results, is learned again "
                "in each fold."
            )
        decided = np.where(fit.estimates.refuted, 0.0, decided)
        return cls(
            lambda held: decided[held.subjects.source[held.rows]],
            decided,
            is_fixed=True,
        )

    def __call__(self, held: HeldOut) -> Floats:
        return np.nan_to_num(np.asarray(self.decide(held), dtype=float))


def _is_given_in_advance(fit: Fit, rule: AnyRule) -> bool:
    """Tell whether the rule is a constant or a column of the data."""
    frame = fit.study.frame
    if isinstance(rule, pd.Series) and rule.name in frame.columns:
        return fit.study.per_row(rule, "rule", may_miss=True).equals(frame[rule.name])
    return isinstance(rule, str | numbers.Real)


def _built_in(name: str, held: HeldOut) -> Floats:
    if name in ("all", "none"):
        return np.full(len(held.rows), float(name == "all"))
    return held.estimates().decisions()[name]


def _allocated(made_by: dict[str, Any], held: HeldOut) -> Floats:
    """Return the same allocation within the fold, by the bounds fitted without it."""
    subjects = held.subjects
    return Candidates(
        subjects.fit, subjects.people(held.rows), held.estimates(), False
    ).allocate(**made_by)


def _learned(
    rule: LearnedRule, inputs_of: Callable[[Subjects], Floats], held: HeldOut
) -> Bools:
    inputs = inputs_of(held.subjects)
    return relearned(rule, held, inputs).decide(inputs[held.rows])


def relearned(rule: LearnedRule, held: HeldOut, inputs: Floats) -> RuleModel:
    """Return the rule's model, learned or certified again from the other folds' outcomes."""
    subjects, others = held.subjects, ~held.marks
    if rule.certificate is None:
        model = subjects.train(rule, inputs, held.refit(), others)
    elif rule.certificate.claim.predictors and rule.predictors is None:
        raise ValueError(
            "This rule was certified with predictors=, which its file does not hold, so it cannot "
            "be certified again in each fold. Call certify_rule() again, and audit that rule."
        )
    else:
        with muted():
            claim = rule.certificate.claim
            model = certified_model(subjects.take(others), rule, inputs[others], claim)[
                0
            ]
    return model
