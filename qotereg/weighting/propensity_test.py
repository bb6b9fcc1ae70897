"""The test of a propensity score, by the imbalance that it leaves in what predicts the outcome.

If e is right, E[D - e | x] = 0, and so E[(D - e) (m - E[m])] = 0 for any function m of x. The m
that matters is the part of the outcome's mean that a logit may not balance. So trees predict,
without each row's fold,

    m = the residual of a linear regression of the outcome,        p = D - e.

The residual is not that of the fitted marginals. Flexible ones learn enough of a pattern to leave
the trees nothing to find, but too little to remove its bias.

The test is applied to the score before stacking. Trees that find a fault learn only part of it, and
a test of the stack on other trees often passes while much bias remains. It sees only the outcome's
mean, and only what was recorded, so it can show a fault but cannot rule one out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from qotereg.common.arrays import Floats, weighted_mean
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm
from qotereg.weighting.trees import by_randomized_trees, by_regression_tree

# Chosen: the test rejects beyond this t, which noise passes 1.2% of the time.
_CRITICAL_T = 2.5
# Chosen: and only if the trees predict the residuals, by a one-sided test at 5%.
_LEAST_T_OF_FIT = 1.645


@dataclass(frozen=True)
class PropensityTest:
    """The module's m and p as ``columns``, and its test. With m centered,

        gap = |Σ w (D - e) m| / Σ w e (1 - e)

    is the difference between the arms' means of m under overlap weights (Li, Morgan and Zaslavsky,
    2018). ``t`` is that over its standard error, which takes e and m as known. ``t_of_fit`` is that
    of m's covariance with the residuals: imbalance in an m that is only noise biases nothing.
    """

    columns: Floats
    gap: float
    t: float
    t_of_fit: float

    @classmethod
    def of(cls, sample: Sample, e: Floats, seed: int) -> "PropensityTest":
        """Return the test of e. Each of m and p is a `_blend` of the two kinds of tree."""
        weights = sample.weights
        residuals, excess = _linear_residuals(sample), sample.treated - e
        targets = np.column_stack([residuals, excess])
        kinds = (by_randomized_trees, by_regression_tree)
        predicted = np.stack([kind(sample, targets, seed) for kind in kinds], axis=-1)
        m = _blend(predicted[:, 0], residuals, weights)
        p = _blend(predicted[:, 1], excess, weights)

        def t(terms: Floats) -> float:
            variance = variance_of_sum(terms, sample.clusters)
            return float(terms.sum() / np.sqrt(variance)) if variance else 0.0

        information = weights * e * (1 - e)
        terms = weights * excess * (m - weighted_mean(m, information))
        return cls(
            np.column_stack([m, p]),
            abs(terms.sum()) / information.sum(),
            abs(t(terms)),
            t(weights * m * (residuals - weighted_mean(residuals, weights))),
        )

    def findings(self, is_stated: bool = False) -> list[Finding]:
        """Return a warning if the test rejects."""
        if self.t <= _CRITICAL_T or self.t_of_fit <= _LEAST_T_OF_FIT:
            return []
        return [
            warning("wrong_propensity", gap=self.gap, t=self.t, is_stated=is_stated)
        ]


def _blend(predictions: Floats, target: Floats, weights: Floats) -> Floats:
    """Return the target's fit on some centered predictions, by nonnegative least squares.

    That is Breiman's (1996) stacked regression. A prediction that points the wrong way gets no
    weight, and neither does a constant one.
    """
    varying = predictions[:, np.ptp(predictions, axis=0) > 0]
    if not varying.size:
        return np.zeros(len(target))
    centered = varying - np.average(varying, axis=0, weights=weights)
    # The solver's tolerance is absolute, so it is given no units.
    roots = np.sqrt(weights / weights.sum()) / target.std()
    fit = lsq_linear(centered * roots[:, None], target * roots, (0, np.inf), "bvls")
    return centered @ fit.x


def _linear_residuals(sample: Sample) -> Floats:
    """Return the outcome's least-squares residuals on the covariates and controls, by arm.

    An unseen outcome gets zero.
    """
    X = np.column_stack([np.ones(len(sample.y)), as_one_arm(sample).X])
    X, residuals = Scaling.of(X)(X), sample.y * sample.is_seen
    for arm in (sample.treated & sample.is_seen, ~sample.treated & sample.is_seen):
        roots = np.sqrt(sample.weights[arm])
        slopes = np.linalg.lstsq(X[arm] * roots[:, None], sample.y[arm] * roots, 1e-10)[
            0
        ]
        residuals[arm] -= X[arm] @ slopes
    return residuals * (np.abs(residuals).max() > 1e-9 * np.abs(sample.y).max())
