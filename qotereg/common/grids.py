"""What is known about both arms' distributions, for a batch of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.atoms import Atoms

# Chosen: the compiled solvers' work space is laid out for it, and at half of it the grid's
# error is already about 0.1% of an interval's width (docs/validation/speed.md).
MAX_GRID = 2000
Pair = tuple[Atoms, Atoms]  # Y1 and Y0


@dataclass(frozen=True)
class Band:
    """A confidence band: p may be off by ``noise`` √(p(1 - p)) + ``shift``.

    ``noise`` is a column, with a value for each row. For a share of n draws it would be a
    critical value over √n.
    """

    noise: Floats
    shift: float = 0.0

    def take(self, rows: np.ndarray | slice) -> "Band":
        return replace(self, noise=self.noise[rows])

    def moved(self, p: Floats, direction: int) -> Floats:
        """Return the band's upper edge if the direction is 1, and its lower edge if -1."""
        p = np.clip(p, 0.0, 1.0)
        if not (self.shift or self.noise.any()):
            return p
        half_width = self.noise * np.sqrt(p * (1 - p)) + self.shift
        return np.clip(p + direction * half_width, 0.0, 1.0)

    def least_reaching(self, level: float) -> Floats:
        """Return each row's least p whose upper edge reaches the level.

        With z the noise and L the level less the shift, p + z √(p(1 - p)) = L is a quadratic in
        p. Its smaller root is the lower limit of Wilson's score interval:

            p = (L + z²/2 - z √(L(1 - L) + z²/4)) / (1 + z²).
        """
        level = max(level - self.shift, 0.0)
        noise = self.noise[:, 0]
        half_width = noise * np.sqrt(level * (1 - level) + noise**2 / 4)
        return np.where(
            level > 0, (level + noise**2 / 2 - half_width) / (1 + noise**2), 0.0
        )


@dataclass(frozen=True)
class Split:
    """What is known of Y1 and Y0 among the untreated and among the treated.

    In each arm one of the two outcomes is observed, so only the other is bounded. That gives
    narrower bounds on the effects than the whole population's marginals do. ``share`` is
    each row's share treated, and ``band`` the sampling error of a probability found this way.
    """

    arms: tuple["Grids", "Grids"]
    share: Floats
    band: Band

    def changed(self, change: Callable[["Grids"], "Grids"]) -> "Split":
        return replace(self, arms=(change(self.arms[0]), change(self.arms[1])))

    def take(self, rows: np.ndarray | slice) -> "Split":
        arms = self.changed(lambda grids: grids.take(rows)).arms
        return Split(arms, self.share[rows], self.band.take(rows))

    @classmethod
    def stacked(cls, parts: Sequence["Split"]) -> "Split":
        untreated, treated = (
            Grids.stacked([p.arms[arm] for p in parts]) for arm in (0, 1)
        )
        band = replace(parts[0].band, noise=np.vstack([p.band.noise for p in parts]))
        return cls((untreated, treated), np.concatenate([p.share for p in parts]), band)


@dataclass(frozen=True)
class Grids:
    """The distributions of Y1 and Y0 in each row.

    When they are only bounded, ``worst`` pairs the lowest Y1 with the highest Y0, and
    ``best`` is the reverse. Otherwise those are one object.

    A grid of quantiles leaves out the far tails. ``means`` has the mean of each of its
    cells instead, and is what any mean is taken over.

    Each of the ``splits`` bounds the effects once more. ``void`` marks rows that the
    selection model can say nothing about; their atoms are to be ignored.
    """

    worst: Pair
    best: Pair
    means: "Grids | None" = None
    splits: tuple[Split, ...] = ()
    void: Bools | None = None

    @classmethod
    def known(cls, y1: Atoms, y0: Atoms, means: "Grids | None" = None) -> "Grids":
        pair = (y1, y0)
        return cls(pair, pair, means)

    @classmethod
    def stacked(cls, parts: Sequence["Grids"]) -> "Grids":
        """Return the rows of all the parts, in order.

        Parts with fewer atoms of unequal mass are padded with atoms of no mass.
        """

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
        # A resample may lack a value of the instrument. To repeat a split changes nothing.
        splits = tuple(
            Split.stacked([p.splits[min(place, len(p.splits) - 1)] for p in parts])
            for place in range(len(parts[0].splits))
        )
        return cls(
            worst,
            best,
            cls.stacked([p.for_means for p in parts]) if has_means else None,
            splits,
            np.concatenate([part.refuted for part in parts]),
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
        return np.zeros(len(self), dtype=bool) if self.void is None else self.void

    @property
    def are_known(self) -> bool:
        return self.worst is self.best

    def pair(self, side: int) -> Pair:
        """Return the (a, b) that make a - b least: of (Y1, Y0) if ``side`` is 1, else (Y0, Y1)."""
        return self.worst if side > 0 else (self.best[1], self.best[0])

    def _changed(
        self,
        change: Callable[[Atoms, Atoms], Pair],
        inner: Callable[["Grids"], "Grids"],
    ) -> "Grids":
        """Change each pair, and do ``inner`` to the grids that these hold."""
        worst = change(*self.worst)
        return replace(
            self,
            worst=worst,
            best=worst if self.are_known else change(*self.best),
            means=None if self.means is None else inner(self.means),
            splits=tuple(split.changed(inner) for split in self.splits),
        )

    def take(self, rows: np.ndarray | slice) -> "Grids":
        taken = replace(self, splits=())._changed(
            lambda y1, y0: (y1.take(rows), y0.take(rows)),
            lambda grids: grids.take(rows),
        )
        splits = tuple(split.take(rows) for split in self.splits)
        return replace(
            taken, splits=splits, void=None if self.void is None else self.void[rows]
        )

    def negated(self) -> "Grids":
        """Return the grids of -Y1 and -Y0, whose worst pair comes from the best of these."""
        turned = self._changed(
            lambda y1, y0: (y1.negated(), y0.negated()), Grids.negated
        )
        return replace(turned, worst=turned.best, best=turned.worst)

    def with_treated(self, change: Callable[[Floats], Floats]) -> "Grids":
        """Return the grids with a function applied to the values of Y1."""
        return self._changed(
            lambda y1, y0: (y1.with_values(change(y1.values)), y0),
            lambda grids: grids.with_treated(change),
        )

    def at_levels(self, levels: Floats) -> "Grids":
        """Return the quantiles at the levels."""
        return self._changed(
            lambda y1, y0: (y1.at_levels(levels), y0.at_levels(levels)),
            lambda grids: grids.at_levels(levels),
        )


def ample_grid(least: int) -> int:
    """Return five times the ``least`` grid, which puts five levels in a tail where it has one."""
    return min(5 * least, MAX_GRID)
