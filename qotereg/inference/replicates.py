"""Running the replicates. Each refits the marginals and has its own random stream."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import SolverError
from qotereg.common.grids import Grids
from qotereg.common.parallel import in_parallel
from qotereg.data.people import People
from qotereg.fit.effects import LEARNED_RULES, Effects, Estimates
from qotereg.fit.fit import Fit
from qotereg.fit.population import Population
from qotereg.fit.problem import Problem
from qotereg.inference.resampling import Resampler, arm_ranks, reweighted
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import Sample

# Chosen, for memory: replicates keep their grids, for bands on plots, for at most this many people.
MOST_PLOTTED = 24
# Chosen, for memory: grids are predicted for this many rows at a time.
_ROWS_AT_ONCE = 4096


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
        sample, valid = replace(fit.sample, clusters=clusters), ~fit.estimates.refuted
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
