"""The mean of the user's own function of the two outcomes."""

from typing import cast

import numpy as np

from qotereg.bounds.dependence import Dependence, Joint
from qotereg.bounds.welfare.criterion import (
    SearchedCriterion,
    WelfareFunction,
    extreme_mean,
)
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms

# A mean under this share of the payoff's typical size has no sign, as a sign decides
# treatment. Chosen: ten times the simplex method's tolerance.
_SOLVER_ERROR = 1e-8


class Expectation(SearchedCriterion):
    """E[f(Y1, Y0)]. It is linear in the joint masses, so each bound is one LP."""

    title = "mean of f(y1, y0)"
    in_outcome_units = False
    tests_outcomes = True

    def meaning(self) -> str:
        name = getattr(self.function, "__name__", "")
        return (
            f"the mean of your function {name if name.isidentifier() else 'f'}(y1, y0)"
        )

    def _payoff(self, y1: Floats, y0: Floats) -> Floats:
        """Return f at each pair of outcomes, or raise if it fails or is not finite.

        The outcomes are first given back their own sign.
        """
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

    def value(self, joint: Joint) -> float:
        payoff = self._payoff(joint.y1, joint.y0)
        return _without_noise(joint.mean(payoff), payoff)

    def search(self, dependence: Dependence, a: Atoms, b: Atoms, upper: bool) -> float:
        payoff = self._payoff(a.values[:, None], b.values)
        return _without_noise(extreme_mean(dependence, payoff, a, b, upper), payoff)


def _without_noise(mean: float, payoff: Floats) -> float:
    """Return the mean, or zero if it is within a solver's error of zero."""
    return 0.0 if abs(mean) < _SOLVER_ERROR * np.abs(payoff).mean() else mean
