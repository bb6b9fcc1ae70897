"""Checks that the clusters can show how much a fit varies."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling
from qotereg.data.study import Study
from qotereg.marginals.estimator import Estimator

# With fewer people of an arm in a level, drawing them again shows too little of its noise.
# Chosen: the bootstrap's variance of a mean of n is too low by the factor (n - 1) / n.
_FEWEST_TO_REDRAW = 10
# A fit is refused if over this share of its rows are nested. Chosen: a majority.
_MOST_NESTED = 0.5
# A share of a sum of squares below this is taken for zero. Chosen: far above rounding error, and
# below one row's share in any sample that fits in memory.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Nesting:
    """The rows whose level of the formula lies, for their arm, within one cluster.

    Drawing whole clusters leaves such a level's rows as they are, so its intervals would have
    no width. ``terms`` are those that make such levels. ``by_one_term`` marks the rows whose
    level is that of a single categorical term, and not of several columns together.

    Drawing rows within the cluster mends that if the level is the cluster, as with
    ``C(hospital)``, and has enough rows. It does not for the rows that are ``beyond_remedy``,
    such as a matched pair of villages, whose own effects pass for the effect of treatment.
    """

    rows: Bools
    beyond_remedy: Bools
    terms: list[str]
    by_one_term: Bools

    @classmethod
    def of(
        cls, study: Study, estimator: Estimator, clusters: Ints, people: Floats
    ) -> "Nesting":
        """Return the rows that are nested in any of three ways.

        Within the row's arm, one cluster holds all of its level of a categorical term; or all of
        its cell, if the estimator fits cell by cell; or all that identifies its fitted value in a
        linear model, as for the level that hand-made dummies leave out. It is beyond remedy if
        those are few people, or if the other arm's are in another cluster.
        """
        design, treated = study.design, study.treated
        X, terms = design.matrix, np.delete(design.column_terms, design.redundant)
        nested, beyond_remedy = np.zeros((2, len(clusters)), dtype=bool)
        named = np.zeros(len(terms), dtype=bool)

        def add_levels(columns: Bools) -> None:
            level = distinct_rows(X[:, columns])[1]
            cell = np.unique(2 * level + treated, return_inverse=True)[1]
            is_alone = _in_one_cluster(cell, clusters)
            if cell.max() > 1 and is_alone.any():
                is_small = np.bincount(cell, people)[cell] < _FEWEST_TO_REDRAW
                is_split = ~_in_one_cluster(level, clusters)
                nested[is_alone] = named[columns] = True
                beyond_remedy[is_alone & (is_small | is_split)] = True

        for group in np.unique(design.groups[design.groups >= 0]):
            add_levels(design.groups == group)
        by_one_term = nested.copy()
        if estimator.is_by_cell:
            add_levels(np.ones(len(terms), dtype=bool))
        for arm in (treated, ~treated):
            is_alone = np.zeros(len(clusters), dtype=bool)
            is_alone[arm], columns = _identified_by_one_cluster(X[arm], clusters[arm])
            if (is_new := is_alone & ~nested).any():
                sizes = np.bincount(clusters, people * is_alone)[clusters]
                is_split = ~_identified_by_one_cluster(X, clusters)[0]
                beyond_remedy[is_new & ((sizes < _FEWEST_TO_REDRAW) | is_split)] = True
                nested[is_new] = named[columns] = True
        names = terms[named & (terms != "Intercept")].tolist()
        return cls(nested, beyond_remedy, list(dict.fromkeys(names)), by_one_term)

    def findings(self, rows: Bools) -> list[Finding]:
        """Return a warning about some of its rows, if there are any."""
        return (
            [warning("nested_levels", rows=rows.sum(), terms=self.terms)]
            if rows.any()
            else []
        )

    def require_few(self) -> None:
        """Refuse a fit in which one term nests most rows: no fold or standard error could hold.

        Rows that are nested in other ways get only the warning, as releases have fitted them.
        """
        if self.by_one_term.mean() > _MOST_NESTED:
            raise ValueError(
                f"For {self.rows.sum():,} rows, the level of {listing(self.terms)} occurs in one "
                "cluster only of their arm, so the clusters cannot show how uncertain their "
                "bounds are. Move that term from the formula to controls=, or merge its levels."
            )


def _in_one_cluster(groups: Ints, clusters: Ints) -> Bools:
    """Mark the rows whose group lies within one cluster."""
    pairs = distinct_rows(groups.astype(float), clusters.astype(float))[0]
    return np.bincount(groups[pairs])[groups] == 1


def _identified_by_one_cluster(X: Floats, clusters: Ints) -> tuple[Bools, Bools]:
    """Mark the rows that are outside the span of other clusters' rows, and the columns at fault.

    Leaving out cluster c lowers the rank of X if some combination X b is zero outside c, and not
    within it. Let Q be an orthonormal basis of X's columns, and Q_c the cluster's rows of it. A
    unit vector Q v has the share |Q_c v|² of its squares in c. So those combinations are the
    singular vectors of Q_c whose singular value is 1. A row is marked where one is not zero.

    That needs the cluster's leverages to add up to 1 or more. All the leverages add up to the rank,
    so few clusters need a decomposition. A lone cluster marks nothing: it has its own warning.
    """
    rows, columns = np.zeros(len(X), dtype=bool), np.zeros(X.shape[1], dtype=bool)
    if clusters.min() == clusters.max():
        return rows, columns
    Z = Scaling.of(X)(X)
    _, lengths, directions = np.linalg.svd(np.linalg.qr(Z, mode="r"), False)
    kept = lengths**2 > _NEGLIGIBLE * lengths[0] ** 2
    to_basis = directions[kept].T / lengths[kept]
    Q = Z @ to_basis
    leverages = np.bincount(clusters, np.einsum("ij,ij->i", Q, Q))
    for cluster in np.flatnonzero(leverages > 1 - _NEGLIGIBLE):
        own = np.flatnonzero(clusters == cluster)
        left, singular, right = np.linalg.svd(Q[own], full_matrices=False)
        if (is_lost := singular**2 > 1 - _NEGLIGIBLE).any():
            rows[own] = np.sum(left[:, is_lost] ** 2, axis=1) > _NEGLIGIBLE
            squares = np.sum((to_basis @ right[is_lost].T) ** 2, axis=1)
            columns |= squares > _NEGLIGIBLE * squares.sum()
    return rows, columns


def require_whole_units(units: Ints | None, clusters: Ints | None) -> None:
    """Refuse clusters that split a panel's unit."""
    if units is None or clusters is None or units is clusters:
        return
    if split := len(np.unique(units[~_in_one_cluster(units, clusters)])):
        raise ValueError(
            f"cluster= puts {split:,} units in more than one cluster, but a panel is resampled "
            "by whole units. Give groups of units, or leave cluster= out."
        )
