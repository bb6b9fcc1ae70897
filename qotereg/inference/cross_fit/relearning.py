"""How each kind of rule decides for a fold, having learned nothing from its outcomes.

A rule is learned again in the way that it was learned: under its own fit's options and costs, even
if other results of the same people audit it.

A tree that was learned from these outcomes would look too good in its own leaves. So it is learned
again without each fold, and each new leaf is matched to the original leaf that has the same action
and shares the most rows with it. A held-out row is counted under the match of its new leaf. The
figures for a leaf therefore describe leaves like it, and not exactly its own rows.
"""

import numbers
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import muted, warn
from qotereg.common.progress import progress
from qotereg.fit.arms.fit import AnyFit
from qotereg.inference.cross_fit.certification import certified_model
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, Split
from qotereg.inference.cross_fit.findings import is_made_from_fit
from qotereg.inference.cross_fit.folds import Folds, folds_under, trained_without
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.groups import Group
from qotereg.policy.tree import Node
from qotereg.rules.allocation import ALLOCATION, Allocation
from qotereg.rules.candidates import (
    NEEDS_EVERY_ROW,
    AnyRule,
    Candidates,
    Fixed,
    built_in_rule,
)
from qotereg.rules.learned import LearnedRule, RuleModel
from qotereg.rules.origin import fitted_under


def relearner(
    candidates: Candidates, rule: AnyRule | None, in_hand: Floats
) -> Callable[[Split], Floats] | None:
    """Return the function that gives a split's decisions out of fold, or None for a fixed rule.

    A built-in rule or an allocation is applied to the bounds fitted without the fold, and a learned
    rule is learned without it. One that gives everyone the same arm has learned nothing about
    anyone. Anything else is held fixed, with a warning if it may have come from these outcomes.
    """
    fit, counted = candidates.fit, in_hand[:, candidates.population.counted]
    if isinstance(rule, Fixed | None) or (
        np.isin(counted, (0, 1)).all() and not np.ptp(counted, axis=1).any()
    ):
        return None
    if candidates.is_built_in(rule):
        return lambda split: built_in_rule(
            str(rule), [one.estimates for one in split.folds]
        )
    if isinstance(rule, LearnedRule) and (own := rule.fit_beside(fit)):
        return partial(_learned, candidates, rule, own)
    if made := allocation_behind(candidates, rule, in_hand):
        return partial(allocated, *made)
    name = rule if isinstance(rule, str) else getattr(rule, "name", None)
    if name == fit.study.outcome and np.array_equal(in_hand[0], fit.study.y):
        raise ValueError(
            f"A rule cannot be the outcome {name!r}, which is not known before treatment."
        )
    if not _is_given_in_advance(fit, rule) or is_made_from_fit(
        fit.treatments[0], in_hand[0]
    ):
        warn(
            "These decisions are held fixed across the folds. If they were made from this "
            "sample's outcomes, that flatters them. To have a rule learned again in each fold, "
            "name a built-in one, or make it by these results' learn_rule, certify_rule or "
            "allocate."
        )
    return None


def _is_given_in_advance(fit: AnyFit, rule: AnyRule) -> bool:
    """Tell whether the rule is a constant or a column of the data."""
    frame = fit.study.frame
    if isinstance(rule, pd.Series) and rule.name in frame.columns:
        return fit.study.per_row(rule, "rule", may_miss=True).equals(frame[rule.name])
    return isinstance(rule, str | numbers.Real)


def allocation_behind(
    candidates: Candidates, rule: Any, in_hand: Floats
) -> tuple[AnyFit, Allocation] | None:
    """Return the fit and the allocation that gave these decisions to these people, if one did."""
    if (allocation := Allocation.behind(rule)) is None:
        return None
    if (own := fitted_under(candidates.fit, rule.attrs[ALLOCATION]["options"])) is None:
        return None
    # pandas keeps attrs through arithmetic, so the values must match too.
    with muted(), suppress(ValueError):
        people = candidates
        if own is not candidates.fit:
            people = Candidates.of(own, None if people.is_sample else people.table)
        again = allocation.probabilities(people)[:, people.people.complete]
        if np.array_equal(np.nan_to_num(again) * people.population.valid, in_hand):
            return own, allocation
    return None


def allocated(
    fit: AnyFit, allocation: Allocation, split: Split, ratios: Floats | None = None
) -> Floats:
    """Return the same allocation within each fold, by the bounds fitted without it.

    A unit that lies in several folds is ranked by all its members. ``ratios`` multiply the people's
    weights, so that they stand for a cohort.
    """
    each, decided = (
        folds_under(fit, split.folds),
        np.empty((len(split.folds), len(split.fold))),
    )
    subjects, fold = each[0].subjects, each[0].fold
    ratios = np.ones(len(fold)) if ratios is None else ratios
    bill = allocation.bill(fit.study.frame, len(each)).take(subjects.source, ratios)
    is_split = (
        bill.units is not None
        and pd.Series(fold).groupby(bill.units).nunique().max() > 1
    )
    for held in range(each[0].count):
        rows = np.flatnonzero((fold == held) | is_split)
        estimates = [
            one.without(held) if is_split else one.estimates.take(rows) for one in each
        ]
        people = subjects.people(rows)
        people = replace(people, weights=people.weights * ratios[rows])
        candidates = Candidates(fit, people, estimates, False)
        heads = subjects.sample.weights[rows] * ratios[rows]
        if allocation.budget.prices is None:
            heads = people.weights * candidates.population.valid
        given = allocation.among(candidates, bill.take(rows, heads))
        decided[:, fold == held] = given[:, fold[rows] == held]
    return decided


def _learned(
    candidates: Candidates, rule: LearnedRule, own: AnyFit, split: Split
) -> Floats:
    models = relearned(rule, own, folds_under(own, split.folds))
    inputs = split.folds[0].subjects.inputs_of(rule)
    return candidates.given(rule, out_of_fold(models, inputs, split.fold))


def out_of_fold(models: Sequence[RuleModel], inputs: Floats, fold: Ints) -> Ints:
    """Return each row's arm, by the model that was learned without its fold."""
    arms = np.empty(len(fold), dtype=int)
    for held, model in enumerate(models):
        arms[fold == held] = model.decide(inputs[fold == held])
    return arms


def relearned(rule: LearnedRule, fit: AnyFit, each: list[Folds]) -> list[RuleModel]:
    """Return the rule's model without each fold, learned or certified again from the others."""
    claim, folds, models = rule.certificate and rule.certificate.claim, each[0], []
    if fit.rows is not None:
        raise ValueError(NEEDS_EVERY_ROW)
    if claim and claim.predictors and rule.predictors is None:
        raise ValueError(
            "This rule was certified with predictors=, which its file does not hold, so it cannot "
            "be certified again in each fold. Call certify_rule() again, and audit that rule."
        )
    inputs = folds.subjects.inputs_of(rule)
    with progress(folds.count, "Learning the rule again", "fold") as advance, muted():
        for held in range(folds.count):
            others = folds.fold != held
            if claim:
                subjects = [one.subjects.take(others) for one in each]
                models.append(
                    certified_model(fit, subjects, rule, inputs[others], claim)[0]
                )
            else:
                models.append(trained_without(rule.settings, inputs, each, held))
            advance(1)
    return models


@dataclass(frozen=True)
class LeafGroups:
    """The ``grouping`` by the original leaves' numbers. It lacks a leaf that has no match.

    ``agreement`` is the share of each leaf's group that is in the leaf itself.
    """

    grouping: Grouping
    agreement: dict[Hashable, float]
    is_fixed: bool

    @classmethod
    def of(cls, crossed: CrossFitting, rule: LearnedRule, root: Node) -> "LeafGroups":
        """Return the groups for the tree ``root`` of a rule.

        A rule from other people ``is_fixed``: it is not learned again, and keeps its own leaves.
        """
        fit, inputs = rule.fit_beside(crossed.fit), crossed.subjects.inputs_of(rule)
        own, groups = _leaf_of(root, inputs), dict[Hashable, list[list[Group]]]()
        for split in crossed.splits:
            labels = own.copy()
            for held, again in enumerate(
                relearned(rule, fit, folds_under(fit, split.folds)) if fit else []
            ):
                labels[split.fold == held] = _matching_leaves(
                    root, cast(Node, again), inputs
                )[split.fold == held]
            for leaf in np.unique(labels[labels >= 0]).tolist():
                groups.setdefault(leaf, []).append([split.group(labels == leaf)])
        agreement = {
            leaf: float(
                np.mean(
                    [np.average(own[g.rows] == leaf, weights=g.member) for (g,) in some]
                )
            )
            for leaf, some in groups.items()
        }
        return cls(Grouping("leaf", groups), agreement, fit is None)


def _leaf_of(root: Node, inputs: Floats) -> Ints:
    """Return the number of each row's leaf."""
    leaf = np.empty(len(inputs), dtype=int)
    for place, inside in enumerate(root.leaves(inputs)):
        leaf[inside] = place
    return leaf


def _matching_leaves(root: Node, again: Node, inputs: Floats) -> Ints:
    """Return, for each row, the leaf of ``root`` that matches its leaf of ``again``.

    It is -1 if the two trees disagree on every row of that leaf.
    """
    own, new, matched = (
        _leaf_of(root, inputs),
        _leaf_of(again, inputs),
        np.full(len(inputs), -1),
    )
    agrees = root.decide(inputs) == again.decide(inputs)
    for leaf in np.unique(new[agrees]):
        matched[new == leaf] = np.bincount(own[agrees & (new == leaf)]).argmax()
    return matched
