"""How the answers depend on the dependence assumption."""

from dataclasses import dataclass

import numpy as np

from qotereg.analysis.effects import Estimates
from qotereg.analysis.fit import Fit
from qotereg.bounds.assumptions import LADDER
from qotereg.bounds.gaussian import gaussian
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.data.people import People
from qotereg.policy.decisions import Interval

# Correlations are tried in hundredths: every fifth, and all of them near a turn.
_STEP = 5
CORRELATIONS = np.arange(100, -101, -_STEP) / 100


@dataclass(frozen=True)
class Ladder:
    """Each rung's estimates, and each row's decisions under Gaussian copulas."""

    rungs: dict[str, Estimates]
    turning_rho: Floats
    gaussian_decisions: Floats  # CORRELATIONS by rows

    def weakest(self) -> np.ndarray:
        """Return the first rung at which each row's status is not ambiguous."""
        found = np.full(len(self.turning_rho), None, dtype=object)
        for name, rung in reversed(self.rungs.items()):
            found[~((rung.lower < 0) & (rung.upper > 0)) & ~rung.refuted] = name
        return found


def climb(fit: Fit, people: People) -> Ladder:
    if model := fit.setup.kind.joint_model:
        raise ValueError(
            f"The {model} estimates the dependence, so there is no assumption to vary. "
            "See the correlation and its standard error in .params and .bse."
        )
    rungs = {
        name: fit.asking(assume=name, method="auto").estimates(people.X, people.cost)
        for name in LADDER
    }
    effects, treat_ties = fit.effects, fit.question.treat_ties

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
    return Ladder(rungs, found[0], found[1:])
