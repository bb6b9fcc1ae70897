"""Cross-fitted welfare: a rule is learned without a fold, and judged by that fold alone."""

from functools import cache

import numpy as np

from qotereg.analysis.effects import Estimates
from qotereg.analysis.estimands import Performance, Population
from qotereg.analysis.evaluation import AnyRule
from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.analysis.rule_learning import comes_from
from qotereg.common.arrays import Bools
from qotereg.common.findings import Finding
from qotereg.common.progress import progress
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.relearning import HeldOut, Relearner
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.policy.decisions import Interval


def cross_fit(
    fit: Fit, rule: AnyRule, folds: int, seed: int
) -> tuple[Performance, list[Finding]]:
    if fit.rows is not None:
        raise ValueError("Cross-fitting needs every row. First call update(rows=None).")
    if isinstance(rule, LearnedRule) and not comes_from(fit, rule):
        raise ValueError(
            "Cross-fitting learns the rule again from these results, but it came from "
            "others. Evaluate it on those, or pass rule.predict(data) to hold it fixed."
        )
    relearner = Relearner.of(fit, rule)
    subjects = Subjects.of(fit, fit.sample.is_tallied, may_group=True)
    fold = subjects.deal(folds, seed)
    lower, upper, shares, decided = np.empty((4, len(fold)))
    findings = []
    with progress(folds, "Cross-fitting", "fold") as advance:
        for out in (fold == held for held in range(folds)):
            judge = _estimates(subjects, _refit(subjects, out), out)
            findings += fit.findings_on(judge)
            decided[out] = relearner(_held_out(subjects, out))
            lower[out], upper[out], shares[out] = (
                judge.lower,
                judge.upper,
                judge.group_share,
            )
            advance(1)
    population = Population(
        Interval(lower, upper), subjects.weights(np.arange(len(fold))), shares
    )
    return population.performance(decided), findings


def _held_out(subjects: Subjects, out: Bools) -> HeldOut:
    refit = cache(lambda: _refit(subjects, ~out))
    return HeldOut(subjects, out, refit, lambda: _estimates(subjects, refit(), out))


def _refit(subjects: Subjects, rows: Bools) -> Refit:
    """A row without bounds would drop out of the welfare, so every row must be reached."""
    fit, sample = subjects.fit, subjects.balanced
    fewest = min(np.bincount(sample.treated[rows], minlength=2))
    if (
        fewest <= sample.X.shape[1]
        or not fit.problem.estimator.reaches(sample, rows).all()
    ):
        raise ValueError(
            "A fold has too few rows in an arm, or lacks a level there. Use fewer folds, merge "
            "rare levels, or use cross_fit().evaluate(rule), which needs no fit to a single fold."
        )
    return Refit.of(fit.for_refits(), sample, rows)


def _estimates(subjects: Subjects, refit: Refit, rows: Bools) -> Estimates:
    return refit.estimates(subjects.sample.X, subjects.cost, np.flatnonzero(rows))
