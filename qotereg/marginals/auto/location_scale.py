"""One arm as Y = location(x) + spread(x) e, with e independent of x.

So Q(u | x) = location(x) + spread(x) Q_e(u), and likewise for the mean over a cell of ranks.
Q_e is the weighted empirical quantile function of the arm's standardized residuals.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.common.atoms import cell_means
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.auto.spread import Spread
from qotereg.marginals.protocol import cell_edges


@dataclass(frozen=True)
class LocationScale:
    """One arm's fit, with e's quantile at each level and its mean in each level's cell.

    The residuals were taken out of fold: those in the sample would narrow the bounds.
    """

    location: Predictor
    spread: Spread
    residual_quantiles: Floats
    residual_means: Floats

    @classmethod
    def of(
        cls,
        location: Predictor,
        spread: Spread,
        residuals: Floats,
        weights: Floats,
        levels: Floats,
    ) -> "LocationScale":
        """Return the fit, from ``residuals`` = (y - location) / spread."""
        order = np.argsort(residuals)
        cdf = np.cumsum(weights[order])
        (means,) = cell_means(residuals[order], cdf[None] / cdf[-1], cell_edges(levels))
        return cls(
            location, spread, weighted_quantiles(residuals, weights, levels), means
        )

    def quantiles(self, X: Floats) -> Floats:
        return self.cells(X)[0]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        location = self.location(X)
        center, spread = location[:, None], self.spread(X, location)[:, None]
        return (
            center + spread * self.residual_quantiles,
            center + spread * self.residual_means,
        )

    def cdf(self, X: Floats, support: Floats) -> Floats:
        """Return the share of the quantiles at or below each value, so rounded to the grid."""
        return np.mean(self.quantiles(X)[..., None] <= support, axis=1)
