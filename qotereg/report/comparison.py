"""Several fits and rules, side by side: the table for a paper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from qotereg.checks.findings import notes
from qotereg.checks.fit_findings import all_findings
from qotereg.common.findings import WARNING, Finding
from qotereg.common.numbers import percent
from qotereg.fit.provenance import Provenance
from qotereg.inference.cross_fit.audit import SHARES
from qotereg.inference.cross_fit.cross_fitting import FoldSettings
from qotereg.inference.cross_fit.scores import BENEFIT, HARM
from qotereg.inference.figures import Inference
from qotereg.report import wording
from qotereg.report.estimates import (
    mean_gain_frame,
    recorded_frame,
    rule_frame,
    share_frame,
)
from qotereg.report.intervals import format_for, interval_cell
from qotereg.report.kit.blocks import table
from qotereg.report.kit.summary import Summary
from qotereg.report.rule import (
    AUDIT_IS_NO_CERTIFICATE,
    budget_words,
    certificate_verdict,
    rule_title,
)
from qotereg.rules.candidates import BuiltIn
from qotereg.rules.learned import LearnedRule

# What a blank label means. It is written out where another column differs.
_DEFAULT_LABELS = {
    "better": "higher",
    "ties": "mean",
    "method": "auto",
    "cost": "0",
}


@dataclass(frozen=True)
class Column:
    """One fit or rule: its settings in words, its figures by their titles, and its notes."""

    labels: dict[str, str]
    figures: dict[str, tuple[pd.Series, bool]]  # each with whether it is a share
    remarks: list[str]

    @classmethod
    def of_fit(cls, inference: Inference) -> "Column":
        """Return what treating everyone does, and what the deterministic rule does."""
        fit, figures = inference.fit, {}
        frames = {"Mean gain": mean_gain_frame(inference, None, 0.05)}
        if inference.crossed is not None:
            for title, event in (("Share helped", BENEFIT), ("Share harmed", HARM)):
                frames[title] = share_frame(inference, event, None, 0.05, None)
        for title, frame in frames.items():
            for arm, row in frame.iterrows():
                name = f"{title}, {arm}" if fit.labels else title
                figures[name] = row, title != "Mean gain"
        figures |= _of_rule(rule_frame(inference, BuiltIn("deterministic")))
        labels = (
            wording.labels(fit.provenance)
            | {"rule": "Unconstrained"}
            | _folds(inference)
        )
        return cls(
            labels, figures, _remarks(all_findings(fit), fit.provenance, inference)
        )

    @classmethod
    def of_rule(cls, rule: LearnedRule, inference: Inference | None) -> "Column":
        """``inference`` is that of a fit of its people, if one is at hand."""
        frame = (
            recorded_frame(rule) if inference is None else rule_frame(inference, rule)
        )
        labels = wording.labels(rule.source) | {
            "rule": f"{rule_title(rule)}; uses {rule.design.formula}"
        }
        budget, unit = rule.settings.budget, rule.settings.unit
        labels |= {
            "budget": budget_words(budget, rule.labels) if budget else "",
            "whole units": unit or "",
        }
        labels |= {} if inference is None else _folds(inference)
        remarks = _remarks(rule.findings, cast(Provenance, rule.source), inference)
        if (certificate := rule.certificate) is not None:
            remarks.append(
                f"{certificate_verdict(certificate)} {AUDIT_IS_NO_CERTIFICATE}"
            )
        return cls(labels, _of_rule(frame), remarks)


def _of_rule(frame: pd.DataFrame) -> dict[str, tuple[pd.Series, bool]]:
    """Return a rule's figures. Welfare and regret without limits get rows of their own."""
    kind = "Plug-in" if np.isnan(frame.loc["welfare", "ci_lower"]) else "Cross-fitted"
    titles = {
        "mean_gain": "Mean gain, by the rule",
        "share_treated": "Share treated",
        "harmed_among_treated": "Harmed, of those treated",
        "welfare": f"{kind} welfare",
        "max_regret": f"{kind} regret",
    }
    known = frame.dropna(subset="lower")
    if (
        frame["ci_lower"].isna().all()
    ):  # Noise would decide a share harmed that has no scores.
        del titles["harmed_among_treated"]
    return {
        title: (known.loc[name], name in SHARES)
        for name, title in titles.items()
        if name in known.index
    }


def _folds(inference: Inference) -> dict[str, str]:
    """Return the labels of a cross-fit that is not the usual one."""
    if (crossed := inference.crossed) is None:
        return {}
    problem, settings, rows = (
        inference.fit.problem,
        inference.settings or FoldSettings(),
        crossed.subjects.subsample_rows,
    )
    folds = (
        f"{settings.folds}, seed {settings.seed}"
        + f", dealt {settings.repeats} times" * (settings.repeats > 1)
    )
    return {
        "scored": ""
        if crossed.assumption() == problem.dependence.name
        else crossed.assumption(),
        "predictors": crossed.widened.formula if crossed.widened else "",
        "folds": ""
        if replace(settings, n_jobs=None, predictors=None) == FoldSettings()
        else folds,
        "subsample": f"{rows:,}" if rows else "",
    }


def _remarks(
    findings: list[Finding], source: Provenance, inference: Inference | None
) -> list[str]:
    """Return the notes that bear on a column's figures: its warnings, and why any has no limits."""
    warned = [finding for finding in findings if finding.severity == WARNING]
    return notes(
        warned + (inference.findings(of_bounds=True) if inference else []), source
    )


def _place(title: str) -> int:
    """Order the figures alike, whichever of them the first column lacks."""
    starts = ("Mean gain", "Share h", "Share treated", "Harmed")
    return next(
        (k for k, start in enumerate(starts) if title.startswith(start)), len(starts)
    )


def summarize_columns(columns: Sequence[Column], names: Sequence[str]) -> Summary:
    """Return one table, with the figures first, and then the settings that differ.

    The settings that all the columns share go in a note.
    """
    titles = dict.fromkeys(title for column in columns for title in column.figures)
    figures = [one for column in columns for one in column.figures.values()]
    show, rows, shared = (
        format_for(*(row for row, is_share in figures if not is_share)),
        [],
        [],
    )
    for title in sorted(titles, key=_place):
        found = (column.figures.get(title) for column in columns)
        rows.append(
            [
                title,
                *(
                    ""
                    if one is None
                    else interval_cell(one[0], percent if one[1] else show)
                    for one in found
                ),
            ]
        )
    for key in dict.fromkeys(
        [*wording.LABEL_TITLES, *(key for column in columns for key in column.labels)]
    ):
        title = wording.LABEL_TITLES.get(key, key.capitalize())
        texts = [column.labels.get(key, "") for column in columns]
        if len(set(texts)) > 1:
            rows.append(
                [title, *(text or _DEFAULT_LABELS.get(key, "") for text in texts)]
            )
        elif texts[0]:
            shared.append(f"{title}: {texts[0]}")

    remarks: dict[str, list[str]] = {}
    for column, name in zip(columns, names, strict=True):
        for text in column.remarks:
            remarks.setdefault(text, []).append(str(name))
    method = (
        "Brackets hold 95% limits, which cover both bounds. A plain mean gain, and the shares "
        "helped and harmed, are of treating everyone; the other figures are of the rule. Welfare "
        "is the mean of the criterion, with zero for the untreated. Regret is the most by which "
        "that may fall short of the best rule's. Both rest on each column's own bounds."
    )
    if any(np.isnan(row["ci_lower"]) for row, _ in figures):
        method += " A figure without brackets is plug-in."
    texts = [method, *[f"In every column. {'; '.join(shared)}."] * bool(shared)]
    texts += [f"{', '.join(own)}: {text}" for text, own in remarks.items()]
    return Summary(
        "Policies Compared",
        [table(["", *map(str, names)], rows)],
        texts,
        is_for_paper=True,
    )
