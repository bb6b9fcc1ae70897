"""Bootstrap samples, drawn as a multiple of each row's weight.

No row is copied. A unit that is drawn twice has its weight doubled, and one that is not drawn is
dropped. Every multiple has a mean of about 1.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import redundant_columns
from qotereg.marginals.protocol import Sample

# Chosen: a smaller weight would be lost in the solvers' tolerances, and its level with it.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Resampler:
    """Draws each row's multiple of its weight, by resampling independent units.

    ``units`` numbers each row's unit: its cluster, or itself. ``copies`` is how many identical
    units each stands for, which is 1 except for a tally of people. ``within`` draws again inside
    the clusters, and the two stages' multiples are multiplied.
    """

    units: Ints
    copies: Floats
    within: "WithinClusters | None" = None

    def with_replacement(self, rng: np.random.Generator) -> Floats:
        """Return the multiples from drawing N = Σ copies units with replacement (Efron, 1979).

            drawn ~ Multinomial(N, copies / N),        multiple = drawn / copies.

        A multiple has the mean 1, and the variance 1 / copies - 1 / N.
        """
        total = self.copies.sum()
        drawn = rng.multinomial(round(total), self.copies / total)
        return self._by_row(drawn / self.copies, rng)

    def keeping_everyone(self, rng: np.random.Generator) -> Floats:
        """Return the multiples of the Bayesian bootstrap (Rubin, 1981), none of which is zero.

        They have the mean 1 and the variance 1 / copies, so nearly that of `with_replacement`. They
        are not scaled to a fixed total.
        """
        return self._by_row(_gamma_weights(self.copies, rng), rng)

    def _by_row(self, multiples: Floats, rng: np.random.Generator) -> Floats:
        multiples = multiples[self.units]
        return multiples if self.within is None else multiples * self.within.draw(rng)


@dataclass(frozen=True)
class WithinClusters:
    """The second stage of a two-stage bootstrap (Davison and Hinkley, 1997, section 3.8).

    Each of the ``parts`` of a cluster gets a random weight, as in the Bayesian bootstrap, and
    those average 1 in each cluster. Only ``rows`` are reweighted. A cluster's observed mean already
    holds the noise of its rows, which this adds again. So for quantities that pool the clusters,
    the intervals err on the wide side.
    """

    rows: Ints
    clusters: Ints
    parts: Ints
    copies: Floats

    @classmethod
    def of(cls, sample: Sample, is_nested: Bools, people: Floats) -> "WithinClusters":
        """Return the second stage for the clusters that have a row marked ``is_nested``.

        The parts are rows, or a panel's units if those are finer than the clusters.
        """
        clusters = cast(Ints, sample.clusters)
        rows = np.flatnonzero(np.isin(clusters, clusters[is_nested]))
        units = sample.units
        if units is None or units.max() == clusters.max():
            return cls(rows, clusters, np.arange(len(clusters)), people)
        return cls(rows, clusters, units, np.ones(units.max() + 1))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return each row's multiple: its part's gamma weight over its cluster's mean of them."""
        weights = _gamma_weights(self.copies, rng)[self.parts]
        sizes = self.copies[self.parts]
        means = np.bincount(self.clusters, sizes * weights) / np.bincount(
            self.clusters, sizes
        )
        multiples = np.ones(len(weights))
        multiples[self.rows] = (weights / means[self.clusters])[self.rows]
        return multiples


def _gamma_weights(copies: Floats, rng: np.random.Generator) -> Floats:
    """Return Gamma(copies) / copies, kept away from zero.

    That is the mean of ``copies`` standard exponential weights, one for each person in a tally.
    """
    return np.maximum(rng.gamma(copies) / copies, _LEAST_WEIGHT)


def reweighted(sample: Sample, multiples: Floats) -> Sample:
    """Return the rows with a positive multiple, with their weights and counts times it."""
    drawn = multiples > 0
    part = sample.take(drawn)
    multiples = multiples[drawn]
    # A cluster that is drawn twice weighs twice as much, but holds the same people.
    tallies = part.tallies
    if tallies is not None and part.clusters is None:
        tallies = tallies * multiples
    weights, counts = part.weights * multiples, part.counts * multiples
    return replace(part, weights=weights, counts=counts, tallies=tallies)


def arm_ranks(sample: Sample) -> list[int]:
    """Return the rank of each arm's design, which falls if an arm, level or stratum is lost."""
    columns = sample.X
    if sample.controls is not None and sample.propensity is None:
        columns = np.hstack([columns, sample.controls])
    arms = [columns[arm & sample.is_seen] for arm in (sample.treated, ~sample.treated)]
    return [X.shape[1] - len(redundant_columns(X)) if len(X) else 0 for X in arms]
