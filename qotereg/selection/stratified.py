"""Marginals that are put together from each arm at each value of an instrument.

A stratum is the rows with one value z. The data identify its propensity score P(D = 1 | x, z),
and each arm's P(Y <= y | D = d, x, z). This module evaluates those in the forms of `lattices`.
A subclass holds the selection model, which turns them into the marginals or their bounds.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.marginals.chosen import Choice, ChosenArm
from qotereg.marginals.ends import at_an_end, open_ends
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.kernel import KernelFit
from qotereg.marginals.protocol import Sample, has_cells, is_discrete
from qotereg.selection.lattices import Lattice, OnCells, OnLevels, OnSupport
from qotereg.selection.strata import Arm, Stratum, propensity_scores


@dataclass(frozen=True)
class Seen:
    """What one stratum identifies, at some rows x. Each list has the untreated arm first.

    ``arms`` has the distributions, in a lattice's form. ``known`` marks the rows that an arm's fit
    covers; the others hold a placeholder. ``scores`` are the propensity scores.
    """

    arms: list[Floats]
    known: list[Bools]
    scores: Floats


def what_strata_keep(sample: Sample, strata: list[Stratum]) -> tuple[bool, bool]:
    """Return ``keeps_tails`` and ``keeps_support``: if all arms have cell means, and exact cdfs."""
    arms = [arm.fitted for stratum in strata for arm in stratum.arms if arm]
    return all(map(has_cells, arms)), is_discrete(sample) and all(
        s.is_exact for s in strata
    )


@dataclass(frozen=True, eq=False)
class StratifiedMarginals(Marginals):
    """The strata's fits. The two flags say if they have cell means, and exact probabilities."""

    strata: list[Stratum]
    keeps_tails: bool
    keeps_support: bool

    @abstractmethod
    def _from_strata(
        self, lattice: Lattice, seen: list[Seen], X: Floats, split: bool
    ) -> Grids:
        """Return the grids in one form, with any splits if they are wanted."""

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

    def _grids(
        self, X: Floats, sign: int, ends: tuple[float, float] | None, is_quick: bool
    ) -> Grids:
        """Return the grids of Y, working on ``sign`` times Y, which lies between the ends.

        A discrete outcome is worked out on its support. Any other is worked out on quantiles, and
        again on cell means if there are any. ``is_quick`` skips the splits for those means.
        """
        lattices: list[Lattice] = [OnLevels(self.levels, ends, self.rounding)]
        if self.keeps_support:
            lattices = [OnSupport(np.union1d(sign * self.observed, ends or ()) + 0.0)]
        elif self.keeps_tails:
            lattices.append(OnCells(self.levels, ends, self.rounding, self.snap))
        seen: list[list[Seen]] = [[] for _ in lattices]
        for stratum in self.strata:
            (known0, untreated), (known1, treated) = (
                self._read(arm, lattices, X, sign) for arm in stratum.arms
            )
            scores = propensity_scores(stratum.propensity, X, self.keeps_support)
            for place, in_form in enumerate(seen):
                in_form.append(
                    Seen([untreated[place], treated[place]], [known0, known1], scores)
                )
        grids, *means = (
            self._from_strata(
                lattice, in_form, X, lattice is lattices[0] or not is_quick
            )
            for lattice, in_form in zip(lattices, seen, strict=True)
        )
        grids = replace(grids, means=means[0]) if means else grids
        return grids if sign > 0 else grids.negated()

    def _read(
        self, arm: Arm | None, lattices: list[Lattice], X: Floats, sign: int
    ) -> tuple[Bools, list[Floats]]:
        """Return the rows that an arm's fit covers, and its distribution of sign * Y in each form.

        The other rows get a point mass, as a placeholder.
        """
        arrays = [lattice.at(sign * self.observed[0], len(X)) for lattice in lattices]
        known, kept = (
            (np.zeros(len(X), dtype=bool), X) if arm is None else arm.covered(X)
        )
        if arm is None or not known.any():
            return known, arrays
        if isinstance(first := lattices[0], OnSupport):
            support = np.sort(sign * first.support)
            cdf = np.sort(arm.fitted.cdf(kept, support).clip(0.0, 1.0), axis=1)
            forms = [Atoms(np.broadcast_to(support, cdf.shape), cdf)]
        elif self.keeps_tails:
            forms = list(map(Atoms, self.repair_cells(*arm.fitted.cells(kept))))
        else:
            forms = [Atoms(self.repair(arm.fitted.quantiles(kept)))]
        for lattice, array, atoms in zip(lattices, arrays, forms, strict=True):
            array[known] = lattice.read(atoms if sign > 0 else atoms.negated())
        return known, arrays
