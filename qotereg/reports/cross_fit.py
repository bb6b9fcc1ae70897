"""Cross-fitted figures in tables and words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from qotereg.analysis.fit import Fit
from qotereg.analysis.provenance import Provenance
from qotereg.common.arrays import Floats
from qotereg.common.findings import (
    Finding,
)
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.harm_overview import GroupShares, HarmOverview, Skipped
from qotereg.inference.cross_fit.leaves import LeafGroups
from qotereg.render.blocks import Block, facts
from qotereg.render.numbers import Shown, count, number_format, percent
from qotereg.render.summary import Summary
from qotereg.reports import findings, selection, wording

_SKIPPED = {
    "selection": "Under this selection model there is no valid interval for the share harmed.",
    "rows": "For the share harmed among all the rows, with an interval, call cross_fit().harm().",
    "counts": "These rows look like a table of counts. If the weights count people, "
    "cross_fit(frequency=True).summary() gives the share harmed, with intervals.",
    "size": "This fit is large or slow, so the share harmed was not cross-fitted. Call "
    "cross_fit(n_jobs=-1).summary() for it, with intervals.",
    "estimator": "Your estimator was not fitted again unasked. For the share harmed, with "
    "intervals, call cross_fit().summary().",
    "failure": "The share harmed could not be cross-fitted. {error}",
}
_SAME_LEAF = 0.85
_AUDIT_TITLES = (
    "Share treated",
    "Harmed, of those treated",
    "Correctly assigned",
    "Mean gain",
    "Mean gain of the treated",
)


def assumption_label(fit: Fit, assume: str) -> str:
    """Name the assumption of the scores, and the fit's if that was only the source of it."""
    own = fit.problem.dependence
    if assume == own.name or assume != own.scored:
        return assume
    return (
        f"none, as {own.label} implies no other"
        if assume == "none"
        else f"{assume}, which {own.label} implies"
    )


def _validity(fit: Fit, assume: str) -> str:
    own = fit.problem.dependence
    assumption = f" The assumption is {assumption_label(fit, assume)}." * (
        assume != own.name
    )
    if assume == "none":
        return f"The intervals hold whatever the outcome model.{assumption}"
    return (
        f"Under 'none' the intervals hold whatever the outcome model; under {assume} it must "
        f"be about right.{assumption}"
    )


def _header(title: str, alpha: float) -> list[str]:
    level = f"{100 * (1 - alpha):g}%"
    return [title, "\nassume", "\nlower", "\nupper", f"{level}\nfrom", f"{level}\nto"]


def shares_table(title: str, groups: Sequence[GroupShares], alpha: float) -> Block:
    rows = []
    for group in groups:
        for place, (assume, row) in enumerate(group.by_assumption.items()):
            about = (
                ["", Shown("", group.rows)]
                if place
                else [Shown(str(group.label), group.label), count(group.rows)]
            )
            rows.append([*about, assume, *map(percent, row[[0, 1, 4, 5]])])
    header = _header(title, alpha)
    return Block(rows, "lrrrrrr", [header[0], "\nrows", *header[1:]])


def remarks(found: HarmOverview | Skipped | None, source: Provenance) -> list[str]:
    """Return what must go with a fit's cross-fitted share, or why it has none."""
    if not isinstance(found, HarmOverview):
        return (
            [] if found is None else [_SKIPPED[found.cause].format(error=found.error)]
        )
    assumption = [f"The share harmed assumes only {found.assume}."] * (
        found.assume != source.problem.dependence.label
    )
    folds = [f"Cross-fitted with {found.folds[0]} folds and seed {found.folds[1]}."]
    return (
        assumption
        + folds * (found.folds != (5, 0))
        + findings.notes(found.findings, source)
    )


def overview_parts(
    fit: Fit, found: HarmOverview | Skipped | None
) -> tuple[list[Block], list[str]]:
    """Return the table and the notes that end a fit's summary."""
    if not fit.problem.selection.has_scores:
        return [], []  # The finding "noise_as_harm" says so.
    if found is None:
        return [], ["For the share harmed, with an interval, see cross_fit()."]
    if isinstance(found, Skipped):
        return [], [_SKIPPED[found.cause].format(error=found.error)]
    method = (
        "Only the cross-fitted table allows for sampling error. Each row's status and bounds there "
        f"come from a fit without its fold. {_validity(fit, found.assume)} See cross_fit()."
    )
    doubts = found.contradictions + found.findings + found.group_findings
    notes = [*findings.notes(doubts, fit.provenance), method]
    return [shares_table("Share harmed,\ncross-fitted", found.groups, 0.05)], notes


def summarize(
    crossed: CrossFitting,
    harmed: Sequence[GroupShares],
    helped: Sequence[GroupShares],
    quantiles: Mapping[str, Sequence[float]],
    audits: Mapping[str, Floats],
    doubts: Sequence[Finding],
    alpha: float,
) -> Summary:
    fit, assume = crossed.fit, crossed.assumption()
    source = fit.provenance
    if len(crossed.subjects.source) > len(fit.study.y):
        source = replace(source, frequency=True)
    about = wording.question(source, with_dependence=False)
    sample, repeats = crossed.subjects.sample, len(crossed.splits)
    units = (
        f"{len(sample.y):,} rows"
        if sample.clusters is None
        else f"{sample.clusters.max() + 1:,} clusters"
    )
    if sample.propensity is None:
        about.append(
            (
                "Adjusted by",
                "the inverse of a propensity score, from a logit on shrunken splines",
            )
        )
    about += [
        *selection.scope(fit),
        ("Assumption", assumption_label(fit, assume)),
        ("Marginals", fit.problem.estimator.label()),
        (
            "Folds",
            f"{crossed.folds} of {units}{f', dealt {repeats} times' * (repeats > 1)}; seed "
            f"{crossed.seed}",
        ),
    ]
    show = number_format(list(quantiles.values()))
    quantile = Block(
        [
            ["" if place else f"tau = {fit.problem.tau:g}", name, *map(show, row)]
            for place, (name, row) in enumerate(quantiles.items())
        ],
        "lrrrrr",
        _header("\nQuantile of all gains", alpha),
    )
    blocks = [
        facts(about),
        shares_table("\nShare harmed", harmed, alpha),
        shares_table("\nShare helped", helped, alpha),
    ]
    closing = f"Each interval covers both bounds, and holds one at a time. {_validity(fit, assume)}"
    return Summary(
        "Cross-Fitted Bounds and Confidence Intervals",
        [*blocks, quantile, _audit_table(audits, alpha)],
        [*findings.inherited_notes(doubts, fit.provenance), closing],
    )


def _audit_table(audits: Mapping[str, Floats], alpha: float) -> Block:
    rows, first = [], next(iter(audits.values()))[:, [0, 1, 4, 5]]
    show = number_format(first[3:])
    for place, title in enumerate(_AUDIT_TITLES):
        if place in (1, 2):
            for turn, (assume, table) in enumerate(audits.items()):
                rows.append(
                    [
                        "" if turn else title,
                        assume,
                        *map(percent, table[place, [0, 1, 4, 5]]),
                    ]
                )
        else:
            rows.append([title, "", *map(show if place else percent, first[place])])
    return Block(
        rows, "lrrrrr", _header("Minimax-regret rule,\nlearned out of fold", alpha)
    )


def leaf_audits(
    leaves: LeafGroups, shares: Floats, alpha: float
) -> Callable[[int], tuple[str, ...]]:
    """Return the lines that each leaf of a tree gets, by its place."""
    rows = dict(zip(leaves.grouping.groups, shares, strict=True))

    def lines(leaf: int) -> tuple[str, ...]:
        if leaf not in rows:
            return ("not found again out of fold",)
        lower, upper, start, end = map(percent, rows[leaf][[0, 1, 4, 5]])
        found = (
            f"harmed {lower} to {upper}",
            f"{100 * (1 - alpha):g}% CI {start} to {end}",
        )
        if (agreement := leaves.agreement[leaf]) >= _SAME_LEAF:
            return found
        return (
            *found,
            f"unstable: {1 - agreement:.0%} of those audited are in other leaves",
        )

    return lines
