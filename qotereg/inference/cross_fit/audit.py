"""Audits: what a rule does to people, estimated from the cross-fitted scores.

Let δ(x) be the probability that the rule treats a row, decided without that row's fold, and let
Δ = Y1 - Y0. The AUDITED quantities are

    share_treated              E[δ]
    harmed_among_treated       E[δ P(Δ < 0 | x)] / E[δ]
    correctly_assigned         E[δ P(Δ >= 0 | x) + (1 - δ) P(Δ <= 0 | x)]
    mean_gain                  E[δ Δ]
    mean_gain_among_treated    E[δ Δ] / E[δ].

The second and third are bounded, by putting the score of a least probability in the place of each
probability. The last two use the score of the mean gain. The limits take δ as given: they are for
the rules that these folds learned, and not for one that another sample would give.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.analysis.effects import RULE_NAMES
from qotereg.analysis.evaluation import ALLOCATION, AnyRule
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.common.arrays import Floats
from qotereg.common.errors import muted
from qotereg.common.findings import Finding
from qotereg.inference.cross_fit.cross_fitting import NEEDS_EVERY_ROW, CrossFitting
from qotereg.inference.cross_fit.group_findings import group_findings, is_beyond_formula
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.relearning import Relearner
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, Score, Scorer
from qotereg.inference.cross_fit.shares import as_shares, point_row, share_row

AUDITED = (
    "share_treated",
    "harmed_among_treated",
    "correctly_assigned",
    "mean_gain",
    "mean_gain_among_treated",
)


@dataclass(frozen=True, eq=False)
class Audit:
    """For each split, the people that a rule treats and those that it does not.

    ``is_fixed`` if the rule was not learned again in each fold. ``is_beyond_formula`` if it may use
    variables that the marginals and the propensity score do not.
    """

    treated: list[Group]
    withheld: list[Group]
    is_fixed: bool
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
            with muted():  # A rule must decide for every row.
                fit = fit.update(rows=None)
        relearner, treated, withheld = Relearner.of(fit, rule), [], []
        for folds, split in zip(crossed.assignments, crossed.splits, strict=True):
            decided = folds.decisions(relearner)
            treated.append(Group.of(split, decided))
            withheld.append(Group.of(split, 1 - decided))
        is_beyond = relearner.is_fixed and not is_built_in
        is_beyond |= isinstance(rule, LearnedRule) and is_beyond_formula(fit, rule)
        return cls(treated, withheld, relearner.is_fixed, is_beyond)

    def findings(self, assume: str) -> list[Finding]:
        return group_findings(
            {"those treated": self.treated[0]}, assume != "none", self.is_beyond_formula
        )

    def table(self, assume: str, alpha: float) -> Floats:
        """Return `shares.COLUMNS` for each of AUDITED, averaged over the splits that have it.

        A mean among the treated is missing if the rule treats no one in any split.
        """
        pairs = zip(self.treated, self.withheld, strict=True)
        rows = np.array([_rows(*pair, assume, alpha / 2) for pair in pairs])
        exists = ~np.isnan(rows[:, :, :1])
        with np.errstate(invalid="ignore"):
            averaged = np.where(exists, rows, 0.0).sum(axis=0) / exists.sum(axis=0)
        return np.vstack([as_shares(averaged[:3]), averaged[3:]])


def _summed(scorer: Scorer, *parts: tuple[Group, Score]) -> Score:
    """Return Σ membership score over the parts, as one score for every row of the sample."""
    total = np.zeros(len(scorer.fold))
    for group, score in parts:
        total[group.rows] += group.terms(score)
    return Score(total, np.zeros(len(total)))


def _rows(
    treated: Group, withheld: Group, assume: str, tail: float
) -> list[list[float]]:
    """Return `shares.COLUMNS` for each of AUDITED, in one split.

    ``right`` is the least rate of correct assignment, and ``wrong`` the least rate of its
    complement, E[δ P(Δ < 0 | x) + (1 - δ) P(Δ > 0 | x)]. ``jump`` is the smallest gap between two
    outcomes, so that a rare binary outcome gets Wilson's limit and a continuous one next to none.
    """
    scorer = treated.scorer
    everyone, zeros = Group.of(scorer, scorer.fold >= 0), np.zeros(len(scorer.fold))
    harm, no_harm, benefit, no_benefit = (
        scorer.least(event, assume)
        for event in (HARM, HARM.complement, BENEFIT, BENEFIT.complement)
    )
    # Someone whom treatment leaves unchanged is rightly assigned either way.
    right = everyone.mean(_summed(scorer, (treated, no_harm), (withheld, no_benefit)))
    wrong = everyone.mean(_summed(scorer, (treated, harm), (withheld, benefit)))
    share = everyone.mean(_summed(scorer, (treated, Score(zeros + 1, zeros))), jump=0.0)
    jump = np.diff(np.unique(scorer.sample.y)).min(initial=np.ptp(scorer.sample.y))
    gain = everyone.mean(
        _summed(scorer, (treated, scorer.gain)), jump * treated.member.any()
    )
    return [
        point_row(share, tail),
        share_row(treated.mean(harm), treated.mean(no_harm), (tail, tail)),
        share_row(right, wrong, (tail, tail)),
        point_row(gain, tail),
        point_row(treated.mean(scorer.gain, jump), tail),
    ]
