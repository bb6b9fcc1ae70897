"""Kernel ridge regression with a learned metric, which finds oblique and smooth patterns.

With z the standardized columns, a matrix A and some centres c_j,

    f(z) = Σ_j alpha_j k(|A'z - c_j|),        k(r) = (1 + r) exp(-r),

which is Matérn's kernel of order 3/2. The centres are some of the rows (Williams and Seeger, 2001),
so time and memory are linear in the rest. Each round fits alpha, and then sets A A' to the mean
outer product of f's gradients. That stretches the directions in which f varies, and shrinks the
others (Radhakrishnan, Beaglehole, Pandit and Belkin, 2024). Several targets share the metric, which
helps to find what predicts them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import Scaling, row_products
from qotereg.common.progress import progress
from qotereg.common.threads import in_order, thread_count
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.auto.basis import FACTOR_LIMIT
from qotereg.marginals.auto.learner import Training

# Tuned on tests/designs/confounded.py: the root mean square of r between two rows, the ridge for a
# target of variance 1, and the most rounds.
_TYPICAL_DISTANCE, _RIDGE, _MOST_ROUNDS = 4.0, 0.7, 6
# Chosen, for time: the search ends unless the held-out fit has this t, as noise seldom does.
_LEAST_T = 2.0
# Chosen, for time: it also ends once a round raises the variance explained by under this factor.
_LEAST_GROWTH = 1.03
# Chosen: this share of the mean diagonal is added to it, as equal rows make equal centres.
_JITTER = 1e-7
# Chosen, for time: the metric is the mean over so many rows' gradients.
_GRADIENT_ROWS = 1000
# Measured: the kernel is evaluated at this many rows at a time, which stay in the cache.
_ROWS_AT_ONCE = 1024


def _distances(points: Floats, centres: Floats, products: Floats) -> Floats:
    """Return |point - centre|, points by centres, in the place of their inner ``products``."""
    products *= -2
    products += np.sum(points**2, axis=1)[:, None]
    products += np.sum(centres**2, axis=1)
    return np.sqrt(products.clip(min=0, out=products), out=products)


@dataclass(frozen=True)
class KernelRidge:
    """The module's f of the raw columns. ``stretch`` is A, and ``coefficients`` are alpha."""

    scaling: Scaling
    stretch: Floats
    centres: Floats
    coefficients: Floats

    def __call__(self, inputs: Floats) -> Floats:
        fitted, across = np.empty(len(inputs)), np.ascontiguousarray(self.centres.T)
        for start in range(0, len(inputs), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            z = self.scaling(inputs[rows]).clip(-FACTOR_LIMIT, FACTOR_LIMIT)
            points = row_products(z, self.stretch)
            r = _distances(points, self.centres, row_products(points, across))
            kernel = (1 + r) * np.exp(-r)
            fitted[rows] = row_products(kernel, self.coefficients[:, None])[:, 0]
        return fitted


@dataclass(frozen=True)
class _Round:
    """One fit: its A, centres and alpha, its values at every row, and the metric for the next."""

    stretch: Floats
    centres: Floats
    coefficients: Floats
    fitted: Floats
    next_metric: Floats

    @classmethod
    def of(
        cls, z: Floats, targets: Floats, weights: Floats, metric: Floats, count: int
    ) -> "_Round":
        """Fit the rows that have weight. The first ``count`` of them are the centres.

        With K the kernel between rows and centres, and K_c that among the centres,

            alpha = (K'WK + _RIDGE K_c)⁻¹ K'W targets,
            gradient at a row = A Σ_j alpha_j exp(-r_j) (c_j - A'z).
        """
        values, vectors = np.linalg.eigh(metric)
        stretch = vectors * np.sqrt(values.clip(0))
        stretch *= _TYPICAL_DISTANCE / np.sqrt(2 * np.var(z @ stretch, axis=0).sum())
        points, trained = z @ stretch, np.flatnonzero(weights)
        centres = points[trained[:count]]
        kernel, roots = np.empty((len(z), len(centres))), np.sqrt(weights[:, None])
        system, moments = (
            np.zeros((len(centres),) * 2),
            np.zeros((len(centres), targets.shape[1])),
        )
        for start in range(0, len(z), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            r = _distances(points[rows], centres, points[rows] @ centres.T)
            np.multiply(1 + r, np.exp(np.negative(r, out=r), out=r), out=kernel[rows])
            own = start + np.flatnonzero(weights[rows])
            weighted = kernel[own] * roots[own]
            system += weighted.T @ weighted
            moments += weighted.T @ (targets[own] * roots[own])
        system += _RIDGE * kernel[trained[:count]]
        system[np.diag_indices(len(system))] += _JITTER * system.diagonal().mean()
        alpha = cho_solve(cho_factor(system.T, overwrite_a=True), moments)
        read = trained[:_GRADIENT_ROWS]
        decay = np.exp(-_distances(points[read], centres, points[read] @ centres.T))
        gradients = [
            (decay @ (a[:, None] * centres) - (decay @ a)[:, None] * points[read])
            @ stretch.T
            for a in alpha.T
        ]
        outer = np.sum([g.T @ g for g in gradients], axis=0)
        return cls(
            stretch,
            centres,
            alpha,
            kernel @ alpha,
            metric if not outer.any() else outer / outer.trace(),
        )


def kernel_ridge(
    inputs: Floats,
    targets: Floats,
    weights: Floats,
    folds: Training,
    relevance: Floats,
    order: Ints,
    count: int,
) -> tuple[list[KernelRidge], Floats] | None:
    """Return each target's model, and each fold's fit at every row; None if they find nothing.

    ``targets`` and the fits are targets by rows by folds. Only the rows in ``order`` are read, and
    the first ``count`` of them are centres. The first metric has each column's ``relevance`` on its
    diagonal. Each fold learns its own from there, and they stop at the round that predicts
    best out of fold. The models have the folds' mean metric.
    """
    center = inputs.mean(axis=0)
    scaling = Scaling(
        center, np.where(np.ptp(inputs, axis=0), inputs.std(axis=0), np.inf)
    )
    z = scaling(inputs[order]).clip(-FACTOR_LIMIT, FACTOR_LIMIT)
    w, fold = weights[order] / weights[order].mean(), folds.fold[order]
    held_out = targets[:, order, fold].T
    units = np.sqrt(w @ held_out**2 / len(w))
    units[units == 0] = 1.0
    held_out = held_out / units
    metrics = [np.diag(relevance)] * len(folds.trains)

    def fit_without(k: int) -> _Round:
        own = targets[:, order, k].T / units
        return _Round.of(z, own, w * folds.trains[k, order], metrics[k], count)

    best, least = None, 0.0
    with progress(_MOST_ROUNDS, "Kernel regression", "round") as advance:
        for turn in range(_MOST_ROUNDS):
            fits = list(in_order(fit_without, range(len(metrics)), thread_count()))
            predicted = np.array([one.fitted for one in fits])[fold, np.arange(len(w))]
            terms = np.sum(w[:, None] * predicted * held_out, axis=1)
            error = np.sqrt(variance_of_sum(terms, folds.clusters_of(order)))
            explained = terms.sum() ** 2 / (np.sum(w @ predicted**2) or np.inf)
            if terms.sum() > _LEAST_T * error and explained > least:
                best, used, least = (
                    fits,
                    np.mean(metrics, axis=0),
                    _LEAST_GROWTH * explained,
                )
            elif (
                turn or not terms.sum() > 0
            ):  # A hint in the first round earns a second.
                break
            metrics = [one.next_metric for one in fits]
            advance(1)
    if best is None:
        return None

    def models(one: _Round) -> list[KernelRidge]:
        return [
            KernelRidge(scaling, one.stretch, one.centres, alpha)
            for alpha in (one.coefficients * units).T
        ]

    by_fold = np.empty(targets.shape)
    others = np.setdiff1d(np.arange(len(inputs)), order)
    for k, one in enumerate(best):
        by_fold[:, order, k] = (one.fitted * units).T
        by_fold[:, others, k] = [model(inputs[others]) for model in models(one)]
    return models(_Round.of(z, held_out, w, used, count)), by_fold
