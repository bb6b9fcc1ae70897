"""The probability of still being followed, G(t) = P(C >= t | x, controls, arm).

The assumption is that the end of follow-up, C, is independent of the event's time given those. An
outcome Y = min(T, horizon) is then seen with the probability G(Y). In each arm,

    G(t) = exp(-risk Σ_{s < t} increment[s]),

where ``risk`` is a row's hazard ratio in Cox's model (`cox`), or 1 if no column predicts censoring.
Let d be the weight censored at s, and d_r and n_r the sums of weight * risk over those and over all
at risk. Then

    increment = -log(1 - d_r / n_r) d / d_r.

With equal risks that is Kaplan and Meier's estimate. For a lone censoring it is that of Kalbfleisch
and Prentice (1973), and for tied ones it is Efron's (1977), with a sum taken as an integral.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.survival import follow_up_curve
from qotereg.marginals.protocol import Sample
from qotereg.weighting.cox import hazard_ratios
from qotereg.weighting.unseen import Loss


@dataclass(frozen=True)
class Hazard:
    """An arm's baseline cumulative hazard of censoring, which is 0 and then rises at ``times``."""

    times: Floats
    cumulative: Floats

    @classmethod
    def of(cls, arm: Sample, risks: Floats) -> "Hazard":
        is_censored, weights = ~arm.is_seen, arm.weights / arm.weights.mean()
        if not is_censored.any():
            return cls(np.empty(0), np.zeros(1))
        curve = follow_up_curve(arm.y, is_censored, weights * risks)
        if arm.y[is_censored].max() == arm.y.max():
            raise ValueError(
                f"An arm's follow-up ends at {arm.y.max():g}, short of the horizon, so its longer "
                "times cannot be estimated. Lower horizon=."
            )
        place = np.searchsorted(curve.times, arm.y[is_censored])
        d, d_r = (
            np.bincount(place, w[is_censored]) for w in (weights, weights * risks)
        )
        increments = -np.diff(np.log(curve.heights), prepend=0.0) * d / d_r
        return cls(curve.times, np.append(0.0, np.cumsum(increments)))

    def before(self, t: Floats) -> Floats:
        return self.cumulative[np.searchsorted(self.times, t)]


@dataclass(frozen=True, eq=False)
class Censoring(Loss):
    """``risks`` are the rows' hazard ratios in their own arms."""

    sample: Sample
    hazards: tuple[Hazard, Hazard]
    risks: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Censoring":
        weights, own_risks = np.zeros((2, len(sample.y)))
        hazards, least, is_adjusted = [], [], []
        for arm in (sample.treated, ~sample.treated):
            risks = hazard_ratios(sample, arm)
            hazards.append(hazard := Hazard.of(sample.take(arm, False), risks[arm]))
            own_risks[arm], seen = risks[arm], arm & sample.is_seen
            weights[seen] = np.exp(risks[seen] * hazard.before(sample.y[seen]))
            least.append(np.exp(-risks * hazard.cumulative[-1]))
            is_adjusted.append(bool(np.ptp(risks)))
        return cls(
            weights,
            np.array(least),
            (is_adjusted[0], is_adjusted[1]),
            sample,
            (hazards[0], hazards[1]),
            own_risks,
        )

    def _inverse(self, rows: Ints, t: Floats) -> Floats:
        """Return 1 / G(t), for some times in each row."""
        treated: Bools = self.sample.treated[rows]
        cumulative = np.empty(t.shape)
        for hazard, arm in zip(self.hazards, (treated, ~treated), strict=True):
            cumulative[arm] = hazard.before(t[arm])
        return np.exp(self.risks[rows, None] * cumulative)

    def outcome_weights(self, rows: Ints, atoms: Floats, masses: Floats) -> Floats:
        """Return the weights of `Loss.outcome_weights`, for atoms that rise in time.

        With y the row's last time, and Q(t) = E_fitted[f(Y) | Y > t], the score is

            (f(y) if seen, and else Q(y)) / G(y) - ∫ Q(t) d(1 / G(t)),    for t below y

        (Robins and Rotnitzky, 1992). Q is constant between atoms, so it is a sum of k + 1 terms.
        Each term's ``factor`` is shared among the later atoms, by their masses. Past the last atom,
        Q is taken to be f of it.
        """
        y, seen = self.sample.y[rows, None], self.sample.is_seen[rows]
        inverse = self._inverse(rows, np.hstack([np.minimum(atoms, y), y]))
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
