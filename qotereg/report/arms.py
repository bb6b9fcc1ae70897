"""Several arms in tables and words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats, weighted_mean
from qotereg.common.findings import WARNING, Finding
from qotereg.data.splits import MOST_LEVELS_TO_GROUP
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.provenance import Provenance
from qotereg.policy.tree import EXACT_DEPTH, Node
from qotereg.report import findings, wording
from qotereg.report.cross_fit import assumption_label, of_subsample, validity
from qotereg.report.kit.blocks import Block, facts, short_facts, table
from qotereg.report.kit.numbers import Shown, count, formatted, number_format, percent
from qotereg.report.kit.summary import Summary
from qotereg.report.plots.trees import Branch
from qotereg.rules.arms import ArmsTree

# Some findings, with what words them.
Worded = tuple[Sequence[Finding], Provenance]
# Where lower, upper, ci_lower and ci_upper are in `inference.cross_fit.shares.COLUMNS`.
_BOUNDS_AND_LIMITS = [0, 1, 4, 5]
_AUDIT_TITLES = (
    "Share treated",
    "Harmed, of those treated",
    "Mean gain",
    "Mean gain of the treated",
)


@dataclass(frozen=True)
class Figures:
    """The cross-fitted tables: three with a row for each treatment, and two on the minimax rule."""

    assume: str
    alpha: float
    helped: Floats
    harmed: Floats
    gains: Floats
    audit: Floats
    welfare: Floats | None
    is_loose: bool  # whether ties in the outcome loosen the bounds behind ``welfare``
    subsample_rows: int | None  # None if all the rows were used


def notes(worded: Iterable[Worded]) -> list[str]:
    """Return each note once, with the arms that it is on unless those are all. The first has none.

    Where the arms' notes on one cause differ, as in their figures, the first is given in full.
    """
    (common, source), *each = worded
    texts = findings.notes(common, source)
    by_name: dict[str, dict[str, list[str]]] = {}
    for found, own in each:
        for finding in findings.noted(found):
            if (text := findings.describe(finding, own)) not in texts:
                by_name.setdefault(finding.name, {}).setdefault(text, []).append(
                    own.names.arms[1]
                )
    for by_text in by_name.values():
        (text, arms), *others = by_text.items()
        others_named = ", ".join(arm for _, named in others for arm in named)
        start = (
            ""
            if len(set(arms)) == len(each)
            else f"For {', '.join(dict.fromkeys(arms))}: "
        )
        more = f" Likewise for {others_named}; see findings." if others else ""
        texts.append(start + text + more)
    return texts


def findings_frame(fit: ArmsFit, worded: Iterable[Worded]) -> pd.DataFrame:
    """Return `findings.findings_frame` of each arm, under its label."""
    frames = [
        pd.concat([findings.findings_frame(*gaps), findings.findings_frame(*own)])
        for gaps, own in zip(fit.gap_findings(), worded, strict=True)
    ]
    return pd.concat(frames, keys=fit.arms.labels, names=["arm", "name"])


def _question(fit: ArmsFit) -> list[tuple[str, str]]:
    """Return `wording.question`, with the costs and the stated probabilities by arm."""
    source, treatments = fit.pairs[0].provenance, fit.arms.treatments
    lines = dict(wording.question(replace(source, cost_name=None, cost=0.0)))
    lines["Gain"] += f", where untreated is {source.names.arms[0]}"
    costs = [
        one.cost_name or ("by row" if one.cost_name == "" else f"{one.cost[0]:g}")
        for one in treatments
    ]
    if any(one.cost.any() for one in treatments):
        lines["Gain"] += "; less the costs " + _each(fit, costs)
    if fit.arms.propensities is not None:
        stated = [
            f"{p[0]:.3g}"
            if one.propensity_name is None
            else one.propensity_name or "by row"
            for one, p in zip(treatments, fit.arms.propensities[1:], strict=True)
        ]
        lines["Propensity"] = "known by design: " + _each(fit, stated)
    if fit.kept is not None:
        lines["Averages over"] = f"{fit.kept.label}; NOT the whole population"
    return list(lines.items())


def _each(fit: ArmsFit, texts: list[str]) -> str:
    return ", ".join(
        f"{t} for {label}" for t, label in zip(texts, fit.arms.labels[1:], strict=True)
    )


def _label(label: object) -> str:
    return Shown(str(label), label)


def _arms_table(fit: ArmsFit) -> Block:
    """Return each arm's rows, mean bounds, and share of the people under each rule."""
    arms, seen = fit.arms, fit.of_everyone[0].sample.is_seen
    means = [
        [weighted_mean(end, fit.weights) for end in ends]
        for ends in zip(fit.box.lower, fit.box.upper, strict=True)
    ]
    show, rows = number_format(means), []
    for k, label in enumerate(arms.labels):
        own = arms.arm == k
        rows.append(
            [
                _label(label) if k else Shown(f"{label} (control)", label),
                count(own.sum()),
                *_unseen(fit, own, seen),
                *map(show, means[k]),
                *(
                    percent(weighted_mean(rule[k], fit.weights))
                    for rule in fit.rules.values()
                ),
            ]
        )
    unseen = ["\nmissing"] * (arms.study.seen is not None)
    if fit.problem.options.horizon is not None:
        unseen = ["\nevents", "\ncensored"]
    header = [f"\n{arms.study.treat}", "\nrows", *unseen, "mean\nlower", "mean\nupper"]
    return table([*header, "given by\nthe rule", "if it is\nstochastic"], rows)


def _unseen(fit: ArmsFit, own: np.ndarray, seen: np.ndarray) -> list[str]:
    share = percent(weighted_mean(~seen[own], fit.weights[own]))
    if (horizon := fit.problem.options.horizon) is None:
        return [share] * (fit.arms.study.seen is not None)
    is_event = own & seen & (fit.arms.study.y < horizon)
    return [count(round(fit.of_everyone[0].sample.people @ is_event)), share]


def _whom(fit: ArmsFit) -> str:
    shares = np.average(fit.rules["deterministic"], axis=1, weights=fit.weights)
    given = [
        f"{percent(shares[k])} get {fit.arms.name(k)}"
        for k in np.argsort(-shares)
        if shares[k]
    ]
    share_tied = weighted_mean(fit.box.is_best.sum(axis=0) > 1, fit.weights)
    return f"{', '.join(given)}, {wording.basis_of_rule(fit.problem, share_tied)}."


def _how_sure(figures: Figures | None, is_doubted: bool) -> str:
    if figures is None or figures.welfare is None:
        return "not tested, as the rule's figures below ignore sampling error. See cross_fit()."
    (_, _, low, high), (_, _, _, regret) = figures.welfare.tolist()
    show = number_format([low, high, regret], 3)
    text = (
        f"{'shown' if low > 0 else 'NOT shown'} to beat giving everyone the control. With 95% "
        f"confidence its welfare (the mean QoTE of the arm given) is between {show(low)} and "
        f"{show(high)}, and no rule would add over {show(regret)}."
    )
    if figures.is_loose:
        text += f" {wording.LOOSE_WELFARE}"
    return text + " But see the notes." * is_doubted


def _intervals(fit: ArmsFit, figures: Figures) -> Block:
    """Return a line for each treatment, with the limits of its three figures."""
    show = number_format(figures.gains[:, -2:], 3)
    rows = [
        [
            _label(label),
            *map(percent, [*helped[-2:], *harmed[-2:]]),
            *map(show, gain[-2:]),
        ]
        for label, helped, harmed, gain in zip(
            fit.arms.labels[1:],
            figures.helped,
            figures.harmed,
            figures.gains,
            strict=True,
        )
    ]
    names = [
        f"{name}\n{end}"
        for name in ("helped", "harmed", "mean gain")
        for end in ("from", "to")
    ]
    assume = assumption_label(fit.pairs[0], figures.assume)
    title = (
        f"Cross-fitted{of_subsample(figures.subsample_rows)}, if everyone had the arm; assume "
        f"{assume}. Each figure's {100 * (1 - figures.alpha):g}% limits hold for all the arms "
        "together."
    )
    return replace(table([f"\n{fit.arms.study.treat}", *names], rows), title=title)


def summarize(
    fit: ArmsFit, worded: list[Worded], figures: Figures | None, more: list[str]
) -> Summary:
    """Return the findings, a line for each arm, and the rules' scores. ``more`` are notes."""
    study, problem = fit.arms.study, fit.problem
    left = [
        ("Outcome", study.outcome),
        ("Quantile (tau)", formatted(problem.tau, "g")),
        ("Assumption", problem.dependence.label),
    ]
    right = [
        ("No. observations", count(len(study.y))),
        ("No. arms", count(len(fit.arms.labels))),
    ]
    if (clusters := study.assignment.clusters) is not None:
        right.append(("No. clusters", count(clusters.max() + 1)))
    is_doubted = any(f.severity == WARNING for found, _ in worded for f in found)
    lines = [
        ("Choice", _whom(fit)),
        ("How sure", _how_sure(figures, is_doubted)),
        *_question(fit),
    ]
    rules = {wording.RULE_TITLES[name]: rule for name, rule in fit.rules.items()}
    for k in range(len(fit.arms.labels)):
        rules[f"Everyone gets {fit.arms.name(k)}"] = fit.box.certain(
            np.full(len(study.y), k)
        )
    blocks = [
        short_facts(left, right),
        facts([*lines, ("Marginals", problem.estimator.label())]),
        _arms_table(fit),
        *([_intervals(fit, figures)] if figures else []),
        wording.performance_table(
            {title: fit.performance(rule) for title, rule in rules.items()}
        ),
    ]
    title = (
        f"Minimax-Regret Choice of an Arm from Bounds on the {problem.criterion.title}"
    )
    return Summary(title, blocks, _with_gaps(fit, worded) + more)


def _with_gaps(fit: ArmsFit, worded: list[Worded]) -> list[str]:
    gaps = [text for one in fit.gap_findings() for text in findings.notes(*one)]
    return list(dict.fromkeys(gaps + notes(worded)))


def summarize_cross_fit(
    fit: ArmsFit, worded: list[Worded], figures: Figures
) -> Summary:
    """Return each arm's bounds with their limits, and the audit of the minimax-regret rule."""
    level = f"{100 * (1 - figures.alpha):g}%"
    columns = ["lower", "upper", f"{level} from", f"{level} to"]
    labels, blocks = list(map(_label, fit.arms.labels[1:])), []
    for title, values in (
        ("Share helped", figures.helped),
        ("Share harmed", figures.harmed),
        ("Mean gain", figures.gains),
    ):
        ends = values[:, _BOUNDS_AND_LIMITS]
        show = number_format(ends) if values is figures.gains else percent
        rows = [
            [label, *map(show, row)] for label, row in zip(labels, ends, strict=True)
        ]
        blocks.append(table([title, *columns], rows))
    audit = figures.audit[:, _BOUNDS_AND_LIMITS]
    show = number_format(audit[2:])
    rows = [
        [title, *map(show if place > 1 else percent, audit[place])]
        for place, title in enumerate(_AUDIT_TITLES)
    ]
    closing = "The limits in each of the first three tables hold together, for the same people. "
    closing += validity(fit.pairs[0], figures.assume)
    if figures.welfare is not None:
        show = number_format(figures.welfare)
        rows += [
            [t, *map(show, row)]
            for t, row in zip(("Welfare", "Max. regret"), figures.welfare, strict=True)
        ]
        closing += (
            f" {wording.WELFARE_NOTE} Their limits need a good model under 'none' too."
        )
    blocks.append(table(["Minimax-regret rule, out of fold", *columns], rows))
    about = [line for line in _question(fit) if line[0] != "Dependence"]
    about.append(("Assumption", assumption_label(fit.pairs[0], figures.assume)))
    title = "Cross-Fitted Bounds and Confidence Intervals, by Arm"
    return Summary(title, [facts(about), *blocks], [*_with_gaps(fit, worded), closing])


def branches(tree: ArmsTree) -> Branch:
    """Return the tree's text, with each leaf's size and the mean bounds of its arm."""
    leaves, show = (
        iter(tree.leaves),
        number_format([[one.lower, one.upper] for one in tree.leaves]),
    )

    def describe(node: Node) -> Branch:
        if node.low is not None and node.high is not None:
            question = tree.features[node.feature].condition(node.cut)
            return Branch(question, (), describe(node.low), describe(node.high))
        leaf = next(leaves)
        bounds = (
            f"mean bounds {show(leaf.lower)} to {show(leaf.upper)}"
            if node.treat
            else "the control"
        )
        label = f"give {tree.labels[node.treat]}"
        return Branch(label, (f"n = {leaf.rows:,}", bounds), treats=bool(node.treat))

    return describe(tree.model)


def tree_lines(tree: ArmsTree) -> list[str]:
    covers = [f"It is for {tree.coverage.label}."] if tree.coverage else []
    return branches(tree).lines() + covers


def summarize_tree(tree: ArmsTree) -> Summary:
    """Return the tree, its source, and its in-sample scores beside the unconstrained rule's."""
    settings, source = tree.settings, tree.inherited[1].source
    search = (
        "exact search" if settings.depth <= EXACT_DEPTH else "look-ahead, so NOT exact"
    )
    asked = dict(wording.question(replace(source, cost_name=None, cost=0.0)))
    asked["Gain"] += f", where untreated is {source.names.arms[0]}"
    asked["Gain"] += "; less each arm's cost" * any(
        one.source.cost for one in tree.inherited
    )
    if "Propensity" in asked:
        asked["Propensity"] = "known by design"
    about = [
        ("Rule uses", tree.design.formula),
        ("Learned by", f"{search}; at least {settings.min_leaf:,} in each leaf"),
        ("No. observations", count(sum(leaf.rows for leaf in tree.leaves))),
        *asked.items(),
    ]
    titles = {"learned": "This rule", "deterministic": "Best unconstrained rule"}
    blocks = [
        facts(about),
        Block([[line] for line in tree_lines(tree)], "v"),
        wording.performance_table(
            {titles[n]: row for n, row in tree.performance.items()}
        ),
    ]
    texts = notes((one.findings, one.source) for one in tree.inherited)
    if tree.ungrouped:
        texts.append(
            f"{listing(tree.ungrouped)} has more than {MOST_LEVELS_TO_GROUP} levels, so only "
            "splits of one level against the rest were tried."
        )
    texts.append(
        "These scores come from the rows that chose the rule, which flatters it. For figures to "
        "report, see cross_fit().welfare(rule) and cross_fit().evaluate(rule)."
    )
    return Summary(f"Choice of an Arm: Tree of depth {settings.depth}", blocks, texts)
