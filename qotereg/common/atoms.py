"""Discrete distributions, which are what the bounds are computed on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, quantile_places

# A smaller probability is below what the estimators and the solvers can resolve.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Atoms:
    """Sorted values, for one row or for rows by atoms, and the cdf at each.

    Without a cdf the atoms have equal masses. Among rows, an atom of no mass repeats the
    value of a neighbour, so every distinct value has mass.
    """

    values: Floats
    cdf: Floats | None = None

    @classmethod
    def on(cls, support: Floats, cdf: Floats) -> "Atoms":
        """Return rows of distributions on one support. Crossing is rearranged."""
        cdf = np.sort(np.clip(cdf, 0.0, 1.0), axis=1)
        cdf[cdf > 1 - _NEGLIGIBLE] = cdf[:, -1] = 1.0
        has_mass = np.diff(cdf, axis=1, prepend=0.0) >= _NEGLIGIBLE
        source = np.maximum.accumulate(
            np.where(has_mass, np.arange(len(support)), -1), axis=1
        )
        source = np.where(source < 0, has_mass.argmax(axis=1)[:, None], source)
        return cls(support[source], cdf)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator["Atoms"]:
        """Yield each row, with its tied atoms merged if their masses differ."""
        for row, values in enumerate(self.values):
            if self.cdf is None:
                yield Atoms(values)
            else:
                last = np.append(values[1:] != values[:-1], True)
                yield Atoms(values[last], self.cdf[row, last])

    def take(self, rows: np.ndarray | slice) -> "Atoms":
        return Atoms(self.values[rows], None if self.cdf is None else self.cdf[rows])

    def with_values(self, values: Floats) -> "Atoms":
        return Atoms(values, self.cdf)

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    @property
    def edges(self) -> Floats:
        """The cdf, with a zero in front."""
        if self.cdf is None:
            shape = (*self.values.shape[:-1], self.size + 1)
            return np.broadcast_to(np.arange(self.size + 1) / self.size, shape)
        return np.insert(self.cdf, 0, 0.0, axis=-1)

    @property
    def masses(self) -> Floats:
        if self.cdf is None:
            return np.broadcast_to(1 / self.size, self.values.shape)
        return np.diff(self.edges)

    def mean(self, values: np.ndarray | None = None) -> Floats:
        """Return the mean of the atoms, or of some function of them."""
        values = self.values if values is None else values
        if self.cdf is None:
            return values.mean(axis=-1)
        # An infinite value of no mass adds nothing.
        return np.sum(np.where(self.masses > 0, values, 0.0) * self.masses, axis=-1)

    def reversed(self) -> "Atoms":
        """Return the atoms from the highest to the lowest."""
        cdf = None if self.cdf is None else 1.0 - self.edges[..., -2::-1]
        return Atoms(self.values[..., ::-1], cdf)

    def negated(self) -> "Atoms":
        return self.with_values(0.0 - self.values).reversed()

    def first_reaching(self, level: float) -> Floats:
        """Return each row's least value at which the cdf reaches the level."""
        if self.cdf is None:
            return self.values[:, int(np.ceil(level * self.size)) - 1]
        return self.values[np.arange(len(self)), np.argmax(self.cdf >= level, axis=1)]

    def at_levels(self, levels: Floats) -> "Atoms":
        """Return the quantiles at the levels, as equal atoms. Those are left as they are."""
        if self.cdf is None:
            return self
        return Atoms(
            np.take_along_axis(self.values, quantile_places(self.cdf, levels), 1)
        )

    def padded(self, size: int) -> "Atoms":
        """Return the same distributions on more atoms."""
        more = ((0, 0), (0, size - self.size))
        return Atoms(
            *(np.pad(x, more, "edge") for x in (self.values, self.edges[:, 1:]))
        )


def cell_means(values: Floats, cdf: Floats, edges: Floats) -> Floats:
    """Return each row's mean between neighbouring levels, from sorted atoms and their cdf.

    An edge outside 0 to 1 extends the outermost atom. Infinite atoms are allowed.
    """
    rows, size = cdf.shape
    values = np.broadcast_to(values, cdf.shape)
    if not np.isfinite(values).all():
        means = cell_means(np.where(np.isfinite(values), values, 0.0), cdf, edges)
        for end in (-np.inf, np.inf):
            means[cell_means(1.0 * (values == end), cdf, edges) > 1e-6] = end
        return means
    # Measuring from a central value keeps a large shift from costing digits.
    center = values[np.arange(rows), np.argmax(cdf >= 0.5, axis=1), None]
    values = values - center
    partial_means = np.cumsum(values * np.diff(cdf, axis=1, prepend=0.0), axis=1)
    places = np.minimum(quantile_places(cdf, edges, margin=0.0), size - 1)
    reached, at, total = (
        np.take_along_axis(x, places, 1) for x in (cdf, values, partial_means)
    )
    return center + np.diff(total - at * (reached - edges), axis=1) / np.diff(edges)
