"""Bootstrap samples, drawn as a multiple of each row's weight."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import redundant_columns
from qotereg.marginals.protocol import Sample

# A smaller weight would be lost in the solvers' tolerances, and its level with it.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Resampler:
    """Draws units, and then perhaps parts of them. It gives each row's multiple of its weight.

    ``units`` numbers each row's cluster, and ``copies`` is how many units each stands for.
    ``within`` draws again inside the clusters.
    """

    units: Ints
    copies: Floats
    within: "WithinClusters | None" = None

    def with_replacement(self, rng: np.random.Generator) -> Floats:
        """Draw as many units as there are (Efron, 1979)."""
        total = self.copies.sum()
        drawn = rng.multinomial(round(total), self.copies / total)
        return self._by_row(drawn / self.copies, rng)

    def keeping_everyone(self, rng: np.random.Generator) -> Floats:
        """Draw the Bayesian bootstrap (Rubin, 1981): the same variance, and no weight of zero."""
        return self._by_row(_gamma_weights(self.copies, rng), rng)

    def _by_row(self, multiples: Floats, rng: np.random.Generator) -> Floats:
        multiples = multiples[self.units]
        return multiples if self.within is None else multiples * self.within.draw(rng)


@dataclass(frozen=True)
class WithinClusters:
    """The second stage of a two-stage bootstrap (Davison and Hinkley, 1997, section 3.8).

    Each of the ``parts`` of a cluster gets a random weight, as in the Bayesian bootstrap, and
    the cluster keeps its total. Only ``rows`` are reweighted. Variation within clusters then
    counts twice in what clusters share, so those intervals err on the wide side.
    """

    rows: Ints
    clusters: Ints
    parts: Ints
    copies: Floats

    @classmethod
    def of(cls, sample: Sample, is_nested: Bools, people: Floats) -> "WithinClusters":
        """Take the clusters that have nested rows. A panel's units, if finer, stay whole."""
        clusters = cast(Ints, sample.clusters)
        rows = np.flatnonzero(np.isin(clusters, clusters[is_nested]))
        units = sample.units
        if units is None or units.max() == clusters.max():
            return cls(rows, clusters, np.arange(len(clusters)), people)
        return cls(rows, clusters, units, np.ones(units.max() + 1))

    def draw(self, rng: np.random.Generator) -> Floats:
        weights = _gamma_weights(self.copies, rng)[self.parts]
        sizes = self.copies[self.parts]
        means = np.bincount(self.clusters, sizes * weights) / np.bincount(
            self.clusters, sizes
        )
        multiples = np.ones(len(weights))
        multiples[self.rows] = (weights / means[self.clusters])[self.rows]
        return multiples


def _gamma_weights(copies: Floats, rng: np.random.Generator) -> Floats:
    """Return the mean of so many standard exponential weights each, kept away from zero."""
    return np.maximum(rng.gamma(copies) / copies, _LEAST_WEIGHT)


def reweighted(sample: Sample, multiples: Floats) -> Sample:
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
    arms = (columns[sample.treated], columns[~sample.treated])
    return [X.shape[1] - len(redundant_columns(X)) if len(X) else 0 for X in arms]
