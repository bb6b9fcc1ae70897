"""A random subsample that stands for a large sample, under the weights of Horvitz and Thompson.

Unit i is drawn with the probability

    p_i = min(1, c w_i / W_i),

where w_i is its weight, W_i the total weight of its stratum, and c gives the size that is wanted.
So the strata are drawn about equally, a rare one is kept whole, and so is a heavy unit. A unit that
is drawn gets the weight w_i / p_i. Standard errors that take the drawn units as independent then
count the noise of the sample and of the draw together.

A unit is a row, and its stratum is its arm. Clusters are thinned and not dropped, as there may be
few. A panel's units are kept whole, in three strata: never, sometimes and always treated.
"""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.marginals.folds import by_outcome
from qotereg.marginals.protocol import Sample
from qotereg.weighting.frequency import WeightKind

# Chosen: a panel keeps at least so many units, however long they are, as each is one cluster.
_FEWEST_UNITS = 500


@dataclass(frozen=True)
class Subsample:
    """The rows that are ``kept``, and for every row the factor 1 / p of its weight, up to scale."""

    kept: Bools
    factors: Floats

    @classmethod
    def draw(
        cls, sample: Sample, arm: np.ndarray, size: int | None, seed: int
    ) -> "Subsample":
        """Draw about ``size`` rows, whatever their order; all if None. ``arm`` numbers the arms."""
        if size is None or size >= len(arm):
            return cls(np.ones(len(arm), dtype=bool), np.ones(len(arm)))
        if sample.units is None:
            order = by_outcome(sample)
            order = order[np.argsort(arm[order], kind="stable")]
            unit, strata = np.argsort(order), arm[order].astype(int)
        else:
            unit = np.unique(sample.units, return_inverse=True)[1]
            share = np.bincount(unit, arm) / np.bincount(unit)
            strata = (share > 0).astype(int) + (share == 1)
            size = max(size * len(share) // len(unit), _FEWEST_UNITS)
        weights = np.bincount(unit, sample.weights)
        p = _inclusion_probabilities(
            weights / np.bincount(strata, weights)[strata], size
        )
        kept = _systematic_draw(p, np.random.default_rng(seed))[unit]
        factors = 1 / p[unit]
        return cls(kept, factors / factors[kept].mean())

    def among(self, rows: Bools) -> "Subsample":
        """Return the same draw, for a sample that has only these rows."""
        return Subsample(self.kept[rows], self.factors[rows])

    def of(self, sample: Sample) -> Sample:
        """Return the rows that are kept, with their new weights. Each still counts as one."""
        part = sample.take(self.kept)
        return replace(
            part,
            weights=part.weights * self.factors[self.kept],
            weight_kind=WeightKind.SAMPLING,
            clusters=_renumbered(part.clusters),
            units=_renumbered(part.units),
            periods=_renumbered(part.periods),
        )


def _renumbered(labels: Ints | None) -> Ints | None:
    return None if labels is None else np.unique(labels, return_inverse=True)[1]


def _inclusion_probabilities(sizes: Floats, total: int) -> Floats:
    """Return min(1, c sizes), with the c at which they add up to ``total``."""
    if total >= len(sizes):
        return np.ones(len(sizes))
    falling = np.sort(sizes)[::-1]
    # c[k] is right if just the k largest are certain, so the first that passes no other is c.
    c = (total - np.arange(total)) / np.cumsum(falling[::-1])[::-1][:total]
    return np.minimum(c[np.argmax(c * falling[:total] <= 1)] * sizes, 1.0)


def _systematic_draw(p: Floats, rng: np.random.Generator) -> Bools:
    """Mark each unit with its probability, and Σp in all (Madow, 1949), in a random order."""
    order, kept = rng.permutation(len(p)), np.empty(len(p), dtype=bool)
    passed = np.floor(np.cumsum(p[order]) + rng.random())
    kept[order] = np.diff(passed, prepend=0.0) > 0
    return kept | (p == 1)
