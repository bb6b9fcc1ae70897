"""Audits: what a rule does to people, estimated from the cross-fitted scores.

Let δ(x) be the probability that the rule treats a row, decided without that row's fold, and δ0 a
baseline's. With Δ = Y1 - Y0, the ESTIMANDS are

    share_treated              E[δ], for the rule that was learned from all the rows
    mean_gain                  E[(δ - δ0) Δ]
    mean_gain_among_treated    E[δ Δ] / E[δ]
    harmed_among_treated       E[δ P(Δ < 0 | x)] / E[δ]
    correctly_assigned         E[δ P(Δ >= 0 | x) + (1 - δ) P(Δ <= 0 | x)]
    welfare, max_regret        as `welfare` has them.

The gains use the score of the mean gain, or of its bounds. The two probabilities are bounded, by
putting the score of a least probability in the place of each. With several treatments δ has a row
for each, and the terms add up. The limits take δ as given: they are for the rules that these folds
learned, and not for one that another sample would give.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding
from qotereg.inference.cross_fit.arm_scores import mixture
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, Split
from qotereg.inference.cross_fit.findings import (
    is_beyond_formula,
    treated_findings,
)
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.relearning import relearner
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, GainEvent, Score
from qotereg.inference.cross_fit.shares import COLUMNS, as_shares, gain_row, share_row
from qotereg.inference.cross_fit.welfare import (
    Decisions,
    furthest_limit,
    regret_row,
    welfare_row,
)
from qotereg.rules.allocation import Allocation
from qotereg.rules.candidates import NEEDS_EVERY_ROW, AnyRule, Candidates
from qotereg.rules.learned import LearnedRule


@dataclass(frozen=True, eq=False)
class Audit:
    """A rule's decisions in each split.

    ``is_fixed`` if the rule was not learned again in each fold. ``is_beyond_formula`` if it may use
    variables that the marginals and the propensity score do not. A cohort may happen to have few
    whom the rule treats, and its ``step`` is as in `Mean`.
    """

    crossed: CrossFitting
    decisions: list[Decisions]
    is_fixed: bool
    is_beyond_formula: bool = False
    step: float = 0.0

    @classmethod
    def of(cls, crossed: CrossFitting, rule: AnyRule | None) -> "Audit":
        """Return the audit of a rule. A row that has no bounds without its fold is not treated."""
        if crossed.fit.rows is not None and Allocation.behind(rule):
            raise ValueError(NEEDS_EVERY_ROW)
        candidates = Candidates.of(crossed.fit_of_every_row)
        in_hand = candidates.decided(rule)
        is_everyone = isinstance(rule, str) and rule == "all" and not crossed.fit.labels
        decide = relearner(candidates, rule, in_hand)
        in_hand = np.maximum(in_hand, is_everyone)[:, crossed.subjects.source]
        held_out = [
            np.nan_to_num(decide(split)) if decide else in_hand
            for split in crossed.splits
        ]
        is_beyond = decide is None and bool(np.ptp(in_hand, axis=1).any())
        if isinstance(rule, LearnedRule):
            is_beyond |= is_beyond_formula(crossed.fit, rule.design)
        return cls(
            crossed,
            [Decisions(own, in_hand) for own in held_out],
            not decide,
            is_beyond,
        )

    def lottery(self) -> "Audit":
        """Return the lottery that gives each arm to as many as this rule does, in each fold."""
        subjects, decisions = self.crossed.subjects, []
        weights = subjects.weights(np.arange(len(subjects.source)))
        for split, own in zip(self.crossed.splits, self.decisions, strict=True):
            held_out = at_random(own.held_out, weights, split.fold)
            in_hand = at_random(own.in_hand, weights, 0 * split.fold)
            decisions.append(Decisions(held_out, in_hand, is_lottery=True))
        return Audit(self.crossed, decisions, self.is_fixed)

    def estimate(
        self, name: str, baseline: "Audit", assume: str, alpha: float
    ) -> Floats:
        """Return `shares.COLUMNS` of one of the ESTIMANDS, averaged over the splits that have it.

        Welfare and regret are cut off at the largest gain or loss that the outcomes allow.
        """
        if name == "welfare" and self.crossed.fit.problem.is_of_mean:
            name = "mean_gain"
        is_learned = not (self.is_fixed and baseline.is_fixed)
        each = zip(self.crossed.splits, self.decisions, baseline.decisions, strict=True)
        rows = [
            ESTIMANDS[name](Case(*one, is_learned, assume, alpha / 2)) for one in each
        ]
        row = np.mean(
            [one for one in rows if not np.isnan(one[0])] or [_MISSING], axis=0
        )
        if name == "mean_gain" and (floor := ndtri(alpha / 2) ** 2 * self.step):
            row[4:] = min(row[4], row[0] - floor), max(row[5], row[1] + floor)
        if name in SHARES:
            return as_shares(row)
        if name in OF_BOUNDS:
            scorers = self.crossed.splits[0].as_fitted
            costs = max(np.abs(scorer.predictions.cost).max() for scorer in scorers)
            largest = np.ptp(scorers[0].sample.y) + costs
            return np.where(np.isfinite(row), row.clip(-largest, largest), row) + 0.0
        return row + 0.0

    def findings(self, needs_model: bool, of_bounds: bool = False) -> list[Finding]:
        """Return the `group_findings` of those who get each treatment."""
        split, decided = self.crossed.splits[0], self.decisions[0].held_out
        scorers = split.as_fitted if of_bounds else split.of_shares
        found = treated_findings(
            self.crossed.fit, scorers, decided, needs_model, self.is_beyond_formula
        )
        if not of_bounds:
            return found
        # Welfare is a mean over everyone, whose limits have a floor for a rule that treats few.
        return [
            one.with_values(of_bounds=True)
            for one in found
            if one.name != "small_group"
        ]


def at_random(decided: Floats, weights: Floats, fold: Ints) -> Floats:
    """Return each treatment's share of the row's fold, treatments by rows."""
    totals = np.maximum(np.bincount(fold, weights), np.finfo(float).tiny)
    return np.array(
        [(np.bincount(fold, weights * own) / totals)[fold] for own in decided]
    )


@dataclass(frozen=True, eq=False)
class Case:
    """A rule and a baseline in one split. ``tail`` is each limit's probability of erring."""

    split: Split
    rule: Decisions
    baseline: Decisions
    is_learned: bool
    assume: str
    tail: float

    @cached_property
    def treated(self) -> Group:
        return self.split.group(self.rule.held_out.sum(axis=0).clip(0, 1))

    def least(self, event: GainEvent) -> Score:
        return self.split.least(self.rule.held_out, event, self.assume)


def _share_treated(case: Case) -> list[float]:
    """Return the share that the rule in hand treats, with limits that hold the folds' too."""
    own, of_folds = (
        case.split.everyone.mean(Score.known(decided.sum(axis=0)), jump=0.0)
        for decided in (case.rule.in_hand, case.rule.held_out)
    )
    limits = (furthest_limit([own, of_folds], case.tail, side) for side in (-1, 1))
    return [own.value, own.value, own.std_error, own.std_error, *limits]


def _mean_gain(case: Case) -> list[float]:
    """Return the paired difference from the baseline.

    If either has been learned, each fold's decisions follow the other folds' noise. Where they are
    no better than the baseline, that can double the variance, as `Mean.least` explains. So against
    any baseline that treats someone, a limit near zero is widened in the same way.
    """
    split, rule, baseline = case.split, case.rule.held_out, case.baseline
    if np.array_equal(rule, baseline.held_out) and np.array_equal(
        case.rule.in_hand, baseline.in_hand
    ):
        return [0.0] * len(COLUMNS)
    scores = [
        paired_difference(
            split, rule, baseline, [one.gain_bounds[::side] for one in split.of_shares]
        )
        for side in (1, -1)
    ]
    row = gain_row(split.everyone, scores, case.tail)
    if case.is_learned and baseline.held_out.any():
        for place, side, score in zip((4, 5), (1, -1), scores, strict=True):
            if score is not None:
                mean = split.everyone.mean(
                    score.times(side, side), split.everyone.scorer.gain_jump
                )
                row[place] -= (
                    side
                    * (mean.widening(case.tail) - 1)
                    * mean.margin_of_error(case.tail, -1)
                )
    return row


def paired_difference(
    split: Split,
    rule: Floats,
    baseline: Decisions,
    scores: Sequence[Sequence[Score | None]],
) -> Score | None:
    """Return the score of Σ (δ - δ0) f, or None if that is infinite.

    Each treatment has two ``scores`` of f: for the rows where δ > δ0, and for the others. Where
    δ0 is a lottery of the same size, the sum is a covariance. f is then centred, which leaves its
    value alone, and takes out of its error the part that the lottery's size shares.
    """
    total = Score.known(np.zeros(rule.shape[1]))
    for scorer, own, other, pair in zip(
        split.of_shares, rule, baseline.held_out, scores, strict=True
    ):
        gap = Group.of(scorer, own).multiples - Group.of(scorer, other).multiples
        for multiples, score in zip(
            (gap.clip(min=0), gap.clip(max=0)), pair, strict=True
        ):
            if multiples.any():
                if score is None:
                    return None
                total += score.times(*multiples)
        if baseline.is_lottery and pair[0] is not None:
            total += Score.known(-gap[0] * split.everyone.mean(pair[0]).value)
    return total


def _mean_gain_among_treated(case: Case) -> list[float]:
    if not case.treated.member.any():
        return _MISSING
    decided, scorers = case.rule.held_out, case.split.of_shares
    scores = [
        mixture(decided, [one.gain_bounds[side] for one in scorers]) for side in (0, 1)
    ]
    return gain_row(case.treated, scores, case.tail)


def _harmed_among_treated(case: Case) -> list[float]:
    inside, outside = (
        case.treated.mean(case.least(event)) for event in (HARM, HARM.complement)
    )
    return share_row(inside, outside, (case.tail, case.tail))


def _correctly_assigned(case: Case) -> list[float]:
    """Someone whom treatment leaves unchanged is rightly assigned either way.

    Whether a person was given the best of several arms is not bounded by the pairs' scores.
    """
    scorer, *others = case.split.of_shares
    if others:
        return _MISSING
    withheld = Group.of(scorer, 1 - case.rule.held_out[0])
    right, wrong = (
        case.split.everyone.mean(
            scorer.score(if_treated, case.assume).times(*case.treated.multiples)
            + scorer.score(if_withheld, case.assume).times(*withheld.multiples)
        )
        for if_treated, if_withheld in (
            (HARM.complement, BENEFIT.complement),
            (HARM, BENEFIT),
        )
    )
    return share_row(right, wrong, (case.tail, case.tail))


def _welfare(case: Case) -> list[float]:
    return welfare_row(
        case.split.bound_scores(case.assume), case.rule, case.baseline, case.tail
    )


def _max_regret(case: Case) -> list[float]:
    return regret_row(
        case.split.bound_scores(case.assume), case.rule.held_out, case.tail
    )


# Each row of a rule's table, and the function that gives its `shares.COLUMNS` in one split.
ESTIMANDS: dict[str, Callable[[Case], list[float]]] = {
    "share_treated": _share_treated,
    "mean_gain": _mean_gain,
    "mean_gain_among_treated": _mean_gain_among_treated,
    "harmed_among_treated": _harmed_among_treated,
    "correctly_assigned": _correctly_assigned,
    "welfare": _welfare,
    "max_regret": _max_regret,
}
SHARES = ("share_treated", "harmed_among_treated", "correctly_assigned")
OF_BOUNDS = ("welfare", "max_regret")
_MISSING = [np.nan] * len(COLUMNS)
