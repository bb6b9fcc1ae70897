"""What is known about both arms' distributions, for a batch of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.atoms import Atoms

MAX_GRID = 2000


Pair = tuple[Atoms, Atoms]  # Y1 and Y0


@dataclass(frozen=True)
class Grids:
    """The distributions of Y1 and Y0 in each row.

    When they are only bounded, ``worst`` is the pair that is least kind to treatment and
    ``best`` the kindest. Otherwise those are one object.

    A grid of quantiles leaves out the far tails. ``means`` has the mean of each of its
    cells instead, and is what any mean is taken over.
    """

    worst: Pair
    best: Pair
    means: "Grids | None" = None

    @classmethod
    def known(cls, y1: Atoms, y0: Atoms, means: "Grids | None" = None) -> "Grids":
        pair = (y1, y0)
        return cls(pair, pair, means)

    @classmethod
    def stacked(cls, parts: Sequence["Grids"]) -> "Grids":
        def stack(arm: Sequence[Atoms]) -> Atoms:
            if all(atoms.cdf is None for atoms in arm):
                return Atoms(np.vstack([atoms.values for atoms in arm]))
            padded = [atoms.padded(max(part.size for part in parts)) for atoms in arm]
            cdf = np.vstack([atoms.edges[:, 1:] for atoms in padded])
            return Atoms(np.vstack([atoms.values for atoms in padded]), cdf)

        def stack_pairs(pairs: list[Pair]) -> Pair:
            return stack([y1 for y1, _ in pairs]), stack([y0 for _, y0 in pairs])

        worst = stack_pairs([part.worst for part in parts])
        best = (
            worst if parts[0].are_known else stack_pairs([part.best for part in parts])
        )
        has_means = any(part.means is not None for part in parts)
        return cls(
            worst,
            best,
            cls.stacked([p.for_means for p in parts]) if has_means else None,
        )

    def __len__(self) -> int:
        return len(self.worst[0])

    @property
    def size(self) -> int:
        return self.worst[0].size

    @property
    def for_means(self) -> "Grids":
        return self if self.means is None else self.means

    @property
    def refuted(self) -> Bools:
        """The rows in which an arm's lower bound passes its upper bound."""
        if self.are_known:
            return np.zeros(len(self), dtype=bool)
        (low1, high0), (high1, low0) = self.worst, self.best
        return np.any(
            (low1.values > high1.values) | (low0.values > high0.values), axis=1
        )

    @property
    def are_known(self) -> bool:
        return self.worst is self.best

    def _changed(
        self, change: Callable[[Atoms, Atoms], Pair], swap: bool = False
    ) -> "Grids":
        worst = change(*self.worst)
        best = worst if self.are_known else change(*self.best)
        means = None if self.means is None else self.means._changed(change, swap)
        return Grids(best, worst, means) if swap else Grids(worst, best, means)

    def take(self, rows: np.ndarray | slice) -> "Grids":
        return self._changed(lambda y1, y0: (y1.take(rows), y0.take(rows)))

    def negated(self) -> "Grids":
        """Return the grids of -Y1 and -Y0."""
        return self._changed(lambda y1, y0: (y1.negated(), y0.negated()), swap=True)

    def with_treated(self, change: Callable[[Floats], Floats]) -> "Grids":
        """Return the grids with a function applied to the values of Y1."""
        return self._changed(lambda y1, y0: (y1.with_values(change(y1.values)), y0))
