"""Random folds, which keep clusters whole, and subsamples of rows.

Rows are sorted by their values before anything is drawn, so that their order in the table does
not matter. It still does among rows that tie on the values sorted by, and differ in others.
"""

from dataclasses import replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.linear import row_products
from qotereg.marginals.protocol import Sample

# Chosen: covariates are fine if this share of the rows are in cells of one arm, and there are so
# many cells.
_NEARLY_ALL, _FEWEST_CELLS = 0.9, 10


def assign_folds(sample: Sample, folds: int, seed: int) -> Ints:
    """Return each row's fold, by stratified random assignment.

    Rows are shuffled within strata, and take the folds in turn. A stratum is an arm with a
    combination of the categorical columns, and its counts in the folds differ by at most one.
    With clusters, whole clusters take the turns, in three strata: untreated, mixed and treated.
    """
    rng = np.random.default_rng(seed)
    cell, continuous = _cells(sample), sample.X[:, sample.groups < 0]
    order = np.lexsort((sample.weights, sample.y, cell, *continuous.T, sample.treated))
    if sample.clusters is None:
        order = rng.permutation(order)
        strata = cell[order], sample.treated[order]
        return _round_robin(order[np.lexsort(strata)], folds)
    _, first, place = np.unique(sample.clusters[order], True, True)
    share_treated = np.bincount(place, sample.treated[order]) / np.bincount(place)
    shuffled = rng.permutation(np.argsort(first))
    kinds = np.sign(share_treated) + (share_treated == 1)
    fold = np.empty(len(order), dtype=int)
    fold[order] = _round_robin(
        shuffled[np.argsort(kinds[shuffled], kind="stable")], folds
    )[place]
    return fold


def _cells(sample: Sample) -> Ints:
    """Number each row's combination of categories, in an order that ignores how they are coded."""
    cell = distinct_rows(sample.X[:, sample.groups >= 0], np.zeros(len(sample.y)))[1]
    ranks = np.unique(sample.y, return_inverse=True)[1]
    totals = [np.bincount(cell, part) for part in (ranks, sample.treated, None)]
    return np.argsort(np.lexsort(totals))[cell]


def _round_robin(order: Ints, folds: int) -> Ints:
    """Return folds in which the item order[j] has the fold j mod ``folds``."""
    fold = np.empty(len(order), dtype=int)
    fold[order] = np.arange(len(order)) % folds
    return fold


def units_in_arms(sample: Sample) -> list[int]:
    """Count the clusters, or else the rows, of the untreated and of the treated arm."""
    units = np.arange(len(sample.y)) if sample.clusters is None else sample.clusters
    return [len(np.unique(units[sample.treated == arm])) for arm in (0, 1)]


def thinned(sample: Sample, most: int, seed: int) -> Bools:
    """Mark a random subsample of at most ``most`` rows, in which a rare arm stays whole.

    Each arm keeps up to max(most // 2, most - the other arm's rows). So the arms' shares change,
    and clusters may be split.
    """
    kept, rng = np.ones(len(sample.y), dtype=bool), np.random.default_rng(seed)
    if len(kept) <= most:
        return kept
    order = rng.permutation(by_outcome(sample))
    arms = [order[sample.treated[order] == arm] for arm in (0, 1)]
    for rows, others in (arms, arms[::-1]):
        kept[rows[max(most // 2, most - len(others)) :]] = False
    return kept


def by_outcome(sample: Sample) -> Ints:
    """Return the order of the rows by outcome, and among ties by covariates and weight."""
    order = np.argsort(sample.y, kind="stable")
    repeats = np.diff(sample.y[order]) == 0
    # Sorting on every column is slow, and only the tied rows need it.
    is_tied = np.append(repeats, False) | np.append(False, repeats)
    tied = order[is_tied]
    keys = sample.weights[tied], *sample.X[tied].T, sample.y[tied]
    order[is_tied] = tied[np.lexsort(keys)]
    return order


def split_tallies(sample: Sample, counts: Floats, most: int) -> tuple[Sample, Ints]:
    """Return a sample with a row for each person that ``counts`` tallies, and each one's source.

    If there are over ``most`` people, a row stands for several. Either way it counts as one.
    """
    repeats = np.ceil(counts * min(1.0, most / counts.sum())).astype(int)
    shared = replace(
        sample,
        weights=sample.weights / repeats,
        counts=sample.counts / repeats,
        tallies=None,
    )
    source = np.repeat(np.arange(len(counts)), repeats)
    return shared.take(source), source


def systematic_rows(X: Floats, most: int) -> Ints:
    """Return about so many rows at most, whatever the rows' order and the columns' units.

    They are evenly spaced along one fixed combination of the standardized columns.
    """
    if len(X) < most:
        return np.arange(len(X))
    spread = X.std(axis=0)
    # Irrational multiples keep distinct rows from tying.
    direction = np.sqrt(np.arange(X.shape[1]) + np.pi) / np.where(
        spread > 0, spread, np.inf
    )
    order = np.argsort(row_products(X, direction[:, None])[:, 0], kind="stable")
    return order[:: 1 + len(X) // most]


def with_tallies_whole(sample: Sample) -> Sample:
    """Return a table of counts with its cells as clusters, if its covariates are fine.

    A flexible learner would otherwise know a person's arm and outcome from the rest of their tally.
    """
    if sample.weight_kind != "counts" or sample.clusters is not None:
        return sample
    cell = distinct_rows(
        sample.X, *([] if sample.controls is None else [sample.controls])
    )[1]
    is_pure = np.bincount(cell, sample.treated) % np.bincount(cell) == 0
    is_fine = is_pure[cell].mean() > _NEARLY_ALL and len(is_pure) >= _FEWEST_CELLS
    return replace(sample, clusters=cell) if is_fine else sample
