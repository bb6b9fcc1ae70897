"""Arithmetic on distribution functions, in the three forms that marginals come in.

Each form holds a distribution as one row of an array, such that a distribution with higher
outcomes has no lower entry. The tighter of two limits is then a maximum or a minimum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, quantile_places
from qotereg.common.atoms import Atoms, cell_means
from qotereg.common.grids import Grids
from qotereg.marginals.protocol import cell_edges

Rule = Callable[..., Floats]
# Which way a cdf moves to give lower outcomes, and higher ones.
OUTWARD = (1, -1)


class Lattice(ABC):
    @abstractmethod
    def read(self, atoms: Atoms) -> Floats:
        """Return atoms of this form as an array."""

    @abstractmethod
    def atoms(self, held: Floats) -> Atoms:
        """Return an array as atoms."""

    @abstractmethod
    def at(self, value: float, rows: int) -> Floats:
        """Return the distribution under which everyone has this outcome."""

    @abstractmethod
    def combine(
        self, rule: Rule, *parts: Floats, shift: float = 0.0, is_monotone: bool = True
    ) -> Floats:
        """Return the distribution whose cdf is a rule of the parts' cdfs, less ``shift``.

        Unless the rule ``is_monotone`` in every part, it must put its result in order.
        """

    def grids(self, y1: Floats, y0: Floats) -> Grids:
        """Return the grids of two outcomes, each given as its lowest and its highest."""
        worst = self.atoms(y1[0]), self.atoms(y0[1])
        return Grids(worst, (self.atoms(y1[1]), self.atoms(y0[0])))


@dataclass(frozen=True)
class OnSupport(Lattice):
    """P(Y > value) at each value of a discrete outcome. Nothing is rounded."""

    support: Floats

    def read(self, atoms: Atoms) -> Floats:
        return 1.0 - atoms.edges[:, 1:]

    def atoms(self, held: Floats) -> Atoms:
        return Atoms.on(self.support, 1.0 - held)

    def at(self, value: float, rows: int) -> Floats:
        return np.tile(1.0 * (self.support < value), (rows, 1))

    def combine(
        self, rule: Rule, *parts: Floats, shift: float = 0.0, is_monotone: bool = True
    ) -> Floats:
        held = 1.0 - np.clip(rule(*(1.0 - part for part in parts)) - shift, 0.0, 1.0)
        held[:, -1] = 0.0
        return held


@dataclass(frozen=True)
class OnLevels(Lattice):
    """Quantiles at the levels. Mass that a rule moves past every atom goes to the ``ends``."""

    levels: Floats
    ends: tuple[float, float] | None = None

    def read(self, atoms: Atoms) -> Floats:
        return atoms.values

    def atoms(self, held: Floats) -> Atoms:
        return Atoms(held)

    def at(self, value: float, rows: int) -> Floats:
        return np.full((rows, len(self.levels)), value)

    def combine(
        self, rule: Rule, *parts: Floats, shift: float = 0.0, is_monotone: bool = True
    ) -> Floats:
        values, cdfs = self._merged(parts, settle_ties=not is_monotone)
        cdf = np.clip(rule(*cdfs), 0.0, 1.0)
        cdf[:, -1] = 1.0
        return self._rounded(values, cdf, shift)

    def _merged(
        self, parts: tuple[Floats, ...], settle_ties: bool
    ) -> tuple[Floats, list[Floats]]:
        """Return all the atoms in order, and each part's cdf at them."""
        k, rows = len(self.levels), len(parts[0])
        ends = [np.full((rows, 1), end) for end in self.ends or ()]
        values = np.hstack([*ends[:1], *parts, *ends[1:]])
        order = np.argsort(values, axis=1, kind="stable")
        values = np.take_along_axis(values, order, 1)
        source = np.pad(
            np.repeat(np.arange(len(parts)), k), len(ends) // 2, constant_values=-1
        )
        cdfs = [
            np.cumsum((source == part)[order], axis=1) / k for part in range(len(parts))
        ]
        if settle_ties and (is_tied := values[:, 1:] == values[:, :-1]).any():
            for (
                cdf
            ) in cdfs:  # A difference means nothing until all of a tie is counted.
                cdf[:, :-1][is_tied] = 1.0
                cdf[:] = np.minimum.accumulate(cdf[:, ::-1], axis=1)[:, ::-1]
        return values, cdfs

    def _rounded(self, values: Floats, cdf: Floats, shift: float) -> Floats:
        levels = self.levels + shift
        places = np.minimum(quantile_places(cdf, levels), values.shape[1] - 1)
        grid = np.take_along_axis(values, places, 1)
        if self.ends:
            grid[:, levels <= 0], grid[:, levels >= 1] = self.ends
        return grid


@dataclass(frozen=True)
class OnCells(OnLevels):
    """The mean of the cell of ranks around each level. ``snap`` removes rounding error."""

    snap: Callable[[Floats], Floats] = np.asarray

    def _rounded(self, values: Floats, cdf: Floats, shift: float) -> Floats:
        if self.ends:  # Cells that are shifted past 0 or 1 reach the ends.
            cdf[:, -1] = 2.0
        means = cell_means(values, cdf, cell_edges(self.levels) + shift)
        return self.snap(np.sort(means, axis=1))


def in_order(cdf: Floats, side: int) -> Floats:
    """Return the nearest rising curve above a cdf if side is 1, and below it if -1."""
    if side > 0:
        return np.maximum.accumulate(cdf, axis=1)
    return np.minimum.accumulate(cdf[:, ::-1], axis=1)[:, ::-1]
