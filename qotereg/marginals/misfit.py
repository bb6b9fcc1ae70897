"""An out-of-sample check for what a linear model of the quantiles misses.

Under the right model, an outcome's rank in its fitted distribution is uniform whatever
the covariates. So splines and products try to predict that rank, and its distance from
one half, in rows that they have not seen.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Check
from qotereg.common.process_state import one_blas_thread
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.folds import deal_folds, units_in_arms
from qotereg.marginals.protocol import Sample

_FOLDS = 3
_FEWEST_UNITS = 15
_MOST_COLUMNS = 100
_NOTABLE_SHARE = 0.015
_STANDARD_ERRORS = 2.8


def misfit_checks(sample: Sample, quantiles: Floats) -> list[Check]:
    """``quantiles`` has each row's fitted quantiles in its own arm."""
    if (
        not 1 < sample.X.shape[1] <= _MOST_COLUMNS
        or min(units_in_arms(sample)) < _FEWEST_UNITS
    ):
        return []
    y, cells = sample.y[:, None], quantiles.shape[1] + 1
    low = np.sum(quantiles < y, axis=1) / cells - 0.5
    high = (np.sum(quantiles <= y, axis=1) + 1) / cells - 0.5
    # Within a mass point the rank is anywhere from low to high, so these are its means.
    targets = (low + high) / 2, (low**2 + low * high + high**2) / 3
    fold = deal_folds(sample, _FOLDS, 0)
    with one_blas_thread():
        learner = SplineLearner.for_outcome(sample, fold, targets[0], false_rate=0.01)
        found = [_predictable(learner, target) for target in targets]
    flagged = any(share > _NOTABLE_SHARE and z > _STANDARD_ERRORS for share, z in found)
    return [Check("misfit", max(0.0, *(share for share, _ in found)), flagged)]


def _predictable(learner: SplineLearner, target: Floats) -> tuple[float, float]:
    """Return the share of the variance that is predicted out of fold, and its z statistic."""
    sample, arm = learner.sample, learner.arm
    weights = sample.weights / sample.weights.sum()
    target = (
        target - (np.bincount(arm, weights * target) / np.bincount(arm, weights))[arm]
    )
    guess = learner.learn(target, weights).held_out
    units = np.arange(len(arm)) if sample.clusters is None else sample.clusters
    products = np.bincount(units, weights * guess * target)
    explained = weights @ (target**2 - (target - guess) ** 2)
    return explained / (weights @ target**2 + 1e-12), products.sum() / (
        np.linalg.norm(products) + 1e-12
    )
