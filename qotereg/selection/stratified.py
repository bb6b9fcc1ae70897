"""Marginals that are put together from each arm at each value of an instrument.

A stratum is the rows with one value z. The data identify its propensity score P(D = 1 | x, z),
and each arm's P(Y <= y | D = d, x, z). This module evaluates those at some rows. A subclass holds
the selection model, which turns them into the marginals or their bounds.
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.marginals.chosen import Choice, ChosenArm
from qotereg.marginals.ends import at_an_end, open_ends
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.kernel import KernelFit
from qotereg.marginals.protocol import Sample, has_cells, is_discrete
from qotereg.selection.strata import Arm, Stratum, propensity_scores


@dataclass(frozen=True)
class Seen:
    """What one stratum identifies, at some rows x.

    ``grids`` has both arms' distributions. ``known`` marks the rows that an arm's fit covers, the
    untreated arm first; the others hold a placeholder. ``scores`` are the propensity scores.
    """

    grids: Grids
    known: tuple[Bools, Bools]
    scores: Floats


def what_strata_keep(sample: Sample, strata: list[Stratum]) -> tuple[bool, bool]:
    """Return ``keeps_tails`` and ``keeps_support``: if all arms have cell means, and exact cdfs."""
    arms = [arm.fitted for stratum in strata for arm in stratum.arms if arm]
    is_exact = is_discrete(sample) and all(stratum.is_exact for stratum in strata)
    return all(map(has_cells, arms)), is_exact


@dataclass(frozen=True, eq=False)
class StratifiedMarginals(Marginals):
    """The strata's fits. The two flags say if they have cell means, and exact probabilities."""

    strata: list[Stratum]
    keeps_tails: bool
    keeps_support: bool

    @property
    def has_tails(self) -> bool:
        return self.keeps_tails

    @property
    def is_exact(self) -> bool:
        return self.keeps_support

    def choices(self) -> list[Choice]:
        arms = [arm.fitted for stratum in self.strata for arm in stratum.arms if arm]
        return [arm.choice for arm in arms if isinstance(arm, ChosenArm)]

    def neighbours(self, X: Floats) -> Floats | None:
        """Return each row's effective neighbours under a kernel, in the arm that has fewer.

        The best stratum counts, as a thin one is given little weight.
        """
        by_arm = np.zeros((2, len(X)))
        for stratum in self.strata:
            for best, arm in zip(by_arm, stratum.arms, strict=True):
                if arm is not None and isinstance(arm.fitted, KernelFit):
                    known, kept = arm.covered(X)
                    best[known] = np.maximum(best[known], arm.fitted.neighbours(kept))
        return by_arm.min(axis=0) if by_arm.any() else None

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        """Return the greatest share at an end in either arm, at any value of the instrument."""
        piled = np.zeros(len(X))
        strata = [sample.instrument == value for value in np.unique(sample.instrument)]
        for d in (0, 1):
            ends = open_ends(sample, [rows & (sample.treated == d) for rows in strata])
            for arm in filter(None, (stratum.arms[d] for stratum in self.strata)):
                known, kept = arm.covered(X)
                piled[known] = np.maximum(
                    piled[known], at_an_end(self, arm.fitted, ends, kept)
                )
        return piled

    def _seen(self, stratum: Stratum, X: Floats, sign: int = 1) -> Seen:
        """Return what a stratum identifies of ``sign`` times Y."""
        (known0, y0, means0), (known1, y1, means1) = (
            self._read(arm, X) for arm in stratum.arms
        )
        grids = Grids.known(y1, y0, Grids.known(means1, means0))
        scores = propensity_scores(stratum.propensity, X, self.is_exact)
        return Seen(grids if sign > 0 else grids.negated(), (known0, known1), scores)

    def _read(self, arm: Arm | None, X: Floats) -> tuple[Bools, Atoms, Atoms]:
        """Return the rows that an arm's fit covers, its distribution, and its cells' means.

        The other rows get a point mass at the least outcome, as a placeholder.
        """
        known, kept = arm.covered(X) if arm else (np.zeros(len(X), dtype=bool), X)
        if self.is_exact:
            cdf = np.ones((len(X), len(self.observed)))
            if arm and known.any():
                cdf[known] = np.sort(arm.fitted.cdf(kept, self.observed).clip(0.0, 1.0))
            atoms = Atoms(np.broadcast_to(self.observed, cdf.shape), cdf)
            return known, atoms, atoms
        grid, means = np.full((2, len(X), len(self.levels)), self.observed[0])
        if arm and known.any():
            if self.has_tails:
                grid[known], means[known] = self.repair_cells(*arm.fitted.cells(kept))
            else:
                grid[known] = self.repair(arm.fitted.quantiles(kept))
        return known, Atoms(grid), Atoms(means)
