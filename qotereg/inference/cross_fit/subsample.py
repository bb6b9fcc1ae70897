"""A random subsample that stands for a large sample, under the weights of Horvitz and Thompson.

Unit i is drawn with the probability

    p_i = min(1, c w_i / W_i),

where w_i is its weight, W_i the total weight of its stratum, and c gives the size that is wanted.
So the strata are drawn about equally, a rare one is kept whole, and so is a heavy unit. A unit that
is drawn gets the weight w_i / p_i. Standard errors that take the drawn units as independent then
count the noise of the sample and of the draw together.

A unit is a row, and its stratum is its arm, or for compliers its value of the instrument. Clusters
are thinned and not dropped, as there may be few. A panel's units are kept whole, in three strata:
never, sometimes and always treated.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.marginals.folds import by_outcome
from qotereg.marginals.protocol import Sample

# Chosen: a panel keeps at least so many units, however long they are, as each is one cluster.
_FEWEST_UNITS = 500


@dataclass(frozen=True)
class Subsample:
    """The rows that are ``kept``, and every row's factor 1 / p.

    ``in_each_arm`` has the factor that each row would have had in each arm, as rows by arms. It is
    None if the draw did not depend on the row's arm.
    """

    kept: Bools
    factors: Floats
    in_each_arm: Floats | None = None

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
        totals = np.bincount(strata, weights)
        c = _scale(weights / totals[strata], size)
        p = np.minimum(c * weights / totals[strata], 1.0)
        kept = _systematic_draw(p, generator_for(sample.y, arm, seed))[unit]
        if sample.units is not None:
            return cls(kept, 1 / p[unit])
        return cls(
            kept, 1 / p[unit], np.maximum(totals / (c * sample.weights[:, None]), 1.0)
        )

    def for_arm(self, arm: int) -> "Subsample":
        """Return the same draw, with one of several arms as the treated one."""
        factors = None if self.in_each_arm is None else self.in_each_arm[:, [0, arm]]
        return replace(self, in_each_arm=factors)

    def among(self, rows: Bools) -> "Subsample":
        factors = None if self.in_each_arm is None else self.in_each_arm[rows]
        return Subsample(self.kept[rows], self.factors[rows], factors)

    @property
    def ratios(self) -> Floats | None:
        """The kept rows' `Sample.draw_ratios`."""
        if self.in_each_arm is None:
            return None
        return self.in_each_arm[self.kept][:, [1, 0]] / self.factors[self.kept, None]

    def of(self, sample: Sample) -> Sample:
        """Return the rows that are kept, with their new weights. Each still counts as one."""
        part, factors = sample.take(self.kept), self.factors[self.kept]
        return replace(
            part,
            weights=part.weights * factors / factors.mean(),
            weight_kind="sampling",
            clusters=_renumbered(part.clusters),
            units=_renumbered(part.units),
            periods=_renumbered(part.periods),
            draw_ratios=self.ratios,
        )


def generator_for(y: Floats, arm: np.ndarray, seed: int) -> np.random.Generator:
    """Return a generator whose state depends on the seed and on how the arms' outcomes interleave.

    Rows are sorted by outcome before the draw. The seed alone would then pick the same ranks in
    every study of one size, and its luck would be a bias that they all share.
    """
    ranks = np.unique(y, return_inverse=True)[1]
    pattern = np.sort(ranks * (arm.max() + 1) + arm).astype("<i8")
    return np.random.default_rng([seed, zlib.crc32(pattern.tobytes())])


def _renumbered(labels: Ints | None) -> Ints | None:
    return None if labels is None else np.unique(labels, return_inverse=True)[1]


def _scale(sizes: Floats, total: int) -> float:
    """Return the c at which min(1, c sizes) add up to ``total``."""
    if total >= len(sizes):
        return np.inf
    falling = np.sort(sizes)[::-1]
    # c[k] is right if just the k largest are certain, so the first that passes no other is c.
    c = (total - np.arange(total)) / np.cumsum(falling[::-1])[::-1][:total]
    return float(c[np.argmax(c * falling[:total] <= 1)])


def _systematic_draw(p: Floats, rng: np.random.Generator) -> Bools:
    """Mark each unit with its probability, and Σp in all (Madow, 1949), in a random order."""
    order, kept = rng.permutation(len(p)), np.empty(len(p), dtype=bool)
    passed = np.floor(np.cumsum(p[order]) + rng.random())
    kept[order] = np.diff(passed, prepend=0.0) > 0
    return kept | (p == 1)
