"""Random folds and subsamples that keep clusters whole, and ignore the rows' order."""

from dataclasses import replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.linear import row_products
from qotereg.marginals.protocol import Sample

_FEW_COPIES, _FEWEST_ORIGINALS = 0.02, 50


def assign_folds(sample: Sample, folds: int, seed: int) -> Ints:
    """Return each row's fold. Every fold gets its share of each arm and category."""
    rng = np.random.default_rng(seed)
    order = np.lexsort((sample.weights, sample.y, *sample.X.T, sample.treated))
    if sample.clusters is None:
        order = rng.permutation(order)
        cells = (*sample.X[order][:, sample.groups >= 0].T, sample.treated[order])
        return _dealt(order[np.lexsort(cells)], folds)
    _, first, place = np.unique(sample.clusters[order], True, True)
    share_treated = np.bincount(place, sample.treated[order]) / np.bincount(place)
    shuffled = rng.permutation(np.argsort(first))
    kinds = np.sign(share_treated) + (share_treated == 1)
    fold = np.empty(len(order), dtype=int)
    fold[order] = _dealt(shuffled[np.argsort(kinds[shuffled], kind="stable")], folds)[
        place
    ]
    return fold


def _dealt(order: Ints, folds: int) -> Ints:
    fold = np.empty(len(order), dtype=int)
    fold[order] = np.arange(len(order)) % folds
    return fold


def units_in_arms(sample: Sample) -> list[int]:
    """Count the clusters, or else the rows, of the untreated and of the treated arm."""
    units = np.arange(len(sample.y)) if sample.clusters is None else sample.clusters
    return [len(np.unique(units[sample.treated == arm])) for arm in (0, 1)]


def thinned(sample: Sample, most: int, seed: int) -> Bools:
    """Mark about so many rows at most. Each arm is thinned alone, so a rare one stays."""
    kept, rng = np.ones(len(sample.y), dtype=bool), np.random.default_rng(seed)
    if len(kept) <= most:
        return kept
    order = rng.permutation(np.lexsort((sample.weights, *sample.X.T[-1:], sample.y)))
    arms = [order[sample.treated[order] == arm] for arm in (0, 1)]
    for rows, others in (arms, arms[::-1]):
        kept[rows[max(most // 2, most - len(others)) :]] = False
    return kept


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


def with_copies_clustered(sample: Sample) -> Sample:
    """Make a cluster of each set of repeated rows, so that no fold is tested on its own copies.

    Rows count as copies if equal covariates nearly always come with an equal arm and outcome.
    """
    if sample.clusters is not None:
        return sample
    first, copy = distinct_rows(sample.X, sample.y, sample.treated.astype(float))
    repeats = len(copy) - len(first)
    if repeats <= _FEW_COPIES * len(copy):
        return sample
    by_chance = len(first) - len(distinct_rows(sample.X)[0])
    is_copied = (
        by_chance < min(repeats, len(first)) / 10 and len(first) > _FEWEST_ORIGINALS
    )
    return replace(sample, clusters=copy) if is_copied else sample
