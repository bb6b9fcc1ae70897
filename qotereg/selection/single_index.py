"""A monotone single-index model of the probability of treatment.

    P(D = 1 | w) = p(i) = expit(L(i)),    i = w'slopes,

where L is an unknown rising function. It is taken to be linear between knots at quantiles of i, and
to continue in a straight line beyond them. L absorbs the index's location and scale, so only the
direction of the slopes is identified.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import null_space
from scipy.special import expit, logit, ndtr, ndtri

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.marginals.binary_regression import fit_logit
from qotereg.marginals.protocol import Sample

# Chosen: an index with fewer distinct values does not trace a curve that can be integrated.
FEWEST_VALUES = 10
# Chosen: the people to leave beyond each outer knot, so that p is estimated there.
_PEOPLE_BEYOND = 50
# Chosen: the Gauss-Newton steps for the direction. It starts from a logit's, which is usually near.
_GAUSS_NEWTON_STEPS = 2
# Chosen: L's slope is held from 0 to this in such a step, so that one noisy segment cannot steer
# it. The slope is 1 if the starting logit is right.
_LARGEST_SLOPE = 5.0
# Chosen: the points of each grid for the trapezoid rule, whose error is then far below p's noise.
_QUADRATURE_POINTS = 2000


@dataclass(frozen=True)
class SingleIndex:
    """The fitted model. ``log_odds`` has L at the ``knots``, and does not fall."""

    slopes: Floats
    knots: Floats
    log_odds: Floats

    @classmethod
    def fit(cls, W: Floats, sample: Sample) -> "SingleIndex | None":
        """Return the fit to standardized columns W with no constant; None if i has too few values.

        For n people there are n^(1/3) / 3 knots, but from 4 to 15, evenly spaced in normal score.
        The outer ones leave _PEOPLE_BEYOND people beyond them, but from 0.2% to 20%. These are
        chosen values. Given the index, L is a logit on `hat_basis`.

        The slopes start at a linear logit's. Under another link, those have the right direction
        only for some distributions of w, such as the normal. So Gauss-Newton steps follow. With the
        columns of ``orthogonal`` at right angles to the slopes,

            L(w'(slopes + orthogonal delta)) ≈ L(i) + L'(i) w' orthogonal delta,

        and a logit on the basis and these further columns estimates delta. The number of steps is
        fixed, so this only approximates the maximum likelihood. Last, L's values are sorted.
        """
        treated, weights = sample.treated, sample.weights
        slopes = fit_logit(np.column_stack([np.ones(len(W)), W]), treated, weights)[1:]
        size = sample.people.sum()
        outermost = -ndtri(np.clip(_PEOPLE_BEYOND / size, 0.002, 0.2))
        levels = ndtr(
            np.linspace(-outermost, outermost, int(np.clip(size ** (1 / 3) / 3, 4, 15)))
        )
        for step in range(_GAUSS_NEWTON_STEPS + 1):
            index = W @ slopes
            knots = np.unique(weighted_quantiles(index, weights, levels).round(9))
            if len(np.unique(index.round(9))) < FEWEST_VALUES or len(knots) < 3:
                return None
            basis = hat_basis(index, knots)
            log_odds = fit_logit(basis, treated, weights)
            if step == _GAUSS_NEWTON_STEPS or W.shape[1] == 1:
                break
            orthogonal = null_space(slopes[None])
            derivative = (np.diff(log_odds) / np.diff(knots)).clip(0.0, _LARGEST_SLOPE)
            segment = np.searchsorted(knots[1:-1], index)
            gradient = W @ orthogonal * derivative[segment, None]
            start = np.append(log_odds, np.zeros(orthogonal.shape[1]))
            both = fit_logit(np.hstack([basis, gradient]), treated, weights, start)
            delta = both[len(knots) :]
            slopes = slopes + orthogonal @ delta
        return cls(slopes, knots, np.sort(log_odds))

    def probabilities(self, index: Floats) -> Floats:
        return expit(hat_basis(index, self.knots) @ self.log_odds)

    def integrals(self, index: Floats) -> Floats:
        """Return ∫ p di from the lowest of the indices up to each, by the trapezoid rule."""
        inner = np.linspace(self.knots[0], self.knots[-1], _QUADRATURE_POINTS)
        points = np.union1d(
            inner, np.linspace(index.min(), index.max(), _QUADRATURE_POINTS)
        )
        heights = self.probabilities(points)
        areas = np.cumsum(np.diff(points) * (heights[1:] + heights[:-1]) / 2)
        return np.interp(index, points, np.append(0.0, areas))

    def inverse(self, probabilities: Floats) -> tuple[Floats, Floats]:
        """Return a lower and an upper limit on p⁻¹ at each probability.

        They are equal if p reaches it between the outer knots. Otherwise they run from the nearer
        of those knots to infinity: p is not extrapolated here.
        """
        odds, first, last = logit(probabilities), self.log_odds[0], self.log_odds[-1]
        index = np.interp(odds, self.log_odds, self.knots)
        lower = np.where(odds < first, -np.inf, index)
        return lower, np.where(odds > last, np.inf, index)


def hat_basis(index: Floats, knots: Floats) -> Floats:
    """Return the linear B-splines at each index, rows by knots.

    basis @ values joins the points (knot, value) by straight lines, and extends the outer two.
    """
    return make_interp_spline(knots, np.eye(len(knots)), k=1)(index)
