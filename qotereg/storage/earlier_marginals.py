"""Marginals that only an earlier release fitted, which must still predict as they did."""

from dataclasses import replace

from qotereg.common.grids import Grids
from qotereg.selection.lattices import Lattice
from qotereg.selection.mixtures import BoundedMarginals, Parts, are_crossed


class UnsharpenedMarginals(BoundedMarginals):
    """The bounds of formats 1 to 3.

    They use the two marginals' limits alone, with no margin for noise, and any crossing refutes a
    row.
    """

    @property
    def is_loose(self) -> bool:
        return True

    def _bounds(self, lattice: Lattice, strata: list[Parts], split: bool) -> Grids:
        y0, y1 = limits = self._intersection(lattice, strata, lambda cdf, *_: cdf)
        return replace(lattice.grids(y1, y0), void=are_crossed(limits))
