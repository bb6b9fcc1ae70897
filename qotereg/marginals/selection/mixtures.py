"""Marginals that are only bounded, because treatment was not as good as random.

Each potential outcome is seen in its own arm. In the other arm it lies anywhere in the
outcome's range, unless stochastic dominance ties it to something that is seen. An
instrument gives such bounds at each of its values, and the tightest are kept.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats, quantile_places
from qotereg.common.atoms import Atoms, cell_means
from qotereg.common.grids import Grids
from qotereg.marginals.chosen import Choice, ChosenArm
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import ArmFit, Names, cell_edges
from qotereg.marginals.selection.strata import PartFit, Stratum


@dataclass(frozen=True, eq=False)
class BoundedMarginals(Marginals):
    """Dominance is read with ``sign`` times Y."""

    strata: list[Stratum]
    outcome_range: tuple[float, float]
    selected_do_better: bool
    treatment_helps: bool
    tolerance: float
    sign: int
    keeps_tails: bool

    @property
    def has_tails(self) -> bool:
        return self.keeps_tails

    def grids(self, X: Floats) -> Grids:
        # Indexed by stratum, arm, side, and then quantiles or cell means.
        found = np.array([self._stratum_bounds(stratum, X) for stratum in self.strata])
        low, high = found[:, :, 0].max(axis=0), found[:, :, 1].min(axis=0)
        quantiles, means = (
            Grids(
                (Atoms(low[1, i]), Atoms(high[0, i])),
                (Atoms(high[1, i]), Atoms(low[0, i])),
            )
            for i in range(2)
        )
        grids = replace(quantiles, means=means) if self.keeps_tails else quantiles
        return grids if self.sign > 0 else grids.negated()

    def _cells(self, arm: PartFit, X: Floats) -> Floats:
        fitted = cast(ArmFit, arm.fitted)
        cells = fitted.cells(X) if self.keeps_tails else [fitted.quantiles(X)] * 2
        repaired = np.array(self.repair_cells(*cells))
        return repaired if self.sign > 0 else 0.0 - repaired[..., ::-1]

    def choices(self) -> list[Choice]:
        arms = [arm.fitted for stratum in self.strata for arm in stratum.arms if arm]
        return [arm.choice for arm in arms if isinstance(arm, ChosenArm)]

    def notes(self, names: Names, instrument: str | None) -> list[str]:
        return [
            f"Too few rows have {name} and {instrument} = {plain_label(stratum.label)} to "
            "fit, so they are taken to lie anywhere in the range."
            for stratum in self.strata
            for name, arm in zip(names.arms, stratum.arms, strict=True)
            if arm is None
        ]

    def _stratum_bounds(self, stratum: Stratum, X: Floats) -> list[list[list[Floats]]]:
        shape = (2, len(X), len(self.levels))
        ends = sorted(self.sign * end for end in self.outcome_range)
        anywhere = [np.full(shape, end) for end in ends]
        seen = [[grid.copy() for grid in anywhere] for _ in stratum.arms]
        for arm, (lowest, highest) in zip(stratum.arms, seen, strict=True):
            if arm is not None:
                known, kept = arm.covered(X)
                if known.any():
                    lowest[:, known] = highest[:, known] = self._cells(arm, kept)
        # Y0 among the treated, and Y1 among the untreated, as [lowest, highest].
        unseen = [list(anywhere), list(anywhere)]
        if self.selected_do_better:
            unseen[0][0], unseen[1][1] = seen[0][0], seen[1][1]
        if self.treatment_helps:
            unseen[0][1], unseen[1][0] = seen[1][1], seen[0][0]
        treated = stratum.propensity_scores(X)
        return [
            [
                self._mixture(seen[arm][side], unseen[arm][side], share, shift, ends)
                for side, shift in enumerate((-self.tolerance, self.tolerance))
            ]
            for arm, share in enumerate((1 - treated, treated))
        ]

    def _mixture(
        self,
        first: Floats,
        second: Floats,
        share: Floats,
        shift: float,
        ends: list[float],
    ) -> list[Floats]:
        """Return the quantiles and cell means, at shifted levels, of a mixture of two."""
        levels = self.levels + shift
        values, cdf = _mixed(first[0], second[0], share)
        places = np.minimum(quantile_places(cdf, levels), values.shape[1] - 1)
        grid = np.take_along_axis(values, places, 1)
        grid[:, levels <= 0], grid[:, levels >= 1] = ends
        # Levels that are shifted past 0 or 1 reach the ends of the outcome's range.
        values, cdf = _mixed(first[1], second[1], share)
        values = np.pad(values, ((0, 0), (1, 1)), constant_values=((0, 0), ends))
        cdf = np.pad(cdf, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 2)))
        means = cell_means(values, cdf, cell_edges(self.levels) + shift)
        return [grid, self.snap(np.sort(means, axis=1))]


def _mixed(first: Floats, second: Floats, share: Floats) -> tuple[Floats, Floats]:
    """Return the atoms of two grids in order, and the cdf with this share of the first."""
    atoms, k = np.hstack([first, second]), first.shape[1]
    order = np.argsort(atoms, axis=1, kind="stable")
    cdf = np.cumsum(np.where(order < k, share, 1 - share), axis=1) / k
    return np.take_along_axis(atoms, order, 1), cdf
