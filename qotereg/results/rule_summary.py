"""A learned rule in words."""

import numpy as np

from qotereg.analysis.rules import LearnedRule
from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, weighted_mean
from qotereg.data.splits import MOST_LEVELS_TO_GROUP
from qotereg.policy.owl import LANDMARKS
from qotereg.policy.tree import Node
from qotereg.render.numbers import number_format, percent
from qotereg.render.plots.trees import Branch
from qotereg.render.summary import Block, Summary, facts
from qotereg.results.summaries import WELFARE_NOTE, performance_table


def title(rule: LearnedRule) -> str:
    names = {"linear": "Linear rule", "rbf": "Gaussian-kernel rule"}
    return names.get(rule.settings.kind, f"Tree of depth {rule.settings.depth}")


def branches(rule: LearnedRule) -> Branch:
    """Return a tree with each leaf's size and mean bounds."""
    inputs, bounds = rule.inputs, (rule.lower, rule.upper)
    show = number_format(
        [weighted_mean(np.abs(bound), rule.weights) for bound in bounds]
    )

    def describe(node: Node, rows: Bools) -> Branch:
        if node.low is None or node.high is None:
            lower, upper = (
                show(weighted_mean(b[rows], rule.weights[rows])) for b in bounds
            )
            size = f"n = {rows.sum():,}"
            if np.any(rule.weights != 1):
                size += f", weight {rule.weights[rows].sum():,.6g}"
            details = (size, f"mean bounds {lower} to {upper}")
            return Branch("treat" if node.treat else "withhold", details)
        low = inputs[:, node.feature] <= node.cut
        question = rule.features[node.feature].condition(node.cut)
        return Branch(
            question,
            (),
            describe(node.low, rows & low),
            describe(node.high, rows & ~low),
        )

    return describe(rule.model, np.ones(len(inputs), dtype=bool))


def rule_lines(rule: LearnedRule) -> list[str]:
    if isinstance(rule.model, Node):
        lines = branches(rule).lines()
    elif rule.model.centres is not None:
        lines = [
            f"treat where a sum of {len(rule.model.centres):,} Gaussian kernels is positive"
        ]
    else:
        lines = ["treat where this sum is positive:"]
        for name, value in rule.coefficients().items():
            lines.append(
                f"    {value:+.6g}" + (f" * {name}" if name != "Intercept" else "")
            )
    return lines + _constancy(rule)


def _constancy(rule: LearnedRule) -> list[str]:
    if len(np.unique(rule.decisions)) > 1:
        return []
    action = "treats everyone" if rule.decisions[0] else "treats no one"
    if not (rule.lower.any() or rule.upper.any()):
        reason = (
            "the criterion is indifferent for everyone, so this is no recommendation"
        )
    elif np.all(rule.interval.deterministic(rule.treat_ties) == rule.decisions):
        reason = "so does the unconstrained rule"
    else:
        reason = "nothing better was found in its class"
    return [f"The rule is constant. It {action}: {reason}."]


def _settings(rule: LearnedRule) -> str:
    settings, model = rule.settings, rule.model
    if settings.kind == "tree":
        search = (
            "exact search" if rule.is_exact else "found by look-ahead, so NOT exact"
        )
        return f"{search}; at least {settings.min_leaf:,} in each leaf"
    parts = [
        f"{name} = {value:.4g} ({'given' if getattr(settings, name) else 'cross-validated'})"
        for name in ("penalty", "bandwidth")
        if (value := getattr(model, name, None))
    ]
    landmarks = [] if rule.is_exact else [f"approximated on {LANDMARKS} landmark rows"]
    return "; ".join(["hinge loss", *parts, *landmarks])


def summarize(rule: LearnedRule) -> Summary:
    interval, weights = rule.interval, rule.weights
    about = [
        ("Rule uses", rule.design.formula),
        ("Learned by", _settings(rule)),
        ("No. observations", f"{len(weights):,}"),
        *rule.context,
    ]
    compared = {
        "This rule": rule.decisions,
        "Best unconstrained rule": interval.deterministic(rule.treat_ties),
        "Treat everyone": np.ones(len(weights)),
        "Treat no one": np.zeros(len(weights)),
    }
    blocks = [
        facts(about),
        Block([[line] for line in rule_lines(rule)], "v"),
        performance_table(
            {name: interval.performance(p, weights) for name, p in compared.items()}
        ),
    ]
    notes = [
        f"{WELFARE_NOTE} These scores come from the rows that chose the rule, which flatters "
        "it: see evaluate(rule, cross_fit=True)."
    ]
    idle = weighted_mean(
        rule.decisions & (rule.lower == 0) & (rule.upper == 0), weights
    )
    if idle:
        notes.append(
            f"The rule treats {percent(idle)} of people for whom the criterion is indifferent."
        )
    if rule.ungrouped:
        notes.append(
            f"{listing(rule.ungrouped)} has more than {MOST_LEVELS_TO_GROUP} levels, so only "
            "splits of one level against the rest were tried."
        )
    return Summary(f"Treatment Rule: {title(rule)}", blocks, notes)
