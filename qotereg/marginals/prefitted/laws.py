"""The distribution of the outcome that a model gives to each linear index."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from qotereg.common.arrays import Floats, quantile_places
from qotereg.common.atoms import cell_means
from qotereg.marginals.protocol import cell_edges

# Chosen: a cell's mean is that of this many evenly spaced quantiles within it. More cost
# time, and matter only in the two outermost cells.
_SUBLEVELS = 400
# Chosen: every count up to this is kept. Beyond it, a step of 0.2% between kept counts bounds
# both the relative error and the size of the support.
_MOST_COUNTS = 2000
# Chosen: to move this much probability changes no quantile on a grid of up to 500 levels.
_NOTABLE_TAIL = 1e-3
# Chosen: a count's support ends where less than this is left, far below what the solvers resolve.
NEGLIGIBLE_TAIL = 1e-9

# From the linear index to the mean.
InverseLink = Callable[[Floats], Floats]


class Law(ABC):
    """The distribution of Y given the linear index X b.

    An ``index`` is a column with one entry a row. Results are rows by points, or by levels.
    """

    @abstractmethod
    def cdf(self, index: Floats, points: Floats) -> Floats:
        """Return P(Y <= point)."""

    @abstractmethod
    def cells(self, index: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Return the quantiles Q(u) at the k levels, and the mean of Q over each cell.

        Cell j holds the ranks from j / k to (j + 1) / k, so the cells' means average to E[Y].
        """

    def cdf_on_support(self, index: Floats, support: Floats) -> Floats:
        """Return the cdf at values that should hold all the probability. Raise if they do not."""
        cdf = self.cdf(index, support)
        if np.any(1 - cdf[:, -1] > _NOTABLE_TAIL):
            raise ValueError(
                f"Your model gives some rows outcomes above {support[-1]:,.0f}, the largest "
                "that is kept, so they cannot be bounded. Check those rows' covariates, "
                "which are far from the sample's."
            )
        return cdf


@dataclass(frozen=True)
class Normal(Law):
    """Y = mu + spread Z, where mu = mean(index) and Z is standard normal."""

    mean: InverseLink
    spread: float

    def cdf(self, index: Floats, points: Floats) -> Floats:
        return special.ndtr((points - self.mean(index)) / self.spread)

    def cells(self, index: Floats, levels: Floats) -> tuple[Floats, Floats]:
        quantiles, means = _standard_cells(special.ndtri, levels)
        mu = self.mean(index)
        return mu + self.spread * quantiles, mu + self.spread * means


@dataclass(frozen=True)
class Gamma(Law):
    """Y = mu G / shape, where mu = mean(index) and G is Gamma(shape, 1).

    So E[Y] = mu and Var(Y) = mu^2 / shape. The cells' means are scaled to average to mu
    exactly.
    """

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
    """Return a quantile function at the levels, and its mean in each cell by the midpoint
    rule.
    """
    fine = (np.arange(len(levels) * _SUBLEVELS) + 0.5) / (len(levels) * _SUBLEVELS)
    return quantile(levels), quantile(fine).reshape(len(levels), -1).mean(axis=1)


def _positive(means: Floats) -> Floats:
    """Return the means, or refuse them if one is not positive and finite."""
    if not np.all((means > 0) & np.isfinite(means)):
        raise ValueError(
            "Your model gives some rows a mean that is not a positive number, so they have no "
            "distribution. Use a log link, and check the covariates' units."
        )
    return means


class Discrete(Law):
    """A law on separate values, whose quantiles and cell means come from its cdf."""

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
    """Poisson or negative binomial counts, with variance mu + dispersion mu^power.

    Without dispersion Y is Poisson(mu). Otherwise it is negative binomial with

        size r = mu^(2 - power) / dispersion,   p = r / (r + mu),
        P(Y <= k) = I_p(r, k + 1),

    where I is the regularized incomplete beta function. Its variance mu + mu^2 / r is as
    above.
    """

    mean: InverseLink
    dispersion: float = 0.0
    power: float = 2.0

    def cdf(self, index: Floats, points: Floats) -> Floats:
        mean = _positive(self.mean(index))
        whole = np.floor(points.clip(0, 1e15))
        if self.dispersion < 1e-10:
            return (points >= 0) * special.pdtr(whole, mean)
        size = mean ** (2 - self.power) / self.dispersion
        return (points >= 0) * special.betainc(size, whole + 1, size / (size + mean))

    def support(self, index: Floats) -> Floats:
        """Return the counts up to the 1 - 1e-9 quantile of the row with the largest mean.

        They are the start of one fixed sequence: 0, 1, ..., 1,999, and then 2,000 times
        1.002^j, rounded, up to about 1e12. Every 50th is tried first, to find the end
        quickly.
        """
        ladder = np.round(_MOST_COUNTS * 1.002 ** np.arange(10_000))
        values = np.append(np.arange(_MOST_COUNTS), ladder).astype(float)
        highest = index[[np.argmax(self.mean(index))]]
        coarse = self.cdf(highest, values[::50])[0]
        values = values[: 50 * int(np.sum(coarse < 1 - NEGLIGIBLE_TAIL)) + 1]
        return values[
            : 1 + int(np.sum(self.cdf(highest, values) < 1 - NEGLIGIBLE_TAIL))
        ]


@dataclass(frozen=True)
class Ordered(Discrete):
    """An ordered response: P(Y <= values[j]) = F(cuts[j] - index), with F the cdf of
    ``errors``.

    ``errors`` is a scipy distribution. There is one cut fewer than there are values.
    """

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
