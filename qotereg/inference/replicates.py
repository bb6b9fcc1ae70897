"""Drawing and running the replicates. Each refits the marginals and has its own random stream.

No row is copied. A unit that is drawn twice has its weight doubled, and one that is not drawn is
dropped. Every multiple has a mean of about 1.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import SolverError
from qotereg.common.grids import Grids
from qotereg.common.linear import redundant_columns
from qotereg.common.parallel import in_parallel
from qotereg.data.people import People
from qotereg.fit.effects import LEARNED_RULES, Effects, Estimates
from qotereg.fit.fit import Fit
from qotereg.fit.population import Population
from qotereg.fit.problem import Problem
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import Sample

# Chosen: a smaller weight would be lost in the solvers' tolerances, and its level with it.
_LEAST_WEIGHT = 1e-6
# Chosen, for memory: replicates keep their grids, for bands on plots, for at most this many people.
MOST_PLOTTED = 24
# Chosen, for memory: grids are predicted for this many rows at a time.
_ROWS_AT_ONCE = 4096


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


class Estimand(NamedTuple):
    """A population quantity: "mean_bounds", or a rule's "welfare" or "regret"."""

    kind: str
    rule: str | None = None

    @property
    def name(self) -> str:
        return self.kind if self.rule is None else f"{self.kind}_{self.rule}"


@dataclass(frozen=True)
class Replicate:
    """The bounds from one sample: of the population's estimands, and of the chosen people.

    ``lost_rows`` if some rows of the population had no bounds in it, and were left out.
    ``kept_everyone`` if it was drawn by the Bayesian bootstrap.
    """

    population: dict[Estimand, list[float]]
    people: Estimates
    grids: Grids | None
    lost_rows: bool
    kept_everyone: bool = False


@dataclass(frozen=True)
class Task:
    """All that a worker needs. ``rows`` are the positions that make the population, if any.

    ``X`` and ``new_cost`` are those of the people whose own bounds are wanted. ``ranks`` are those
    of the arms' designs in the original sample.
    """

    problem: Problem
    sample: Sample
    cost: Floats
    rows: Ints
    fixed_rules: Mapping[str, Floats]
    X: Floats
    new_cost: Floats
    resampler: Resampler
    ranks: list[int]

    @classmethod
    def of(
        cls,
        fit: Fit,
        people: People,
        rules: Mapping[str, Floats],
        resampler: Resampler,
        clusters: Ints | None,
    ) -> "Task":
        """Return the task for a fit. Its population is the rows that have bounds in that fit.

        An estimator that chooses among models, as "auto" does, keeps its choice in each replicate.
        """
        sample, valid = replace(fit.modelled, clusters=clusters), ~fit.estimates.refuted
        if isinstance(fit.problem.estimator, ArmByArm):
            sample = replace(sample, data=None)  # Only a user's estimator reads it.
        return cls(
            fit.for_refits().with_choices(fit.marginals),
            sample,
            fit.study.cost,
            np.arange(len(sample.y))[fit.positions][valid],
            {name: decided[valid] for name, decided in rules.items()},
            people.X,
            people.cost,
            resampler,
            arm_ranks(sample),
        )

    def measure(self, effects: Effects, multiples: Floats) -> Replicate:
        """Return the bounds under some fitted marginals, for a draw with these ``multiples``.

        In the population's means, a row has the weight

            its sampling weight * its multiple * the share of it that the results describe.

        So the replicates vary with the covariates that are drawn, as well as with the marginals.
        Multiples of 1 give the estimate itself.
        """
        people = effects.estimates(self.X, self.new_cost)
        is_plotted = len(self.X) <= MOST_PLOTTED
        grids = effects.grids(self.X, self.new_cost) if is_plotted else None
        if not len(self.rows):
            return Replicate({}, people, grids, False)
        weights = self.sample.weights * self.problem.selection.described_shares(
            self.sample
        )
        weights = (weights * multiples)[self.rows]
        drawn = weights > 0
        rows = self.rows[drawn]
        rules = {name: decided[drawn] for name, decided in self.fixed_rules.items()}
        X = self.sample.X[rows]
        weights = weights[drawn] * effects.marginals.described_shares(X)
        estimates = effects.estimates(X, self.cost[rows])
        if estimates.refuted.all():
            raise ValueError(f"In every row, {self.problem.selection.refutation}.")
        population, built_in = (
            Population.of([estimates], weights),
            estimates.decisions(),
        )
        bounds = {
            Estimand("mean_bounds"): [
                population.mean(estimates.lower),
                population.mean(estimates.upper),
            ]
        }
        for name, decided in ({n: built_in[n] for n in LEARNED_RULES} | rules).items():
            bounds[Estimand("welfare", name)] = population.welfare(decided[None])
            bounds[Estimand("regret", name)] = [
                population.max_regret(decided[None])
            ] * 2
        return Replicate(bounds, people, grids, bool(weights[estimates.refuted].any()))

    def _refit(self, sample: Sample) -> Effects:
        effects = Effects(self.problem, self.problem.fit_marginals(sample))
        for start in range(0, len(self.X), _ROWS_AT_ONCE):
            # This raises if the estimator lacks a chosen person's cell.
            effects.marginals.grids(self.X[start : start + _ROWS_AT_ONCE])
        return effects

    def replicate(self, seed: np.random.SeedSequence) -> Replicate:
        """Return one replicate, by Efron's bootstrap if its draw can be fitted.

        A draw cannot be if it lacks the whole population, a rank of an arm's design, or a cell
        that a chosen person needs. A draw of the Bayesian bootstrap then takes its place: that has
        the same variance to first order, and keeps every row.
        """
        rng = np.random.default_rng(seed)
        multiples = self.resampler.with_replacement(rng)
        sample, effects = reweighted(self.sample, multiples), None
        has_people = not len(self.rows) or multiples[self.rows].any()
        if has_people and arm_ranks(sample) == self.ranks:
            # A missing cell is a ValueError. One with another cause is raised again below.
            with suppress(ValueError):
                effects = self._refit(sample)
        if effects is not None:
            return self.measure(effects, multiples)
        multiples = self.resampler.keeping_everyone(rng)
        effects = self._refit(reweighted(self.sample, multiples))
        return replace(self.measure(effects, multiples), kept_everyone=True)

    def attempt(self, seed: np.random.SeedSequence) -> Replicate | str:
        """Return one replicate, or the text of the error that stopped it."""
        try:
            return self.replicate(seed)
        except (SolverError, ValueError, ArithmeticError) as error:
            return f"{type(error).__name__}: {error}"


def run(task: Task, reps: int, seed: int, n_jobs: int | None) -> list[Replicate | str]:
    """Return each replicate, or why it failed."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    suits = task.problem.suits_threads(task.sample)
    return in_parallel(task.attempt, seeds, n_jobs, "Bootstrap", "replicate", suits)
