"""Kaplan and Meier's (1958) curves, from statsmodels."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats


@dataclass(frozen=True)
class Curve:
    """A survival curve, which falls to ``heights`` at the rising ``times``."""

    times: Floats
    heights: Floats

    def after(self, t: Floats | float) -> Floats:
        """Return P(T > t)."""
        return np.append(1.0, self.heights)[np.searchsorted(self.times, t, "right")]


def kaplan_meier(time: Floats, is_event: Bools, weights: Floats) -> Curve:
    """Return the weighted product-limit estimate of P(T > t)."""
    from statsmodels.duration.survfunc import SurvfuncRight

    with np.errstate(all="ignore"):  # Its standard errors are not used.
        fitted = SurvfuncRight(time, 1.0 * is_event, freq_weights=weights)
    return Curve(fitted.surv_times, fitted.surv_prob)


def follow_up_curve(time: Floats, is_censored: Bools, weights: Floats) -> Curve:
    """Return the estimate of P(C > t), for the time C at which follow-up ends.

    Events come first at a tie, so an event at t is not at risk of being censored at t. Only then
    does weighting events by 1 / P(C >= t) give Kaplan and Meier's curve of the events exactly.
    """
    distinct, rank = np.unique(time, return_inverse=True)
    curve = kaplan_meier(2.0 * rank + is_censored, is_censored, weights)
    return Curve(distinct[curve.times.astype(int) // 2], curve.heights)
