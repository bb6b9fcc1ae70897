"""The groups by which a tree's leaves are audited.

A tree that was learned from these outcomes would look too good in its own leaves. So it is learned
again without each fold, and each new leaf is matched to the original leaf that has the same action
and shares the most rows with it. A held-out row is counted under the match of its new leaf. The
figures for a leaf therefore describe leaves like it, and not exactly its own rows.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.folds import folds_under
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.relearning import relearned
from qotereg.policy.tree import Node
from qotereg.rules.learned import LearnedRule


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
