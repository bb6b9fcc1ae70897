"""Several fits and rules, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.fit.estimands import Performance, Scores
from qotereg.inference.cross_fit.harm_overview import HarmOverview
from qotereg.inference.cross_fit.summary_folds import Skipped
from qotereg.policy.decisions import STATUSES
from qotereg.report import wording
from qotereg.report.kit.blocks import table
from qotereg.report.kit.numbers import number_format, percent
from qotereg.report.kit.summary import Summary

# What a blank label means. It is written out where another column differs.
_DEFAULT_LABELS = {
    "better": "higher",
    "ties": "mean",
    "method": "auto",
    "cost": "0",
}


@dataclass(frozen=True)
class Column:
    """One fit or rule in the comparison.

    ``labels`` are its settings in words, ``rule`` is its key in ``scores.rules``, ``remarks``
    are its notes, ``harm`` is its cross-fitted share harmed, and ``welfare`` the cross-fitted
    table of its rule.
    """

    labels: dict[str, str]
    scores: Scores
    rule: str
    remarks: list[str]
    harm: HarmOverview | Skipped | None = None
    welfare: Floats | None = None


def summarize(columns: Sequence[Column], names: Sequence[str]) -> Summary:
    """Return one table, with a column for each fit or rule.

    Settings that differ between the columns head the table. Those that all share go in a note.
    """
    rows, shared, varying = [], [], set()
    keys = [
        *wording.LABEL_TITLES,
        *(key for column in columns for key in column.labels),
    ]
    for key in dict.fromkeys(keys):
        title = wording.LABEL_TITLES.get(key, key.capitalize())
        texts = [column.labels.get(key, "") for column in columns]
        if len(set(texts)) > 1:
            rows.append(
                [title, *(text or _DEFAULT_LABELS.get(key, "") for text in texts)]
            )
            varying.add(key)
        elif texts[0]:
            shared.append(f"{title}: {texts[0]}")
    means = np.transpose([column.scores.mean_bounds for column in columns])
    for side, row in zip(("lower", "upper"), means, strict=True):
        rows.append([f"Mean {side} bound", *map(number_format(means), row)])
    for status in STATUSES:
        shares = [column.scores.status_shares[status] for column in columns]
        rows.append([f"Status: {status}", *map(percent, shares)])
    rules = [column.scores.rules[column.rule] for column in columns]
    rows.append(["Share treated", *(percent(rule["share_treated"]) for rule in rules)])
    rows += _welfare_rows(
        rules, [column.scores.rules.get("stochastic") for column in columns]
    )
    rows += _harm_rows([column.harm for column in columns])
    rows += _cross_fitted_welfare_rows([column.welfare for column in columns])
    notes = [f"In every column. {'; '.join(shared)}."] * bool(shared) + [
        f"{wording.WELFARE_NOTE} Plug-in figures are optimistic; report the cross-fitted ones."
    ]
    notes += wording.if_refuted(any(column.labels.get("refuted") for column in columns))
    if varying - {"rule"}:
        notes.append(
            "Each column is scored against its own bounds, so a lower regret does not "
            "make one better."
        )
    notes += _harm_notes(columns, names)
    block = table(["", *map(str, names)], rows)
    return Summary("Policies Compared", [block], notes, is_for_paper=True)


def _harm_rows(harms: Sequence[HarmOverview | Skipped | None]) -> list[list[str]]:
    """Return the rows of everyone's cross-fitted share harmed, or none if no column has it."""
    shares = [
        h.groups[0].by_assumption[h.assume] if isinstance(h, HarmOverview) else None
        for h in harms
    ]
    # By position in `inference.cross_fit.shares.COLUMNS`.
    titles = {0: "lower", 1: "upper", 4: "95% from", 5: "95% to"}
    return [
        [
            f"Share harmed, {title}",
            *("" if row is None else percent(row[place]) for row in shares),
        ]
        for place, title in titles.items()
        if any(row is not None for row in shares)
    ]


def _cross_fitted_welfare_rows(tables: Sequence[Floats | None]) -> list[list[str]]:
    """Return the rows of cross-fitted welfare and regret, or none if no column has them."""
    known = [table for table in tables if table is not None]
    show = number_format(known)
    # By position in `inference.cross_fit.welfare.welfare_table`.
    titles = {
        "welfare, lower": (0, 0),
        "welfare, upper": (0, 1),
        "welfare, 95% from": (0, 2),
        "welfare, 95% to": (0, 3),
        "regret": (1, 0),
        "regret, 95% to": (1, 3),
    }
    return [
        [
            f"Cross-fitted {title}",
            *("" if t is None else show(t[place]) for t in tables),
        ]
        for title, place in titles.items()
        if known
    ]


def _harm_notes(columns: Sequence[Column], names: Sequence[str]) -> list[str]:
    """Return a note on the cross-fitted rows, and each distinct remark with its columns' names."""
    remarks: dict[str, list[str]] = {}
    for column, name in zip(columns, names, strict=True):
        for text in column.remarks:
            remarks.setdefault(text, []).append(str(name))
    method = (
        "The share harmed is of everyone, if treated. It is cross-fitted, and its interval "
        "covers both bounds. Only cross-fitted figures allow for sampling error."
    )
    has_rows = any(isinstance(column.harm, HarmOverview) for column in columns)
    return [method] * has_rows + [
        f"{', '.join(own)}: {text}" for text, own in remarks.items()
    ]


def _welfare_rows(
    rules: Sequence[Performance], stochastic: Sequence[Performance | None]
) -> list[list[str]]:
    """Return the rows of welfare and regret, all to the same number of decimals."""
    amounts: dict[str, list[float | None]] = {
        "Welfare, lower": [rule["welfare_lower"] for rule in rules],
        "Welfare, upper": [rule["welfare_upper"] for rule in rules],
        "Max. regret": [rule["max_regret"] for rule in rules],
    }
    if any(stochastic):
        amounts["Max. regret, stochastic"] = [
            r["max_regret"] if r else None for r in stochastic
        ]
    show = number_format([x for row in amounts.values() for x in row if x is not None])
    return [
        [n, *("" if x is None else show(x) for x in row)] for n, row in amounts.items()
    ]
