"""Several fits and rules, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.analysis.estimands import Performance, Scores
from qotereg.policy.decisions import STATUSES
from qotereg.render.numbers import number_format, percent
from qotereg.render.summary import Summary, table
from qotereg.reports import wording


@dataclass(frozen=True)
class Column:
    """A fit or a rule: its labels, its scores, and which of their rules it is."""

    labels: dict[str, str]
    scores: Scores
    rule: str


def summarize(columns: Sequence[Column], names: Sequence[str]) -> Summary:
    rows, shared, varying = [], [], set()
    for key, title in wording.LABEL_TITLES.items():
        texts = [column.labels.get(key, "") for column in columns]
        if len(set(texts)) > 1:
            rows.append([title, *texts])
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
    rows += _amounts(
        rules, [column.scores.rules.get("stochastic") for column in columns]
    )
    notes = [f"In every column. {'; '.join(shared)}."] * bool(shared) + [
        wording.WELFARE_NOTE
    ]
    notes += wording.if_refuted(any(column.labels.get("refuted") for column in columns))
    if varying - {"rule"}:
        notes.append(
            "Each column is scored against its own bounds, so a lower regret does not "
            "make one better."
        )
    return Summary("Policies Compared", [table(["", *map(str, names)], rows)], notes)


def _amounts(
    rules: Sequence[Performance], stochastic: Sequence[Performance | None]
) -> list[list[str]]:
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
