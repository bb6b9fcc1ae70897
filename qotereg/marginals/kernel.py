"""Kernel regression of 1{Y <= y} in each arm, as in the paper's applications.

The Nadaraya-Watson estimate is F(y | x) = sum_i K_i(x) 1{y_i <= y} / sum_i K_i(x), with

    K_i(x) = weights_i exp(-sum_c ((x_c - x_ic) / bandwidths_c)² / 2) mismatch^m_i.

The sum is over the continuous columns c, and m_i counts the categorical covariates in which
row i differs from x. Such product kernels are those of Li and Racine (2008).
"""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import is_number
from qotereg.common.arrays import Floats, Ints
from qotereg.common.threads import in_threads
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import Sample

# Chosen: a finite stand-in for -log(0). Other cells then get no weight, unless none matches.
_SEPARATING_PENALTY = 1e6


@dataclass(frozen=True)
class KernelFit:
    """An arm's rows in order of outcome, with the kernel's settings.

    ``tallies`` is how many people each row is, or None if each is one.
    """

    X: Floats
    y: Floats
    weights: Floats
    groups: Ints
    bandwidths: Floats
    mismatch: float
    levels: Floats
    tallies: Floats | None = None

    def quantiles(self, X: Floats) -> Floats:
        return self.cells(X)[0]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        grids, means, _, _ = self._smooth(X, np.empty(0))
        return grids, means

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return self._smooth(X, support)[2]

    def neighbours(self, X: Floats) -> Floats:
        """Return the effective number of people behind each estimate, (sum K)² / sum K²."""
        return self._smooth(X, np.empty(0))[3]

    def _smooth(
        self, X: Floats, support: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each row's quantiles, cell means, cdf on the support, and effective neighbours."""
        from qotereg.marginals.kernel_sums import local_quantiles

        order = np.argsort(self.groups, kind="stable")
        columns = np.ascontiguousarray((self.X / self.bandwidths).T[order])
        points = np.ascontiguousarray((X / self.bandwidths)[:, order])
        penalty = -np.log(self.mismatch) if self.mismatch else _SEPARATING_PENALTY
        places = np.empty((len(X), len(self.levels)), dtype=np.int64)
        neighbours = np.empty(len(X))
        means = np.empty(places.shape)
        cdf = np.empty((len(X), len(support)))
        center = self.y[len(self.y) // 2]  # Centering saves digits in the means.
        counts = np.searchsorted(self.y, support, side="right").astype(np.int64)
        per_person = np.ones(len(self.y)) if self.tallies is None else 1 / self.tallies

        def fill(rows: slice) -> None:
            local_quantiles(
                columns,
                self.groups[order].astype(np.int64),
                penalty,
                np.array(self.weights),
                per_person,
                np.array(self.levels),
                self.y - center,
                counts,
                points[rows],
                places[rows],
                means[rows],
                cdf[rows],
                neighbours[rows],
                np.empty((2, len(self.X))),
            )

        in_threads(fill, len(X))
        return self.y[places], center + means, cdf, neighbours


@dataclass(frozen=True)
class Kernel(ArmByArm):
    """Nadaraya-Watson estimates of each arm's conditional distribution.

    A continuous column gets a Gaussian kernel whose bandwidth follows Scott's rule:
    its standard deviation times ``n ** (-1 / (d + 4))``, for an arm of n rows and d
    continuous columns. A categorical or two-valued covariate gets weight 1 where it
    matches and ``mismatch`` where it does not.

    Parameters
    ----------
    bandwidth : float, default 1
        A multiple of Scott's bandwidths.
    mismatch : float, optional
        From 0 (separate cells) to 1 (ignore the category). The default is
        ``n ** (-2 / (d + 4))``, which vanishes as fast as the kernel's bias does.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> smoother = qotereg.Kernel(bandwidth=1.5)
    >>> qotereg.qote_policy("y ~ age + sex", "rhc", df, marginals=smoother).nobs
    500
    """

    bandwidth: float = 1.0
    mismatch: float | None = None

    title = "kernel regression"
    quickly_refitted_rows = 10_000

    def __post_init__(self) -> None:
        if not (is_number(self.bandwidth) and 0 < self.bandwidth < np.inf):
            raise ValueError(
                "bandwidth must be a positive multiple of Scott's rule, such as 1.5, "
                f"not {self.bandwidth!r}."
            )
        mismatch = self.mismatch
        if not (mismatch is None or (is_number(mismatch) and 0 <= mismatch <= 1)):
            raise ValueError(f"mismatch must be from 0 to 1, not {mismatch!r}.")

    def fit_arm(self, arm: Sample, levels: Floats) -> KernelFit:
        """Return the arm's rows in order of outcome, with the bandwidths and the mismatch."""
        continuous = arm.groups < 0
        rate = max(arm.counts.sum(), 1.0) ** (-1 / (continuous.sum() + 4))
        mean = np.average(arm.X, axis=0, weights=arm.weights)
        spread = np.sqrt(np.average((arm.X - mean) ** 2, axis=0, weights=arm.weights))
        smoothed = continuous & (np.ptp(arm.X, axis=0) > 0)
        order = np.argsort(arm.y, kind="stable")
        return KernelFit(
            arm.X[order],
            arm.y[order],
            arm.weights[order],
            arm.groups,
            np.where(smoothed, self.bandwidth * rate * spread, 1.0),
            float(rate**2 if self.mismatch is None else self.mismatch),
            levels,
            None if arm.tallies is None else arm.tallies[order],
        )
