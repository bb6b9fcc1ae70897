"""The distribution of the outcome that a model gives to each linear index."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qotereg.common.arrays import Floats, quantile_places
from qotereg.common.atoms import cell_means
from qotereg.common.errors import warn
from qotereg.marginals.protocol import cell_edges

_SUBLEVELS = 400
_MOST_COUNTS = 2000
# Chosen: to move this much probability changes no quantile on a grid of up to 500 levels.
_NOTABLE_TAIL = 1e-3

# From the linear index to the mean.
InverseLink = Callable[[Floats], Floats]


class Law(ABC):
    """An index is a column, and points run along the rows."""

    @abstractmethod
    def cdf(self, index: Floats, points: Floats) -> Floats:
        """Return P(Y <= point)."""

    @abstractmethod
    def cells(self, index: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return the quantiles, and the mean of the cell around each."""

    def cdf_on_support(self, index: Floats, support: Floats) -> Floats:
        """Return the cdf at values that should hold all the probability. Warn if they do not."""
        cdf = self.cdf(index, support)
        if np.any(1 - cdf[:, -1] > _NOTABLE_TAIL):
            warn(
                f"Your model gives some rows outcomes above {support[-1]:,.0f}, the largest "
                "that is kept, so their bounds are wrong. Check those rows' covariates, "
                "which are far from the sample's."
            )
        return cdf

    def support(self, index: Floats) -> Floats | None:
        """Return the values that these rows can take, if the law is discrete."""
        return None


@dataclass(frozen=True)
class Normal(Law):
    mean: InverseLink
    spread: float

    def cdf(self, index: Floats, points: Floats) -> Floats:
        return special.ndtr((points - self.mean(index)) / self.spread)

    def cells(self, index: Floats, levels: Floats) -> tuple[Floats, Floats]:
        quantiles, means = _standard_cells(special.ndtri, levels)
        return self.mean(index) + self.spread * quantiles, self.mean(
            index
        ) + self.spread * means


@dataclass(frozen=True)
class Gamma(Law):
    mean: InverseLink
    shape: float

    def cdf(self, index: Floats, points: Floats) -> Floats:
        return special.gammainc(
            self.shape, points.clip(0) * self.shape / _positive(self.mean(index))
        )

    def cells(self, index: Floats, levels: Floats) -> tuple[Floats, Floats]:
        quantiles, means = _standard_cells(
            lambda u: special.gammaincinv(self.shape, u), levels
        )
        mean = _positive(self.mean(index))
        return mean * quantiles / self.shape, mean * means / means.mean()


def _standard_cells(
    quantile: Callable[[Floats], Floats], levels: Floats
) -> tuple[Floats, Floats]:
    fine = (np.arange(len(levels) * _SUBLEVELS) + 0.5) / (len(levels) * _SUBLEVELS)
    return quantile(levels), quantile(fine).reshape(len(levels), -1).mean(axis=1)


def _positive(means: Floats) -> Floats:
    if not np.all((means > 0) & np.isfinite(means)):
        raise ValueError(
            "Your model gives some rows a mean that is not a positive number, so they have no "
            "distribution. Use a log link, and check the covariates' units."
        )
    return means


class Discrete(Law):
    @abstractmethod
    def support(self, index: Floats) -> Floats:
        """Return the values that these rows can take."""

    def cells(self, index: Floats, levels: Floats) -> tuple[Floats, Floats]:
        values = self.support(index)
        cdf = self.cdf_on_support(index, values)
        cdf[:, -1] = 1.0
        return values[quantile_places(cdf, levels)], cell_means(
            values, cdf, cell_edges(levels)
        )


@dataclass(frozen=True)
class Binary(Discrete):
    """P(Y = 1) is the model's mean. If ``models_zeros``, that mean is P(Y = 0)."""

    mean: InverseLink
    models_zeros: bool = False

    def support(self, index: Floats) -> Floats:
        return np.array([0.0, 1.0])

    def cdf(self, index: Floats, points: Floats) -> Floats:
        mean = self.mean(index).clip(0, 1)
        share_of_zeros = mean if self.models_zeros else 1 - mean
        return np.where(points >= 1, 1.0, (points >= 0) * share_of_zeros)


@dataclass(frozen=True)
class Counts(Discrete):
    """The variance is the mean, plus ``dispersion`` times the mean to this ``power``."""

    mean: InverseLink
    dispersion: float = 0.0
    power: float = 2.0

    def cdf(self, index: Floats, points: Floats) -> Floats:
        mean, whole = _positive(self.mean(index)), np.floor(points.clip(0, 1e15))
        if self.dispersion < 1e-10:
            return (points >= 0) * special.pdtr(whole, mean)
        size = mean ** (2 - self.power) / self.dispersion
        return (points >= 0) * special.betainc(size, whole + 1, size / (size + mean))

    def support(self, index: Floats) -> Floats:
        """Every count up to a limit, and then a ladder that does not depend on the rows."""
        ladder = np.round(_MOST_COUNTS * 1.002 ** np.arange(10_000))
        values = np.append(np.arange(_MOST_COUNTS), ladder).astype(float)
        highest = index[[np.argmax(self.mean(index))]]
        coarse = self.cdf(highest, values[::50])[0]
        values = values[: 50 * int(np.sum(coarse < 1 - 1e-9)) + 1]
        return values[: 1 + int(np.sum(self.cdf(highest, values) < 1 - 1e-9))]


@dataclass(frozen=True)
class Ordered(Discrete):
    """``errors`` is a scipy distribution, and ``cuts`` lie between the values."""

    values: Floats
    cuts: Floats
    errors: Any

    def support(self, index: Floats) -> Floats:
        return self.values

    def cdf(self, index: Floats, points: Floats) -> Floats:
        cuts = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        return self.errors.cdf(
            cuts[np.searchsorted(self.values, points, "right")] - index
        )
