"""Finds the rows that are not independent, when ``cluster=`` is not given.

Copies of a row, and rows that share their covariates and their arm, are made clusters. An unused
column that marks such groups is refused, as only the user knows what it is.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.errors import warn_of_reading
from qotereg.common.linear import Scaling
from qotereg.data.study import Study

# Copies are ignored up to this share of the rows. Chosen: so few move a limit by under 1%.
_FEW_COPIES = 0.02
# Copies need more distinct rows than this. Chosen: fewer would make too few clusters.
_FEWEST_ORIGINALS = 50
# Derived: so many counts share a divisor by chance about once in a million.
_FEWEST_COUNTS = 20
# Chosen: a pattern counts if it is so many times as common, or as rare, as chance would make it,
_FACTOR = 5
# and so many standard deviations from chance.
_DEVIATIONS = 6
# Chosen: with fewer groups in an arm, a column describes the treatment itself, as a dose does.
_FEWEST_GROUPS = 4
# Chosen: outcomes are alike at this level. It can be lax, as the arms' pattern is already certain.
_ALIKE_LEVEL = 0.05


def with_repeats_clustered(study: Study) -> Study:
    """Return the study with its copies, or else its repeated covariates, as clusters."""
    cell, kind = distinct_rows(covariates_of(study))[1], "copied rows"
    if (clusters := _copies(study, cell)) is None and _fixes_arm(cell, study.treated):
        clusters, kind = cell, "repeated covariates"
    if clusters is None:
        return study
    warn_of_reading(
        "repeats",
        f"The {len(cell):,} rows form {clusters.max() + 1:,} sets of {kind} in one arm, so each "
        "set is taken as a cluster. If a column says who is who, give it as cluster=. If every "
        "row is another person, pass cluster=False.",
    )
    assignment = replace(study.assignment, clusters=clusters, cluster_name=kind)
    return replace(study, assignment=assignment)


def refuse_unnamed_clusters(study: Study) -> None:
    """Refuse an unused column within whose values the arm is fixed, and outcomes are alike.

    Of any clusters that were found, only the first row counts.
    """
    rows = np.ones(len(study.y), dtype=bool)
    if (clusters := study.assignment.clusters) is not None:
        rows = ~pd.Index(clusters).duplicated()
    for name, column in study.frame[rows].items():
        if name in study.needed:
            continue
        try:
            groups = pd.factorize(column, use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # It holds lists, say, and no labels.
            continue
        if _fixes_arm(groups, study.treated[rows]) and _are_alike(study, rows, groups):
            raise ValueError(
                f"Rows with the same {name!r} have the same arm and similar outcomes, so they do "
                f"not look independent. If it marks a person, or a group that was assigned "
                f"together, pass cluster={name!r}. If the rows are independent, pass cluster=False."
            )


def covariates_of(study: Study) -> Floats:
    controls = study.assignment.controls
    return np.hstack([study.design.matrix, *([controls.matrix] if controls else [])])


def mixed_groups(groups: Ints, treated: Bools) -> tuple[int, float, float]:
    """Return how many groups have both arms, and its mean and s.d. if rows were assigned singly.

    With p the share treated, a group of m rows has both with the probability 1 - p^m - (1 - p)^m.
    """
    sizes, counts, p = np.bincount(groups), np.bincount(groups, treated), treated.mean()
    chances = np.where(sizes > 1, 1 - p**sizes - (1 - p) ** sizes, 0.0)
    mixed = int(np.sum((counts > 0) & (counts < sizes)))
    return mixed, float(chances.sum()), float(np.sqrt(chances @ (1 - chances)))


def _fixes_arm(groups: Ints, treated: Bools) -> bool:
    """Tell whether far fewer groups have both arms than chance would give."""
    mixed, expected, spread = mixed_groups(groups, treated)
    is_repeated = np.bincount(groups)[groups] > 1
    fewest = min(
        len(np.unique(groups[is_repeated & arm])) for arm in (treated, ~treated)
    )
    is_rare = mixed < min(expected / _FACTOR, expected - _DEVIATIONS * spread)
    return is_rare and fewest >= _FEWEST_GROUPS


def _are_alike(study: Study, rows: Bools, groups: Ints) -> bool:
    """Tell whether an analysis of variance finds the groups in the outcome's linear residuals."""
    is_seen = rows if study.seen is None else rows & study.seen
    groups = pd.factorize(groups[is_seen[rows]])[0]
    X = np.column_stack([np.ones(len(rows)), study.treated, covariates_of(study)])[
        is_seen
    ]
    X, y = Scaling.of(X)(X), study.y[is_seen]
    residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    means = (np.bincount(groups, residuals) / np.bincount(groups))[groups]
    # The arm is constant within groups, and so takes a degree of freedom from between them.
    between, within = groups.max() - 1, len(y) - groups.max() - 1
    with np.errstate(all="ignore"):
        f = (means @ means / between) / (np.sum((residuals - means) ** 2) / within)
    return bool(fdtrc(between, within, f) < _ALIKE_LEVEL)


def _copies(study: Study, cell: Ints) -> Ints | None:
    """Return a number for each set of copies, or None if chance explains the equal rows.

    Discrete data repeat without being copies. But then two people of one arm who have the same
    outcome share their covariates about as often as two whose outcomes are next to each other. So
    among distinct rows, the equal pairs that chance gives number

        (pairs with one outcome) (neighbouring pairs in one cell) / (those in different cells).
    """
    arm = study.treated
    y = study.y if study.seen is None else np.where(study.seen, study.y, -np.inf)
    value = distinct_rows(1.0 * arm, 1.0 * np.unique(y, return_inverse=True)[1])[1]
    first, copy = distinct_rows(1.0 * value, 1.0 * cell)
    sizes = np.bincount(copy)
    if np.gcd.reduce(sizes) == 1 and _is_stacked(np.bincount(value)):
        return value
    if len(y) - len(first) <= _FEW_COPIES * len(y) or len(first) <= _FEWEST_ORIGINALS:
        return None
    in_arms = first[arm[first]], first[~arm[first]]
    by_chance = sum(_pairs_by_chance(y[rows], cell[rows]) for rows in in_arms)
    if np.sum(sizes > 1) <= _FACTOR * by_chance + _DEVIATIONS * np.sqrt(by_chance + 1):
        return None
    # In m stacked imputations, someone with a gap has m rows that share only the outcome, or only
    # the covariates.
    m = np.bincount(sizes[sizes > 1]).argmax()
    for shared in (distinct_rows(1.0 * arm, 1.0 * cell)[1], value):
        copy = np.where(np.bincount(shared)[shared] == m, copy.max() + 1 + shared, copy)
    return np.unique(copy, return_inverse=True)[1]


def _is_stacked(counts: Ints) -> bool:
    """Tell whether each outcome occurs m times, as in m imputations of the covariates.

    If it is only a multiple of m times, outcomes cannot tell who is who, and that is refused.
    """
    if len(counts) < _FEWEST_COUNTS or (m := np.gcd.reduce(counts)) == 1:
        return False
    if np.mean(counts == m) < 1 - 1 / _FACTOR or len(counts) <= _FEWEST_ORIGINALS:
        raise ValueError(
            f"In each arm, every outcome occurs a multiple of {m} times, as in {m} stacked "
            "imputations or copies. Give the column that says who is who as cluster=. If every row "
            "is another person, pass cluster=False."
        )
    return True


def _pairs_by_chance(y: Floats, cell: Ints) -> float:
    """Return the formula of `_copies`, for one arm's distinct rows."""
    _, rank, counts = np.unique(y, return_inverse=True, return_counts=True)
    place = rank + cell * (len(counts) + 1)
    near = np.isin(place + 1, place).sum()
    apart = counts[:-1] @ counts[1:] - near
    if not apart:  # One cell or one outcome, where nothing can tell a copy from a tie.
        return float(len(y))
    return float(counts @ (counts - 1) / 2 * near / apart)
