"""Finds the rows that are not independent, when ``cluster=`` is not given.

Copies of a row, and rows that share their covariates and their arm, are made clusters. An unused
column that marks such groups is refused, as only the user knows what it is.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtrc

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.errors import warn_of_reading
from qotereg.common.findings import REFUSAL_LEVEL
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
_FEWEST_GROUPS = 5
# Chosen: a column tells people apart if it has this share of as many values as there are people.
_NEARLY_ALL = 0.9
# Chosen: repeats are widespread, and so no mass point, if this share of the distinct rows has them.
_WIDESPREAD = 0.25
# Chosen: groups whose outcomes are alike at this level get a warning, short of REFUSAL_LEVEL.
_ALIKE_LEVEL = 0.05


def with_repeats_clustered(study: Study) -> Study:
    """Return the study with its copies, or else its repeated covariates, as clusters.

    Clusters that it has, such as matched pairs, are joined wherever they share a copy.
    """
    cell, kind = distinct_rows(covariates_of(study))[1], "copied rows"
    clusters, given = _copies(study, cell), study.assignment.clusters
    if clusters is None and given is None and _fixes_arm(cell, study.treated):
        clusters, kind = cell, "repeated covariates"
    if clusters is None:
        return study
    warn_of_reading(
        "repeats",
        f"The {len(cell):,} rows form {clusters.max() + 1:,} sets of {kind} in one arm, so each "
        "set is kept in one cluster. If a column says who is who, give it as cluster=. If every "
        "row is another person, pass cluster=False.",
    )
    if given is not None:
        shared = coo_array((np.ones(len(given)), (given, clusters))).tocsr()
        clusters = connected_components(shared @ shared.T)[1][given].astype(int)
    assignment = replace(study.assignment, clusters=clusters, cluster_name=kind)
    return replace(study, assignment=assignment)


def refuse_unnamed_clusters(study: Study) -> None:
    """Refuse an unused column within whose values the arm is fixed, and outcomes are alike.

    Of any clusters that were found, only the first row counts.
    """
    rows = np.ones(len(study.y), dtype=bool)
    if (clusters := study.assignment.clusters) is not None:
        rows = ~pd.Index(clusters).duplicated()
    for name, cluster, groups in _identifiers(study):
        if not _fixes_arm(groups[rows], study.treated[rows]):
            continue
        text = (
            f"Rows with the same {name} have the same arm and similar outcomes, so they do not "
            "look independent. If it marks a person, or a group that was assigned together, pass "
            f"cluster={cluster}. If the rows are independent, pass cluster=False."
        )
        if (p_value := _p_value_of_groups(study, rows, groups[rows])) < REFUSAL_LEVEL:
            raise ValueError(text)
        if p_value < _ALIKE_LEVEL:
            warn_of_reading("unnamed_clusters", text)


def _identifiers(study: Study) -> Iterator[tuple[str, str, Ints]]:
    """Yield the unused columns and index levels that are labels or whole numbers.

    Each comes with its name, the way to give it as ``cluster=``, and a number for each row's value.
    """
    index = study.frame.index
    columns = [
        (repr(name), repr(name), column)
        for name, column in study.frame.items()
        if name not in study.needed
    ]
    columns += [
        ("index", f"data.index.get_level_values({k})", index.get_level_values(k))
        for k in range(index.nlevels)
    ]
    for name, cluster, column in columns:
        if column.dtype.kind == "f" and np.any(column.dropna().to_numpy(float) % 1):
            continue
        with suppress(TypeError, NotImplementedError):  # It may hold lists.
            yield name, cluster, pd.factorize(column, use_na_sentinel=False)[0]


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


def _p_value_of_groups(study: Study, rows: Bools, groups: Ints) -> float:
    """Return that of an analysis of variance of the outcome's linear residuals.

    It is 1 for groups with one outcome each, which a column made from the outcome gives.
    """
    is_seen = rows if study.seen is None else rows & study.seen
    groups = pd.factorize(groups[is_seen[rows]])[0]
    X = np.column_stack([np.ones(len(rows)), study.treated, covariates_of(study)])
    X, y = Scaling.of(X[is_seen])(X[is_seen]), study.y[is_seen]
    if len(distinct_rows(1.0 * groups, y)[0]) == groups.max() + 1:
        return 1.0
    residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    means = (np.bincount(groups, residuals) / np.bincount(groups))[groups]
    # The arm is constant within groups, and so takes a degree of freedom from between them.
    between, within = groups.max() - 1, len(y) - groups.max() - 1
    with np.errstate(all="ignore"):
        f = (means @ means / between) / (np.sum((residuals - means) ** 2) / within)
    return float(fdtrc(between, within, f))


def _copies(study: Study, cell: Ints) -> Ints | None:
    """Return a number for each set of copies, or None if chance may explain the equal rows.

    Discrete data repeat without being copies. So something else must show it: covariates, outcomes
    or an identifier that tell the distinct rows apart, or repeats that only one arm has.
    """
    arm, n = study.treated, len(cell)
    y = study.y if study.seen is None else np.where(study.seen, study.y, -np.inf)
    rank = np.unique(y, return_inverse=True)[1]
    value = _joined(arm, rank)
    copy = _joined(value, cell)
    sizes = np.bincount(copy)
    if np.gcd.reduce(sizes) == 1 and _is_stacked(np.bincount(value)):
        return value
    if len(sizes) >= (1 - _FEW_COPIES) * n:
        return None
    by_chance = len(sizes) - cell.max() - 1
    by_covariates = by_chance < (1 - _NEARLY_ALL) * min(len(sizes), n - len(sizes))
    by_outcomes = (
        rank.max() + 1 >= _NEARLY_ALL * len(sizes) and np.mean(sizes > 1) > _WIDESPREAD
    )
    if len(sizes) > _FEWEST_ORIGINALS and (by_covariates or by_outcomes):
        # In m stacked imputations, someone with a gap has m rows that share only the outcome, or
        # only the covariates.
        m = np.bincount(sizes[sizes > 1]).argmax()
        for shared in (_joined(arm, cell), value):
            copy = np.where(
                np.bincount(shared)[shared] == m, copy.max() + 1 + shared, copy
            )
        return _joined(copy)
    for _, _, labels in _identifiers(study):
        if _names_copies(labels, arm, value, copy):
            return _joined(arm, labels)
    for own in (arm, ~arm):
        if (
            _repeats_alone(copy[own], copy[~own])
            and len(set(rank[own])) >= _FEWEST_COUNTS
        ):
            return _joined(np.where(own, copy, n + np.arange(n)))
    return None


def _joined(*labels: np.ndarray) -> Ints:
    """Number the distinct combinations of some whole numbers from zero."""
    return distinct_rows(*(1.0 * one for one in labels))[1]


def _names_copies(labels: Ints, arm: Bools, value: Ints, copy: Ints) -> bool:
    """Tell whether rows that share a label and an arm are equal, as chance would not make them."""
    if not _FEWEST_ORIGINALS < labels.max() < (1 - _FEW_COPIES) * len(labels):
        return False
    people = _joined(arm, labels)
    # Two rows of an arm are equal with this probability, at most.
    equal = max(
        np.sum((np.bincount(copy[own]) / own.sum()) ** 2) for own in (arm, ~arm)
    )
    expected = (1 - equal) * np.sum(np.bincount(people) > 1)
    unequal = _joined(people, copy).max() - people.max()
    # A column that is made from the outcome tells apart only what that does.
    is_own = _joined(value, labels).max() > value.max()
    return is_own and expected > max(_FEWEST_COUNTS, unequal / (1 - _NEARLY_ALL))


def _repeats_alone(own: Ints, other: Ints) -> bool:
    """Tell whether one arm's rows are far more often equal than the other's, as if drawn again."""
    ours, theirs = (np.unique(sets, return_counts=True)[1] for sets in (own, other))
    if len(ours) > len(theirs) or np.mean(ours > 1) <= _WIDESPREAD:
        return False
    # The chance that two rows are equal does not depend on the arm's size.
    here, there = (m @ (m - 1.0) / m.sum() ** 2 for m in (ours, theirs))
    return bool(here > _FACTOR * there)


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
