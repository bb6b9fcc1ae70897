"""What is known about both arms' distributions, for a batch of rows."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats

MAX_GRID = 2000


@dataclass(frozen=True)
class Grids:
    """Sorted quantiles of Y1 and Y0, rows by grid, each an atom of equal mass.

    When the distributions are only bounded, ``worst`` is the pair (q1, q0) that is
    least kind to treatment and ``best`` the kindest. Otherwise they are one object.
    """

    worst: tuple[Floats, Floats]
    best: tuple[Floats, Floats]

    @classmethod
    def known(cls, q1: Floats, q0: Floats) -> "Grids":
        pair = (q1, q0)
        return cls(pair, pair)

    def __len__(self) -> int:
        return len(self.worst[0])

    @property
    def are_known(self) -> bool:
        return self.worst is self.best

    def take(self, rows: np.ndarray | slice) -> "Grids":
        worst = (self.worst[0][rows], self.worst[1][rows])
        if self.are_known:
            return Grids(worst, worst)
        return Grids(worst, (self.best[0][rows], self.best[1][rows]))

    def negated(self) -> "Grids":
        """Return the grids of -Y1 and -Y0."""
        worst = (0.0 - self.best[0][:, ::-1], 0.0 - self.best[1][:, ::-1])
        if self.are_known:
            return Grids(worst, worst)
        return Grids(worst, (0.0 - self.worst[0][:, ::-1], 0.0 - self.worst[1][:, ::-1]))

    def side_by_side(self) -> Floats:
        """Return one row of numbers for each row, to compare rows by."""
        return np.hstack(self.worst if self.are_known else self.worst + self.best)
