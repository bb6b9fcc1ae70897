"""The groups that audit a tree's leaves.

A tree that was learned from these outcomes would flatter its own leaves. So it is learned
again without each fold, and each new leaf stands in for the leaf with the same action that
it overlaps most. Held-out rows are grouped by the new leaves.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from qotereg.analysis.learned_rule import LearnedRule
from qotereg.analysis.rule_learning import comes_from
from qotereg.common.arrays import Floats, Ints
from qotereg.inference.cross_fit.cross_fitting import NEEDS_EVERY_ROW, CrossFitting
from qotereg.inference.cross_fit.folds import HeldOut
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.relearning import relearned
from qotereg.policy.tree import Node


@dataclass(frozen=True)
class LeafGroups:
    """``grouping`` is labelled by the leaves' places, and lacks any that no fold finds again.

    ``agreement`` is the share of each leaf's group that is in the leaf itself.
    """

    grouping: Grouping
    agreement: dict[int, float]
    is_fixed: bool

    @classmethod
    def of(cls, crossed: CrossFitting, rule: LearnedRule, root: Node) -> "LeafGroups":
        if crossed.fit.rows is not None:
            raise ValueError(NEEDS_EVERY_ROW)
        inputs, is_fixed = (
            crossed.subjects.inputs_of(rule),
            not comes_from(crossed.fit, rule),
        )
        own, groups = _leaf_of(root, inputs), dict[int, list[Group]]()

        def matched_leaves(held: HeldOut) -> Ints:
            again = cast(Node, relearned(rule, held, inputs))
            return _stand_ins(root, again, inputs)[held.marks]

        for folds, split in zip(crossed.assignments, crossed.splits, strict=True):
            found = own if is_fixed else folds.decisions(matched_leaves).astype(int)
            for leaf in np.unique(found[found >= 0]).tolist():
                groups.setdefault(leaf, []).append(Group.of(split, found == leaf))
        agreement = {
            leaf: float(
                np.mean(
                    [np.average(own[g.rows] == leaf, weights=g.member) for g in some]
                )
            )
            for leaf, some in groups.items()
        }
        return cls(Grouping("leaf", dict(groups.items())), agreement, is_fixed)


def _leaf_of(root: Node, inputs: Floats) -> Ints:
    leaf = np.empty(len(inputs), dtype=int)
    for place, inside in enumerate(root.leaves(inputs)):
        leaf[inside] = place
    return leaf


def _stand_ins(root: Node, again: Node, inputs: Floats) -> Ints:
    """Return the leaf of the first tree that each row's leaf of the second stands for, or -1."""
    own, new, found = (
        _leaf_of(root, inputs),
        _leaf_of(again, inputs),
        np.full(len(inputs), -1),
    )
    agrees = root.decide(inputs) == again.decide(inputs)
    for leaf in np.unique(new[agrees]):
        found[new == leaf] = np.bincount(own[agrees & (new == leaf)]).argmax()
    return found
