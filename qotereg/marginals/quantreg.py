"""Linear quantile regression in each arm (Koenker and Bassett, 1978).

At each level u, Q(u | x) = x'beta(u), where beta(u) minimizes sum_i w_i rho_u(y_i - x_i'beta)
and rho_u(e) = e (u - 1{e < 0}) is the check loss.

The model is Q(u | x) = x'beta(u) + offset, fitted at the k levels u_j = (j - 1/2) / k. They cut
the ranks into k + 1 intervals, of which the outer two are half as wide as the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats, distinct_rows, typical_spread
from qotereg.common.linear import Scaling, row_products
from qotereg.common.progress import progress
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import MAX_SUPPORT, Sample, cdf_at
from qotereg.marginals.quantile_process import QuantileProcess

# Chosen: rows are handled in blocks of this many, to limit the memory of a rows-by-levels array.
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class LinearQuantiles:
    """Coefficients on standardized columns, one column of them for each level.

    ``excess`` gives what the k quantiles miss of the mean, in each of the k + 1 intervals
    of ranks that they leave. ``shares`` gives the cdf at ``values`` if the design is
    saturated, and both are empty otherwise.
    """

    scaling: Scaling
    coefficients: Floats
    offset: float
    excess: Floats
    values: Floats
    shares: Floats

    @classmethod
    def of(
        cls,
        arm: Sample,
        scaling: Scaling,
        coefficients: Floats,
        offset: float,
        levels: Floats,
    ) -> "LinearQuantiles":
        """Return the fit, with ``excess`` and ``shares`` found by weighted least squares.

        For any distribution, the integral of Q from 0 to u is

            I(u) = u Q(u) + E min(Y - Q(u), 0),

        and I(1) = E Y. If Q is linear in x, so is I, and a regression of min(Y - Q(u), 0) on x
        gives it. The mean of the k quantiles gives half of each to the interval on either side. So

            excess_j = k (I(u_(j+1)) - I(u_j)) - (Q(u_j) + Q(u_(j+1))) / 2,    j = 0, ..., k,

        where u_0 = 0 and u_(k+1) = 1, and Q counts as 0 at those two.
        """
        k, p = len(levels), arm.X.shape[1]
        values = np.unique(arm.y)
        if len(values) > MAX_SUPPORT or not is_saturated(arm):
            values = np.empty(0)
        # Projecting on orthonormal columns keeps a nearly collinear design accurate.
        root = np.sqrt(arm.weights / arm.weights.sum())[:, None]
        inverse = np.linalg.inv(np.linalg.qr(scaling(arm.X) * root, mode="r"))
        moments = np.zeros((p, k + 1 + len(values)))
        for start in range(0, len(arm.y), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            X, y = scaling(arm.X[rows]), arm.y[rows, None]
            shortfalls = np.minimum(y - offset - X @ coefficients, 0.0)
            targets = np.hstack([shortfalls, y - offset, y <= values])
            moments += (X @ inverse * root[rows] ** 2).T @ targets
        shortfalls, mean, shares = np.hsplit(inverse @ moments, [k, k + 1])
        integrals = np.diff(
            np.hstack([shortfalls + levels * coefficients, mean]), prepend=0.0
        )
        halves = np.pad(coefficients, ((0, 0), (1, 1))) / 2
        excess = k * integrals - halves[:, :-1] - halves[:, 1:]
        return cls(scaling, coefficients, offset, excess, values, shares)

    def quantiles(self, X: Floats) -> Floats:
        return row_products(self.scaling(X), self.coefficients) + self.offset

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the quantiles, and the cells' means: each quantile plus its part of the excess.

        A positive excess means that Q rises early in its interval, so it goes to the cell below.
        A negative one goes to the cell above. That split is an approximation, but the cells'
        means average to the least-squares fit of Y exactly.
        """
        grid = self.quantiles(X)
        excess = row_products(self.scaling(X), self.excess)
        early = np.maximum(excess[:, 1:-1], 0.0)
        means = grid.copy()
        means[:, :-1] += early
        means[:, 1:] += excess[:, 1:-1] - early
        means[:, [0, -1]] += excess[:, [0, -1]]
        return grid, means

    def cdf(self, X: Floats, support: Floats) -> Floats:
        """Return each cell's empirical cdf. Only a saturated design has one."""
        return cdf_at(
            support, self.values, row_products(self.scaling(X), self.shares).round(12)
        )

    @property
    def params(self) -> Floats:
        """The coefficients in the original units, levels by columns."""
        original = self.scaling.in_original_units(self.coefficients)
        original[0] += self.offset
        return original.T


def is_saturated(sample: Sample) -> bool:
    """Tell whether each cell has a column, so that the fit gives each cell's own quantiles."""
    return len(distinct_rows(sample.X)[0]) == sample.X.shape[1]


def _offset(arm: Sample) -> float:
    """Return a shift that the intercept can absorb, so that no digits are lost."""
    has_intercept = np.all(arm.X[:, 0] == 1)
    return float(np.quantile(arm.y, 0.5, method="lower")) if has_intercept else 0.0


class QuantileRegression(ArmByArm):
    """What the two solvers of that problem share."""

    is_linear = leaves_range = is_quantile_regression = True

    def gives_probabilities(self, sample: Sample) -> bool:
        return is_saturated(sample)


@dataclass(frozen=True)
class ExactQuantReg(QuantileRegression):
    """The exact minimizer of the check loss at each level."""

    title = "linear quantile regression"

    def fit_arm(self, arm: Sample, levels: Floats) -> LinearQuantiles:
        scaling = Scaling.of(arm.X, arm.weights)
        offset = _offset(arm)
        process = QuantileProcess(scaling(arm.X), arm.y - offset, arm.weights)
        with progress(len(levels), "Quantile regressions", "level") as advance:
            coefficients = process.solve(levels, advance)
        return LinearQuantiles.of(arm, scaling, coefficients, offset, levels)


@dataclass(frozen=True)
class StatsmodelsQuantReg(QuantileRegression):
    """statsmodels' QuantReg, which iterates toward the minimizer."""

    title = "statsmodels' QuantReg (approximate)"
    quickly_refitted_rows = 1000

    def fit_arm(self, arm: Sample, levels: Floats) -> LinearQuantiles:
        """Return statsmodels' fit at each level, or the exact one where that did not converge."""
        from statsmodels.regression.quantile_regression import QuantReg

        # Its tolerances are absolute, so it is given data in standard units.
        scaling = Scaling.of(arm.X, arm.weights)
        offset = _offset(arm)
        spread = typical_spread(arm.y)
        # The check loss is homogeneous, so scaling a row is weighting it.
        weights = arm.weights / arm.weights.mean()
        model = QuantReg(
            weights * (arm.y - offset) / spread, weights[:, None] * scaling(arm.X)
        )
        coefficients = np.empty((arm.X.shape[1], len(levels)))
        has_failed = np.zeros(len(levels), dtype=bool)
        with progress(len(levels), "Quantile regressions", "level") as advance:
            for place, level in enumerate(levels):
                messages: list[str] = []
                fit = _with_warnings_sent_to(messages, QuantReg.fit)
                with np.errstate(all="ignore"):  # Its standard errors are not used.
                    coefficients[:, place] = fit(model, q=level).params * spread
                has_failed[place] = bool(messages)
                advance(1)
        if has_failed.any():
            exact = ExactQuantReg().fit_arm(arm, levels).coefficients
            coefficients[:, has_failed] = exact[:, has_failed]
        return LinearQuantiles.of(arm, scaling, coefficients, offset, levels)


def _with_warnings_sent_to(
    messages: list[str], function: FunctionType
) -> Callable[..., Any]:
    """Return a copy of a function whose own warnings are listed, and not issued.

    The filters of the warnings module are shared by all threads, so they are left alone.
    """
    recorder = SimpleNamespace(warn=lambda message, *_, **__: messages.append(message))
    copy = FunctionType(
        function.__code__,
        function.__globals__ | {"warnings": recorder},
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
