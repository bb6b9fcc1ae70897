"""Audits: what a rule does to people, estimated from the cross-fitted scores.

Let δ(x) be the probability that the rule treats a row, decided without that row's fold, and let
Δ = Y1 - Y0. The AUDITED quantities are

    share_treated              E[δ]
    harmed_among_treated       E[δ P(Δ < 0 | x)] / E[δ]
    correctly_assigned         E[δ P(Δ >= 0 | x) + (1 - δ) P(Δ <= 0 | x)]
    mean_gain                  E[δ Δ]
    mean_gain_among_treated    E[δ Δ] / E[δ].

The second and third are bounded, by putting the score of a least probability in the place of each
probability. The last two use the score of the mean gain, or of its bounds. The limits take δ as
given: they are for the rules that these folds learned, and not for one that another sample would
give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.fit.effects import RULE_NAMES
from qotereg.inference.cross_fit.cross_fitting import NEEDS_EVERY_ROW, CrossFitting
from qotereg.inference.cross_fit.group_findings import group_findings, is_beyond_formula
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.relearning import Relearner
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, Score, Scorer
from qotereg.inference.cross_fit.shares import (
    COLUMNS,
    as_shares,
    gain_row,
    point_row,
    share_row,
)
from qotereg.inference.cross_fit.welfare import Decisions, furthest_limit, welfare_table
from qotereg.rules.candidates import ALLOCATION, AnyRule, Candidates
from qotereg.rules.learned import LearnedRule

AUDITED = (
    "share_treated",
    "harmed_among_treated",
    "correctly_assigned",
    "mean_gain",
    "mean_gain_among_treated",
)


@dataclass(frozen=True, eq=False)
class Audit:
    """For each split, a rule's probability of treating each row, ``decided`` without its fold.

    ``is_fixed`` if the rule was not learned again in each fold. ``is_beyond_formula`` if it may use
    variables that the marginals and the propensity score do not.
    """

    crossed: CrossFitting
    rule: AnyRule
    relearner: Relearner
    decided: list[Floats]
    is_beyond_formula: bool

    @classmethod
    def of(cls, crossed: CrossFitting, rule: AnyRule) -> "Audit":
        """Return the audit of a rule, whose decisions for each fold come from `Relearner`."""
        fit, is_built_in = crossed.fit, isinstance(rule, str) and rule in RULE_NAMES
        if fit.rows is not None and not is_built_in:
            if isinstance(rule, LearnedRule) or ALLOCATION in getattr(
                rule, "attrs", ()
            ):
                raise ValueError(NEEDS_EVERY_ROW)
            fit = crossed.fit_of_every_row
        relearner = Relearner.of(fit, rule)
        decided = [folds.decisions(relearner) for folds in crossed.assignments]
        is_beyond = relearner.is_fixed and not is_built_in
        is_beyond |= isinstance(rule, LearnedRule) and is_beyond_formula(fit, rule)
        return cls(crossed, rule, relearner, decided, is_beyond)

    @property
    def is_fixed(self) -> bool:
        return self.relearner.is_fixed

    @cached_property
    def treated(self) -> list[Group]:
        return list(map(Group.of, self.crossed.splits, self.decided))

    @cached_property
    def decisions(self) -> list[Decisions]:
        """For each split, the decisions out of fold beside those of the rule from all the rows."""
        if self.is_fixed:
            return [Decisions(decided, decided) for decided in self.decided]
        in_hand = self.relearner.in_hand
        if self.crossed.fit.rows is not None:
            in_hand = Candidates.of(self.crossed.fit_of_every_row).probabilities(
                self.rule
            )
        in_hand = np.nan_to_num(in_hand)[self.crossed.subjects.source]
        return [Decisions(decided, in_hand) for decided in self.decided]

    def welfare(self, baseline: "Audit", assume: str, alpha: float) -> Floats:
        """Return `welfare.welfare_table`, for this rule against a baseline."""
        splits = self.crossed.bound_scores(assume)
        return welfare_table(splits, self.decisions, baseline.decisions, alpha)

    def share_treated(self, alpha: float) -> list[float]:
        """Return the share that the rule in hand treats, and limits that hold the folds' too."""
        rows = []
        for split, decisions in zip(self.crossed.splits, self.decisions, strict=True):
            everyone, zeros = (
                Group.of(split, split.fold >= 0),
                np.zeros(len(split.fold)),
            )
            means = [
                everyone.mean(Score(decided, zeros), jump=0.0)
                for decided in (decisions.in_hand, decisions.held_out)
            ]
            rows.append(
                [
                    means[0].value,
                    *(furthest_limit(means, alpha / 2, s) for s in (-1, 1)),
                ]
            )
        return np.mean(rows, axis=0).clip(0, 1).tolist()

    def findings(self, assume: str) -> list[Finding]:
        return group_findings(
            {"those treated": self.treated[0]}, assume != "none", self.is_beyond_formula
        )

    def welfare_findings(self) -> list[Finding]:
        """Return warnings if the rule uses other variables, within which the scores fail."""
        treated = Group.of(self.crossed.as_fitted[0], self.decided[0])
        findings = group_findings(
            {"those treated": treated}, True, self.is_beyond_formula
        )
        # Welfare is a mean over everyone, whose limits have a floor for a rule that treats few.
        return [
            finding.with_values(of_bounds=True)
            for finding in findings
            if finding.name != "small_group"
        ]

    def table(self, assume: str, alpha: float) -> Floats:
        """Return `shares.COLUMNS` for each of AUDITED, averaged over the splits that have it.

        A mean among the treated is missing if the rule treats no one in any split.
        """
        withheld = map(Group.of, self.crossed.splits, (1 - one for one in self.decided))
        pairs = zip(self.treated, withheld, strict=True)
        rows = np.array([audit_rows(*pair, assume, alpha / 2) for pair in pairs])
        exists = ~np.isnan(rows[:, :, :1])
        with np.errstate(invalid="ignore"):
            averaged = np.where(exists, rows, 0.0).sum(axis=0) / exists.sum(axis=0)
        return np.vstack([as_shares(averaged[:3]), averaged[3:]])


def gain_jump(scorer: Scorer) -> float:
    """Return the smallest gap between two outcomes, as the ``jump`` of a mean gain's `Mean`.

    A rare binary outcome then gets Wilson's limit, and a continuous one next to none.
    """
    return float(
        np.diff(np.unique(scorer.sample.y)).min(initial=np.ptp(scorer.sample.y))
    )


def _summed(scorer: Scorer, *parts: tuple[Group, Score]) -> Score:
    """Return Σ membership score over the parts, as one score for every row of the sample."""
    fitted, correction, slope = np.zeros((3, len(scorer.fold)))
    for group, score in parts:
        rows = group.rows
        fitted[rows] += group.member * score.fitted[rows]
        correction[rows] += group.expected * score.correction[rows]
        if score.slope is not None:
            slope[rows] += group.expected * score.slope[rows]
    return Score(fitted, correction, slope if slope.any() else None)


def audit_rows(
    treated: Group, withheld: Group | None, assume: str, tail: float
) -> list[list[float]]:
    """Return `shares.COLUMNS` for each of AUDITED, in one split.

    ``right`` is the least rate of correct assignment, and ``wrong`` the least rate of its
    complement, E[δ P(Δ < 0 | x) + (1 - δ) P(Δ > 0 | x)]. Without ``withheld``, that row is
    left out.
    """
    scorer = treated.scorer
    everyone, zeros = Group.of(scorer, scorer.fold >= 0), np.zeros(len(scorer.fold))
    harm, no_harm = (scorer.least(event, assume) for event in (HARM, HARM.complement))
    assigned = []
    if withheld is not None:
        benefit, no_benefit = (
            scorer.least(e, assume) for e in (BENEFIT, BENEFIT.complement)
        )
        # Someone whom treatment leaves unchanged is rightly assigned either way.
        right = everyone.mean(
            _summed(scorer, (treated, no_harm), (withheld, no_benefit))
        )
        wrong = everyone.mean(_summed(scorer, (treated, harm), (withheld, benefit)))
        assigned = [share_row(right, wrong, (tail, tail))]
    share = everyone.mean(_summed(scorer, (treated, Score(zeros + 1, zeros))), jump=0.0)
    jump = gain_jump(scorer)
    gains = [point_row(share, tail), [np.nan] * len(COLUMNS)]  # If no one is treated.
    if treated.member.any():
        gains = [
            gain_row(
                scorer,
                lambda s: everyone.mean(_summed(scorer, (treated, s)), jump),
                tail,
            ),
            gain_row(scorer, lambda s: treated.mean(s, jump), tail),
        ]
    return [
        point_row(share, tail),
        share_row(treated.mean(harm), treated.mean(no_harm), (tail, tail)),
        *assigned,
        *gains,
    ]
