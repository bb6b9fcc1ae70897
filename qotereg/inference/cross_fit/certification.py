"""A rule whose share harmed is capped: learned on one part of the sample, and tested on the rest.

The claim is that P(Y1 < Y0 | the rule treats) <= max_harm, except with probability alpha.

1. Split the sample into ``learning`` and ``testing`` rows, keeping clusters whole.
2. Fit the marginals to the learning rows. From them make an index that ranks people from the
   safest up (`rankings`). Each cutoff then gives a group, index < cutoff, and these are nested.
3. Choose the cutoff to start from, without reading a tested outcome (`_testing_order`).
4. For each rising cutoff, average the scores of the least P(Y1 >= Y0 | x) over the group's testing
   rows (`scores`). With that ``mean``, the group's share harmed is at most

       upper = 1 - mean.value,    whose one-sided limit is    limit = 1 - mean.least(alpha).

   The group passes if limit <= max_harm. Stop at the first that fails.
5. Treat the last group that passed, or no one.

This is fixed-sequence testing (Maurer, Hothorn and Lehmacher, 1995), used as in "Learn then Test"
(Angelopoulos et al., 2021). Given the learning rows and everyone's covariates, the sequence is
fixed, and so is its first group that truly breaks the cap. The rule can break the cap only if that
group passes. That is one test at the level alpha, so no correction for the number of tests is
needed, and harm need not rise along the sequence.

The guarantee is approximate all the same. That one test has the conditions of `scores` and the
large-sample limit of `means`, and the start in step 3 reads how many tested rows are in each arm.
How often the cap is broken is measured in docs/cross-fitting.md.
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

# Chosen: the sample is split into this many parts, as many as cross-fitting has folds by default.
_PARTS = 5
# Chosen: this many parts learn the ranking. The test gets more, as it sees only a group's rows.
_LEARNING_PARTS = 2
# Chosen: a group is likely to pass if its `_testing_order` margin is at least this. If the scores'
# standard deviation is about 1, that is a z statistic well above the 1.64 that alpha = 0.05 needs.
_SAFE_MARGIN = 3.5
# Chosen: it must also have this many effective rows in each arm, as a smaller group's limit is
# much wider than a normal one.
_SAFE_ROWS = 50


def certify_rule(
    fit: Fit, claim: Claim, base: LearnedRule | None, frequency: bool
) -> LearnedRule:
    """Return the certified rule for a fit, with its `Certificate`.

    Without a ``base``, or with one that is itself such a ranking, people are ranked by their fitted
    harm. Otherwise the base's kind of rule is learned again from the learning rows, and only those
    whom it treats are ranked.
    """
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
    """Return the model and the certificate that steps 1 to 5 give on the rows ``among``.

    ``rule`` says which kind of model to learn, and ``inputs`` are its features in every row.
    ``harm`` is each row's fitted upper bound on P(Y1 < Y0 | x). The propensity score reads no
    outcome, so it is cross-fitted on all the rows. One fit scores every tested row, so there are no
    correlated folds, and `Mean.least` does not widen its limit.

    The certificate is that of the last group to pass, or if none did, of the first that was tried.
    """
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
        no_harm = scorer.least(HARM.complement, assume)
        harm = 1 - no_harm.fitted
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
    certificate = Certificate(
        claim, assume, *sizes, 0, None, None, sample_findings(fit, scorer, claim.seed)
    )
    for cutoff in _testing_order(ranking, scorer, testing, harm, claim.max_harm):
        group = Group.of(scorer, testing & (ranking.index < cutoff))
        mean = group.mean(no_harm)
        upper, limit = np.clip(
            [1 - mean.value, 1 - mean.least(claim.alpha, False)], 0, 1
        ).tolist()
        tested = replace(
            certificate, group_rows=int(group.member.sum()), upper=upper, limit=limit
        )
        if not tested.holds:
            certificate = certificate if certificate.holds else tested
            break
        model = ranking.model(float(cutoff))
        certificate = tested
        passed = {"those treated": group}
    findings = group_findings(passed, assume != "none", is_beyond_formula(fit, rule))
    findings += [
        warning("certified_loss")
        for group in passed.values()
        if group.mean(scorer.gain).value < 0
    ]
    return model, replace(certificate, findings=certificate.findings + findings)


def _testing_order(
    ranking: rankings.Ranking,
    scorer: Scorer,
    testing: Bools,
    harm: Floats,
    max_harm: float,
) -> Floats:
    """Return the rising cutoffs to test, from that of a group that is likely to pass.

    A small group would fail by chance, and end the sequence. So each group that is large enough for
    a t limit gets

        margin = (max_harm - its mean fitted harm) √(2 * the effective rows of its smaller arm),

    which is its expected z statistic if the scores have a standard deviation of 1. Groups are
    scanned upward until one reaches _SAFE_MARGIN with _SAFE_ROWS in each arm. Testing starts at the
    largest margin seen by then. If no group is large enough, nothing is tested.

    This reads no tested outcome, so a wrong guess costs only power.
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
