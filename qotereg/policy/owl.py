"""Outcome-weighted learning: hinge loss, weighted by what a wrong decision costs.

A rule treats where f(x) > 0, and f minimizes

    mean(|score| * max(1 - sign(score) * f(x), 0)) + penalty * |f|²

over functions of the standardized columns, with an intercept that is not penalized.
"""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from qotereg.common.arrays import Bools, Floats, distinct_rows
from qotereg.common.errors import SolverError, warn
from qotereg.common.interrupts import interruptibly
from qotereg.common.linear import Scaling, row_products
from qotereg.common.progress import progress
from qotereg.policy.hinge import minimize_hinge

# Past this many distinct rows, the kernel rule is built on a few landmark rows.
EXACT_ROWS = 10_000
LANDMARKS = 300
_FOLDS = 5
_TUNING_ROWS = {True: 1500, False: 20_000}
# Penalties are multiples of the mean |score|, and bandwidths of the root of the number
# of columns. The smoothest come first, and win ties.
_PENALTIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_BANDWIDTHS = (2.0, 1.0, 0.5)
_ROWS_AT_ONCE = 1000
# Past either, libsvm may run for long, and it does not look for Ctrl-C.
_QUICK_ROWS, _QUICK_LIMITS = 3000, 1e5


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
            values[start : start + len(Z)] = row_products(
                Z, self.coefficients[:, None]
            )[:, 0]
        return values + self.intercept

    def decide(self, X: Floats) -> Bools:
        return self(X) > 0

    def original_coefficients(self) -> Floats:
        """Return a linear function's intercept and slopes in the columns' own units."""
        slopes = self.coefficients / self.scaling.spread
        return np.append(self.intercept - self.scaling.center @ slopes, slopes)


def _kernel(Z: Floats, centres: Floats, bandwidth: float) -> Floats:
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
    both = Scaling.of(np.column_stack([np.ones(len(X)), X]), weights)
    scaling = Scaling(both.center[1:], both.spread[1:])
    stake = np.average(np.abs(scores), weights=weights)
    penalties = [penalty] if penalty else [stake * multiple for multiple in _PENALTIES]
    bandwidths: list[float | None] = [bandwidth]
    if uses_kernel and not bandwidth:
        bandwidths = [multiple * X.shape[1] ** 0.5 for multiple in _BANDWIDTHS]
    settings = list(itertools.product(penalties, bandwidths))
    rng = np.random.default_rng(seed)
    if len(settings) > 1:
        rows = rng.permutation(len(X))[: _TUNING_ROWS[uses_kernel]]
        settings = [
            _tuned(settings, scaling, X[rows], scores[rows], weights[rows], rng)
        ]
    penalty, bandwidth = settings[0]
    return _fit(scaling, X, scores, weights, penalty, bandwidth, rng)


def _tuned(
    settings: list[tuple[float, float | None]],
    scaling: Scaling,
    X: Floats,
    scores: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> tuple[float, float | None]:
    """Return the setting with the least regret on rows that were held out."""
    gains, fold = np.zeros(len(settings)), np.arange(len(X)) % _FOLDS
    with progress(len(settings) * _FOLDS, "Cross-validation", "fit") as advance:
        for place, held in itertools.product(range(len(settings)), np.unique(fold)):
            out = fold == held
            try:
                found = _fit(
                    scaling, X[~out], scores[~out], weights[~out], *settings[place], rng
                )
                gains[place] += (weights * scores)[out] @ found.decide(X[out])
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
        solve = partial(_exact_kernel, Z, labels, limits, bandwidth)
        is_quick = len(Z) <= _QUICK_ROWS and limits.sum() <= _QUICK_LIMITS
        intercept, dual, centres = solve() if is_quick else interruptibly(solve)
        return DecisionFunction(scaling, intercept, dual, penalty, bandwidth, centres)
    # Nystroem's approximation: the best f in the span of the landmarks' kernels.
    centres = Z[rng.choice(len(Z), LANDMARKS, replace=False)]
    sizes, directions = np.linalg.eigh(_kernel(centres, centres, bandwidth))
    kept = sizes > 1e-9 * sizes[-1]
    basis = directions[:, kept] / np.sqrt(sizes[kept])
    theta = minimize_hinge(
        _kernel(Z, centres, bandwidth) @ basis, labels, costs, penalty
    )
    return DecisionFunction(
        scaling, theta[0], basis @ theta[1:], penalty, bandwidth, centres, False
    )


def _exact_kernel(
    Z: Floats, labels: Floats, limits: Floats, bandwidth: float
) -> tuple[float, Floats, Floats]:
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
