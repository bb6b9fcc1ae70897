"""The mean of the user's own function of the two outcomes."""

from typing import cast

import numpy as np

from qotereg.bounds.dependence import Coupling, Dependence
from qotereg.bounds.welfare.criterion import (
    SearchedCriterion,
    WelfareFunction,
    extreme_mean,
)
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms


class Expectation(SearchedCriterion):
    title = "mean of f(y1, y0)"
    in_outcome_units = False
    tests_outcomes = True

    def meaning(self) -> str:
        name = getattr(self.function, "__name__", "")
        return (
            f"the mean of your function {name if name.isidentifier() else 'f'}(y1, y0)"
        )

    def _payoff(self, y1: Floats, y0: Floats) -> Floats:
        y1, y0 = (self.sign * y for y in np.broadcast_arrays(y1, y0))
        try:
            with np.errstate(all="ignore"):
                payoff = np.broadcast_to(
                    np.asarray(cast(WelfareFunction, self.function)(y1, y0), float),
                    y1.shape,
                )
        except (TypeError, ValueError) as error:
            raise ValueError(
                "The welfare function must take two arrays, y1 and y0, and return "
                f"numbers of the same shape, but failed with: {error}. Use np.where in "
                "place of 'if', or wrap it in np.vectorize."
            ) from error
        if not np.isfinite(payoff).all():
            place = np.unravel_index(np.isfinite(payoff).argmin(), payoff.shape)
            raise ValueError(
                f"The welfare function is infinite or undefined at y1={y1[place]:g}, "
                f"y0={y0[place]:g}. Define it for every pair of outcomes."
            )
        return payoff

    def values(self, coupling: Coupling, q1: Atoms, q0: Atoms) -> Floats:
        found = []
        for joint in map(coupling.joint, q1, q0):
            payoff = self._payoff(joint.y1, joint.y0)
            found.append(_without_noise(joint.mean(payoff), payoff))
        return np.array(found)

    def search(self, dependence: Dependence, a: Atoms, b: Atoms, upper: bool) -> float:
        payoff = self._payoff(a.values[:, None], b.values)
        return _without_noise(extreme_mean(dependence, payoff, a, b, upper), payoff)


def _without_noise(mean: float, payoff: Floats) -> float:
    """Rounding, or a solver's error, must not give a sign to a mean of zero."""
    return 0.0 if abs(mean) < 1e-8 * np.abs(payoff).mean() else mean
