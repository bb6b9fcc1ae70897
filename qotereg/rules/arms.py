"""A tree that gives each person an arm, with the least maximum regret in its class."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats, Ints, weighted_mean
from qotereg.common.findings import Finding
from qotereg.data.design import Design
from qotereg.data.frames import Label
from qotereg.data.privacy import without_rows
from qotereg.data.splits import Feature, feature_matrix, split_features
from qotereg.fit import reach
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.coverage import Coverage
from qotereg.fit.estimands import Performance
from qotereg.fit.provenance import Provenance
from qotereg.policy.arm_trees import ArmSearch
from qotereg.policy.arms import Box
from qotereg.policy.tree import Node, learn_tree
from qotereg.rules.learned import RuleSettings
from qotereg.rules.learning import (
    leaf_sizes,
    pretreatment_design,
    untied,
    whose_rows,
)
from qotereg.rules.origin import Origin


@dataclass(frozen=True)
class Leaf:
    """A leaf's rows, and the mean bounds in it of the arm that it gives."""

    rows: int
    lower: float
    upper: float


@dataclass(frozen=True)
class ArmFindings:
    """Some findings on one arm, with what words them."""

    findings: list[Finding]
    source: Provenance


@dataclass(frozen=True, eq=False)
class ArmsTree:
    """A tree with the design that reads its inputs, and its history, as in `LearnedRule`.

    ``labels`` are the arms', the control's first. ``performance`` has this rule as "learned",
    beside the "deterministic" one. ``origins`` are those of each treatment's fit.
    """

    design: Design
    settings: RuleSettings
    features: list[Feature]
    ungrouped: list[str]
    model: Node
    labels: list[Label]
    leaves: list[Leaf]
    performance: dict[str, Performance]
    inherited: list[ArmFindings]
    coverage: Coverage | None
    origins: list[Origin]
    ranges: reach.Ranges
    people: Ints | None  # as in `TrainingRows`
    tallies: Floats | None
    extrapolates: bool = False

    @classmethod
    def of(
        cls,
        fit: ArmsFit,
        formula: str,
        settings: RuleSettings,
        variables: Mapping[str, object],
    ) -> "ArmsTree":
        """Return the tree on the formula's columns whose leaves are arms, learned from this fit."""
        design = pretreatment_design(fit.arms.study, formula, variables)
        sample = fit.of_everyone[0].sample
        features, ungrouped = split_features(design)
        inputs, sizes = (
            feature_matrix(features, design.full_matrix),
            leaf_sizes(sample),
        )
        model = train(settings, inputs, fit.stakes, fit.weights, sizes)
        given = model.decide(inputs).astype(int)
        own = [
            ends[given, np.arange(len(given))]
            for ends in (fit.box.lower, fit.box.upper)
        ]
        leaves = [
            Leaf(
                int(rows.sum()),
                *(weighted_mean(ends[rows], fit.weights[rows]) for ends in own),
            )
            for rows in model.leaves(inputs)
        ]
        rules = {
            "learned": fit.box.certain(given),
            "deterministic": fit.rules["deterministic"],
        }
        return cls(
            design,
            settings,
            features,
            ungrouped,
            model,
            fit.arms.labels,
            leaves,
            {name: fit.performance(rule) for name, rule in rules.items()},
            [ArmFindings(*one) for one in fit.findings()],
            fit.coverage,
            origins_of(fit),
            reach.ranges_of(fit.arms.study.design) | reach.ranges_of(design),
            whose_rows(sample),
            sample.tallies,
        )

    def inputs_for(self, frame: pd.DataFrame) -> tuple[Floats, np.ndarray]:
        """Return what the model sees of the complete rows, and which they are."""
        rows, complete = self.design.read(frame)
        return feature_matrix(
            self.features, self.design.full_matrix_for(rows)
        ), complete

    def decide(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the arms of the complete rows that are within reach, and which those are."""
        outside = reach.far_outside(self.ranges, frame) | reach.left_out(
            self.coverage, frame
        )
        is_read = ~outside.rows | self.extrapolates
        complete = is_read.copy()
        inputs, complete[is_read] = self.inputs_for(frame[is_read])
        reach.warn_of(outside, self.extrapolates, self.coverage, frame[complete])
        return self.model.decide(inputs).astype(int), complete

    def without_rows(self) -> "ArmsTree":
        """Return a rule that decides alike, and holds none of its sample's rows."""
        return replace(
            self,
            design=without_rows(self.design, self.people, self.tallies),
            people=None,
            tallies=None,
            coverage=self.coverage and self.coverage.without_rows(),
            inherited=[
                replace(
                    one, findings=[finding.without_rows() for finding in one.findings]
                )
                for one in self.inherited
            ],
        )


def origins_of(fit: ArmsFit) -> list[Origin]:
    return [Origin.of(one) for one in fit.of_everyone]


def train(
    settings: RuleSettings,
    inputs: Floats,
    stakes: Box,
    weights: Floats,
    sizes: Floats,
) -> Node:
    """Return the tree that minimizes Σ weights * the maximum regret of each row's arm.

    An arm's score is the control's regret less its own.
    """
    if np.isinf([stakes.lower, stakes.upper]).any():
        raise ValueError(
            "Some bounds are infinite, so rules cannot be ranked by their regret. State "
            "outcome_range=, or assume more."
        )
    scores = stakes.regrets[0] - stakes.regrets
    scores[1:] = untied(scores[1:], stakes.leaning[1:], weights, "tree")
    return learn_tree(
        inputs,
        (weights * scores).T,
        sizes,
        settings.depth,
        settings.min_leaf,
        None,
        ArmSearch,
    )
