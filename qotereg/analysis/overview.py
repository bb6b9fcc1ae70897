"""The statistics of a fit that its summary shows."""

from dataclasses import dataclass

import numpy as np

from qotereg.analysis.fit import Fit
from qotereg.common.arrays import Floats, weighted_mean, weighted_quantiles
from qotereg.marginals.protocol import mass_point
from qotereg.policy.decisions import STATUSES


@dataclass(frozen=True)
class Overview:
    """``spreads`` has the mean, least, quartiles and greatest of the bounds and width.

    ``statuses`` has each status's rows and weighted share.
    """

    spreads: dict[str, list[float]]
    statuses: dict[str, tuple[int, float]]
    has_mass_point: bool
    mean_misfit: float

    @classmethod
    def of(cls, fit: Fit) -> "Overview":
        """Return the weighted statistics of a fit's rows.

        The spreads leave out refuted rows. The statuses' shares are of all the rows.
        """
        estimates, weights = fit.estimates, fit.population.weights
        status, valid = estimates.status(), ~estimates.refuted
        sides = {"lower": estimates.lower, "upper": estimates.upper}
        sides["width"] = estimates.upper - estimates.lower
        return cls(
            {
                n: _spread(x[valid], weights[valid])
                for n, x in sides.items()
                if valid.any()
            },
            {
                name: (
                    int(np.sum(status == name)),
                    weighted_mean(status == name, weights),
                )
                for name in (*STATUSES, "refuted")
            },
            mass_point(fit.sample) is not None,
            weighted_mean(estimates.misfit, weights),
        )


def _spread(values: Floats, weights: Floats) -> list[float]:
    """Return the weighted mean, and the weighted quantiles at 0, 1/4, 1/2, 3/4 and 1."""
    quantiles = weighted_quantiles(values, weights, np.linspace(0, 1, 5))
    return [weighted_mean(values, weights), *quantiles]
