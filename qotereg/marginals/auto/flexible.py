"""The one flexible learner, of the outcome's mean, of the treatment and of who is seen.

It starts from an additive fit, and blends three ways to improve on it. In arm d,

    f(x, d) = start_d(x) + a trees(x, d) + b (own_d(x) - start_d(x)) + c kernel(x, d).

- ``trees`` are boosted on the start's residuals, and find thresholds among many columns.
- ``own`` is boosted on the arm's target itself. A sharp corner is simple for it, where the corner
  less its additive part is not.
- ``kernel`` is a `kernel_ridge` of the residuals, and finds bands, rings and products.

a, b and c are the nonnegative least squares of the held-out fits (Breiman, 1996). Where the
residuals hold nothing, a few trees and one round of the kernel show that, and the start is kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from qotereg.common.arrays import Floats
from qotereg.marginals.auto.basis import Additive
from qotereg.marginals.auto.boosting import Trees, binned, boost
from qotereg.marginals.auto.kernel_ridge import KernelRidge, kernel_ridge
from qotereg.marginals.auto.learner import Learned, Predictor, Training, arm_numbers
from qotereg.marginals.folds import by_outcome, thinned
from qotereg.marginals.protocol import Sample

# Chosen, for time and memory: the kernel is fitted to at most this many rows.
_KERNEL_ROWS = 10_000
# Tuned on tests/designs/confounded.py: a column whose additive terms have this chi-square is half
# relevant, and one that has no terms is this relevant.
_HALF_RELEVANT, _LEAST_RELEVANCE = 20.0, 0.04


@dataclass(frozen=True)
class Boosted:
    """One arm's model: share * start(x) + offset + the trees and the kernel at (x, arm).

    All but the start are already scaled.
    """

    start: Predictor
    share: float
    offset: float
    arm: int
    trees: list[Trees]
    kernel: KernelRidge | None = None

    def __call__(self, X: Floats) -> Floats:
        inputs = np.column_stack([X, np.full(len(X), self.arm)])
        fitted = self.share * self.start(X) + self.offset
        fitted = sum((trees.at(inputs) for trees in self.trees), fitted)
        return fitted if self.kernel is None else fitted + self.kernel(inputs)


def relevance_of(models: Sequence[Additive], information: float) -> Floats:
    """Return how likely each column is to be in a pattern, from 0 to 1, by some additive fits.

    A column that acts in a pattern mostly acts alone too. ``information`` turns the variance of its
    terms into a chi-square: for least squares it is the rows over the residuals' variance.
    """
    chi_square = information * np.max([one.variances() for one in models], axis=0)
    return chi_square / (chi_square + _HALF_RELEVANT)


def flexible(
    sample: Sample,
    targets: Sequence[tuple[Floats, Learned]],
    relevance: Floats,
    centres: int,
    seed: int,
    is_halved: bool = False,
) -> list[Learned]:
    """Return the module's f for each target with its start, or the start if nothing helps it.

    If ``is_halved``, each fold's fit uses half of its rows, which shows how much more would help.
    """
    arm, weights = arm_numbers(sample), sample.weights
    folds = Training.of(sample, targets[0][1].fold, is_halved)
    inputs = np.column_stack([sample.X, arm])
    relevance = np.append(relevance, 1.0) + _LEAST_RELEVANCE
    relevance[np.ptp(inputs, axis=0) == 0] = np.finfo(float).eps
    order = np.random.default_rng(seed).permutation(by_outcome(sample))
    order = order[thinned(sample, _KERNEL_ROWS, seed)[order]]
    residuals = np.array([y[:, None] - start.by_fold for y, start in targets])
    kernels = None
    if centres:
        kernels = kernel_ridge(
            inputs, residuals, weights, folds, relevance, order, centres
        )
    bins, cuts = binned(inputs)
    held_out = np.arange(len(arm)), folds.fold

    def improved(place: int, y: Floats, start: Learned) -> Learned:
        trees, by_trees = boost(bins, residuals[place], weights, folds, relevance, seed)
        if not (trees or kernels):
            return start
        means = np.bincount(arm, weights * y) / np.bincount(arm, weights)
        own, by_own = [], means[arm, None] - start.by_fold
        for rows in arm == np.arange(len(means))[:, None]:
            centered = np.tile((y - means[arm])[rows, None], by_own.shape[1])
            grown, fitted = boost(
                bins[rows], centered, weights[rows], folds.take(rows), relevance, seed
            )
            own.append(grown)
            by_own[rows] += fitted
        parts = np.array(
            [by_trees, by_own, kernels[1][place] if kernels else 0 * by_own]
        )
        a, b, c = _blend(parts[:, *held_out].T, residuals[place][held_out], weights)
        kernel = kernels[0][place] if kernels and c else None
        arms: list[Predictor] = [
            Boosted(
                start.arms[number],
                1 - b,
                b * float(mean),
                number,
                [t.scaled(a, cuts) for t in trees if a]
                + [t.scaled(b, cuts) for t in own[number] if b],
                kernel and replace(kernel, coefficients=c * kernel.coefficients),
            )
            for number, mean in enumerate(means)
        ]
        return Learned(
            arms, start.by_fold + np.tensordot([a, b, c], parts, 1), folds.fold
        )

    return [improved(place, *target) for place, target in enumerate(targets)]


def _blend(parts: Floats, target: Floats, weights: Floats) -> list[float]:
    """Return the least-squares coefficients from 0 to 1.5, beyond which a part would be noise."""
    # The solver's tolerance is absolute, so it is given no units.
    roots = np.sqrt(weights / (weights @ target**2 or 1.0))
    fit = lsq_linear(parts * roots[:, None], target * roots, (0, 1.5), "bvls")
    return (fit.x * parts.any(axis=0)).tolist()
