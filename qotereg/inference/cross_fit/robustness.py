"""How much hidden confounding each claim about the population survives.

A claim is that the mean gain is not zero, that some are helped, or that some are harmed. Its
robustness value is the largest gamma at which its limit still excludes zero. A claim that is false
at one gamma is false at every greater one, and the scan stops at its first failure. So it is a
fixed sequence of tests, and needs no correction.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.fit.confounding import GAMMAS
from qotereg.inference.cross_fit.confounded_scores import ConfoundedScorer
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.scores import BENEFIT, HARM
from qotereg.inference.cross_fit.shares import mean_gains, shares

CLAIMS = ("mean_gain", "benefit", "harm")
# Chosen: a claim that survives GAMMAS is followed to here, where a default grid has no quantile.
LARGEST_GAMMA = 100.0
# Chosen: the value is at most this factor too low.
_PRECISION = 1.005


@dataclass(frozen=True, eq=False)
class Robustness:
    """The limits of one cross-fit under any gamma. Nothing is fitted again."""

    crossed: CrossFitting
    alpha: float
    _rows: dict[tuple[str, float], Floats] = field(default_factory=dict)

    def row(self, claim: str, gamma: float) -> Floats:
        """Return `shares.COLUMNS` of a claim's quantity."""
        if (claim, gamma) not in self._rows:
            splits = [
                replace(
                    split, of_shares=[ConfoundedScorer.of(split.of_shares[0], gamma)]
                )
                for split in self.crossed.splits
            ]
            everyone = Grouping.of(replace(self.crossed, splits=splits), None)
            if claim == "mean_gain":
                row = mean_gains(everyone, self.alpha, self.crossed.seed)
            else:
                event = HARM if claim == "harm" else BENEFIT
                row = shares(everyone, [event], "none", self.alpha, self.crossed.seed)
            self._rows[claim, gamma] = row.ravel()
        return self._rows[claim, gamma]

    def value(self, claim: str) -> float:
        """Return a claim's robustness value: NaN if it is not shown even at gamma = 1."""

        def is_shown(gamma: float) -> bool:
            *_, ci_lower, ci_upper = self.row(claim, gamma)
            return bool(ci_lower > 0 or ci_upper < 0)

        low = np.nan
        for high in (*GAMMAS, 20.0, 50.0, LARGEST_GAMMA):
            if not is_shown(high):
                break
            low = high
        while high > _PRECISION * low:
            middle = np.sqrt(low * high)
            low, high = (middle, high) if is_shown(middle) else (low, middle)
        return float(low)
