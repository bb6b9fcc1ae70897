"""Outcome-weighted learning: hinge loss, weighted by what a wrong decision costs.

A rule treats where f(x) > 0, and f minimizes

    mean(|score| * max(1 - sign(score) * f(x), 0)) + penalty * |f|²

over functions of the standardized columns, with an intercept that is not penalized.
Cui and Han take this surrogate for regret from Zhao, Zeng, Rush and Kosorok (2012).
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from qotereg.common.arrays import Bools, Floats, distinct_rows
from qotereg.common.errors import SolverError, warn
from qotereg.common.linear import Scaling, row_products
from qotereg.common.progress import progress
from qotereg.policy.budget import SLACK
from qotereg.policy.hinge import minimize_hinge

# Past this many distinct rows, the kernel rule is built on a few landmark rows. Chosen: the
# exact solver's time grows at least as the square of the rows.
EXACT_ROWS = 10_000
# Chosen: more landmarks are nearer the exact rule, and a step's time grows as their square.
LANDMARKS = 300
# Chosen: the customary number for cross-validation.
_FOLDS = 5
# The most rows to cross-validate on, with a kernel and without. Chosen for time: the search
# takes 75 fits with a kernel, and 25 far cheaper ones without.
_TUNING_ROWS = {True: 1500, False: 20_000}
# Multiples of the mean |score|. Chosen to run from a nearly constant rule to a nearly
# unpenalized one. The smoothest come first, and win ties.
_PENALTIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# Multiples of the root of the number of columns. Chosen around the distance between two
# standardized rows, whose mean square is twice that number.
_BANDWIDTHS = (2.0, 1.0, 0.5)
# Chosen for memory: against EXACT_ROWS centres, a block's kernel takes 80 MB.
_ROWS_AT_ONCE = 1000
# libsvm does not look for Ctrl-C, so past this many rows it runs in a second process. Chosen:
# starting one costs more than a small problem does.
_QUICK_ROWS = 3000
# The same for the sum of the dual's upper limits, which is large if the penalty is small.
_QUICK_LIMITS = 1e5


@dataclass(frozen=True)
class DecisionFunction:
    """A linear function, or with a bandwidth, a sum of Gaussian kernels at centres."""

    scaling: Scaling
    intercept: float
    coefficients: Floats
    penalty: float
    bandwidth: float | None = None
    centres: Floats | None = None
    is_exact: bool = True

    def __call__(self, X: Floats) -> Floats:
        values = np.empty(len(X))
        for start in range(0, len(X), _ROWS_AT_ONCE):
            Z = self.scaling(X[start : start + _ROWS_AT_ONCE])
            if self.bandwidth and self.centres is not None:
                Z = _kernel(Z, self.centres, self.bandwidth)
                sums = row_products(Z, self.coefficients[:, None])
            else:
                # Added from left to right, so that every machine, and SQL, rounds alike.
                sums = np.cumsum(Z * self.coefficients, axis=1)
            values[start : start + len(Z)] = sums[:, -1]
        return values + self.intercept

    def decide(self, X: Floats) -> Bools:
        return self(X) > 0

    def original_coefficients(self) -> Floats:
        """Return a linear function's intercept and slopes in the columns' own units."""
        slopes = self.coefficients / self.scaling.spread
        return np.append(self.intercept - self.scaling.center @ slopes, slopes)


def _kernel(Z: Floats, centres: Floats, bandwidth: float) -> Floats:
    """Return exp(-|z - centre|² / bandwidth²), as rows by centres."""
    distances = cdist(Z, centres, "sqeuclidean")
    distances *= -1 / bandwidth**2
    return np.exp(distances, out=distances)


def learn_function(
    X: Floats,
    scores: Floats,
    weights: Floats,
    uses_kernel: bool,
    penalty: float | None,
    bandwidth: float | None,
    seed: int,
) -> DecisionFunction:
    """Fit f to columns without an intercept; cross-validate what is not given."""
    # One order makes the folds and the landmarks the same however the rows came.
    order = np.lexsort((weights, scores, *X.T))
    X, scores, weights = X[order], scores[order], weights[order]
    with_intercept = Scaling.of(np.column_stack([np.ones(len(X)), X]), weights)
    scaling = Scaling(with_intercept.center[1:], with_intercept.spread[1:])
    mean_score = np.average(np.abs(scores), weights=weights)
    penalties = (
        [penalty] if penalty else [mean_score * multiple for multiple in _PENALTIES]
    )
    bandwidths: list[float | None] = [bandwidth]
    if uses_kernel and not bandwidth:
        bandwidths = [multiple * X.shape[1] ** 0.5 for multiple in _BANDWIDTHS]
    settings = list(itertools.product(penalties, bandwidths))
    rng = np.random.default_rng(seed)
    if len(settings) > 1:
        rows = rng.permutation(len(X))[: _TUNING_ROWS[uses_kernel]]
        settings = [
            _cross_validate(
                settings, scaling, X[rows], scores[rows], weights[rows], rng
            )
        ]
    penalty, bandwidth = settings[0]
    return _fit(scaling, X, scores, weights, penalty, bandwidth, rng)


def _cross_validate(
    settings: list[tuple[float, float | None]],
    scaling: Scaling,
    X: Floats,
    scores: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> tuple[float, float | None]:
    """Return the setting with the least regret on rows that were held out.

    Treating a row lowers its maximum regret by its score. So that is the setting with the
    greatest sum of weight * score over the held-out rows that it treats.
    """
    gains = np.zeros(len(settings))
    fold = np.arange(len(X)) % _FOLDS
    with progress(len(settings) * _FOLDS, "Cross-validation", "fit") as advance:
        for place, held in itertools.product(range(len(settings)), np.unique(fold)):
            out = fold == held
            try:
                function = _fit(
                    scaling, X[~out], scores[~out], weights[~out], *settings[place], rng
                )
                gains[place] += (weights * scores)[out] @ function.decide(X[out])
            except SolverError:
                gains[place] = -np.inf
                if np.isinf(gains).all():
                    raise
            advance(1)
    if failed := int(np.isinf(gains).sum()):
        warn(
            f"{failed} of {len(settings)} settings could not be solved, so the rule was "
            "chosen among the others."
        )
    return settings[
        np.flatnonzero(gains >= gains.max() - 1e-9 * weights @ np.abs(scores))[0]
    ]


def _fit(
    scaling: Scaling,
    X: Floats,
    scores: Floats,
    weights: Floats,
    penalty: float,
    bandwidth: float | None,
    rng: np.random.Generator,
) -> DecisionFunction:
    """Return the f that minimizes the penalized hinge loss, at one penalty and bandwidth.

    A row's label is the sign of its score, and its cost is weight * |score| / total weight.
    Equal rows are merged. Without a bandwidth, f is linear. With one it is a support vector
    machine, or past EXACT_ROWS, a linear function of the features K(z, landmarks) V / √e. There
    V and e are the eigenvectors and eigenvalues of the landmarks' own kernel matrix, so that
    the slopes' norm is that of f.
    """
    from joblib import Parallel, delayed

    matters = scores != 0
    first, place = distinct_rows(X[matters], np.sign(scores[matters]))
    Z, labels = scaling(X[matters][first]), np.sign(scores[matters][first])
    costs = np.bincount(place, (weights * np.abs(scores))[matters]) / weights.sum()
    if len(set(labels)) < 2:
        return DecisionFunction(
            scaling, labels.max(initial=-1), np.zeros(X.shape[1]), penalty
        )
    if bandwidth is None:
        theta = minimize_hinge(Z, labels, costs, penalty)
        return DecisionFunction(scaling, theta[0], theta[1:], penalty)
    if len(Z) <= EXACT_ROWS:
        limits = costs / (2 * penalty)
        is_quick = len(Z) <= _QUICK_ROWS and limits.sum() <= _QUICK_LIMITS
        # With one job joblib stays in this process. With more, Ctrl-C kills its workers.
        ((intercept, dual, centres),) = Parallel(1 if is_quick else 2, max_nbytes=None)(
            [delayed(_exact_kernel)(Z, labels, limits, bandwidth)]
        )
        return DecisionFunction(scaling, intercept, dual, penalty, bandwidth, centres)
    # Nystroem's approximation: the best f in the span of the landmarks' kernels.
    centres = Z[rng.choice(len(Z), LANDMARKS, replace=False)]
    eigenvalues, eigenvectors = np.linalg.eigh(_kernel(centres, centres, bandwidth))
    kept = eigenvalues > 1e-9 * eigenvalues[-1]
    basis = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
    theta = minimize_hinge(
        _kernel(Z, centres, bandwidth) @ basis, labels, costs, penalty
    )
    return DecisionFunction(
        scaling, theta[0], basis @ theta[1:], penalty, bandwidth, centres, False
    )


def _exact_kernel(
    Z: Floats, labels: Floats, limits: Floats, bandwidth: float
) -> tuple[float, Floats, Floats]:
    """Return the intercept, coefficients and centres of the kernel rule, from libsvm.

    libsvm minimizes |f|² / 2 + sum of limits * hinge. That is our objective divided by
    2 penalty, if limits = costs / (2 penalty).
    """
    from sklearn.svm import SVC

    machine = SVC(
        C=1.0, gamma=1 / bandwidth**2, tol=1e-5, max_iter=50_000_000, cache_size=500
    )
    machine.fit(Z, labels, sample_weight=limits)
    if machine.fit_status_:
        raise SolverError(
            "The hinge loss could not be minimized, so no rule is given. Try a larger "
            "penalty=, or kind='tree'."
        )
    return (
        float(machine.intercept_[0]),
        machine.dual_coef_[0].copy(),
        machine.support_vectors_,
    )


def at_margin(
    scores: Floats, costs: Floats, weights: Floats, capacity: float
) -> Floats:
    """Return the scores less λ times their prices, for a λ at which the budget runs out.

    ``costs`` are the prices times the weights. λ lies between two people's ratios of score to
    price, so the result takes both signs, unless all have the same ratio.
    """
    is_paid = costs > 0
    ratios, place = np.unique(
        -(weights * scores)[is_paid] / costs[is_paid], return_inverse=True
    )
    if len(ratios) < 2:
        return scores
    last = np.searchsorted(np.cumsum(np.bincount(place, costs[is_paid])), capacity)
    last = np.minimum(last, len(ratios) - 2)
    return scores + min(ratios[last : last + 2].mean(), 0.0) * costs / weights


def kept_within(
    function: DecisionFunction, X: Floats, gains: Floats, costs: Floats, capacity: float
) -> DecisionFunction:
    """Return f with the intercept at which it gains the most within the capacity."""
    size = (
        np.ptp(function(X)) or 1.0
    )  # A strong penalty leaves little but the direction.
    function = replace(
        function, intercept=0.0, coefficients=function.coefficients / size
    )
    values, place = np.unique(-function(X), return_inverse=True)
    gained, spent = (
        np.cumsum(np.append(0, np.bincount(place, x))) for x in (gains, costs)
    )
    # Values that only rounding error tells apart are kept on one side.
    ends = np.concatenate([[values[0] - 2], values, [values[-1] + 2]])
    is_cut = np.diff(ends) > 1e-12 * np.abs(ends).max()
    count = np.argmax(
        np.where(is_cut & (spent <= capacity * (1 + SLACK)), gained, -np.inf)
    )
    return replace(
        function, intercept=function.intercept + ends[count : count + 2].mean()
    )
