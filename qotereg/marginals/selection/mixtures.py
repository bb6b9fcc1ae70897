"""Marginals that are only bounded, because treatment was not as good as random.

Each potential outcome is seen in its own arm. In the other arm it lies anywhere in the
outcome's range, unless stochastic dominance ties it to something that is seen. An
instrument gives such bounds at each of its values, and the tightest are kept.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats, quantile_places
from qotereg.common.grids import Grids
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names
from qotereg.marginals.selection.strata import Stratum


@dataclass(frozen=True, eq=False)
class BoundedMarginals(Marginals):
    """Dominance is read with ``sign`` times Y."""

    strata: list[Stratum]
    outcome_range: tuple[float, float]
    selected_do_better: bool
    treatment_helps: bool
    tolerance: float
    sign: int

    def grids(self, X: Floats) -> Grids:
        # Both are indexed by stratum, then by arm and side.
        found = np.array([self._stratum_bounds(stratum, X) for stratum in self.strata])
        low, high = found[:, :, 0].max(axis=0), found[:, :, 1].min(axis=0)
        grids = Grids((low[1], high[0]), (high[1], low[0]))
        return grids if self.sign > 0 else grids.negated()

    def notes(self, names: Names, instrument: str | None) -> list[str]:
        return [
            f"Too few rows have {name} and {instrument} = {plain_label(stratum.label)} to "
            "fit, so they are taken to lie anywhere in the range."
            for stratum in self.strata
            for name, arm in zip(names.arms, stratum.arms, strict=True)
            if arm is None
        ]

    def _stratum_bounds(self, stratum: Stratum, X: Floats) -> list[list[Floats]]:
        shape = (len(X), len(self.levels))
        ends = sorted(self.sign * end for end in self.outcome_range)
        anywhere = [np.full(shape, end) for end in ends]
        seen = [[grid.copy() for grid in anywhere] for _ in stratum.arms]
        for arm, (lowest, highest) in zip(stratum.arms, seen, strict=True):
            if arm is not None:
                known, grid = arm.quantiles(X)
                grid = self.repair(grid)
                lowest[known] = highest[known] = (
                    grid if self.sign > 0 else 0.0 - grid[:, ::-1]
                )
        # Y0 among the treated, and Y1 among the untreated, as [lowest, highest].
        unseen = [list(anywhere), list(anywhere)]
        if self.selected_do_better:
            unseen[0][0], unseen[1][1] = seen[0][0], seen[1][1]
        if self.treatment_helps:
            unseen[0][1], unseen[1][0] = seen[1][1], seen[0][0]
        treated = stratum.propensity_scores(X)
        return [
            [
                _mixture(seen[arm][side], unseen[arm][side], share, levels, ends)
                for side, levels in enumerate(
                    (self.levels - self.tolerance, self.levels + self.tolerance)
                )
            ]
            for arm, share in enumerate((1 - treated, treated))
        ]


def _mixture(
    first: Floats, second: Floats, share: Floats, levels: Floats, ends: list[float]
) -> Floats:
    """Return the quantiles of a mixture with this share of the first distribution."""
    k = first.shape[1]
    atoms = np.hstack([first, second])
    order = np.argsort(atoms, axis=1, kind="stable")
    cumulative = np.cumsum(np.where(order < k, share, 1 - share), axis=1) / k
    places = np.minimum(quantile_places(cumulative, levels), 2 * k - 1)
    grid = np.take_along_axis(atoms, np.take_along_axis(order, places, 1), 1)
    grid[:, levels <= 0], grid[:, levels >= 1] = ends
    return grid
