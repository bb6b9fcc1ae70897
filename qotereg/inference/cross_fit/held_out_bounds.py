"""Cross-fitted welfare: a rule is learned without a fold, and judged by that fold alone."""

from functools import partial

import numpy as np

from qotereg.common.findings import Finding
from qotereg.fit.estimands import Performance, Population
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.folds import Folds
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.relearning import Relearner
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.rules.candidates import AnyRule
from qotereg.rules.learned import LearnedRule
from qotereg.rules.learning import comes_from


def held_out_performance(
    fit: Fit, rule: AnyRule, count: int, seed: int
) -> tuple[Performance, list[Finding]]:
    """Return a rule's welfare and regret on bounds that it has not seen, and findings on those.

    For each of ``count`` folds, the rule is learned from the other folds, and scored against
    bounds that are fitted to that fold alone.
    """
    if fit.rows is not None:
        raise ValueError("Cross-fitting needs every row. First call update(rows=None).")
    if isinstance(rule, LearnedRule) and not comes_from(fit, rule):
        raise ValueError(
            "Cross-fitting learns the rule again from these results, but it came from "
            "others. Evaluate it on those, or pass rule.predict(data) to hold it fixed."
        )
    relearner = Relearner.of(fit, rule)
    subjects = Subjects.of(fit, may_group=True)
    folds = Folds.of(subjects, fit.for_refits(), count, seed)
    bounds = folds.estimates_from(partial(_fit_to_fold, folds))
    population = Population.of(bounds, subjects.weights(np.arange(len(folds.fold))))
    return population.performance(folds.decisions(relearner)), fit.findings_on(bounds)


def _fit_to_fold(folds: Folds, held: int) -> Refit:
    """Return the marginals fitted to one fold alone.

    They must reach every row, as a row without bounds would drop out of the welfare.
    """
    sample, rows = folds.subjects.balanced, folds.fold == held
    fewest = min(np.bincount(sample.treated[rows], minlength=2))
    if (
        fewest <= sample.X.shape[1]
        or not folds.problem.estimator.reaches(sample, rows).all()
    ):
        raise ValueError(
            "A fold has too few rows in an arm, or lacks a level there. Use fewer folds, merge "
            "rare levels, or use cross_fit().evaluate(rule), which needs no fit to a single fold."
        )
    return Refit.of(folds.problem, sample, rows)
