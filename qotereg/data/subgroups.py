"""The columns that a figure groups people by."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qotereg.data.formula import Usage, parse
from qotereg.data.frames import PerRow
from qotereg.data.study import Study

# Chosen: a number with more values is cut into thirds, so that its groups are not too small.
_MOST_VALUES = 10
# Chosen: a category with more levels would crowd a figure, and is shown only if asked for.
_MOST_LEVELS = 20


def subgroup_columns(
    study: Study, by: PerRow | Sequence[str] | None
) -> dict[str, PerRow]:
    """Return each column by its title. One with many numbers is cut into thirds."""
    if by is None:
        frame, categorical = study.design.frame, study.design.categorical
        by = [
            n
            for n in frame
            if n in study.frame
            and (n not in categorical or frame[n].nunique() <= _MOST_LEVELS)
        ]
    are_several = isinstance(by, list | tuple) and len(by) < len(study.y)
    columns: dict[str, PerRow] = {}
    for grouping in by if are_several else [by]:
        if isinstance(grouping, str) and grouping == "status":
            columns[grouping] = grouping
            continue
        column = study.per_row(grouping, "by", may_miss=True)
        is_cut = not _is_label(study, column.name) and column.nunique() > _MOST_VALUES
        if is_cut and pd.api.types.is_numeric_dtype(column):
            thirds = pd.qcut(column, 3, labels=False, duplicates="drop")
            spans = _spans(column.groupby(thirds.to_numpy()).agg(["min", "max"]))
            labels = pd.Categorical(thirds.map(spans), spans.unique())
            column = pd.Series(labels, column.index, name=column.name)
        columns[str(column.name or f"group {len(columns) + 1}")] = column
    return columns


def _spans(ends: pd.DataFrame) -> pd.Series:
    """Return each range as text, such as "25 to 47.5", with three digits of the narrowest."""
    widths = np.diff(ends.to_numpy(float))
    decimals = 2 - int(
        np.floor(np.log10(np.min(widths, where=widths > 0, initial=100)))
    )
    text = ends.astype(float).round(decimals)
    # A year takes no comma.
    text = text.map(lambda end: format(end, ",.15g" if abs(end) >= 1e4 else ".15g"))
    return text["min"] + " to " + text["max"]


def _is_label(study: Study, name: object) -> bool:
    """Tell whether the formula, the controls or cluster= take a column as a category."""
    labels = {*study.design.categorical, study.assignment.cluster_name or ""}
    if controls := study.assignment.controls:
        labels |= Usage.of(parse(controls.formula).rhs_termlist).as_labels
    return name in labels
