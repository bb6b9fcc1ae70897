"""Checks for what a linear model of the quantiles misses, and for what a flexible one does.

Under the right model, an outcome's rank in its fitted distribution is uniform whatever
the covariates. So splines and products try to predict that rank, and its distance from
one half, in rows that they have not seen.
"""

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, measurement
from qotereg.common.process_state import one_blas_thread
from qotereg.common.variance import independent_terms
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.folds import assign_folds, units_in_arms
from qotereg.marginals.protocol import Sample

_FOLDS = 3
_FEWEST_UNITS = 15
_MOST_COLUMNS = 100
_NOTABLE_SHARE = 0.015
_STANDARD_ERRORS = 2.8
_FALSE_ALARMS, _NOTABLE_GAP = 0.01, 0.05


def misfit_checks(sample: Sample, quantiles: Floats) -> list[Finding]:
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
    fold = assign_folds(sample, _FOLDS, 0)
    with one_blas_thread():
        learner = SplineLearner.for_outcome(sample, fold, targets[0], false_rate=0.01)
        found = [_predictable(learner, target) for target in targets]
    flagged = any(share > _NOTABLE_SHARE and z > _STANDARD_ERRORS for share, z in found)
    return [measurement("misfit", max(0.0, *(share for share, _ in found)), flagged)]


def _predictable(learner: SplineLearner, target: Floats) -> tuple[float, float]:
    """Return the share of the variance that is predicted out of fold, and its z statistic."""
    sample, arm = learner.sample, learner.arm
    weights = sample.weights / sample.weights.sum()
    target = (
        target - (np.bincount(arm, weights * target) / np.bincount(arm, weights))[arm]
    )
    guess = learner.learn(target, weights).held_out
    products = weights * guess * target
    error = np.linalg.norm(independent_terms(products, sample.clusters, sample.people))
    explained = weights @ (target**2 - (target - guess) ** 2)
    return explained / (weights @ target**2 + 1e-12), products.sum() / (error + 1e-12)


def mean_misfit_check(sample: Sample, errors: Floats) -> Finding:
    """Compare the outcomes' errors about their fitted means, between the halves of each column.

    Ranks and the CRPS hardly see a few extreme outcomes, which can decide a mean.
    """
    worst, flagged = 0.0, False
    limit = -ndtri(_FALSE_ALARMS / (4 * sample.X.shape[1]))
    for arm in (sample.treated, ~sample.treated):
        weights, X = sample.weights[arm] / sample.weights[arm].sum(), sample.X[arm]
        own = errors[arm] - weights @ errors[arm]
        spread = np.sqrt(weights @ own**2)
        clusters = None if sample.clusters is None else sample.clusters[arm]
        people = sample.people[arm]
        for high in (weights @ X < X).T:
            if not (0 < high.sum() < len(high) and spread > 1e-6 * sample.y.std()):
                continue
            contrast = weights * np.where(
                high, 1 / (weights @ high), -1 / (weights @ ~high)
            )
            error = max(
                np.linalg.norm(independent_terms(contrast * own, clusters, people)),
                spread * np.linalg.norm(independent_terms(contrast, None, people)),
            )
            gap = abs(contrast @ own)
            worst = max(worst, gap / spread)
            flagged |= bool(gap > max(limit * error, _NOTABLE_GAP * spread))
    return measurement("mean_misfit", worst, flagged)
