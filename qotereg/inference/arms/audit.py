"""What a rule among several arms does to people, as in `cross_fit.audit`.

A rule gives treatment k with the probability δ_k(x), decided without the row's fold. Its harm and
its mean gain are those of the binary rule δ = Σ δ_k, whose treatment is k with the probability δ_k
/ δ.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import warn
from qotereg.common.findings import Finding
from qotereg.data.arms import MOST_ARMS, arm_number
from qotereg.data.frames import Label
from qotereg.fit.arms.fit import minimax_rules, stakes_of
from qotereg.fit.effects import Estimates
from qotereg.inference.arms.cross_fitting import ArmsCrossFitting
from qotereg.inference.arms.scores import MixedScorer
from qotereg.inference.cross_fit.audit import AUDITED, audit_rows
from qotereg.inference.cross_fit.group_findings import group_findings
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.shares import as_shares
from qotereg.inference.cross_fit.welfare import Decisions, welfare_table
from qotereg.policy.arms import Box
from qotereg.rules.arms import ArmsTree, origins_of, train
from qotereg.rules.learning import leaf_sizes

# Whether a person was given the best of several arms is not bounded by the pairs' scores.
ARMS_AUDITED = tuple(name for name in AUDITED if name != "correctly_assigned")


@dataclass(frozen=True, eq=False)
class ArmsAudit:
    """A rule's probabilities, treatments by rows. ``is_beyond_formula`` is as in `Audit`."""

    crossed: ArmsCrossFitting
    decisions: Decisions
    is_beyond_formula: bool = False

    @classmethod
    def of(
        cls, crossed: ArmsCrossFitting, rule: ArmsTree | Label | None
    ) -> "ArmsAudit":
        """Return the audit of a tree, a minimax rule, or one arm for all. None is the control."""
        fit, source = crossed.fit, crossed.everyone[0].subjects.source
        if isinstance(rule, ArmsTree):
            held_out, in_hand = map(fit.box.certain, _tree_decisions(crossed, rule))
            is_beyond = not set(rule.design.frame) <= set(fit.arms.study.design.frame)
            return cls(crossed, Decisions(held_out[1:], in_hand[1:]), is_beyond)
        if isinstance(rule, str) and rule in fit.rules:
            box = Box.of([_or_nothing(one).interval for one in crossed.estimates])
            held_out = minimax_rules(box)[rule]
            # No treatment is given where any arm's fit cannot reach.
            held_out *= ~np.any([one.refuted for one in crossed.estimates], axis=0)
            return cls(crossed, Decisions(held_out[1:], fit.rules[rule][1:, source]))
        if not (rule is None or np.isscalar(rule)):
            raise ValueError(
                "A rule must be 'deterministic', 'stochastic', a tree from learn_rule(), or one "
                f"arm for everyone: {listing(fit.arms.labels, MOST_ARMS)}."
            )
        arm = 0 if rule is None else arm_number(rule, fit.arms.labels, "rule")
        given = fit.box.certain(np.full(len(source), arm))[1:]
        return cls(crossed, Decisions(given, given))

    def table(self, assume: str, alpha: float) -> Floats:
        """Return `shares.COLUMNS` for each of ARMS_AUDITED."""
        given, smallest = (
            self.decisions.held_out,
            self.crossed.splits[self.crossed.smallest],
        )
        total = given.sum(axis=0).clip(0, 1)
        scorer = MixedScorer(
            smallest.predictions,
            smallest.propensity,
            each=self.crossed.splits,
            shares=np.divide(given, total, out=np.zeros(given.shape), where=total > 0),
            smallest=smallest,
        )
        rows = np.array(audit_rows(Group.of(scorer, total), None, assume, alpha / 2))
        rows[np.isnan(rows[:, 0])] = np.nan  # No one is treated.
        return np.vstack([as_shares(rows[:2]), rows[2:]])

    def welfare(self, baseline: "ArmsAudit", assume: str, alpha: float) -> Floats:
        scores = self.crossed.bound_scores(assume)
        return welfare_table([scores], [self.decisions], [baseline.decisions], alpha)

    def findings(self, needs_model: bool) -> list[list[Finding]]:
        """Return each treatment's `group_findings` on those who get it, in its pair's own rows.

        The limits pool the arms, and have a floor for rare events, so a small group is no fault.
        """
        arm = self.crossed.fit.arms.arm[self.crossed.everyone[0].subjects.source]
        findings = []
        for k, (pair, given) in enumerate(
            zip(self.crossed.pairs, self.decisions.held_out, strict=True), 1
        ):
            group = Group.of(pair.splits[0], given[(arm == k) | (arm == 0)])
            found = group_findings(
                {"those treated": group}, needs_model, self.is_beyond_formula
            )
            findings.append(
                [finding for finding in found if finding.name != "small_group"]
            )
        return findings


def _or_nothing(estimates: Estimates) -> Estimates:
    """Return the estimates, with zeros in the rows that have none."""
    return Estimates(
        *(np.where(estimates.refuted, 0.0, part) for part in vars(estimates).values())
    )


def _tree_decisions(crossed: ArmsCrossFitting, rule: ArmsTree) -> tuple[Ints, Ints]:
    """Return everyone's arm by the tree learned again without their fold, and by the tree."""
    fit, folds = crossed.fit, crossed.everyone[0]
    inputs, complete = rule.inputs_for(fit.arms.study.frame)
    if not complete.all():
        raise ValueError(
            f"The rule's variables are missing in {np.sum(~complete):,} rows of this sample. "
            "Fill them in, or drop those rows and fit again."
        )
    numbers = np.array(
        [arm_number(label, fit.arms.labels, "rule") for label in rule.labels]
    )
    inputs, sample = inputs[folds.subjects.source], folds.subjects.sample
    in_hand = numbers[rule.model.decide(inputs).astype(int)]
    if rule.origins != origins_of(fit):
        warn(
            "This tree was not learned from these results, so it is held fixed across the folds. "
            "If it was made from this sample's outcomes, that flatters it."
        )
        return in_hand, in_hand
    held_out = np.empty(len(inputs), dtype=int)
    for held in range(folds.count):
        rows = np.flatnonzero(folds.fold != held)
        each = [
            one.refit(held).estimates(sample.X, one.subjects.cost, rows)
            for one in crossed.everyone
        ]
        has_bounds = ~np.any([one.refuted for one in each], axis=0)
        rows = rows[has_bounds]
        stakes = stakes_of([one.take(has_bounds) for one in each], sample.weights[rows])
        sizes = leaf_sizes(sample)[rows]
        model = train(rule.settings, inputs[rows], stakes, sample.weights[rows], sizes)
        held_out[folds.fold == held] = model.decide(inputs[folds.fold == held])
    return held_out, in_hand
