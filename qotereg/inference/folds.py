"""Cross-fitted scores: a rule is learned without a fold, and judged by that fold alone."""

import numpy as np

from qotereg.analysis.effects import RULE_NAMES, Effects
from qotereg.analysis.estimands import Performance, Population
from qotereg.analysis.evaluation import AnyRule, Candidates
from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.analysis.rule_learning import train
from qotereg.common.arrays import Bools
from qotereg.common.errors import muted
from qotereg.common.linear import redundant_columns
from qotereg.common.progress import progress
from qotereg.marginals.folds import deal_folds
from qotereg.policy.decisions import Interval


def cross_fit(fit: Fit, rule: AnyRule, folds: int, seed: int) -> Performance:
    """A row that has no decision, because its bounds were refuted, is not treated."""
    if fit.rows is not None:
        raise ValueError("Cross-fitting needs every row. First call update(rows=None).")
    if isinstance(rule, LearnedRule):
        _check_source(fit, rule)
    X, cost = fit.study.design.matrix, fit.study.cost
    fixed = Candidates.of(fit).probabilities(rule)
    fold = deal_folds(fit.sample, folds, seed)
    lower, upper, shares, decided = np.empty((4, len(fold)))
    with progress(folds, "Cross-fitting", "fold") as advance:
        for held in range(folds):
            out = fold == held
            judge = _effects_on(fit, out).estimates(X[out], cost[out])
            if isinstance(rule, LearnedRule):
                decided[out] = _relearned(fit, rule, out)
            elif isinstance(rule, str) and rule in RULE_NAMES:
                taught = _effects_on(fit, ~out).estimates(X[out], cost[out])
                fit.warn_about(taught)
                decided[out] = np.nan_to_num(
                    taught.decisions(fit.problem.treat_ties)[rule]
                )
            else:
                decided[out] = np.where(fit.estimates.refuted[out], 0.0, fixed[out])
            fit.warn_about(judge)
            lower[out], upper[out] = judge.lower, judge.upper
            shares[out] = judge.group_share
            advance(1)
    population = Population(Interval(lower, upper), fit.study.weights, shares)
    return population.performance(decided)


def _check_source(fit: Fit, rule: LearnedRule) -> None:
    """Refuse a rule unless these rows and bounds give the scores that it was learned with."""
    valid = fit.population.valid
    inputs, complete = rule.inputs_for(fit.study.frame.iloc[np.flatnonzero(valid)])
    if valid.any() and complete.all() and rule.treat_ties == fit.problem.treat_ties:
        here = rule.summary_on(inputs, fit.population.take(valid))
        if np.allclose(here.numbers(), rule.summary.numbers(), rtol=1e-7, atol=0):
            return
    raise ValueError(
        "Cross-fitting learns the rule again from these results, but it came from "
        "others. Evaluate it on those, or pass rule.predict(data) to hold it fixed."
    )


def _effects_on(fit: Fit, rows: Bools) -> Effects:
    sample = fit.sample.take(rows)
    for arm in (0, 1):
        X = sample.X[sample.treated == arm]
        if len(X) <= X.shape[1] or (
            fit.problem.estimator.is_linear and len(redundant_columns(X))
        ):
            raise ValueError(
                f"A fold has too few rows with {fit.study.arm_name(arm)}, or lacks a level "
                "there. Use fewer folds, or merge rare levels."
            )
    with muted():
        return Effects(fit.problem, fit.problem.fit_marginals(sample))


def _relearned(fit: Fit, rule: LearnedRule, out: Bools) -> Bools:
    study = fit.study
    inputs, complete = rule.inputs_for(study.frame)
    if not complete.all():
        raise ValueError(
            "The rule's variables are missing in some rows of this sample."
        )
    taught = _effects_on(fit, ~out).estimates(
        study.design.matrix[~out], study.cost[~out]
    )
    valid = ~taught.refuted
    population = Population.of(taught, study.weights[~out]).take(valid)
    model = train(rule.settings, inputs[~out][valid], population, rule.treat_ties)
    return model.decide(inputs[out])
