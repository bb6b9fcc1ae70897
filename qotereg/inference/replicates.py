"""Running the replicates. Each refits the marginals and has its own random stream."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from qotereg.analysis.effects import Effects, Estimates
from qotereg.analysis.fit import Fit
from qotereg.analysis.options import Question
from qotereg.analysis.scoring import score
from qotereg.common.arrays import Floats, Ints, weighted_mean
from qotereg.common.errors import SolverError, muted
from qotereg.common.grids import Grids
from qotereg.common.process_state import one_blas_thread
from qotereg.common.progress import progress, without_progress
from qotereg.common.threads import limit_threads, thread_count
from qotereg.data.people import People
from qotereg.inference.resampling import Resampler, arm_ranks, reweighted
from qotereg.marginals.protocol import ArmByArm, Sample
from qotereg.marginals.selection import Setup

_REPORTED_RULES = ("deterministic", "stochastic", "maximin", "qte", "ate")
# Grids are kept, for bands on plots, if there are at most this many chosen people.
MOST_PLOTTED = 24
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Outcome:
    """What one sample gives. A population quantity is a pair of bounds, maybe equal."""

    population: dict[str, tuple[float, float]]
    people: Estimates
    grids: Grids | None
    lost_rows: bool
    kept_everyone: bool = False


@dataclass(frozen=True)
class Task:
    """All that a worker needs. ``rows`` are the positions that make the population."""

    setup: Setup
    question: Question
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
        fixed_rules: Mapping[str, Floats],
        resampler: Resampler,
    ) -> "Task":
        sample = fit.sample
        if isinstance(fit.setup.estimator, ArmByArm):
            sample = replace(sample, data=None)  # Only a user's estimator reads it.
        valid = ~fit.estimates.refuted
        rows = np.arange(len(sample.y))[fit.positions][valid]
        fixed_rules = {name: chances[valid] for name, chances in fixed_rules.items()}
        asked = fit.setup, fit.question, sample, fit.study.cost, rows, fixed_rules
        return cls(*asked, people.X, people.cost, resampler, arm_ranks(sample))

    def measure(self, effects: Effects, multiples: Floats) -> Outcome:
        weights = (self.sample.weights * multiples)[self.rows]
        drawn = weights > 0
        rows, weights = self.rows[drawn], weights[drawn]

        def work(grids: Grids, zeros: Floats) -> list[np.ndarray]:
            return [
                *effects.estimate(grids),
                *effects.cdf_of(grids, zeros, strict=True),
            ]

        columns = len(fields(Estimates)) + 2
        found = effects.over_rows(work, columns, self.sample.X[rows], self.cost[rows])
        estimates = Estimates(*found[:-2])
        if estimates.refuted.all():
            raise ValueError(
                "The marginal bounds cross in every row; a tolerance= helps."
            )
        valid = np.where(estimates.refuted, 0.0, weights)

        def means(lower: Floats, upper: Floats) -> tuple[float, float]:
            return weighted_mean(lower, valid), weighted_mean(upper, valid)

        population = {
            "mean_bounds": means(estimates.lower, estimates.upper),
            "share_harmed": means(*found[-2:]),
        }
        built_in = estimates.decisions(self.question.treat_ties)
        rules = {name: built_in[name] for name in _REPORTED_RULES}
        rules |= {name: chances[drawn] for name, chances in self.fixed_rules.items()}
        for name, chances in rules.items():
            scored = score(estimates, chances, weights)
            population[f"welfare_{name}"] = (
                scored["welfare_lower"],
                scored["welfare_upper"],
            )
            population[f"regret_{name}"] = scored["max_regret"], scored["max_regret"]
        grids = (
            effects.grids(self.X, self.new_cost)
            if len(self.X) <= MOST_PLOTTED
            else None
        )
        people = effects.estimates(self.X, self.new_cost)
        return Outcome(population, people, grids, bool(estimates.refuted.any()))

    def _refit(self, sample: Sample) -> Effects:
        effects = Effects(self.setup.fit(sample), self.setup, self.question)
        for start in range(0, len(self.X), _ROWS_AT_ONCE):
            # This raises if the estimator lacks a chosen person's cell.
            effects.marginals.grids(self.X[start : start + _ROWS_AT_ONCE])
        return effects

    def replicate(self, seed: np.random.SeedSequence) -> Outcome:
        rng = np.random.default_rng(seed)
        multiples = self.resampler.with_replacement(rng)
        sample, effects = reweighted(self.sample, multiples), None
        if multiples[self.rows].any() and arm_ranks(sample) == self.ranks:
            # The estimator may miss a cell. Any other fault recurs below.
            with suppress(ValueError):
                effects = self._refit(sample)
        if effects is not None:
            return self.measure(effects, multiples)
        multiples = self.resampler.keeping_everyone(rng)
        effects = self._refit(reweighted(self.sample, multiples))
        return replace(self.measure(effects, multiples), kept_everyone=True)


def _attempt(task: Task, seed: np.random.SeedSequence, threads: int) -> Outcome | str:
    with muted(), without_progress(), limit_threads(threads):
        try:
            return task.replicate(seed)
        except (SolverError, ValueError, ArithmeticError) as error:
            return f"{type(error).__name__}: {error}"


def run(task: Task, reps: int, seed: int, n_jobs: Any) -> list[Outcome | str]:
    """Return each replicate's outcome, or why it failed."""
    from joblib import Parallel, delayed, effective_n_jobs

    threads = thread_count() if effective_n_jobs(n_jobs) == 1 else 1
    jobs = (
        delayed(_attempt)(task, own, threads)
        for own in np.random.SeedSequence(seed).spawn(reps)
    )
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # This backend can only return everything at the end.
        parallel = Parallel(n_jobs)
    outcomes = []
    with progress(reps, "Bootstrap", "replicate") as advance, one_blas_thread():
        for outcome in parallel(jobs):
            outcomes.append(outcome)
            advance(1)
    return outcomes
