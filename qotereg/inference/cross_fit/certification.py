"""A rule whose harm is capped: learned on part of the sample, and tested on the rest.

Nested groups are tested in an order that ignores the tested outcomes, until one fails. So
the rule breaks its cap only if the first group that does so passes, which has probability alpha.
"""

from dataclasses import replace

import numpy as np

from qotereg.analysis.certificate import CERTIFIED, Certificate, Claim
from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule, RuleSettings
from qotereg.analysis.rule_learning import column_features, rule_of
from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import muted
from qotereg.common.findings import warning
from qotereg.common.process_state import one_blas_thread
from qotereg.data.design import Design
from qotereg.inference.cross_fit import rankings
from qotereg.inference.cross_fit.cross_fitting import NEEDS_EVERY_ROW, quick_problem
from qotereg.inference.cross_fit.findings import model_findings, sample_findings
from qotereg.inference.cross_fit.group_findings import group_findings, is_beyond_formula
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS, FEWEST_ROWS, Group
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.scores import HARM, Scorer
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.marginals.folds import assign_folds
from qotereg.policy.protocol import RuleModel
from qotereg.policy.tree import Node
from qotereg.weighting.propensity import cross_fitted_propensity

_PARTS, _LEARNING_PARTS = 5, 2
# Testing starts once the fitted margin times the root of the rows, and each arm, reach these.
_SAFE_MARGIN, _SAFE_ROWS = 3.5, 50


def certify_rule(
    fit: Fit, claim: Claim, base: LearnedRule | None, frequency: bool
) -> LearnedRule:
    fit.problem.selection.require_scores("certify_rule()")
    if fit.rows is not None:
        if base is not None:
            raise ValueError(NEEDS_EVERY_ROW)
        with muted():
            fit = fit.update(rows=None)
    if base is None or base.settings.kind == CERTIFIED:
        design, settings = _covariates(fit), RuleSettings(CERTIFIED, claim.seed)
        rule = rule_of(fit, design, settings, column_features(design), [], Node())
    else:
        # Its design must be of these rows, which it is learned from again.
        rows, complete = base.design.read(fit.study.frame)
        is_same = complete.all() and rows.reset_index(drop=True).equals(
            base.design.frame.reset_index(drop=True)
        )
        if not is_same:
            raise ValueError(
                "rule= was learned from other rows, or saved without them. Learn it from these "
                "results, or audit it as it is with cross_fit().evaluate(rule)."
            )
        rule = rule_of(
            fit, base.design, base.settings, base.features, base.ungrouped, Node()
        )
    subjects = Subjects.of(fit, frequency)
    inputs = rule.inputs[subjects.source]
    everyone = np.ones(len(subjects.source), dtype=bool)
    model, certificate = certified_model(subjects, everyone, rule, inputs, claim)
    if certificate.holds:
        findings = certificate.findings + model_findings(fit, certificate.assume)
        certificate = replace(certificate, findings=findings)
    return replace(rule, model=model, certificate=certificate)


def _covariates(fit: Fit) -> Design:
    """Return the design of the formula's right-hand side, and of any cost that varies."""
    study, design = fit.study, fit.study.design
    if study.cost_name == "":
        raise ValueError(
            "cost= was an array, so a rule could not know it for new rows. Make it a column of "
            "the data and give its name."
        )
    formula = design.formula.split("~", 1)[1].strip()
    if study.cost_name:
        formula += f" + Q({study.cost_name!r})"
    frame = design.frame if study.cost_name in design.frame else study.covariates()
    return Design(formula, frame, design.objects, trusted=design.trusted)


def certified_model(
    subjects: Subjects, among: Bools, rule: LearnedRule, inputs: Floats, claim: Claim
) -> tuple[RuleModel, Certificate]:
    """Learn and test a rule of some kind, using the outcomes of some rows only."""
    fit, sample = subjects.fit, subjects.sample
    part = np.full(len(among), -1)
    part[among] = assign_folds(sample.take(among, with_data=False), _PARTS, claim.seed)
    testing = part >= _LEARNING_PARTS
    learning, assume = among & ~testing, fit.problem.dependence.scored
    with one_blas_thread():
        refit = Refit.of(quick_problem(fit), subjects.balanced, learning)
        propensity = cross_fitted_propensity(sample, part % _PARTS)
        scorer = Scorer(
            sample, subjects.cost, np.zeros(len(part), dtype=int), [refit], propensity
        )
        safe = scorer.least(HARM.complement, assume)
        harm = 1 - safe.fitted
        if rule.settings.kind == CERTIFIED:
            ranking = rankings.by_harm(
                sample, inputs, scorer.least(HARM, assume).fitted, harm, claim.seed
            )
        else:
            learned = subjects.train(rule, inputs, refit, learning)
            ranking = rankings.within(learned, inputs, harm, sample.weights)
    model: RuleModel = Node(False)
    passed: dict[object, Group] = {}
    sizes = int(learning.sum()), int(testing.sum())
    found = Certificate(
        claim, assume, *sizes, 0, None, None, sample_findings(fit, scorer)
    )
    for cutoff in _testing_order(ranking, scorer, testing, harm, claim.max_harm):
        group = Group.of(scorer, testing & (ranking.index < cutoff))
        mean = group.mean(safe)
        upper, limit = np.clip(
            [1 - mean.value, 1 - mean.least(claim.alpha, False)], 0, 1
        ).tolist()
        tested = replace(
            found, group_rows=int(group.member.sum()), upper=upper, limit=limit
        )
        if not tested.holds:
            found = found if found.holds else tested
            break
        model = ranking.model(float(cutoff))
        found = tested
        passed = {"those treated": group}
    doubts = group_findings(passed, assume != "none", is_beyond_formula(fit, rule))
    doubts += [
        warning("certified_loss")
        for group in passed.values()
        if group.mean(scorer.gain).value < 0
    ]
    return model, replace(found, findings=found.findings + doubts)


def _testing_order(
    ranking: rankings.Ranking,
    scorer: Scorer,
    testing: Bools,
    harm: Floats,
    max_harm: float,
) -> Floats:
    """Return the cutoffs, from a group that is large enough and likely to pass.

    A small group fails by chance, and would end the search. This reads no tested outcome.
    """
    weights, cutoffs = scorer.sample.weights, ranking.cutoffs(scorer.sample.weights)
    margins = np.full(len(cutoffs), -np.inf)
    for place, cutoff in enumerate(cutoffs):
        group = Group.of(scorer, testing & (ranking.index < cutoff))
        units = FEWEST_ROWS if scorer.sample.clusters is None else FEWEST_CLUSTERS / 2
        if min(group.arm_sizes) >= FEWEST_ROWS and min(group.arm_units) >= units:
            fitted = np.average(harm[group.rows], weights=weights[group.rows])
            margins[place] = (max_harm - fitted) * np.sqrt(2 * min(group.arm_sizes))
            if margins[place] >= _SAFE_MARGIN and min(group.arm_sizes) >= _SAFE_ROWS:
                break
    return cutoffs[margins.argmax() :] if np.isfinite(margins).any() else cutoffs[:0]
