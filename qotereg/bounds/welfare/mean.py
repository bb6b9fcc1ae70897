"""The mean gain, which depends on the marginals alone."""

from qotereg.bounds.dependence import Dependence, mean_effect
from qotereg.bounds.welfare.criterion import Criterion
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids


class MeanGain(Criterion):
    """E[Y1] - E[Y0], the conditional average treatment effect. No copula changes it."""

    title = "mean gain"
    is_monotone = is_mean = True

    def meaning(self) -> str:
        return "the mean of the gains, which needs no assumption on dependence"

    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        """Return its two ends, which differ only if the marginals are bounded."""
        means = grids.for_means
        return mean_effect(*means.worst) - self.trend, mean_effect(
            *means.best
        ) - self.trend

    def seconds_per_row(self, dependence: Dependence, k: int) -> float:
        return 0.0
