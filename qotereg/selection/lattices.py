"""Arithmetic on distribution functions, in the three forms that marginals come in.

Each form holds a distribution as one row of an array, such that a distribution with higher
outcomes has no lower entry. First-order stochastic dominance is then the order of the entries,
which is a lattice: the tighter of two limits is their maximum or their minimum.

- `OnSupport` holds P(Y > y) at each value y, exactly.
- `OnLevels` holds k quantiles, and reads them as k atoms of mass 1 / k.
- `OnCells` holds the means of the k cells of ranks, and reads them likewise.

The last two merge their inputs' atoms, compute the new cdf at each, and round it back to k values.
`in_each_form` repeats a computation in the forms that some marginals need.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import cdf_at, cell_edges

# It maps one or two cdfs, at the same outcomes, to another.
Rule = Callable[..., Floats]
# An outcome's lowest distribution, and its highest.
Limits = Floats | list[Floats]
# By definition: a cdf moves up (1) to give lower outcomes, and down (-1) to give higher ones.
OUTWARD = (1, -1)
# Chosen: the most by which cells are stretched, or shrunk, to restore their mean. Beyond it the
# shape would be more wrong than the mean.
_LARGEST_STRETCH = 2.0


class Lattice(ABC):
    """One form of holding a distribution for each row, with the operations on it."""

    @abstractmethod
    def read(self, grids: Grids) -> list[Floats]:
        """Return the arrays of Y1 and of Y0, whose distributions are known."""

    @abstractmethod
    def atoms(self, array: Floats) -> Atoms:
        """Return an array as atoms."""

    @abstractmethod
    def at(self, value: float, rows: int) -> Floats:
        """Return the distribution under which everyone has this outcome."""

    @abstractmethod
    def combine(self, rule: Rule, *parts: Floats, shift: float = 0.0) -> Floats:
        """Return the distribution whose cdf is a rule of one or two others', less ``shift``.

        The rule must give a rising curve.
        """

    def difference(self, mixed: Floats, others: Floats, ratio: Floats) -> Floats:
        """Return what is left of a mixture without the others, who are ``ratio`` times as many.

        F_mixed = (F + ratio F_others) / (1 + ratio) gives F = F_mixed + ratio (F_mixed - F_others).
        An estimate of that need not rise, so its values are sorted.
        """
        return self.combine(
            lambda a, b: np.sort(a + ratio * (a - b), axis=1), mixed, others
        )

    def grids(self, y1: Limits, y0: Limits) -> Grids:
        """Return the grids of two outcomes, each given as its lowest and its highest."""
        worst = self.atoms(y1[0]), self.atoms(y0[1])
        return Grids(worst, (self.atoms(y1[1]), self.atoms(y0[0])))


@dataclass(frozen=True)
class OnSupport(Lattice):
    """P(Y > value) at each value of the ``support``. Nothing is rounded.

    It reads grids that have one atom for each ``observed`` value.
    """

    support: Floats
    observed: Floats

    def read(self, grids: Grids) -> list[Floats]:
        cdfs = (arm.edges[:, 1:] for arm in grids.worst)
        return [1.0 - cdf_at(self.support, self.observed, cdf) for cdf in cdfs]

    def atoms(self, array: Floats) -> Atoms:
        return Atoms.on(self.support, 1.0 - array)

    def at(self, value: float, rows: int) -> Floats:
        return np.tile(1.0 * (self.support < value), (rows, 1))

    def combine(self, rule: Rule, *parts: Floats, shift: float = 0.0) -> Floats:
        array = 1.0 - np.clip(rule(*(1.0 - part for part in parts)) - shift, 0.0, 1.0)
        array[:, -1] = 0.0
        return array


@dataclass(frozen=True)
class OnLevels(Lattice):
    """Quantiles at the levels. Mass that a rule moves past every atom goes to the ``ends``."""

    levels: Floats
    ends: tuple[float, float] | None = None
    rounding: float = 0.0

    def read(self, grids: Grids) -> list[Floats]:
        return [arm.values for arm in grids.worst]

    def atoms(self, array: Floats) -> Atoms:
        return Atoms(array)

    def at(self, value: float, rows: int) -> Floats:
        return np.full((rows, len(self.levels)), value)

    def combine(self, rule: Rule, *parts: Floats, shift: float = 0.0) -> Floats:
        """Return the rounded distribution whose cdf is rule(cdfs) - shift.

        The rule is applied at the atoms of all the parts, in order, and at the two ends. Atoms
        within ``rounding`` of each other count as tied.
        """
        from qotereg.selection.lattice_loops import merge

        first, second = (
            np.require(x, float, ["C", "W"]) for x in (*parts, parts[0][:, :0])[:2]
        )
        values = np.empty((len(first), len(parts) * len(self.levels) + 2))
        cdfs = np.empty((2, *values.shape))
        merge(first, second, self.rounding, values, cdfs)
        values[:, [0, -1]] = self.ends or values[:, [1, -2]]
        cdfs[..., 0] = 0
        cdfs[..., -1] = 1
        cdf = np.ascontiguousarray(rule(*cdfs[: len(parts)]))
        return self._rounded(values, cdf, shift)

    def _rounded(self, values: Floats, cdf: Floats, shift: float) -> Floats:
        """Return the quantiles of F - shift, which are those of F at the levels + shift."""
        from qotereg.selection.lattice_loops import find_quantiles

        levels = self.levels + shift
        grid = np.empty((len(values), len(levels)))
        find_quantiles(values, cdf, levels, grid)
        if self.ends:
            grid[:, levels >= 1] = self.ends[1]
        return grid


@dataclass(frozen=True)
class OnCells(OnLevels):
    """The mean of the cell of ranks around each level. ``snap`` removes rounding error."""

    snap: Callable[[Floats], Floats] = np.asarray

    def read(self, grids: Grids) -> list[Floats]:
        return super().read(grids.for_means)

    def difference(self, mixed: Floats, others: Floats, ratio: Floats) -> Floats:
        """Return `Lattice.difference`, stretched about its lowest cell to have the right mean.

        Means are linear in the cdf, so it is mean_mixed + ratio (mean_mixed - mean_others). Sorting
        and clipping the cdf move it. The stretch is held within a factor of _LARGEST_STRETCH, so
        the mean may be only partly restored.
        """
        cells = super().difference(mixed, others, ratio)
        floor = cells[:, :1]
        true_mean = np.mean(mixed + ratio * (mixed - others), axis=1, keepdims=True)
        cell_mean = np.mean(cells - floor, axis=1, keepdims=True)
        stretch = np.divide(
            true_mean - floor, cell_mean, out=np.ones(floor.shape), where=cell_mean > 0
        )
        stretch = stretch.clip(1 / _LARGEST_STRETCH, _LARGEST_STRETCH)
        return self.snap(floor + (cells - floor) * stretch)

    def _rounded(self, values: Floats, cdf: Floats, shift: float) -> Floats:
        """Return the cells' means of F - shift. The running maximum removes rounding error."""
        from qotereg.selection.lattice_loops import find_means

        means = np.empty((len(values), len(self.levels)))
        find_means(values, cdf, cell_edges(self.levels) + shift, means)
        return self.snap(np.maximum.accumulate(means, axis=1))


def in_each_form(
    marginals: Marginals,
    build: Callable[[Lattice], Grids],
    ends: tuple[float, float] | None = None,
    with_means: bool = True,
    sign: int = 1,
) -> Grids:
    """Return the grids that ``build`` makes of ``sign`` times Y, which lies between the ends.

    Exact marginals are worked out on their support. Any others are worked out on quantiles, and
    again on cell means if those are wanted.
    """
    if marginals.is_exact:
        observed = np.sort(sign * marginals.observed)
        return build(OnSupport(np.union1d(observed, ends or ()) + 0.0, observed))
    grids = build(OnLevels(marginals.levels, ends, marginals.rounding))
    if not with_means:
        return grids
    cells = OnCells(marginals.levels, ends, marginals.rounding, marginals.snap)
    return replace(grids, means=build(cells))


def in_order(cdf: Floats, side: int) -> Floats:
    """Return the nearest rising curve above a cdf if side is 1, and below it if -1."""
    if side > 0:
        return np.maximum.accumulate(cdf, axis=1)
    return np.minimum.accumulate(cdf[:, ::-1], axis=1)[:, ::-1]
