"""Checks that the clusters can show how much a fit varies."""

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Ints, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.data.study import Study


def check_nesting(study: Study, clusters: Ints, may_refuse: bool) -> list[Finding]:
    """Object to levels of the formula that lie, for an arm, within one cluster.

    Drawing whole clusters leaves such a level's rows as they are, so its intervals would
    have no width.
    """
    design = study.design
    terms = np.delete(design.column_terms, design.redundant).tolist()
    nested, names = np.zeros(len(clusters), dtype=bool), []
    for group in np.unique(design.groups[design.groups >= 0]):
        columns = np.flatnonzero(design.groups == group)
        level = distinct_rows(design.matrix[:, columns], study.treated.astype(float))[1]
        spans = np.bincount(
            level[distinct_rows(level.astype(float), clusters.astype(float))[0]]
        )
        if len(spans) > 2 and (alone := (spans == 1)[level]).any():
            nested |= alone
            names.append(terms[columns[0]])
    if not names:
        return []
    names = list(dict.fromkeys(names))
    if may_refuse and nested.mean() > 0.5:
        raise ValueError(
            f"For {nested.sum():,} rows, the level of {listing(names)} occurs in one cluster "
            "only of their arm, so the clusters cannot show how uncertain their bounds are. "
            "Move that term from the formula to controls=, or merge its levels."
        )
    return [warning("nested_levels", rows=nested.sum(), terms=names)]


def require_whole_units(units: Ints | None, clusters: Ints | None) -> None:
    if units is None or clusters is None or units is clusters:
        return
    spans = np.bincount(units[distinct_rows(units, clusters)[0]])
    if split := int(np.sum(spans > 1)):
        raise ValueError(
            f"cluster= puts {split:,} units in more than one cluster, but a panel is resampled "
            "by whole units. Give groups of units, or leave cluster= out."
        )
