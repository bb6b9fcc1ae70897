"""How the answers depend on the dependence assumption.

The marginals stay as fitted. `Ladder` bounds each row under none, PQD, TM, SI and RI. Each of
these implies those before it, so each interval lies within the one before. `GaussianScan` takes
one Gaussian copula at a time, and lowers its correlation from 1 to -1.
"""

from dataclasses import dataclass, fields

import numpy as np

from qotereg.bounds.assumptions import LADDER
from qotereg.bounds.gaussian import gaussian
from qotereg.common.arrays import Floats, weighted_mean, weighted_quantiles
from qotereg.common.grids import Grids
from qotereg.data.people import People
from qotereg.fit.effects import Estimates
from qotereg.fit.fit import Fit
from qotereg.fit.population import Population

# The scan's step, in hundredths. Chosen for speed: 41 correlations in place of 201.
_STEP = 5
# Derived: 1, 0.95, ..., -1.
CORRELATIONS = np.arange(100, -101, -_STEP) / 100


@dataclass(frozen=True)
class Ladder:
    """The estimates under each assumption, or rung, from the weakest.

    A rung's rules are chosen from its own bounds, and scored on them.
    """

    population: Population
    rungs: dict[str, Estimates]

    @classmethod
    def of(cls, fit: Fit, people: People, own: Estimates | None) -> "Ladder":
        """Return the ladder for these people, with method="auto" on every rung.

        ``own`` are their estimates under the fit's assumption, if they are at hand.
        """
        problem = fit.problem
        problem.dependence.require_assumed(
            "there is no assumption to vary. summary() shows what it found."
        )
        effects_by_rung = {
            name: fit.effects.asking(assume=name, method="auto") for name in LADDER
        }
        rungs = (
            {problem.dependence.name: own}
            if own is not None and problem.options.method == "auto"
            else {}
        )
        unsolved = {
            name: effects
            for name, effects in effects_by_rung.items()
            if name not in rungs
        }

        def work(grids: Grids, unused: Floats) -> list[np.ndarray]:
            return [
                column
                for effects in unsolved.values()
                for column in effects.estimate(grids)
            ]

        columns, seconds = (
            len(fields(Estimates)),
            sum(e.seconds_per_row() for e in unsolved.values()),
        )
        values = fit.effects.over_rows(
            work, columns * len(unsolved), people.X, people.cost, None, seconds
        )
        rungs |= {
            name: Estimates(*part)
            for name, part in zip(
                unsolved, np.split(values, len(unsolved)), strict=True
            )
        }
        rungs = {name: rungs[name] for name in LADDER}
        return cls(Population.of([rungs["none"]], people.weights), rungs)

    def overviews(self) -> dict[str, dict[str, float]]:
        """Return `Population.overview` on each rung."""
        weights = self.population.weights
        return {
            name: Population.of([rung], weights).overview()
            for name, rung in self.rungs.items()
        }

    @property
    def weights(self) -> Floats:
        """The rows' weights, with zero for a refuted row."""
        return self.population.weights * self.population.valid

    def shares_first_fixed(self) -> list[float]:
        """Return, for each rung, the weighted share of rows whose `weakest` it is."""
        weakest = self.weakest()
        return [weighted_mean(weakest == name, self.weights) for name in self.rungs]

    def weakest(self) -> np.ndarray:
        """Return each row's first rung without lower < 0 < upper, or None if there is none."""
        names = np.full(len(self.weights), None, dtype=object)
        for name, rung in reversed(self.rungs.items()):
            names[~((rung.lower < 0) & (rung.upper > 0)) & ~rung.refuted] = name
        return names


@dataclass(frozen=True)
class GaussianScan:
    """Each row's decisions under Gaussian copulas, and the correlation at which they turn."""

    turning_rho: Floats
    decisions: Floats  # CORRELATIONS by rows

    @classmethod
    def of(cls, fit: Fit, people: People) -> "GaussianScan":
        """Return the deterministic decisions d(rho) at CORRELATIONS, and where they first turn.

        Take the first step at which d(rho) differs from d(1), and try each hundredth within it.
        With r the highest of those at which it differs, ``turning_rho`` is r + 0.005. It is NaN
        if d never differs. d need not be monotone in rho, so a turn that is undone within one
        step is missed.
        """
        effects = fit.effects

        def decide(grids: Grids, hundredths: int) -> Floats:
            rho = hundredths / 100
            return (
                effects.interval(grids, gaussian(rho, rho))
                .deterministic()
                .astype(float)
            )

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

        values = effects.over_rows(scan, 1 + len(CORRELATIONS), people.X, people.cost)
        return cls(values[0], values[1:])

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
