"""A learned rule in words."""

import itertools
import textwrap
from collections.abc import Callable

import numpy as np
import pandas as pd

from qotereg.common.arguments import listing
from qotereg.common.arrays import weighted_mean
from qotereg.common.findings import WARNING
from qotereg.data.splits import MOST_LEVELS_TO_GROUP
from qotereg.fit.provenance import Caption, Provenance
from qotereg.policy.owl import LANDMARKS, DecisionFunction
from qotereg.policy.tree import Node
from qotereg.report import certificate, findings, wording
from qotereg.report.kit.blocks import WIDTH, Block, facts
from qotereg.report.kit.numbers import count, number_format, percent
from qotereg.report.kit.summary import Summary
from qotereg.report.plots.trees import Branch
from qotereg.rules.certificate import CERTIFIED, HarmIndex
from qotereg.rules.learned import LearnedRule, TrainingSummary
from qotereg.selection.unconfounded import Unconfounded

_COMPARED = {
    "learned": "This rule",
    "deterministic": "Best unconstrained rule",
    "all": "Treat everyone",
    "none": "Treat no one",
}


def title(rule: LearnedRule) -> str:
    names = {
        "linear": "Linear rule",
        "rbf": "Gaussian-kernel rule",
        CERTIFIED: "Safest people first",
    }
    name = names.get(rule.settings.kind, f"Tree of depth {rule.settings.depth}")
    return name + ", with a cap on harm" * (rule.certificate is not None)


def branches(
    rule: LearnedRule,
    root: Node,
    more: Callable[[int], tuple[str, ...]] = lambda leaf: (),
) -> Branch:
    """Return a tree's text, with each leaf's size and mean bounds if the rule kept its rows.

    ``more`` gives further lines for a leaf, from its number counted from the left.
    """
    details, places = [], itertools.count()
    if leaves := rule.leaves():
        rows = rule.rows
        show = number_format(
            [weighted_mean(abs(b), rows.weights) for b in (rows.lower, rows.upper)]
        )
        for size, weight, (lower, upper) in leaves:
            weighted = f", weight {weight:,.6g}" if np.any(rows.weights != 1) else ""
            details.append(
                (
                    f"n = {size:,}{weighted}",
                    f"mean bounds {show(lower)} to {show(upper)}",
                )
            )

    def describe(node: Node) -> Branch:
        if node.low is None or node.high is None:
            action = "treat" if node.treat else "withhold"
            return Branch(
                action,
                (details.pop(0) if details else ()) + more(next(places)),
                treats=bool(node.treat),
            )
        question = rule.features[node.feature].condition(node.cut)
        return Branch(question, (), describe(node.low), describe(node.high))

    return describe(root)


def rule_lines(rule: LearnedRule) -> list[str]:
    """Return the printed rule: its decisions, then any certificate and whom it is for."""
    if isinstance(model := rule.model, Node):
        lines = branches(rule, model).lines()
    elif isinstance(model, HarmIndex):
        share = percent(rule.summary.scores.rules["learned"]["share_treated"])
        lines = [
            f"treat the {share} of people whose fitted upper bound on harm is lowest"
        ]
    elif isinstance(model, DecisionFunction) and model.centres is not None:
        lines = [
            f"treat where a sum of {len(model.centres):,} Gaussian kernels is positive"
        ]
    else:
        (_, intercept), *slopes = rule.coefficients().items()
        lines = ["treat where this sum is positive:", f"    {intercept:+.6g}"]
        lines += [f"    {value:+.6g} * {name}" for name, value in slopes]
    if rule.certificate is None:
        lines += _why_constant(rule.summary)
    else:
        lines += textwrap.wrap(certificate.verdict(rule.certificate), WIDTH)
    return (
        lines
        + textwrap.wrap(covers(rule), WIDTH)
        + textwrap.wrap(_certificate_caveat(rule), WIDTH)
    )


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


def _figures_to_report(rule: LearnedRule) -> str:
    """Name the calls that give a rule's figures with limits, under its fit's selection model."""
    has_predictors = rule.certificate is not None and rule.certificate.claim.predictors
    calls = [
        "cross_fit().welfare(rule)",
        f"cross_fit({'predictors=...' if has_predictors else ''}).evaluate(rule)",
    ]
    if isinstance(rule.source, Provenance):
        selection = rule.source.problem.selection
        if not selection.has_scores:
            return "Under this selection model they have no cross-fitted limits."
        calls = calls if isinstance(selection, Unconfounded) else calls[1:]
    return f"For figures to report, see {' and '.join(calls)}."


def _certificate_caveat(rule: LearnedRule) -> str:
    """Return a sentence that names the warnings which may void a certificate, or ""."""
    warned = [
        f.name
        for f in rule.findings
        if f.severity == WARNING and f.name != "one_arm_only"
    ]
    if not (warned and rule.certificate and rule.certificate.holds):
        return ""
    return f"That may not hold: summary() has warnings on {listing(dict.fromkeys(warned))}."


def variables_to_map(rule: LearnedRule) -> list[str]:
    """Return the rule's variables, with the best axes for a map first.

    A ranking by harm orders them by Var(E[decision | variable]), unweighted, with a number cut
    into deciles. Any other rule keeps their order, but puts numbers before categories.
    """
    frame, categorical = rule.design.frame, rule.design.categorical
    if not isinstance(rule.model, HarmIndex):
        return sorted(frame.columns, key=lambda name: name in categorical)
    decided = pd.Series(rule.model.decide(rule.inputs), frame.index, float)

    def explained_variance(name: str) -> float:
        bins = (
            frame[name]
            if name in categorical
            else np.ceil(10 * frame[name].rank(pct=True))
        )
        return decided.groupby(bins, observed=True).transform("mean").var()

    return sorted(frame.columns, key=explained_variance, reverse=True)


def _why_constant(training: TrainingSummary) -> list[str]:
    """Return a line on why the rule treats everyone or no one, if it does.

    A constant rule disagrees with another on a share of people equal to the gap between their
    shares treated.
    """
    if not training.is_constant:
        return []
    action = (
        "everyone" if training.scores.rules["learned"]["share_treated"] else "no one"
    )
    if training.scores.status_shares["indifferent"] == 1:
        reason = "the criterion is indifferent for everyone, so ties= decides"
    elif training.is_unconstrained:
        reason = "so does the unconstrained rule"
    else:
        rules = training.scores.rules
        share_differing = abs(
            rules["deterministic"]["share_treated"] - rules["learned"]["share_treated"]
        )
        reason = (
            "nothing better was found in its class. The unconstrained rule decides otherwise for "
            f"{percent(share_differing)} of people"
        )
    return [f"The rule is constant. It treats {action}: {reason}."]


def _settings(rule: LearnedRule) -> str:
    """Say how the rule was learned, and whether the search was exact."""
    settings, model = rule.settings, rule.model
    if settings.kind == CERTIFIED:
        return "ranking people by a smooth summary of their fitted upper bound on harm"
    if settings.kind == "tree":
        how = f"on {settings.bins} bins" if settings.bins else "by look-ahead"
        search = "exact search" if rule.is_exact else f"found {how}, so NOT exact"
        return f"{search}; at least {settings.min_leaf:,} in each leaf"
    parts = [
        f"{name} = {value:.4g} ({'given' if getattr(settings, name) else 'cross-validated'})"
        for name in ("penalty", "bandwidth")
        if (value := getattr(model, name, None))
    ]
    landmarks = [] if rule.is_exact else [f"approximated on {LANDMARKS} landmark rows"]
    return "; ".join(["hinge loss", *parts, *landmarks])


def _source(source: Provenance | Caption) -> list[tuple[str, str]]:
    if isinstance(source, Caption):
        return source.lines
    return wording.question(source)


def summarize(rule: LearnedRule) -> Summary:
    """Return the rule, its source, and its in-sample scores beside those of three others."""
    training = rule.summary
    about = [
        ("Rule uses", rule.design.formula),
        ("Learned by", _settings(rule)),
        ("No. observations", count(training.nobs)),
        *_source(rule.source),
    ]
    compared = {label: training.scores.rules[name] for name, label in _COMPARED.items()}
    lines = Block([[line] for line in rule_lines(rule)], "v")
    blocks = [facts(about), lines, wording.performance_table(compared)]
    notes = [
        "These scores come from the rows that chose the rule, which flatters it. "
        + _figures_to_report(rule)
    ]
    if isinstance(rule.source, Provenance):
        # A file from an earlier release has no findings. So the notes on simulated data and
        # refuted rows come from the provenance, which it does have.
        others = [finding for finding in rule.findings if finding.name != "refuted"]
        notes = [
            *wording.if_simulated(rule.source),
            *wording.if_refuted(rule.source.refuted_rows > 0),
            *findings.inherited_notes(others, rule.source),
            *notes,
        ]
        notes = list(dict.fromkeys(notes))
    if rule.certificate is not None:
        notes.insert(0, certificate.method(rule.certificate))
    if idle := training.share_treated_indifferent:
        notes.append(
            f"The rule treats {percent(idle)} of people for whom the criterion is indifferent."
        )
    if rule.ungrouped:
        notes.append(
            f"{listing(rule.ungrouped)} has more than {MOST_LEVELS_TO_GROUP} levels, so only "
            "splits of one level against the rest were tried."
        )
    return Summary(f"Treatment Rule: {title(rule)}", blocks, notes)
