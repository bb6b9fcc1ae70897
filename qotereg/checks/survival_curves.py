"""Each arm's fitted survival curve, beside Kaplan and Meier's."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, measurement
from qotereg.common.survival import kaplan_meier
from qotereg.fit.fit import Fit
from qotereg.marginals.estimated import CHECKED_ROWS
from qotereg.marginals.folds import systematic_rows
from qotereg.selection.wrapped import WrappedMarginals
from qotereg.weighting.balance import balanced

# Chosen, for a smooth picture: the number of times at which the curves are compared.
_POINTS = 200


@dataclass(frozen=True)
class SurvivalCurves:
    """P(T > t) at some times before the horizon, as arms by times, the untreated first."""

    times: Floats
    fitted: Floats
    kaplan_meier: Floats

    @classmethod
    def of(cls, fit: Fit) -> "SurvivalCurves | None":
        """Return the curves of a censored time, and None for any other outcome.

        The fitted one is the mean of 1 - F(t | x) over the arm's own rows. Both use the weights of
        any controls. Kaplan and Meier's ignores the covariates, so where those predict censoring
        it is biased, and the two may rightly differ.
        """
        if (horizon := fit.problem.options.horizon) is None:
            return None
        sample, marginals = balanced(fit.sample), fit.marginals
        if isinstance(marginals, WrappedMarginals):
            marginals = marginals.inner
        times = np.linspace(0, horizon, _POINTS, endpoint=False)
        fitted, observed = np.empty((2, 2, len(times)))
        for d in (0, 1):
            arm = sample.take(sample.treated == d, with_data=False)
            is_event = arm.is_seen & (arm.y < horizon)
            observed[d] = kaplan_meier(arm.y, is_event, arm.weights).after(times)
            rows = systematic_rows(arm.X, CHECKED_ROWS)
            atoms = marginals.grids(arm.X[rows]).worst[1 - d]
            by_row = [atoms.mean(atoms.values > t) for t in times]
            fitted[d] = np.average(by_row, axis=1, weights=arm.weights[rows])
        return cls(times, fitted, observed)

    @property
    def check(self) -> Finding:
        return measurement(
            "survival_gap", np.abs(self.fitted - self.kaplan_meier).max()
        )
