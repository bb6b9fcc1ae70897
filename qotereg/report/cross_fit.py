"""Cross-fitted figures in tables and words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from textwrap import shorten

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.fit.fit import Fit
from qotereg.fit.provenance import Provenance
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.harm_overview import GroupShares, HarmOverview
from qotereg.inference.cross_fit.leaves import LeafGroups
from qotereg.inference.cross_fit.summary_folds import Skipped
from qotereg.report import findings, selection, wording
from qotereg.report.kit.blocks import Block, facts
from qotereg.report.kit.numbers import Shown, count, number_format, percent
from qotereg.report.kit.summary import Summary
from qotereg.selection.attrition import MonotoneAttrition
from qotereg.selection.compliers import Compliers
from qotereg.selection.panel import Panel
from qotereg.selection.unconfounded import Unconfounded

# Why a fit's summary has no cross-fitted table, by `Skipped.cause`.
_SKIPPED = {
    "selection": "Under this selection model there is no valid interval for the share harmed.",
    "rows": "For the share harmed among all the rows, with an interval, call cross_fit().harm().",
    "slow": "These bounds are slow to find, so the share harmed was not cross-fitted. Call "
    "cross_fit(n_jobs=-1).summary() for it, with intervals.",
    "estimator": "Your estimator was not fitted again unasked. For the share harmed, with "
    "intervals, call cross_fit().summary().",
    "failure": "The share harmed could not be cross-fitted. {error}",
}
# Chosen: the most characters of the predictors in a frame's or a figure's label.
_PREDICTORS_WIDTH = 40
# A leaf is marked unstable if less than this share of the rows that audit it lie in it.
# Chosen, not tuned: it only decides whether a line is printed.
_SAME_LEAF = 0.85
# Where lower, upper, ci_lower and ci_upper are in `inference.cross_fit.shares.COLUMNS`.
_BOUNDS_AND_LIMITS = [0, 1, 4, 5]
# The defaults of cross_fit(), which a comparison does not mention.
_DEFAULT_FOLDS_AND_SEED = (5, 0)
# The rows of an audit, in the order of `inference.cross_fit.audit.AUDITED`.
_AUDIT_TITLES = (
    "Share treated",
    "Harmed, of those treated",
    "Correctly assigned",
    "Mean gain",
    "Mean gain of the treated",
)


def assumption_label(fit: Fit, assume: str) -> str:
    """Name the assumption that the scores use, and the fit's if it was weakened to give that."""
    own = fit.problem.dependence
    if assume == own.name or assume != own.scored:
        return assume
    return (
        f"none, as {own.label} implies no other"
        if assume == "none"
        else f"{assume}, which {own.label} implies"
    )


def given(predictors: str) -> str:
    """Say that bounds are given the predictors too, naming the first few."""
    return f"given also {shorten(predictors, _PREDICTORS_WIDTH, placeholder=' ...')}"


def _propensity_caveat(fit: Fit) -> str:
    """Say that the intervals rest on a propensity score or a model of who is seen, if they do."""
    selection = fit.problem.selection
    whose, models = " of the instrument" * isinstance(selection, Compliers), []
    if _has_estimated_propensity(fit):
        models.append(f"the estimated propensity score{whose}")
    if fit.loss is not None or isinstance(selection, MonotoneAttrition):
        is_censored = fit.problem.options.horizon is not None
        models.append(
            f"the model of {'censoring' if is_censored else 'who is missing'}"
        )
    return f"Every interval needs {' and '.join(models)} to be right." * bool(models)


def _has_estimated_propensity(fit: Fit) -> bool:
    return fit.sample.propensity is None and not isinstance(
        fit.problem.selection, Panel
    )


def _adjusted_by(crossed: CrossFitting) -> list[tuple[str, str]]:
    """Return the summary's lines on the propensity score and the predictors."""
    lines, assume = [], crossed.assumption()
    if _has_estimated_propensity(crossed.fit):
        how = "the inverse of a propensity score, from a logit on splines, stacked with trees"
        lines.append(("Adjusted by", how))
    if widened := crossed.widened:
        text = (
            f"{widened.formula} (for the shares and mean gains; not used by the policy)"
        )
        if assume != "none":
            text += (
                f". For the shares, {assume} is assumed among people who have the same covariates "
                "and the same predictors, which is another assumption than the fit's"
            )
        lines.append(("Predictors", text))
    return lines


def validity(fit: Fit, assume: str) -> str:
    """Say what the intervals need of the propensity score and the outcome model."""
    own = fit.problem.dependence
    assumption = f" The assumption is {assumption_label(fit, assume)}." * (
        assume != own.name
    )
    propensity = f"{_propensity_caveat(fit)} ".lstrip()
    if assume == "none":
        return f"{propensity}The intervals hold whatever the outcome model.{assumption}"
    return (
        f"{propensity}Under 'none' the intervals hold whatever the outcome model; under {assume} "
        f"it must be about right.{assumption}"
    )


def _header(title: str, alpha: float) -> list[str]:
    level = f"{100 * (1 - alpha):g}%"
    return [title, "\nassume", "\nlower", "\nupper", f"{level}\nfrom", f"{level}\nto"]


def shares_table(title: str, groups: Sequence[GroupShares], alpha: float) -> Block:
    """Return a row of bounds and confidence limits for each group and assumption."""
    rows = []
    for group in groups:
        for place, (assume, row) in enumerate(group.by_assumption.items()):
            about = (
                ["", Shown("", group.rows)]
                if place
                else [Shown(str(group.label), group.label), count(group.rows)]
            )
            rows.append([*about, assume, *map(percent, row[_BOUNDS_AND_LIMITS])])
    header = _header(title, alpha)
    return Block(rows, "lrrrrrr", [header[0], "\nrows", *header[1:]])


def of_subsample(rows: int | None) -> str:
    """Return the words that follow "Cross-fitted" if only some rows were."""
    return f" on a random {rows:,} rows" if rows else ""


def subsample_notes(rows: int | None) -> list[str]:
    """Return the note on figures that are from a subsample of so many rows, if they are."""
    if rows is None:
        return []
    return [
        f"To be quick, the figures with limits are from a random {rows:,} rows, weighted "
        "to stand for all. The limits allow for that. cross_fit(n_jobs=-1).summary() uses every "
        "row, for narrower ones."
    ]


def remarks(harm: HarmOverview | Skipped | None, source: Provenance) -> list[str]:
    """Return a comparison's notes on a fit's cross-fitted share harmed, or why it has none."""
    if not isinstance(harm, HarmOverview):
        return [] if harm is None else [_SKIPPED[harm.cause].format(error=harm.error)]
    assumption = [f"The cross-fitted figures assume only {harm.assume}."] * (
        harm.assume != source.problem.dependence.label
    )
    if harm.predictors:
        assumption.append(f"The cross-fitted shares are {given(harm.predictors)}.")
    folds = [f"Cross-fitted with {harm.folds[0]} folds and seed {harm.folds[1]}."]
    return (
        assumption
        + folds * (harm.folds != _DEFAULT_FOLDS_AND_SEED)
        + subsample_notes(harm.subsample_rows)
        + findings.notes(harm.findings, source)
    )


def overview_parts(
    fit: Fit, harm: HarmOverview | Skipped | None
) -> tuple[list[Block], list[str]]:
    """Return the table and the notes that end a fit's summary."""
    if not fit.problem.selection.has_scores:
        return [], []  # The finding "noise_as_harm" says so.
    if harm is None:
        more = ", welfare and regret" * isinstance(fit.problem.selection, Unconfounded)
        return [], [f"For the share harmed{more}, with limits, see cross_fit()."]
    if isinstance(harm, Skipped):
        return [], [_SKIPPED[harm.cause].format(error=harm.error)]
    title = (
        f"Cross-fitted{of_subsample(harm.subsample_rows)}: checked on outcomes unseen by the fit, "
        "so statuses can differ."
    )
    title = f"{title} {_propensity_caveat(fit)}".strip()
    table = shares_table("Share harmed,\ncross-fitted", harm.groups, 0.05)
    return [replace(table, title=title)], subsample_notes(harm.subsample_rows)


def summarize(
    crossed: CrossFitting,
    harmed: Sequence[GroupShares],
    helped: Sequence[GroupShares],
    quantiles: Mapping[str, Sequence[float]],
    audits: Mapping[str, Floats],
    welfare: Mapping[str, Floats],
    concerns: Sequence[Finding],
    alpha: float,
) -> Summary:
    """Return the tables of shares harmed and helped, the quantile of gains and the audit.

    ``quantiles``, ``audits`` and ``welfare`` are keyed by assumption. Every figure has been
    computed already, with intervals of level 1 - alpha.
    """
    fit, assume = crossed.fit, crossed.assumption()
    source = fit.provenance
    about = wording.question(source, with_dependence=False)
    sample, repeats = crossed.subjects.sample, len(crossed.splits)
    units = (
        f"{len(sample.y):,} rows"
        if sample.clusters is None
        else f"{sample.clusters.max() + 1:,} clusters"
    )
    about += [
        *_adjusted_by(crossed),
        *([] if fit.problem.selection.describes_only else selection.scope(fit)),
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
    closing = f"Each interval covers both bounds, and holds one at a time. {validity(fit, assume)}"
    if welfare:
        closing += (
            f" {wording.WELFARE_NOTE} Their limits need a good model under 'none' too."
        )
    return Summary(
        "Cross-Fitted Bounds and Confidence Intervals",
        [
            *blocks,
            quantile,
            _audit_table(audits, alpha),
            _welfare_table(welfare, alpha),
        ],
        [*findings.inherited_notes(concerns, fit.provenance), closing],
    )


def _audit_table(audits: Mapping[str, Floats], alpha: float) -> Block:
    """Return the audit of the minimax-regret rule.

    Rows 1 and 2 are shares that depend on the joint distribution, so each assumption has a
    line. The share treated and the mean gains do not, and are shown once.
    """
    rows, first = [], next(iter(audits.values()))[:, _BOUNDS_AND_LIMITS]
    show = number_format(first[3:])
    for place, title in enumerate(_AUDIT_TITLES):
        if place in (1, 2):
            for turn, (assume, table) in enumerate(audits.items()):
                rows.append(
                    [
                        "" if turn else title,
                        assume,
                        *map(percent, table[place, _BOUNDS_AND_LIMITS]),
                    ]
                )
        else:
            rows.append([title, "", *map(show if place else percent, first[place])])
    return Block(
        rows, "lrrrrr", _header("Minimax-regret rule,\nlearned out of fold", alpha)
    )


def _welfare_table(tables: Mapping[str, Floats], alpha: float) -> Block:
    """Return the minimax-regret rule's welfare and maximum regret, under each assumption."""
    show = number_format(list(tables.values()))
    rows = [
        ["" if turn else title, assume, *map(show, table[place])]
        for place, title in enumerate(("Welfare", "Max. regret"))
        for turn, (assume, table) in enumerate(tables.items())
    ]
    return Block(
        rows, "lrrrrr", _header("Minimax-regret rule,\nwelfare and regret", alpha)
    )


def leaf_audits(
    leaves: LeafGroups, shares: Floats, alpha: float
) -> Callable[[int], tuple[str, ...]]:
    """Return a function from a leaf's number, counted from the left, to its lines of text.

    They give the bounds on its share harmed and their interval. ``shares`` has a row for each
    group of ``leaves``.
    """
    rows = dict(zip(leaves.grouping.groups, shares, strict=True))

    def lines(leaf: int) -> tuple[str, ...]:
        if leaf not in rows:
            return ("not found again out of fold",)
        lower, upper, start, end = map(percent, rows[leaf][_BOUNDS_AND_LIMITS])
        figures = (
            f"harmed {lower} to {upper}",
            f"{100 * (1 - alpha):g}% CI {start} to {end}",
        )
        if (agreement := leaves.agreement[leaf]) >= _SAME_LEAF:
            return figures
        return (
            *figures,
            f"unstable: {1 - agreement:.0%} of those audited are in other leaves",
        )

    return lines
