"""One arm's distribution regression on a few learned indices.

At each threshold, P(Y <= threshold) is a probit of the indices. Between thresholds the
arm's own outcomes are shared out, so every fitted value was observed, and ties stay ties.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from qotereg.common.arrays import Floats, Ints, quantile_places
from qotereg.common.errors import SolverError
from qotereg.common.linear import row_products
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.auto.spread import Spread
from qotereg.marginals.protocol import MAX_SUPPORT, cell_edges

MASS_POINT = 0.02
_CUT_LEVELS = ndtr(np.linspace(-2.7, 2.7, 31))
_WIDE_GAP = 0.3
_MAX_STEPS = 100
# The prior's standard deviations: of the slope, as a share of it, and of the other terms.
_SLOPE_SHARE, _OTHER_TERMS = 0.2, 0.5


@dataclass(frozen=True)
class Outcomes:
    """An arm's distinct outcomes, their cdf, and the places among them of the thresholds."""

    values: Floats
    shares: Floats
    cuts: Ints

    @classmethod
    def of(cls, y: Floats, weights: Floats) -> "Outcomes":
        values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
        masses = np.bincount(place, weights) / weights.sum()
        shares, cuts = np.cumsum(masses), np.arange(len(values))
        if len(values) > min(MAX_SUPPORT, max(len(y) / 2, len(_CUT_LEVELS))):
            heavy = np.flatnonzero((masses >= MASS_POINT) & (counts > 1))
            # Far outliers get a stretch of their own, and do not follow their neighbours.
            gaps = np.flatnonzero(np.diff(values) > _WIDE_GAP * np.ptp(values))
            cuts = np.unique(
                np.hstack(
                    [np.searchsorted(shares, _CUT_LEVELS), heavy, heavy - 1, gaps]
                )
            )
        return cls(
            values, shares / shares[-1], cuts[(cuts >= 0) & (cuts < len(values) - 1)]
        )

    @cached_property
    def edges(self) -> Floats:
        return np.hstack([0.0, self.shares[self.cuts], 1.0])

    def _ranks(self, cdf: Floats, levels: Floats) -> tuple[Ints, Floats]:
        """Return the stretch between thresholds that each level is in, and its rank there."""
        stretch = quantile_places(cdf[:, 1:-1], levels, margin=1e-12)
        low, high = (np.take_along_axis(cdf, stretch + side, 1) for side in (0, 1))
        along = np.clip((levels - low) / np.maximum(high - low, 1e-300), 0.0, 1.0)
        return stretch, self.edges[stretch] + along * np.diff(self.edges)[stretch]

    def quantiles(self, cdf: Floats, levels: Floats) -> Floats:
        """``cdf`` has each row's probabilities at the edges."""
        stretch, ranks = self._ranks(cdf, levels)
        ends = np.hstack([-1, self.cuts, len(self.values) - 1])
        places = np.searchsorted(self.shares, ranks - 1e-12)
        return self.values[places.clip(ends[stretch] + 1, ends[stretch + 1])]

    def cell_means(self, cdf: Floats, edges: Floats) -> Floats:
        stretch, ranks = self._ranks(cdf, edges)
        center = self.values[len(self.values) // 2]
        shares = np.insert(self.shares, 0, 0.0)
        integral = np.insert(
            np.cumsum((self.values - center) * np.diff(shares)), 0, 0.0
        )
        at_edges = np.interp(self.edges, shares, integral)
        density = np.diff(cdf) / np.diff(self.edges)
        whole = np.insert(
            np.cumsum(density * np.diff(at_edges), axis=1), 0, 0.0, axis=1
        )
        part = np.interp(ranks, shares, integral) - at_edges[stretch]
        found = np.take_along_axis(whole, stretch, 1) + part * np.take_along_axis(
            density, stretch, 1
        )
        return center + np.diff(found) / np.diff(edges)

    def cdf(self, cdf: Floats, support: Floats) -> Floats:
        ranks = np.insert(self.shares, 0, 0.0)[
            np.searchsorted(self.values, support, "right")
        ]
        along = np.interp(ranks, self.edges, np.arange(len(self.edges)))
        low = np.minimum(along.astype(int), len(self.cuts))
        return cdf[:, low] + (along - low) * (cdf[:, low + 1] - cdf[:, low])


def probabilities(terms: Floats, coefficients: Floats) -> Floats:
    """Return each row's cdf at the edges. Crossing is rearranged."""
    inner = np.sort(ndtr(row_products(terms, coefficients)), axis=1)
    return np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))


def terms_of(indices: Floats, spread: Floats) -> Floats:
    """Return the probits' columns. The first index is the location."""
    return np.column_stack(
        [np.ones(len(spread)), 1 / spread - 1, indices / spread[:, None]]
    )


@dataclass(frozen=True)
class IndexDistReg:
    """``centers`` and ``units`` standardize the indices."""

    indices: list[Predictor]
    centers: Floats
    units: Floats
    spread: Spread | None
    coefficients: Floats
    outcomes: Outcomes
    levels: Floats

    def _at_edges(self, X: Floats) -> Floats:
        indices = np.column_stack([index(X) for index in self.indices])
        spread = (
            np.ones(len(X)) if self.spread is None else self.spread(X, indices[:, 0])
        )
        terms = terms_of((indices - self.centers) / self.units, spread)
        return probabilities(terms, self.coefficients)

    def quantiles(self, X: Floats) -> Floats:
        return self.outcomes.quantiles(self._at_edges(X), self.levels)

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        cdf, outcomes = self._at_edges(X), self.outcomes
        return outcomes.quantiles(cdf, self.levels), outcomes.cell_means(
            cdf, cell_edges(self.levels)
        )

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return self.outcomes.cdf(self._at_edges(X), support)


def fit_probits(
    terms: Floats, y: Floats, weights: Floats, outcomes: Outcomes, fold: Ints
) -> Floats:
    """Return coefficients by fit, column and threshold. Fit k + 1 is without fold k.

    The prior is a latent normal outcome: one slope for all thresholds, and no other index.
    """
    weights = weights * weights.sum() / np.sum(weights**2)
    thresholds = outcomes.values[outcomes.cuts]
    scores = ndtri(outcomes.edges[1:-1].clip(1e-15, 1 - 1e-15))
    found = np.zeros((int(fold.max()) + 2, terms.shape[1], len(thresholds)))
    if not len(thresholds):
        return found
    mean, spread = np.zeros(terms.shape[1]), np.full(terms.shape[1], _OTHER_TERMS)
    mean[2], spread[:3] = -1.0, (1e3, _OTHER_TERMS, 1.0)
    central = np.unique(
        np.abs(scores - np.array([[-0.7], [0.0], [0.7]])).argmin(axis=1)
    )
    alone = np.where(np.arange(len(mean)) > 2, 1e-6, spread)
    slopes = [
        _probit(terms, y <= thresholds[at], weights, mean, alone, mean)[2]
        for at in central
    ]
    mean[2] = np.average(slopes, weights=np.exp(-(scores[central] ** 2) / 2))
    spread[2] = _SLOPE_SHARE * max(abs(mean[2]), 1.0)
    widening = np.hypot(1.0, mean[2] * terms[:, 2].std())
    members = np.eye(len(found) - 1)[fold].T
    for place, (threshold, score) in enumerate(zip(thresholds, scores, strict=True)):
        mean[:2] = score * widening
        best = found[0, :, place] = _probit(
            terms, y <= threshold, weights, mean, spread, mean
        )
        # One Newton step from the full fit stands for the fit without a fold.
        pull, bend = _derivatives(terms @ best, y <= threshold)
        gradients = members * (weights * pull) @ terms
        curvatures = np.array(
            [(terms.T * (weights * bend * rows)) @ terms for rows in 1 - members]
        )
        steps = np.linalg.solve(curvatures + np.diag(spread**-2), gradients[..., None])[
            ..., 0
        ]
        found[1:, :, place] = best - steps.clip(-3.0, 3.0)
    return found


def _derivatives(index: Floats, event: np.ndarray) -> tuple[Floats, Floats]:
    """Return each row's slope and curvature of the log likelihood, the latter negated."""
    sign = 2.0 * event - 1.0
    signed = sign * index
    ratio = np.exp(-(signed**2) / 2 - log_ndtr(signed)) / np.sqrt(2 * np.pi)
    return sign * ratio, ratio * (ratio + signed)


def _probit(
    terms: Floats,
    event: np.ndarray,
    weights: Floats,
    mean: Floats,
    spread: Floats,
    start: Floats,
) -> Floats:
    beta = start
    for _ in range(_MAX_STEPS):
        pull, bend = _derivatives(terms @ beta, event)
        gradient = (weights * pull) @ terms - (beta - mean) / spread**2
        step = np.linalg.solve(
            (terms.T * (weights * bend)) @ terms + np.diag(spread**-2), gradient
        )
        beta = beta + step / max(1.0, np.abs(step).max() / 2)
        if gradient @ step < 1e-5:
            return beta
    raise SolverError(
        "A probit regression did not converge, so no result is given. Look for extreme values "
        "among the covariates, or choose other marginals=."
    )
