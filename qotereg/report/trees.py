"""A decision tree as text and as a figure."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import cast

import pandas as pd

from qotereg.checks.findings import warn_of
from qotereg.common.numbers import number_format, percent
from qotereg.data.formula import Usage
from qotereg.fit.provenance import Provenance
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.relearning import LeafGroups
from qotereg.inference.cross_fit.scores import HARM
from qotereg.inference.cross_fit.shares import COLUMNS, shares
from qotereg.inference.figures import Inference
from qotereg.policy.tree import Node
from qotereg.report import wording
from qotereg.report.estimates import assumed, heading, required
from qotereg.report.intervals import estimate_cell, limits_cell
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.rules.learned import LearnedRule

# A leaf is marked unstable if less than this share of the rows that audit it lie in it.
# Chosen, not tuned: it only decides whether a line is printed.
_SAME_LEAF = 0.85


@dataclass(frozen=True)
class Branch:
    """A question with its two answers, or a leaf with its action and details."""

    label: str
    details: tuple[str, ...] = ()
    yes: "Branch | None" = None
    no: "Branch | None" = None
    colour: str = "white"

    def lines(self) -> list[str]:
        """Return nested if and else."""
        if self.yes is None or self.no is None:
            return [self.label + f"  ({'; '.join(self.details)})" * bool(self.details)]
        yes, no = (
            [f"    {line}" for line in part.lines()] for part in (self.yes, self.no)
        )
        return [f"if {self.label}:", *yes, "else:", *no]

    def shape(self) -> tuple[int, int]:
        """Return the number of leaves and the depth."""
        if self.yes is None or self.no is None:
            return 1, 0
        (left, deep), (right, deeper) = self.yes.shape(), self.no.shape()
        return left + right, 1 + max(deep, deeper)


def branches(
    rule: LearnedRule, more: Callable[[int], tuple[str, ...]] = lambda leaf: ()
) -> Branch:
    """Return a tree's text, with each leaf's size and mean bounds if the rule has them.

    ``more`` gives further lines for a leaf, from its number counted from the left.
    """
    leaves, places = rule.summary.leaves, itertools.count()
    show = number_format([[leaf.lower, leaf.upper] for leaf in leaves])
    is_of_mean = isinstance(rule.source, Provenance) and rule.source.problem.is_of_mean
    is_weighted = any(leaf.weight != leaf.rows for leaf in leaves)

    def describe(node: Node) -> Branch:
        """Return a node's question or action, taking the leaves' figures from left to right."""
        if node.low is not None and node.high is not None:
            feature = rule.features[node.feature]
            question = (
                feature.condition_on_mean if rule.settings.unit else feature.condition
            )(node.cut)
            return Branch(question, (), describe(node.low), describe(node.high))
        place, details = next(places), []
        if leaves:
            leaf = leaves[place]
            details = [
                f"n = {leaf.rows:,}" + f", weight {leaf.weight:,.6g}" * is_weighted
            ]
            is_control = len(rule.labels or ()) > 2 and not node.treat
            bounds = f"mean bounds {show(leaf.lower)} to {show(leaf.upper)}"
            if is_of_mean and leaf.lower == leaf.upper:
                bounds = f"fitted mean gain {show(leaf.lower)}"
            details.append("the control" if is_control else bounds)
        action = (
            f"give {rule.labels[node.treat]}"
            if rule.labels
            else ("withhold", "treat")[node.treat]
        )
        colour = canvas.PALE_TREAT if node.treat else canvas.PALE_WITHHOLD
        if len(rule.labels or ()) > 2:
            colour = canvas.paled(canvas.arm_colour(int(node.treat)))
        return Branch(action, (*details, *more(place)), colour=colour)

    return describe(cast(Node, rule.model))


def how_to_read(rule: LearnedRule) -> str:
    """Say which units it decides for, and what a gap counts as, unless a line says."""
    features, design = rule.features, rule.design
    if isinstance(rule.model, Node):
        features = [features[place] for place in rule.model.features()]
    places = [feature.start for feature in features if feature.indicator is None]
    slices = design.info.term_slices.items()
    used = Usage.of(
        t for t, at in slices if any(at.start <= j < at.stop for j in places)
    ).names
    fills = [
        f"{name} as {f'{value:.6g}' if isinstance(value, float) else value}"
        for name, value in design.fills.items()
        if name in used
    ]
    unit = rule.settings.unit
    sentences = [
        f"It decides for each {unit} as a whole, by the means within it."
    ] * bool(unit)
    return " ".join(
        sentences + [f"If missing, count {', '.join(fills)}."] * bool(fills)
    )


def plot_audited_tree(
    inference: Inference, rule: LearnedRule, alpha: float, assume: str | None, ax: Ax
) -> Drawn:
    """Draw a tree whose leaves also show the bounds on their share harmed, with limits."""
    crossed, assume = required(inference, "plot_tree()"), assumed(inference, assume)
    leaves = LeafGroups.of(crossed, rule, cast(Node, rule.model))
    groups = leaves.grouping.groups
    named: dict[Hashable, list[list[Group]]] = {
        f"leaf {cast(int, n) + 1} from the left": own for n, own in groups.items()
    }
    warn_of(
        Grouping("leaf", named).findings(inference.fit, assume),
        inference.fit.provenance,
    )
    harmed = pd.DataFrame(
        shares(leaves.grouping, [HARM], assume, alpha, crossed.seed)[:, 0, 0],
        [*groups],
        COLUMNS,
    )

    def audit(leaf: int) -> tuple[str, ...]:
        if leaf not in groups:
            return ("not found again out of fold",)
        row, elsewhere = harmed.loc[leaf], 1 - leaves.agreement[leaf]
        unstable = f"unstable: {elsewhere:.0%} of those audited are in other leaves"
        return (
            f"harmed {estimate_cell(row, percent)}",
            f"{100 * (1 - alpha):g}% CI {limits_cell(row, percent)}",
            *[unstable] * (elsewhere > 1 - _SAME_LEAF),
        )

    how = "held fixed" if leaves.is_fixed else "learned again in each fold"
    title = (
        f"Bounds: {_bounded(rule)}. Harmed if treated, by the "
        f"{wording.short_gain(inference.fit.provenance)}: cross-fitted with the tree {how} "
        f"({heading(inference, assume)}). {how_to_read(rule)}"
    )
    return plot_tree(branches(rule, audit), ax, title.strip())


def _bounded(rule: LearnedRule) -> str:
    """Say what a tree's own leaves bound, which an auditing fit need not."""
    if not isinstance(source := rule.source, Provenance):
        return "as the tree was learned"
    return f"{wording.criterion_label(source.problem)}, of the {wording.short_gain(source)}"


def plot_tree(root: Branch, ax: Ax, title: str = "") -> Drawn:
    """Draw a tree from the top down, with its leaves one unit apart."""
    leaves, depth = root.shape()
    figure, (axis,) = canvas.panels(
        1, ax, size=(2.4 * leaves, (1.7 if title else 1.3) * depth + 1)
    )

    def draw(branch: Branch, first: int, level: int) -> float:
        """Draw a branch whose leaves start at x = first, and return the x of its root."""
        if branch.yes is None or branch.no is None:
            x = float(first)
            action, *arm = branch.label.split(" ", 1)  # An arm's label keeps its case.
            lines = [" ".join([action.upper(), *arm]), *branch.details]
        else:
            ends = (
                draw(branch.yes, first, level + 1),
                draw(branch.no, first + branch.yes.shape()[0], level + 1),
            )
            x, lines = sum(ends) / 2, [branch.label]
            for end, answer in zip(ends, ("yes", "no"), strict=True):
                axis.plot([x, end], [-level, -level - 1], color=canvas.GREY, lw=1)
                blank = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                axis.text(
                    0.55 * x + 0.45 * end,
                    -level - 0.45,
                    answer,
                    ha="center",
                    va="center",
                    size=9,
                    bbox=blank,
                )
        box = {
            "boxstyle": "round",
            "facecolor": branch.colour,
            "edgecolor": canvas.GREY,
        }
        label = "\n".join(canvas.text(line, 30) for line in lines)
        axis.text(x, -level, label, ha="center", va="center", size=9, bbox=box)
        return x

    draw(root, 0, 0)
    axis.set(xlim=(-0.6, leaves - 0.4), ylim=(-depth - (0.55 if title else 0.4), 0.3))
    axis.set_title(canvas.text(title, int(13 * figure.get_figwidth())), fontsize=9)
    axis.set_axis_off()
    return figure
