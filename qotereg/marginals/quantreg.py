"""Linear quantile regression in each arm (Koenker and Bassett, 1978).

At each level u, Q(u | x) = x'beta(u), where beta(u) minimizes sum_i w_i rho_u(y_i - x_i'beta)
and rho_u(e) = e (u - 1{e < 0}) is the check loss.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats, typical_spread
from qotereg.common.linear import Scaling
from qotereg.common.progress import progress
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.linear_quantiles import LinearQuantiles, is_saturated
from qotereg.marginals.protocol import Sample
from qotereg.marginals.quantile_process import QuantileProcess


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
