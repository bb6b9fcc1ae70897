"""How the answers depend on the dependence assumption."""

from dataclasses import dataclass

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
    """Each rung's estimates and scores, and each row's decisions under Gaussian copulas."""

    population: Population
    rungs: dict[str, Estimates]
    scores: dict[str, Scores]
    turning_rho: Floats
    gaussian_decisions: Floats  # CORRELATIONS by rows

    @property
    def weights(self) -> Floats:
        return self.population.weights * self.population.valid

    def shares_first_fixed(self) -> list[float]:
        weakest = self.weakest()
        return [weighted_mean(weakest == name, self.weights) for name in self.rungs]

    def turning(self) -> tuple[float, Floats] | None:
        """Return the share whose decision turns, and the quartiles of where it does."""
        rho, weights = self.turning_rho, self.weights
        turns, levels = ~np.isnan(rho) & (weights > 0), np.array([0.25, 0.5, 0.75])
        if not turns.any():
            return None
        quartiles = weighted_quantiles(rho[turns], weights[turns], levels)
        return weighted_mean(turns, weights), quartiles

    def weakest(self) -> np.ndarray:
        """Return the first rung at which each row's status is not ambiguous."""
        found = np.full(len(self.turning_rho), None, dtype=object)
        for name, rung in reversed(self.rungs.items()):
            found[~((rung.lower < 0) & (rung.upper > 0)) & ~rung.refuted] = name
        return found


def climb(fit: Fit, people: People) -> Ladder:
    fit.problem.dependence.require_assumed(
        "there is no assumption to vary. summary() shows what it found."
    )
    effects, treat_ties, rungs, scores = fit.effects, fit.problem.treat_ties, {}, {}
    for name in LADDER:
        under = effects.asking(assume=name, method="auto")
        rung = rungs[name] = under.estimates(people.X, people.cost)
        population = Population.of(rung, people.weights)
        scores[name] = population.scores(rung.decisions(treat_ties))

    def decide(grids: Grids, hundredths: int) -> Floats:
        rho = hundredths / 100
        lower, upper = effects.welfare_bounds(grids, gaussian(rho, rho))[:2]
        return Interval(lower, upper).deterministic(treat_ties).astype(float)

    def scan(grids: Grids, unused: Floats) -> list[np.ndarray]:
        decisions = np.array([decide(grids, round(100 * rho)) for rho in CORRELATIONS])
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
    return Ladder(population, rungs, scores, found[0], found[1:])
