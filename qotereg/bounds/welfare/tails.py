"""Criteria that average the worst effects."""

import numpy as np

from qotereg.bounds.dependence import Coupling, Dependence, Joint
from qotereg.bounds.ranks import PairedRanks
from qotereg.bounds.welfare.criterion import SearchedCriterion
from qotereg.bounds.within_arms import narrowed
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms, cell_means
from qotereg.common.errors import SolverError
from qotereg.common.grids import Grids, Split

# An event less likely than this counts as empty. Chosen to match the gap that the cone
# solver is asked for.
_EMPTY = 1e-6
# Chosen: five times the LPs that a row usually takes. It only ends a search that has stalled.
_MAX_ROUNDS = 50
# The search stops when a round gains less than this share of the effects' range. Chosen:
# a smaller gain may be the solver's error.
_LEAST_GAIN = 1e-7


class CVaR(SearchedCriterion):
    """The mean of the lowest share tau of the effects.

    It is the maximum over q of q + E[min(Y1 - Y0 - q, 0)] / tau (Rockafellar and Uryasev,
    2000). The function inside the mean is supermodular, so the CVaR rises with concordance.
    """

    title = "CVaR"
    uses_tau = is_monotone = follows_concordance = True

    def meaning(self) -> str:
        return f"the mean gain of the {100 * self.tau:g}% who gain least (CVaR)"

    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        bounds = super().bounds(dependence, grids)
        within = [
            (self._within_arms(split, False), self._within_arms(split, True))
            for split in grids.for_means.splits
        ]
        return narrowed(bounds, within) if within else bounds

    def _within_arms(self, split: Split, upper: bool) -> Floats:
        """Return a bound on the CVaR from a mixture of the two arms' extreme couplings.

        Each arm's ranks are paired alike for the upper bound, and in reverse for the lower. The
        arms' effects are mixed by their shares, and the band moves that cdf outward. The bound
        is the mean of its quantiles from 0 to tau.
        """
        effects, masses = [], []
        for arm, share in zip(split.arms, (1 - split.share, split.share), strict=True):
            y1, y0, mass = PairedRanks(not upper).paired(
                *(arm.best if upper else arm.worst)
            )
            effects.append(y1 - y0)
            masses.append(mass * share[:, None])
        order = np.argsort(np.hstack(effects), axis=1)
        values, mass = (
            np.take_along_axis(np.hstack(x), order, 1) for x in (effects, masses)
        )
        # The band may move some mass past every effect.
        values = np.pad(
            values, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf))
        )
        cdf = split.band.moved(
            np.pad(mass, ((0, 0), (1, 1))).cumsum(axis=1), -1 if upper else 1
        )
        cdf[:, -1] = 1.0
        return cell_means(values, cdf, np.array([0.0, self.tau]))[:, 0]

    def _from_quantile(self, joint: Joint, quantile: float) -> float:
        """Return q + E[min(effect - q, 0)] / tau, the CVaR, given the tau-quantile q."""
        if np.isinf(quantile):
            return quantile
        return (
            quantile + joint.mean(np.minimum(joint.effect - quantile, 0.0)) / self.tau
        )

    def value(self, joint: Joint) -> float:
        return self._from_quantile(joint, joint.quantile(self.tau))

    def values(self, coupling: Coupling, q1: Atoms, q0: Atoms) -> Floats:
        """The coupling finds its own quantiles without sorting the pairs, which is quicker."""
        quantiles = coupling.quantile(q1, q0, self.tau, upper=False)
        return np.array(
            list(map(self._from_quantile, map(coupling.joint, q1, q0), quantiles))
        )

    def search(self, dependence: Dependence, a: Atoms, b: Atoms, upper: bool) -> float:
        """The CVaR rises with concordance, so the set's extremes bound it."""
        mass = dependence.extreme_masses(a, b, most_concordant=upper)
        return self.value(Joint.on_grid(a, b, np.where(mass > 1e-12, mass, 0.0)))


class TailMean(SearchedCriterion):
    """E[Y1 - Y0 | Y1 - Y0 < threshold], a ratio of two linear functions of the masses."""

    title = "mean gain below a threshold"
    threshold_role = "the gain below which people count"
    programs_per_row = 10
    may_be_empty = True

    def meaning(self) -> str:
        return f"the mean gain of those who gain less than {self.threshold:g}"

    def value(self, joint: Joint) -> float:
        inside = joint.effect < self.threshold - self.rounding
        share = joint.mean(inside)
        return joint.mean(joint.effect * inside) / share if share > _EMPTY else np.nan

    def search(self, dependence: Dependence, a: Atoms, b: Atoms, upper: bool) -> float:
        """Return one bound, over the couplings under which the group has members.

        This is Dinkelbach's (1967) method for a ratio. A coupling has a mean below r exactly if
        E[(effect - r) 1{effect < threshold}] < 0. So minimize that by an LP, set r to the new
        coupling's mean, and repeat until r stops falling. The upper bound reverses the signs.
        It starts from the coupling with the largest group.
        """
        effects = a.values[:, None] - b.values
        inside = effects < self.threshold - self.rounding
        sign = -1.0 if upper else 1.0
        best = self.value(
            Joint.on_grid(a, b, dependence.minimize(np.where(inside, -1.0, 0.0), a, b))
        )
        if np.isnan(best):
            return best
        for _ in range(_MAX_ROUNDS):
            mass = dependence.minimize(sign * (effects - best) * inside, a, b)
            mean = self.value(Joint.on_grid(a, b, mass))
            if not sign * (best - mean) > _LEAST_GAIN * np.ptp(effects):
                return best
            best = mean
        raise SolverError(
            "The search for the mean gain below the threshold did not settle, so no "
            "result is given. A smaller grid= makes it easier."
        )
