"""Whom a fit describes, if missing values, weights of zero or ``rows=`` took many rows from it.

A cause counts if it leaves less than `NEARLY_ALL` of the rows that came to it. A smaller loss is
taken to be incidental, and only the findings tell of it.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding, note
from qotereg.data.dropped import Dropped
from qotereg.data.sides import outcome_columns
from qotereg.data.study import Study
from qotereg.fit.coverage import NEARLY_ALL, Coverage, NotDropped


def coverage_as_read(whole: Study) -> list[Coverage]:
    """Return who remains after missing values, and after weights of zero, where either counts.

    The first share is weighted, and the second is a share of the complete rows. In a table of
    counts a weight of zero is an empty cell, which leaves no one out.
    """
    dropped, coverages = whole.dropped or _as_counted(whole), []
    if (share := 1 - dropped.share) < NEARLY_ALL:
        conditions = [NotDropped(name) for name in _telling_columns(dropped)]
        coverages.append(Coverage(["missing"], share, [*conditions]))
    share = len(whole.y) / (len(whole.y) + whole.zero_weight)
    if share < NEARLY_ALL and not whole.frequency:
        condition = NotDropped(dropped.weights_column, is_weight=True)
        coverages.append(Coverage(["zero_weight"], share, [condition]))
    return coverages


def coverage_of_rows(weights: Floats, rows: Ints | None) -> list[Coverage]:
    """Return the weighted share that ``rows=`` chose, if that counts."""
    if (
        rows is None
        or (share := float(weights[rows].sum() / weights.sum())) >= NEARLY_ALL
    ):
        return []
    return [Coverage(["chosen_rows"], share, [NotDropped("")])]


def _telling_columns(dropped: Dropped) -> list[str]:
    """Return the emptiest columns, until the others' shares add up to an incidental loss."""
    names = sorted(dropped.by_column, key=dropped.by_column.__getitem__)
    totals = np.cumsum([dropped.by_column[name] for name in names])
    return [
        n for n, total in zip(names, totals, strict=True) if 1 - total < NEARLY_ALL
    ][::-1]


def _as_counted(whole: Study) -> Dropped:
    """Return what a study that has only its counts of dropped rows can say of them."""
    after_treatment = {whole.treat, *outcome_columns(whole.design.formula)}
    return Dropped.from_counts(
        whole.missing,
        (set(whole.needed) - after_treatment) | set(whole.design.frame),
        int(np.sum(~whole.used)) - whole.zero_weight,
        len(whole.used),
        whole.weights_name or "",
    )


def reading_findings(study: Study, whole: Study, trimmed: int = 0) -> list[Finding]:
    """Return the notes on how a study was read. It is what was kept of the ``whole`` one."""
    findings = []
    if study.missing:
        rows = np.sum(~whole.used) - study.zero_weight
        by_arm = None if study.attrition is None else study.attrition.rows
        findings.append(
            note("missing", rows=rows, by_column=study.missing, by_arm=by_arm)
        )
    if study.filled:
        findings.append(note("filled", by_column=study.filled))
    if study.zero_weight:
        findings.append(note("zero_weight", rows=study.zero_weight))
    if trimmed:
        findings.append(note("trimmed", rows=trimmed))
    if names := study.design.dropped_names:
        findings.append(note("collinear", columns=names))
    for name, levels in study.unused_levels.items():
        findings.append(note("unused_levels", column=name, levels=levels))
    if names := study.text_read_as_numbers():
        findings.append(note("text_as_numbers", variables=names))
    return findings
