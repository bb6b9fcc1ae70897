"""The test of a propensity score, by the imbalance that it leaves in what predicts the outcome.

If e is right, E[D - e | x] = 0, and so E[(D - e) (m - E[m])] = 0 for any function m of x. The m
that matters is the part of the outcome's mean that a logit may not balance. So trees predict,
without each row's fold,

    m = the residual of a model of the outcome,        p = D - e.

No one model will do. A flexible one learns enough of a pattern to leave the trees nothing to find,
but too little to remove its bias. A rigid one leaves in curves that are balanced, and the trees
spend their splits on those. So the residuals of up to three are tried, until one rejects: a linear
regression, an additive one, and the fitted marginals.

The test is applied to the score before stacking. Trees that find a fault learn only part of it, and
a test of the stack on other trees often passes while much bias remains. It sees only the outcome's
mean, and only what was recorded, so it can show a fault but cannot rule one out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import ndtri

from qotereg.common.arrays import Floats, weighted_mean
from qotereg.common.findings import REFUSAL_LEVEL, Finding, warning
from qotereg.common.linear import Scaling
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.auto.basis import Basis
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.folds import thinned
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm
from qotereg.weighting.trees import by_randomized_trees, by_regression_tree

# Chosen: the test rejects beyond this t. Noise passes it in 1.2% of tries, so in under 4% of tests.
_CRITICAL_T = 2.5
# A stated score is the design's, so it is doubted only at REFUSAL_LEVEL: three tries of two sides.
_CRITICAL_T_IF_STATED = float(-ndtri(REFUSAL_LEVEL / 6))
# Chosen: and only if the trees predict the residuals, by a one-sided test at 5%.
_LEAST_T_OF_FIT = 1.645
# Chosen, for time: the additive residuals are tried only if curves explain this share of the linear
# ones' variance. Otherwise the second try would see nearly the same residuals as the first.
_LEAST_CURVED = 0.1
# Chosen, for time and memory: the curves are fitted to, and evaluated on, this many rows.
_ROWS_AT_ONCE = 30_000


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
    def along(
        cls, sample: Sample, e: Floats, residuals: Floats, m: Floats, p: Floats
    ) -> "PropensityTest":
        """Return the test of e along m, the trees' prediction of these residuals."""
        weights, excess = sample.weights, sample.treated - e
        if not np.ptp(m):
            return cls(np.column_stack([m, p]), 0.0, 0.0, 0.0)

        def t(terms: Floats) -> float:
            variance = variance_of_sum(terms, sample.clusters)
            return float(terms.sum() / np.sqrt(variance)) if variance else 0.0

        information = weights * e * (1 - e)
        terms = weights * excess * (m - weighted_mean(m, information))
        centered = [v - weighted_mean(v, weights) for v in (m, residuals)]
        return cls(
            np.column_stack([m, p]),
            abs(terms.sum()) / information.sum(),
            abs(t(terms)),
            t(weights * centered[0] * centered[1]),
        )

    @property
    def rejects(self) -> bool:
        """Whether m is unbalanced, and is more than noise."""
        return self.t > _CRITICAL_T and self.t_of_fit > _LEAST_T_OF_FIT

    def findings(self, is_stated: bool = False) -> list[Finding]:
        """Return a warning if the test rejects."""
        if not self.rejects or (is_stated and self.t <= _CRITICAL_T_IF_STATED):
            return []
        return [
            warning("wrong_propensity", gap=self.gap, t=self.t, is_stated=is_stated)
        ]


def by_regressions(sample: Sample, e: Floats, seed: int) -> PropensityTest:
    """Return the test on the linear residuals, or on the additive ones if only that rejects."""
    linear = _linear_residuals(sample)
    first = _by_trees(sample, e, linear, seed)
    if first.rejects or not linear.any():
        return first
    additive = _less_curves(sample, linear)
    if additive.var() > (1 - _LEAST_CURVED) * linear.var():
        return first
    second = _by_trees(sample, e, additive, seed)
    return second if second.rejects else first


def _by_trees(
    sample: Sample, e: Floats, residuals: Floats, seed: int
) -> PropensityTest:
    """Return the test in which each of m and p is a `_blend` of the two kinds of tree."""
    targets = np.column_stack([residuals, sample.treated - e])
    kinds = (by_randomized_trees, by_regression_tree)
    predicted = np.stack([kind(sample, targets, seed) for kind in kinds], axis=-1)
    m, p = (_blend(predicted[:, j], targets[:, j], sample.weights) for j in (0, 1))
    return PropensityTest.along(sample, e, residuals, m, p)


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

    An unseen outcome gets zero, and so do all if the residuals are only rounding error.
    """
    X = np.column_stack([np.ones(len(sample.y)), as_one_arm(sample).X])
    X = Scaling.of(X)(X)
    y = (sample.y - sample.y[sample.is_seen].mean()) * sample.is_seen
    residuals = y.copy()
    for arm in (sample.treated & sample.is_seen, ~sample.treated & sample.is_seen):
        roots = np.sqrt(sample.weights[arm])
        slopes = np.linalg.lstsq(X[arm] * roots[:, None], y[arm] * roots, 1e-10)[0]
        residuals[arm] -= X[arm] @ slopes
    return residuals * (np.abs(residuals).max() > 1e-9 * np.abs(y).max())


def _less_curves(sample: Sample, residuals: Floats) -> Floats:
    """Return the residuals less their fit on a shrunken spline of each covariate and control."""
    pooled = as_one_arm(sample)
    rows = thinned(pooled, _ROWS_AT_ONCE, 0) & sample.is_seen
    part = pooled.take(rows, with_data=False)
    one_fold = np.zeros(len(part.y), dtype=int)
    curves = SplineLearner(
        part, one_fold, Basis.of(part), residuals[rows]
    ).arm_models()[0]
    blocks = np.array_split(pooled.X, 1 + len(residuals) // _ROWS_AT_ONCE)
    return (residuals - np.concatenate([curves(X) for X in blocks])) * sample.is_seen
