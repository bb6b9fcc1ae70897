"""The probability of still being followed, G(t) = P(C >= t | x, controls, arm).

The assumption is that the end of follow-up, C, is independent of the event's time given those. An
outcome Y = min(T, horizon) is then seen with the probability G(Y). In each arm,

    G(t) = exp(-risk cumulative_hazard(t)),

where ``risk`` is a row's hazard ratio in Cox's model (`cox`), or 1 if no column predicts censoring.
The baseline hazard is the arm's own, or that of a stratum where hazards are not proportional
(`hazards`).
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.protocol import Sample
from qotereg.weighting.cox import hazard_ratios
from qotereg.weighting.hazards import Hazard, strata_of
from qotereg.weighting.unseen import Loss, weight_limit


@dataclass(frozen=True, eq=False)
class Censoring(Loss):
    """In its own arm, row i has ``risks[i]``, and the baseline ``hazards[stratum[i]]``."""

    sample: Sample
    hazards: list[Hazard]
    stratum: Ints
    risks: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Censoring":
        """Return the model of censoring, fitted in each arm."""
        own_risks, cumulative = np.zeros((2, len(sample.y)))
        stratum = np.zeros(len(sample.y), dtype=int)
        least = np.empty((2, len(sample.y)))
        hazards: list[Hazard] = []
        is_adjusted = []
        for place, arm in enumerate((sample.treated, ~sample.treated)):
            if (last := sample.y[arm].max()) in sample.y[arm & ~sample.is_seen]:
                raise ValueError(
                    f"An arm's follow-up ends at {last:g}, short of the horizon, so its longer "
                    "times cannot be estimated. Lower horizon=."
                )
            risks = hazard_ratios(sample, arm)
            strata = strata_of(sample, arm, risks)
            for rows, hazard in strata:
                own = rows & arm
                stratum[own] = len(hazards)
                cumulative[own] = hazard.before(sample.y[own])
                least[place, rows] = np.exp(-risks[rows] * hazard.cumulative[-1])
                hazards.append(hazard)
            own_risks[arm] = risks[arm]
            is_adjusted.append(bool(np.ptp(risks)) or len(strata) > 1)
        weights = sample.is_seen * _inverse(
            own_risks * cumulative, weight_limit(sample)
        )
        pair = is_adjusted[0], is_adjusted[1]
        return cls(weights, least, pair, sample, hazards, stratum, own_risks)

    def _inverse_at(self, rows: Ints, t: Floats) -> Floats:
        """Return 1 / G(t), for some times in each row."""
        cumulative = np.empty(t.shape)
        for place, hazard in enumerate(self.hazards):
            own = self.stratum[rows] == place
            cumulative[own] = hazard.before(t[own])
        return _inverse(
            self.risks[rows, None] * cumulative, weight_limit(self.sample)[rows, None]
        )

    def outcome_weights(self, rows: Ints, atoms: Floats, masses: Floats) -> Floats:
        """Return the weights of `Loss.outcome_weights`, for atoms that rise in time.

        With y the row's last time, and Q(t) = E_fitted[f(Y) | Y > t], the score is

            (f(y) if seen, and else Q(y)) / G(y) - ∫ Q(t) d(1 / G(t)),    for t below y

        (Robins and Rotnitzky, 1992). Q is constant between atoms, so it is a sum of k + 1 terms.
        Each term's ``factor`` is shared among the later atoms, by their masses. Past the last atom,
        Q is taken to be f of it.
        """
        y, seen = self.sample.y[rows, None], self.sample.is_seen[rows]
        inverse = self._inverse_at(rows, np.hstack([np.minimum(atoms, y), y]))
        factors = -np.diff(inverse, axis=1, prepend=1.0)
        factors[np.arange(len(rows)), np.sum(atoms <= y, axis=1)] += (
            inverse[:, -1] * ~seen
        )
        later = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1]
        per_mass = np.divide(
            factors[:, :-1], later, out=np.zeros(later.shape), where=later > 0
        )
        weights = np.column_stack(
            [self.weights[rows], masses * per_mass.cumsum(axis=1)]
        )
        weights[:, -1] += 1 - weights.sum(axis=1)
        return weights


def _inverse(cumulative_hazard: Floats, limit: Floats) -> Floats:
    return np.exp(np.minimum(cumulative_hazard, np.log(limit)))
