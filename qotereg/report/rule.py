"""A learned rule in words, with what any certificate promises."""

import textwrap

from qotereg.checks.findings import inherited_notes
from qotereg.common.arguments import listing, plain_label
from qotereg.common.findings import WARNING
from qotereg.common.numbers import count, percent
from qotereg.data.frames import Label
from qotereg.data.splits import MOST_LEVELS_TO_GROUP
from qotereg.fit.provenance import Provenance
from qotereg.inference.figures import Inference
from qotereg.policy.owl import LANDMARKS, DecisionFunction
from qotereg.policy.tree import Node
from qotereg.report import wording
from qotereg.report.estimates import recorded_frame, rule_frame
from qotereg.report.intervals import rule_table
from qotereg.report.kit.blocks import WIDTH, Block, facts
from qotereg.report.kit.summary import Summary
from qotereg.report.trees import branches, how_to_read
from qotereg.report.verdict import Contest, limits_line
from qotereg.rules.budgets import Budget
from qotereg.rules.learned import CERTIFIED, Certificate, HarmIndex, LearnedRule

AUDIT_IS_NO_CERTIFICATE = (
    "The table audits the method, by certifying again without each fold. Its limits on harm are "
    "two-sided, and may pass the cap that the certificate's own test met."
)


def rule_title(rule: LearnedRule) -> str:
    names = {
        "linear": "Linear rule",
        "rbf": "Gaussian-kernel rule",
        CERTIFIED: "Safest people first",
    }
    depth = rule.settings.depth
    name = names.get(
        rule.settings.kind, f"Tree of depth {depth}" if depth else "Constant rule"
    )
    if (certificate := rule.certificate) is not None:
        return f"{name}, with a cap of {100 * certificate.claim.max_harm:g}% on harm"
    return "Constant rule" if _is_one_leaf(rule) else name


def _is_one_leaf(rule: LearnedRule) -> bool:
    return isinstance(rule.model, Node) and rule.model.low is None


def rule_lines(rule: LearnedRule) -> list[str]:
    """Return the printed rule: its decisions, then any certificate and whom it is for."""
    if isinstance(model := rule.model, Node):
        lines = branches(rule).lines()
    elif isinstance(model, HarmIndex):
        share = percent(rule.summary.rules["learned"]["share_treated"])
        lines = [
            f"treat the {share} of people whose fitted upper bound on harm is lowest"
            + ", each with the arm that is safest" * bool(rule.labels)
        ]
    elif isinstance(model, DecisionFunction) and model.centres is not None:
        lines = [
            f"treat where a sum of {len(model.centres):,} Gaussian kernels is positive"
        ]
    else:
        (_, intercept), *slopes = rule.coefficients().items()
        lines = ["treat where this sum is positive:", f"    {intercept:+.6g}"]
        lines += [f"    {value:+.6g} * {name}" for name, value in slopes]
    lines += textwrap.wrap(
        " ".join(filter(None, (how_to_read(rule), _programme(rule)))), WIDTH
    )
    if rule.certificate is None:
        lines += textwrap.wrap(_why_constant(rule), WIDTH)
    else:
        lines += textwrap.wrap(certificate_verdict(rule.certificate), WIDTH)
    return (
        lines
        + textwrap.wrap(covers(rule), WIDTH)
        + textwrap.wrap(_certificate_caveat(rule), WIDTH)
    )


def budget_words(budget: Budget, labels: list[Label] | None) -> str:
    if budget.prices is None:
        return f"{100 * budget.amount:g}% of people"
    prices = (
        str(plain_label(own)) if isinstance(own, str | float) else ""
        for own in budget.prices
    )
    named = [price or "given" for price in prices]
    if labels and len({*named}) > 1:
        named = [
            f"{price} for {arm}" for price, arm in zip(named, labels[1:], strict=True)
        ]
    return f"{budget.amount:,.12g}, at the price {' and '.join(dict.fromkeys(named))}"


def _programme(rule: LearnedRule) -> str:
    """Say which budget the rule keeps."""
    settings, sentences = rule.settings, []
    if settings.budget:
        share = percent(rule.summary.rules["learned"]["share_treated"])
        budget = budget_words(settings.budget, rule.labels)
        sentences.append(
            f"In the sample it treats {share}, within a budget of {budget}."
        )
    if settings.is_arbitrary:
        sentences.append(
            "No tree was shown to beat a lottery, so any other choice may do as well."
        )
    return " ".join(sentences)


def covers(rule: LearnedRule) -> str:
    """Say whom the rule is for, if its fit left people out."""
    if (coverage := rule.coverage) is None:
        return ""
    if rule.certificate is None or coverage.share is None:
        return f"It is for {coverage.label}."
    if coverage.is_latent:
        return f"The cap is for {coverage.label}. No column shows them, so it treats others too."
    if not coverage.dropped:
        return f"It covers {coverage.label}, and treats no one else."
    text = f"It covers {coverage.label}."
    if names := [one.column for one in coverage.dropped if one.column]:
        shown_by = listing(dict.fromkeys(names))
        text += f" It does not treat others where new data show them, by {shown_by}."
    if not all(one.column for one in coverage.dropped):
        text += " It may treat others, whom no column of new data can show."
    return text


def _certificate_caveat(rule: LearnedRule) -> str:
    """Return a sentence that names the warnings which may void a certificate, or ""."""
    warned = [
        f.name
        for f in rule.findings
        if f.severity == WARNING and f.name != "one_arm_only"
    ]
    certificate = rule.certificate
    if not (warned and certificate and certificate.holds) or certificate.claim.exact:
        return ""
    return f"That may not hold: summary() has warnings on {listing(dict.fromkeys(warned))}."


def _why_constant(rule: LearnedRule) -> str:
    """Say why the rule gives everyone the same decision, if it does."""
    training = rule.summary
    if not training.is_constant:
        return ""
    if not rule.settings.depth:
        reason = "no tree was shown to beat a lottery. Give depth= to grow one anyway"
    elif training.is_unconstrained:
        reason = "so is the unconstrained rule"
    elif rule.settings.budget:
        reason = "nothing better was found in its class, within the budget"
    else:
        reason = "nothing better was found in its class, though the unconstrained rule varies"
    return f"The rule is constant: {reason}."


def _settings(rule: LearnedRule) -> str:
    """Say how the rule was learned, and whether the search was exact."""
    settings, model = rule.settings, rule.model
    if settings.kind == CERTIFIED:
        return "ranking people by a smooth summary of their fitted upper bound on harm"
    if settings.kind == "tree":
        how = f"on {settings.bins} bins" if settings.bins else "by look-ahead"
        search = "exact search" if rule.is_exact else f"found {how}, so NOT exact"
        if _is_one_leaf(rule) and rule.certificate is None:
            return search
        chosen = f"; {' and '.join(settings.chosen)} by cross-validation" * bool(
            settings.chosen
        )
        return f"{search}; at least {settings.min_leaf:,} in each leaf{chosen}"
    parts = [
        f"{name} = {value:.4g} ({'given' if getattr(settings, name) else 'cross-validated'})"
        for name in ("penalty", "bandwidth")
        if (value := getattr(model, name, None))
    ]
    landmarks = [] if rule.is_exact else [f"approximated on {LANDMARKS} landmark rows"]
    return "; ".join(["hinge loss", *parts, *landmarks])


def summarize_rule(rule: LearnedRule, inference: Inference | None) -> Summary:
    """Return the rule, its table, and its source. With its fit at hand, what it beats too."""
    source, texts = rule.source, []
    about = [
        ("Rule uses", rule.design.formula),
        ("Learned by", _settings(rule)),
        ("No. observations", count(rule.summary.nobs)),
    ]
    frame = recorded_frame(rule) if inference is None else rule_frame(inference, rule)
    blocks = [
        facts(about),
        Block([[line] for line in rule_lines(rule)], "v"),
        rule_table("The rule", frame),
    ]
    lines, findings = wording.question(source), rule.findings
    if inference is not None:
        contest = Contest.of(inference, rule, 0.05)
        blocks.append(contest.table())
        lines = [("Verdict", contest.verdict()), *lines, *limits_line(inference)]
        findings = findings + inference.findings(of_bounds=True)
        if inference.crossed is not None:
            findings += inference.audit(rule).findings(inference.has_bound_scores)
    if rule.certificate is not None:
        texts.append(certificate_method(rule.certificate))
    if isinstance(source, Provenance):
        texts += wording.if_simulated(source) + inherited_notes(findings, source)
        texts += ["Averages leave out the refuted rows."] * bool(source.refuted_rows)
    if idle := rule.summary.share_treated_indifferent:
        texts.append(
            f"{percent(idle)} of all people are treated though the criterion is indifferent."
        )
    if rule.ungrouped:
        texts.append(
            f"{listing(rule.ungrouped)} has more than {MOST_LEVELS_TO_GROUP} levels, so only "
            "splits of one level against the rest were tried."
        )
    return Summary(
        f"Treatment Rule: {rule_title(rule)}",
        [*blocks, facts(lines)],
        [*dict.fromkeys(texts)],
    )


def certificate_verdict(certificate: Certificate) -> str:
    """Say whether the cap on harm is certified, with the figures of the test.

    It is if ``limit`` <= ``max_harm``, where ``limit`` is the one-sided confidence limit for
    ``upper``, the upper bound on the group's share harmed. Both are None if no group could be
    tested.
    """
    claim = certificate.claim
    under = (
        "with no assumption on dependence"
        if certificate.assume == "none"
        else f"under {certificate.assume}"
    )
    if claim.predictors and certificate.assume != "none":
        under += " given the covariates and the predictors"
    cap, level = f"{100 * claim.max_harm:g}%", f"{100 * (1 - claim.alpha):g}%"
    level = f"exact {level}" if claim.exact else level
    if any(finding.name == "not_certified" for finding in certificate.findings):
        return (
            "Nothing is certified, so the rule treats no one: the test would rest on a model that "
            "is known to be wrong. The rule's summary says which."
        )
    if certificate.upper is None or certificate.limit is None:
        return (
            "Nothing is certified, so the rule treats no one: among the "
            f"{certificate.testing_rows:,} rows kept for testing, no group that it could treat has "
            "enough rows, or clusters, in both arms."
        )
    figures = (
        f"the upper bound on harm is estimated at {percent(certificate.upper)}, with a confidence "
        f"limit of {percent(certificate.limit)}"
    )
    if certificate.holds:
        return (
            f"Certified: with {level} confidence and {under}, at most {cap} of those treated are "
            f"harmed. Among the {certificate.group_rows:,} tested rows that it treats, {figures}."
        )
    remedy = (
        "More data might show it."
        if certificate.upper < claim.max_harm
        else f"A higher max_harm{', a stronger assumption' * (not claim.exact)} or better "
        "marginals might certify a rule."
    )
    return (
        f"Nothing is certified, so the rule treats no one. The data cannot show, with {level} "
        f"confidence and {under}, a group of whom at most {cap} are harmed. Among the "
        f"{certificate.group_rows:,} tested rows that looked safest, {figures}. {remedy}"
    )


def certificate_method(certificate: Certificate) -> str:
    """Say how the rows were split for learning and testing, and whom the guarantee is for."""
    model = (
        ""
        if certificate.assume == "none"
        else " It needs an outcome model that is about right."
    )
    if certificate.claim.exact:
        model = " It is proved for any sample size and outcome model."
    if predictors := certificate.claim.predictors:
        model += (
            f" The test used the predictors {predictors}, which the rule does not need."
        )
    return (
        f"The rule was learned from {certificate.learning_rows:,} rows and tested on the other "
        f"{certificate.testing_rows:,} (seed {certificate.claim.seed}). The guarantee is for those "
        f"treated as a whole, in a population like the sample, and not for each person.{model} "
        + AUDIT_IS_NO_CERTIFICATE
    )
