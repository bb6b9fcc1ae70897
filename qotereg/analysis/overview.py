"""The statistics of a fit that its summary shows."""

from dataclasses import dataclass

import numpy as np

from qotereg.analysis.diagnostics import quick_checks
from qotereg.analysis.fit import Fit
from qotereg.common.arrays import Floats, weighted_mean, weighted_quantiles
from qotereg.common.findings import Check
from qotereg.data.far_values import far_values_in
from qotereg.marginals.protocol import effective_rows
from qotereg.policy.decisions import STATUSES


@dataclass(frozen=True)
class Overview:
    """``spreads`` has the mean, least, quartiles and greatest of the bounds and width.

    ``statuses`` has each status's rows and weighted share. Other shares are weighted too.
    """

    spreads: dict[str, list[float]]
    statuses: dict[str, tuple[int, float]]
    share_empty: float
    share_tied: float
    mass_point: tuple[float, float] | None  # the commonest outcome and its share
    infinite_rows: int
    smaller_arm: float
    far_values: dict[str, Floats]
    mean_misfit: float
    checks: list[Check]

    @classmethod
    def of(cls, fit: Fit) -> "Overview":
        study, found, weights = fit.study, fit.estimates, fit.population.weights
        status, empty, valid = found.status(), found.empty == 1, ~found.refuted
        sides = {"lower": found.lower, "upper": found.upper}
        sides["width"] = found.upper - found.lower
        values, counts = np.unique(study.y, return_counts=True)
        commonest = values[counts.argmax()]
        mass_point = commonest, weighted_mean(study.y == commonest, study.weights)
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
            weighted_mean(empty, weights),
            weighted_mean((status == "indifferent") & ~empty, weights),
            mass_point if counts.max() > max(1, 0.05 * len(study.y)) else None,
            int(np.sum(np.isinf(found.lower) | np.isinf(found.upper))),
            min(effective_rows(fit.sample, study.treated.astype(int))),
            far_values_in(study),
            weighted_mean(found.misfit, weights),
            quick_checks(fit),
        )


def _spread(values: Floats, weights: Floats) -> list[float]:
    quantiles = weighted_quantiles(values, weights, np.linspace(0, 1, 5))
    return [weighted_mean(values, weights), *quantiles]
