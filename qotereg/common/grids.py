"""What is known about both arms' distributions, for a batch of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats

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

    @classmethod
    def stacked(cls, parts: Sequence["Grids"]) -> "Grids":
        def stack(pairs: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
            return np.vstack([p[0] for p in pairs]), np.vstack([p[1] for p in pairs])

        worst = stack([part.worst for part in parts])
        if parts[0].are_known:
            return cls(worst, worst)
        return cls(worst, stack([part.best for part in parts]))

    def __len__(self) -> int:
        return len(self.worst[0])

    @property
    def size(self) -> int:
        return self.worst[0].shape[1]

    @property
    def refuted(self) -> Bools:
        """The rows in which an arm's lower bound passes its upper bound."""
        if self.are_known:
            return np.zeros(len(self), dtype=bool)
        crossed = (self.worst[0] > self.best[0]) | (self.best[1] > self.worst[1])
        return np.any(crossed, axis=1)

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
        return Grids(
            worst, (0.0 - self.worst[0][:, ::-1], 0.0 - self.worst[1][:, ::-1])
        )

    def with_treated(self, change: Callable[[Floats], Floats]) -> "Grids":
        """Return the grids with a function applied to those of Y1."""
        worst = (change(self.worst[0]), self.worst[1])
        if self.are_known:
            return Grids(worst, worst)
        return Grids(worst, (change(self.best[0]), self.best[1]))
