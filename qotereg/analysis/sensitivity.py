"""How the answers depend on the dependence assumption."""

from dataclasses import dataclass, fields

import numpy as np

from qotereg.analysis.effects import Estimates
from qotereg.analysis.estimands import Population, Scores
from qotereg.analysis.fit import Fit
from qotereg.bounds.assumptions import LADDER
from qotereg.bounds.gaussian import gaussian
from qotereg.common.arrays import Floats, weighted_mean, weighted_quantiles
from qotereg.common.grids import Grids
from qotereg.data.people import People
from qotereg.policy.decisions import Interval

# Correlations are tried in hundredths: every fifth, and all of them near a turn.
_STEP = 5
CORRELATIONS = np.arange(100, -101, -_STEP) / 100


@dataclass(frozen=True)
class Ladder:
    """Each rung's estimates and scores."""

    population: Population
    rungs: dict[str, Estimates]
    scores: dict[str, Scores]

    @classmethod
    def of(cls, fit: Fit, people: People, own: Estimates | None) -> "Ladder":
        """``own`` are these people's estimates under the fit's assumption, if they are at hand."""
        problem = fit.problem
        problem.dependence.require_assumed(
            "there is no assumption to vary. summary() shows what it found."
        )
        every = {
            name: fit.effects.asking(assume=name, method="auto") for name in LADDER
        }
        rungs = (
            {problem.dependence.name: own}
            if own is not None and problem.options.method == "auto"
            else {}
        )
        wanted = {name: effects for name, effects in every.items() if name not in rungs}

        def work(grids: Grids, unused: Floats) -> list[np.ndarray]:
            return [
                column
                for effects in wanted.values()
                for column in effects.estimate(grids)
            ]

        columns, seconds = (
            len(fields(Estimates)),
            sum(e.seconds_per_row() for e in wanted.values()),
        )
        found = fit.effects.over_rows(
            work, columns * len(wanted), people.X, people.cost, None, seconds
        )
        rungs |= {
            name: Estimates(*part)
            for name, part in zip(wanted, np.split(found, len(wanted)), strict=True)
        }
        rungs = {name: rungs[name] for name in LADDER}
        scores = {
            name: Population.of(rung, people.weights).scores(
                rung.decisions(problem.treat_ties)
            )
            for name, rung in rungs.items()
        }
        return cls(Population.of(rungs["none"], people.weights), rungs, scores)

    @property
    def weights(self) -> Floats:
        return self.population.weights * self.population.valid

    def shares_first_fixed(self) -> list[float]:
        weakest = self.weakest()
        return [weighted_mean(weakest == name, self.weights) for name in self.rungs]

    def weakest(self) -> np.ndarray:
        """Return the first rung at which each row's status is not ambiguous."""
        found = np.full(len(self.weights), None, dtype=object)
        for name, rung in reversed(self.rungs.items()):
            found[~((rung.lower < 0) & (rung.upper > 0)) & ~rung.refuted] = name
        return found


@dataclass(frozen=True)
class GaussianScan:
    """Each row's decisions under Gaussian copulas, and the correlation at which they turn."""

    turning_rho: Floats
    decisions: Floats  # CORRELATIONS by rows

    @classmethod
    def of(cls, fit: Fit, people: People) -> "GaussianScan":
        effects, treat_ties = fit.effects, fit.problem.treat_ties

        def decide(grids: Grids, hundredths: int) -> Floats:
            rho = hundredths / 100
            lower, upper = effects.welfare_bounds(grids, gaussian(rho, rho))[:2]
            return Interval(lower, upper).deterministic(treat_ties).astype(float)

        def scan(grids: Grids, unused: Floats) -> list[np.ndarray]:
            decisions = np.array(
                [decide(grids, round(100 * rho)) for rho in CORRELATIONS]
            )
            differs = decisions != decisions[0]
            turning = np.full(len(grids), np.nan)
            for place in np.unique(differs.argmax(axis=0)[differs.any(axis=0)]):
                rows = np.flatnonzero(
                    differs.any(axis=0) & (differs.argmax(axis=0) == place)
                )
                start = 100 - _STEP * int(place)
                turning[rows] = start + 0.5
                for hundredths in range(start + 1, start + _STEP):
                    turned = decide(grids.take(rows), hundredths) != decisions[0, rows]
                    turning[rows[turned]] = hundredths + 0.5
            return [turning / 100, *decisions]

        found = effects.over_rows(scan, 1 + len(CORRELATIONS), people.X, people.cost)
        return cls(found[0], found[1:])

    def turning(self, weights: Floats) -> tuple[float, Floats] | None:
        """Return the share whose decision turns, and the quartiles of where it does."""
        turns, levels = (
            ~np.isnan(self.turning_rho) & (weights > 0),
            np.array([0.25, 0.5, 0.75]),
        )
        if not turns.any():
            return None
        return weighted_mean(turns, weights), weighted_quantiles(
            self.turning_rho[turns], weights[turns], levels
        )
