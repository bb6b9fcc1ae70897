"""What people's choices show of their gain, when the outcomes' own distributions are unknown.

In the Roy model a person is treated if the gain is positive, so P(gain > 0 | x) = p(x), the
propensity score. `GainSigns` uses that alone. `AdditiveGains` also has gain = x'slopes + V, with
V independent of x, so the gain's quantile is x'slopes + Q_V(u).

The grids put the untreated outcome at zero, so that the treated one is the gain.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, row_products
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.interactions import with_products
from qotereg.weighting.propensity import LogitPropensity

# Chosen: the least probability of either choice, so that a separated logit rules out neither sign.
_LEAST_PROBABILITY = 1e-5


@dataclass(frozen=True, eq=False)
class GainMarginals(Marginals):
    """The gain is in ``sign`` times Y."""

    scaling: Scaling
    sign: int

    @abstractmethod
    def _gains(self, X: Floats) -> Grids:
        """Return the grids of the gain, for standardized columns."""

    def grids(self, X: Floats) -> Grids:
        grids = self._gains(self.scaling(X))
        return grids if self.sign > 0 else grids.negated()

    def quantile_effects(self, grids: Grids, level: float) -> list[Floats]:
        """Return no limits: the gain does not determine Q_Y1(level) - Q_Y0(level)."""
        return [np.full(len(grids), end) for end in (-np.inf, np.inf)]


def _between(lowest: Atoms, highest: Atoms, means: Grids | None = None) -> Grids:
    """Return the grids of a gain whose distribution lies between these two."""
    zero = lowest.with_values(np.zeros(lowest.values.shape))
    return Grids((lowest, zero), (highest, zero), means)


@dataclass(frozen=True, eq=False)
class AdditiveGains(GainMarginals):
    """The gain is x'slopes + V. ``errors`` has the least and the most of Q_V at each level."""

    slopes: Floats
    errors: tuple[Floats, Floats]

    def _gains(self, X: Floats) -> Grids:
        """Return the limits x'slopes + errors on the gain's quantiles.

        An inner cell's mean is approximated by the quantile at its middle.
        """
        lowest, highest = (
            row_products(X, self.slopes[:, None]) + e for e in self.errors
        )
        # No choice shows how far out the tails go, so the outermost cells' means are unbounded.
        low_means, high_means = lowest.copy(), highest.copy()
        low_means[:, 0], high_means[:, -1] = -np.inf, np.inf
        return _between(
            Atoms(lowest), Atoms(highest), _between(Atoms(low_means), Atoms(high_means))
        )


@dataclass(frozen=True, eq=False)
class GainSigns(GainMarginals):
    """Those who choose treatment gain, and the others lose, by unknown amounts.

    The lowest such distribution puts 1 - p(x) at -inf and p(x) just above zero. The highest puts
    1 - p(x) just below zero and p(x) at inf. p is a logit with the products in ``pairs``.
    """

    pairs: Ints
    propensity: LogitPropensity

    @property
    def is_rejected(self) -> bool:
        return True

    def _gains(self, X: Floats) -> Grids:
        p = self.propensity.quantiles(with_products(X, self.pairs)).clip(
            _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY
        )
        cdf = np.hstack([1 - p, np.ones(p.shape)])
        # Twice the rounding error, so that it is not taken for a tie with zero.
        least_gain = 2 * self.rounding
        lowest, highest = (
            Atoms(np.tile(values, (len(X), 1)), cdf)
            for values in ([-np.inf, least_gain], [-least_gain, np.inf])
        )
        return _between(lowest, highest)

    def without_noise(self, gain: Floats) -> Floats:
        """Return the gains, with zero for the tiny values that stand for a sign alone."""
        return np.where(np.abs(gain) <= 4 * self.rounding, 0.0, gain)
