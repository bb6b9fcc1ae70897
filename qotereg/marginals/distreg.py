"""Logit distribution regression in each arm.

At each threshold t, a separate logit fits P(Y <= t | x) = 1 / (1 + exp(-x'beta(t))). The fits
may cross, so each row's probabilities are sorted. Then Q(u | x) is the least threshold whose
probability reaches u. See Foresi and Peracchi (1995), and Chernozhukov, Fernández-Val and
Melly (2013).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from qotereg.common.arguments import check_count
from qotereg.common.arrays import Floats, quantile_places, weighted_quantiles
from qotereg.common.atoms import cell_means
from qotereg.common.linear import Scaling, row_products
from qotereg.common.progress import progress
from qotereg.marginals.binary_regression import fit_logit
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import Sample, cdf_at, cell_edges


@dataclass(frozen=True)
class LogitCdf:
    """A logit of Y <= value for every value but the last."""

    scaling: Scaling
    coefficients: Floats
    values: Floats
    levels: Floats
    # The mean of the outcomes that were rounded up to each value.
    value_means: Floats

    def _cdf(self, X: Floats) -> Floats:
        """Return the fitted P(Y <= value | x), rows by every value but the last."""
        return expit(row_products(self.scaling(X), self.coefficients))

    def _rearranged(self, cdf: Floats) -> Floats:
        """Return the cdf sorted, with the last value's 1 added."""
        # Rounding removes the ridge's bias, which matters where a share equals a level exactly.
        return np.insert(np.sort(cdf).round(8), cdf.shape[1], 1.0, axis=1)

    def quantiles(self, X: Floats) -> Floats:
        return self.values[quantile_places(self._cdf(X), self.levels)]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        cdf = self._cdf(X)
        means = cell_means(
            self.value_means, self._rearranged(cdf), cell_edges(self.levels)
        )
        return self.values[quantile_places(cdf, self.levels)], means

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return cdf_at(support, self.values, self._rearranged(self._cdf(X)))


@dataclass(frozen=True)
class DistReg(ArmByArm):
    """Logit distribution regression, for binary, ordinal and count outcomes.

    Parameters
    ----------
    thresholds : int, default 200
        The most logits to fit in an arm. An outcome with more values than this is
        cut at that many of its quantiles, and so is rounded up to them.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> estimator = qotereg.DistReg(thresholds=50)
    >>> res = qotereg.qote_policy("y ~ age", "rhc", df, marginals=estimator)
    >>> res.quantiles()[0].shape
    (500, 100)
    """

    thresholds: int = 200

    title = "logit distribution regression"
    quickly_refitted_rows = 20_000
    is_linear = True

    def __post_init__(self) -> None:
        check_count("thresholds", self.thresholds, 2)

    def gives_probabilities(self, sample: Sample) -> bool:
        return len(np.unique(sample.y)) <= self.thresholds + 1

    def fit_arm(self, arm: Sample, levels: Floats) -> LogitCdf:
        """Return a logit at each threshold. Each starts from the one before."""
        values = np.unique(arm.y)
        if len(values) > self.thresholds + 1:
            shares = np.append((np.arange(self.thresholds) + 0.5) / self.thresholds, 1)
            values = np.unique(weighted_quantiles(arm.y, arm.weights, shares))
        scaling = Scaling.of(arm.X, arm.weights)
        X = scaling(arm.X)
        beta = None
        coefficients = np.empty((X.shape[1], len(values) - 1))
        with progress(len(values) - 1, "Logit regressions", "fit") as advance:
            for place, value in enumerate(values[:-1]):
                beta = fit_logit(X, arm.y <= value, arm.weights, beta)
                coefficients[:, place] = beta
                advance(1)
        return LogitCdf(
            scaling, coefficients, values, levels, means_rounded_to(values, arm)
        )


def means_rounded_to(values: Floats, arm: Sample) -> Floats:
    """Return the mean of the outcomes that are rounded up to each value."""
    bins = np.searchsorted(values, arm.y)
    rounding = np.bincount(bins, arm.weights * (arm.y - values[bins]))
    return values + rounding / np.bincount(bins, arm.weights)
