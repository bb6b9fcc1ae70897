"""A rule whose share harmed is capped: learned on one part of the sample, and tested on the rest.

The claim is that P(Y1 < Y0 | the rule treats) <= max_harm, except with probability alpha.

1. Split the sample into ``learning`` and ``testing`` rows, keeping clusters whole.
2. Fit the marginals to the learning rows alone. From them make an index that ranks people from the
   safest up (`rankings`). Each cutoff then gives a group, index < cutoff, and these are nested.
3. Choose the cutoff to start from, without reading a tested outcome (`_testing_order`).
4. For each rising cutoff, average the scores of the least P(Y1 >= Y0 | x) over the group's testing
   rows. They are the cross-fitted scores of the whole sample (`scores`). With that ``mean``, the
   group's share harmed is at most

       upper = 1 - mean.value,    whose one-sided limit is    limit = 1 - mean.least(alpha).

   The group passes if limit <= max_harm. Stop at the first that fails.
5. Treat the last group that passed. Treat no one if none did, or if a check has shown that the
   propensity score is wrong or follows a pattern too fine to learn, or under an assumption on
   dependence, that the outcome model is wrong.

Among several arms, step 2 also gives each person an arm, and harm is that of the arm which they
get.

This is fixed-sequence testing (Maurer, Hothorn and Lehmacher, 1995), used as in "Learn then Test"
(Angelopoulos et al., 2021). Given the learning rows and everyone's covariates, the sequence is
fixed, and so is its first group that truly breaks the cap. The rule can break the cap only if that
group passes. That is one test at the level alpha, so no correction for the number of tests is
needed, and harm need not rise along the sequence.

The guarantee is approximate all the same. That one test has the conditions of `scores` and the
large-sample limit of `means`. Steps 2 and 3 read the tested rows' arms and propensity scores,
and those depend a little on every outcome. How often the cap is broken is measured in
docs/validation/limits.md. `exact.claims` has the test that is proved.
"""

from dataclasses import replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import muted
from qotereg.common.findings import Finding, warning
from qotereg.common.threads import one_blas_thread
from qotereg.data.design import Design
from qotereg.data.predictors import Predictors
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.fit import Fit
from qotereg.fit.problem import Problem
from qotereg.inference.cross_fit import rankings
from qotereg.inference.cross_fit.adjustment import scorer_of
from qotereg.inference.cross_fit.arm_scores import mixture
from qotereg.inference.cross_fit.cross_fitting import Split, split_findings
from qotereg.inference.cross_fit.findings import (
    is_beyond_formula,
    treated_findings,
)
from qotereg.inference.cross_fit.folds import (
    Folds,
    deal,
    quick_problem,
    trained_without,
)
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS, FEWEST_ROWS
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.predictors import Widened
from qotereg.inference.cross_fit.scores import HARM, Scorer
from qotereg.inference.cross_fit.subjects import Subjects, arms_of, subjects_of
from qotereg.inference.exact.claims import exact_certificate, exact_design
from qotereg.inference.exact.trial import require_provable
from qotereg.marginals.folds import units_in_arms
from qotereg.marginals.protocol import Sample
from qotereg.policy.arms import for_certain
from qotereg.policy.tree import Node
from qotereg.rules.candidates import NEEDS_EVERY_ROW
from qotereg.rules.learned import (
    CERTIFIED,
    Certificate,
    Claim,
    LearnedRule,
    RuleModel,
    RuleSettings,
)
from qotereg.rules.learning import rule_of

# Chosen: the sample is split into this many parts, as many as cross-fitting has folds by default.
_PARTS = 5
# Chosen: one part learns the ranking if its smaller arm has this many rows, and this many for each
# column. Otherwise two do. A ranking needs fewer rows than the test, which sees only a group's.
_ENOUGH_ROWS, _ROWS_PER_COLUMN = 100, 10
# Tuned on "wave": under PQD, TM or SI the test has at least this grid. Scores on a grid of 50
# overstated the bound on harm by 2.5 points there, and on this one by 1.
_FINE_GRID = 200
# The findings which show that the propensity score is wrong, and that the outcome model is.
_WRONG_SCORE = {
    *(
        "known_propensity",
        "weighted_twice",
        "imbalance",
        "coded_strata",
    ),
    *("confounding_predictors", "group_predicts_treatment"),
}
_WRONG_MODEL = {"needs_model", "group_predicts_outcome"}


def certify_rule(
    fit: AnyFit,
    claim: Claim,
    base: LearnedRule | None,
    predictors: Predictors | None,
) -> LearnedRule:
    """Return the certified rule for a fit, with its `Certificate`.

    Without a ``base``, or with one that is itself such a ranking, people are ranked by their fitted
    harm. Otherwise the base's kind of rule is learned again from the learning rows, and only those
    whom it treats are ranked.
    """
    if claim.exact:
        require_provable(fit)
    fit.problem.selection.require_scores("certify_rule()")
    if base is not None and base.settings.budget:
        raise ValueError(
            "A certified rule is learned again from part of the sample, and could then pass its "
            "budget. For the harm that this rule does, use evaluate(rule)."
        )
    if base is not None and base.settings.unit:
        raise ValueError(
            "A certificate ranks people, and not whole units. For the harm that this rule does, "
            "use evaluate(rule)."
        )
    if isinstance(fit, Fit) and fit.rows is not None:
        if base is not None:
            raise ValueError(NEEDS_EVERY_ROW)
        with muted():
            fit = fit.update(rows=None)
    has_base = base is not None and base.settings.kind != CERTIFIED
    if base is None or not has_base or claim.exact:
        design = _covariates(fit)
        if claim.exact:
            design = exact_design(fit.treatments[0], design, claim, has_base)
        rule = rule_of(fit, design, RuleSettings(CERTIFIED, claim.seed))
    else:
        # Its design must be of these rows, which it is learned from again.
        rows, complete = base.design.read(fit.study.frame[fit.population.counted])
        is_same = complete.all() and rows.reset_index(drop=True).equals(
            base.design.frame.reset_index(drop=True)
        )
        if not is_same:
            raise ValueError(
                "rule= was learned from other rows, or saved without them. Learn it from these "
                "results, or audit it as it is with evaluate(rule)."
            )
        rule = rule_of(fit, base.design, base.settings)
    each, rule = subjects_of(fit), replace(rule, predictors=predictors)
    model, certificate = certified_model(
        fit, each, rule, each[0].inputs_of(rule), claim
    )
    return replace(rule, model=model, certificate=certificate)


def _covariates(fit: AnyFit) -> Design:
    """Return the design of the formula's right-hand side, and of any cost that varies."""
    design, studies = fit.study.design, [one.study for one in fit.treatments]
    costs = {
        study.cost_name: study.cost for study in studies if study.cost_name is not None
    }
    if "" in costs:
        raise ValueError(
            "cost= was an array, so a rule could not know it for new rows. Make it a column of "
            "the data and give its name."
        )
    formula = " + ".join(
        [design.formula.split("~", 1)[1].strip(), *(f"Q({name!r})" for name in costs)]
    )
    frame = design.frame.assign(
        **{name: cost for name, cost in costs.items() if name not in design.frame}
    )
    whole, counted = (
        design.rewritten(formula, frame),
        fit.population.counted,
    )
    return whole if counted.all() else whole.take(counted)


def certified_model(
    fit: AnyFit, each: list[Subjects], rule: LearnedRule, inputs: Floats, claim: Claim
) -> tuple[RuleModel, Certificate]:
    """Return the model and the certificate that steps 1 to 5 give for each treatment's subjects.

    ``rule`` says which kind of model to learn, and ``inputs`` are its features in every row. The
    certificate is that of the last group to pass, or if none did, of the first that was tried.
    """
    if claim.exact:
        return exact_certificate(each[0].fit, each[0].source, inputs, claim)
    assume, sample = fit.problem.scored, each[0].sample
    widened = Widened.of(each, rule.predictors) if rule.predictors else None
    scored, part = (
        [widened.subjects] if widened else each,
        deal(each, _PARTS, claim.seed),
    )
    learning = part < _learning_parts(scored, rule)
    is_described = fit.problem.selection.described_shares(sample) > 0
    sizes = int(np.sum(is_described & learning)), int(np.sum(is_described & ~learning))
    model: RuleModel = Node(False)
    certificate = Certificate(claim, assume, *sizes, 0, None, None, [])
    if min(min(units_in_arms(one.sample)) for one in each) < _PARTS:
        return model, certificate

    split = _scored_parts(fit, each, widened, part)
    with one_blas_thread():
        ranking, harm = _ranking(
            each, scored, rule, inputs, split, learning, claim.seed
        )
    given = for_certain(ranking.arms, len(each))
    no_harm, findings = split.least(given, HARM.complement, assume), []
    for cutoff in _testing_order(ranking, split, ~learning, harm, claim.max_harm):
        is_tested = ~learning & (ranking.index < cutoff)
        mean = (group := split.group(is_tested)).mean(no_harm)
        upper, limit = np.clip(
            [1 - mean.value, 1 - mean.least(claim.alpha)], 0, 1
        ).tolist()
        tested = replace(
            certificate, group_rows=len(group.rows), upper=upper, limit=limit
        )
        if not tested.holds:
            certificate = certificate if certificate.holds else tested
            break
        model, certificate, passed = ranking.model(float(cutoff)), tested, is_tested

    if certificate.holds:
        is_beyond = is_beyond_formula(fit, rule.design)
        findings += treated_findings(
            fit, split.of_shares, given * passed, assume != "none", is_beyond
        )
        most = mixture(given * passed, [one.gain_bounds[1] for one in split.of_shares])
        if most and split.group(passed).mean(most).value < 0:
            findings.append(warning("certified_loss"))
    findings = (
        split_findings(fit, split, widened, assume if certificate.holds else "none")
        + findings
    )
    if doubts := _doubts([*rule.inherited, *findings], assume, sample):
        certificate = replace(certificate, group_rows=0, upper=None, limit=None)
        model = Node(False)
    return model, replace(certificate, findings=doubts + findings)


def _scored_parts(
    fit: AnyFit, each: list[Subjects], widened: Widened | None, part: Ints
) -> Split:
    """Return the scorers of the test, with the parts as folds."""
    fine = _fine_problem(fit)
    if widened is None:
        folds = [
            Folds(one, fine.with_choices(one.fit.marginals), part, _PARTS)
            for one in each
        ]
        scorers = [scorer_of(one) for one in folds]
        return Split(folds, scorers, scorers)
    plain, wide = Folds.of(each[0], part, _PARTS), widened.folds(fine, part, _PARTS)
    return Split([plain], [scorer_of(plain)], [scorer_of(wide)])


def _doubts(findings: list[Finding], assume: str, sample: Sample) -> list[Finding]:
    """Return a warning if the test rests on something that is known to be wrong."""
    names = {finding.name for finding in findings if finding.is_flagged}
    if sample.propensity is not None:  # It passed a stricter test of the same columns.
        names -= {"imbalance"}
    of_score = bool(names & _WRONG_SCORE) or any(
        one["is_steep"] or one["is_stated"]
        for one in findings
        if one.name == "allowance"
    )
    if of_score or (assume != "none" and names & _WRONG_MODEL):
        return [warning("not_certified", of_score=of_score, assume=assume)]
    return []


def _learning_parts(each: list[Subjects], rule: LearnedRule) -> int:
    """Return 1 or 2. A rule of the user's kind gets two, so that its cuts move less."""
    rows = min(np.bincount(arms_of(each), minlength=len(each) + 1)) / _PARTS
    is_enough = rows >= max(_ENOUGH_ROWS, _ROWS_PER_COLUMN * each[0].sample.X.shape[1])
    return 1 if is_enough and rule.settings.kind == CERTIFIED else 2


def _fine_problem(fit: AnyFit) -> Problem:
    """Return the problem for the test. Only our own estimators are given another grid."""
    problem = quick_problem(fit)
    if (
        problem.scored == "none"
        or not problem.estimator.is_ours
        or problem.estimator.is_prefitted
    ):
        return problem
    return replace(problem, grid=max(problem.grid, _FINE_GRID))


def _ranking(
    each: list[Subjects],
    scored: list[Subjects],
    rule: LearnedRule,
    inputs: Floats,
    split: Split,
    learning: Bools,
    seed: int,
) -> tuple[rankings.Ranking, Floats]:
    """Return the ranking, and each row's upper bound on harm, by the fit to the learning rows.

    ``scored`` are the subjects with any predictors, which the bounds on harm use, and a rule does
    not.
    """

    def on_learning_rows(subjects: Subjects) -> Folds:
        return Folds(subjects, quick_problem(subjects.fit), 1 * learning, 2)

    folds, assume, bounds = (
        list(map(on_learning_rows, scored)),
        each[0].fit.problem.scored,
        [],
    )
    for one, scorer in zip(folds, split.of_shares, strict=True):
        learned = Predictions(
            scorer.sample, one.subjects.cost, np.minimum(scorer.fold, 0), [one.refit(0)]
        )
        fitted = Scorer(learned, scorer.propensity, None, scorer.instrument)
        bounds.append(
            [
                fitted.least(HARM, assume).fitted,
                1 - fitted.least(HARM.complement, assume).fitted,
            ]
        )
    lower, upper = np.swapaxes(bounds, 0, 1)
    everyone = np.arange(len(inputs))
    weights = each[0].weights(everyone)
    if rule.settings.kind == CERTIFIED:
        sample = replace(split.of_shares[0].sample, weights=weights)
        ranking = rankings.by_harm(sample, inputs, lower, upper, seed)
    else:
        folds = folds if rule.predictors is None else list(map(on_learning_rows, each))
        ranking = rankings.within(
            trained_without(rule.settings, inputs, folds, 0), inputs, upper, weights
        )
    return ranking, upper[ranking.arms - 1, everyone]


def _testing_order(
    ranking: rankings.Ranking,
    split: Split,
    testing: Bools,
    harm: Floats,
    max_harm: float,
) -> Floats:
    """Return the rising cutoffs to test, from that of the group that is most likely to pass.

    A small group would fail by chance, and end the sequence. So each group that is large enough for
    a t limit gets

        margin = (max_harm - its mean fitted harm) √(the effective rows of its smaller arm),

    which is in proportion to its expected z statistic. Testing starts at the largest. If no group
    is large enough, nothing is tested.

    This does not read the tested rows' scores, so a wrong guess costs only power.
    """
    sample = split.everyone.scorer.sample
    weights, cutoffs = sample.weights, ranking.cutoffs(sample.weights)
    units = FEWEST_ROWS if sample.clusters is None else FEWEST_CLUSTERS / 2
    large = {}
    for place, cutoff in enumerate(cutoffs):
        group = split.group(testing & (ranking.index < cutoff))
        if min(group.arm_sizes) >= FEWEST_ROWS and min(group.arm_units) >= units:
            fitted = np.average(harm[group.rows], weights=weights[group.rows])
            large[place] = fitted, min(group.arm_sizes)
            if fitted > max_harm:  # A larger group is no more likely to pass.
                break
    if not large:
        return cutoffs[:0]
    means, rows = np.array(list(large.values())).T
    return cutoffs[list(large)[np.argmax((max_harm - means) * np.sqrt(rows))] :]
