"""Checks that the clusters can show how much a fit varies."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.data.study import Study

# With fewer people of an arm in a level, drawing them again shows too little of its noise.
# Chosen: the bootstrap's variance of a mean of n is too low by the factor (n - 1) / n.
_FEWEST_TO_REDRAW = 10
# A fit is refused if over this share of its rows are nested. Chosen: a majority.
_MOST_NESTED = 0.5


@dataclass(frozen=True)
class Nesting:
    """The rows whose level of the formula lies, for their arm, within one cluster.

    Drawing whole clusters leaves such a level's rows as they are, so its intervals would have
    no width. ``terms`` are those that have such levels.

    Drawing rows within the cluster mends that if the level is the cluster, as with
    ``C(hospital)``, and has enough rows. It does not for the rows that are ``beyond_remedy``,
    such as a matched pair of villages, whose own effects pass for the effect of treatment.
    """

    rows: Bools
    beyond_remedy: Bools
    terms: list[str]

    @classmethod
    def of(cls, study: Study, clusters: Ints, people: Floats) -> "Nesting":
        """Return the nested rows of each categorical term.

        A cell is a level within an arm, and is nested if it lies in one cluster. It is beyond
        remedy if it also has few people, or its level's other arm is in another cluster.
        """
        design, names = study.design, []
        terms = np.delete(design.column_terms, design.redundant).tolist()
        nested, beyond_remedy = np.zeros((2, len(clusters)), dtype=bool)
        for group in np.unique(design.groups[design.groups >= 0]):
            columns = np.flatnonzero(design.groups == group)
            level = distinct_rows(design.matrix[:, columns])[1]
            cell = np.unique(2 * level + study.treated, return_inverse=True)[1]
            is_alone = _in_one_cluster(cell, clusters)
            if cell.max() > 1 and is_alone.any():
                is_small = np.bincount(cell, people)[cell] < _FEWEST_TO_REDRAW
                nested |= is_alone
                beyond_remedy |= is_alone & (
                    is_small | ~_in_one_cluster(level, clusters)
                )
                names.append(terms[columns[0]])
        return cls(nested, beyond_remedy, list(dict.fromkeys(names)))

    def findings(self, rows: Bools) -> list[Finding]:
        """Return a warning about some of its rows, if there are any."""
        return (
            [warning("nested_levels", rows=rows.sum(), terms=self.terms)]
            if rows.any()
            else []
        )

    def require_few(self) -> None:
        """Refuse a fit in which most rows are nested: no fold or standard error could hold."""
        if self.rows.mean() > _MOST_NESTED:
            raise ValueError(
                f"For {self.rows.sum():,} rows, the level of {listing(self.terms)} occurs in one "
                "cluster only of their arm, so the clusters cannot show how uncertain their "
                "bounds are. Move that term from the formula to controls=, or merge its levels."
            )


def _in_one_cluster(groups: Ints, clusters: Ints) -> Bools:
    """Mark the rows whose group lies within one cluster."""
    pairs = distinct_rows(groups.astype(float), clusters.astype(float))[0]
    return np.bincount(groups[pairs])[groups] == 1


def require_whole_units(units: Ints | None, clusters: Ints | None) -> None:
    """Refuse clusters that split a panel's unit."""
    if units is None or clusters is None or units is clusters:
        return
    if split := len(np.unique(units[~_in_one_cluster(units, clusters)])):
        raise ValueError(
            f"cluster= puts {split:,} units in more than one cluster, but a panel is resampled "
            "by whole units. Give groups of units, or leave cluster= out."
        )
