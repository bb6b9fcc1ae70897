"""Bootstrap samples, drawn as a multiple of each row's weight."""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import redundant_columns
from qotereg.marginals.protocol import Sample


@dataclass(frozen=True)
class Resampler:
    """``units`` numbers each row's cluster. ``copies`` is how many units each stands for."""

    units: Ints
    copies: Floats

    def with_replacement(self, rng: np.random.Generator) -> Floats:
        total = self.copies.sum()
        drawn = rng.multinomial(round(total), self.copies / total)
        return (drawn / self.copies)[self.units]

    def keeping_everyone(self, rng: np.random.Generator) -> Floats:
        """Draw the Bayesian bootstrap: the same variance, and no weight of zero."""
        return np.maximum(rng.gamma(self.copies) / self.copies, 1e-6)[self.units]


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
