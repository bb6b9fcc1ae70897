"""A choice probability that rises with one linear index, in a shape that the data give."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit, logit, ndtr, ndtri

from qotereg.common.arrays import Floats, weighted_quantiles
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import Sample

FEWEST_VALUES = 10
_ROWS_BEYOND, _ROUNDS, _STEPS = 50, 2, 2000


@dataclass(frozen=True)
class SingleIndex:
    """The log odds are piecewise linear in the index. The outer knots are as far as it reaches."""

    slopes: Floats
    knots: Floats
    log_odds: Floats

    @classmethod
    def fit(cls, W: Floats, sample: Sample) -> "SingleIndex | None":
        """Fit standardized columns that have no constant. None if the index has too few values."""
        treated, weights = sample.treated, sample.weights
        slopes = fit_logit(np.column_stack([np.ones(len(W)), W]), treated, weights)[1:]
        size = sample.people.sum()
        reach = -ndtri(np.clip(_ROWS_BEYOND / size, 0.002, 0.2))
        levels = ndtr(
            np.linspace(-reach, reach, int(np.clip(size ** (1 / 3) / 3, 4, 15)))
        )
        for round_ in range(_ROUNDS + 1):
            index = W @ slopes
            knots = np.unique(weighted_quantiles(index, weights, levels).round(9))
            if len(np.unique(index.round(9))) < FEWEST_VALUES or len(knots) < 3:
                return None
            basis = hats(index, knots)
            log_odds = fit_logit(basis, treated, weights)
            if round_ == _ROUNDS or W.shape[1] == 1:
                break
            # A Gauss-Newton step turns the index. A logit's direction suits normal covariates only.
            turns, rise = null_space(slopes[None]), np.diff(log_odds) / np.diff(knots)
            moves = W @ turns * rise[_segments(index, knots), None].clip(0.0, 5.0)
            start = np.append(log_odds, np.zeros(turns.shape[1]))
            slopes = (
                slopes
                + turns
                @ fit_logit(np.hstack([basis, moves]), treated, weights, start)[
                    len(knots) :
                ]
            )
        return cls(slopes, knots, np.sort(log_odds))

    def probabilities(self, index: Floats) -> Floats:
        return expit(hats(index, self.knots) @ self.log_odds)

    def integrals(self, index: Floats) -> Floats:
        """Return the integral of the probability up to each index, from the lowest of them."""
        inner = np.linspace(self.knots[0], self.knots[-1], _STEPS)
        points = np.union1d(inner, np.linspace(index.min(), index.max(), _STEPS))
        heights = self.probabilities(points)
        areas = np.cumsum(np.diff(points) * (heights[1:] + heights[:-1]) / 2)
        return np.interp(index, points, np.append(0.0, areas))

    def inverse(self, probabilities: Floats) -> tuple[Floats, Floats]:
        """Bound the index at which each probability is reached."""
        odds, first, last = logit(probabilities), self.log_odds[0], self.log_odds[-1]
        index = np.interp(odds, self.log_odds, self.knots)
        return np.where(odds < first, -np.inf, index), np.where(
            odds > last, np.inf, index
        )


def _segments(index: Floats, knots: Floats) -> np.ndarray:
    return np.searchsorted(knots, index).clip(1, len(knots) - 1) - 1


def hats(index: Floats, knots: Floats) -> Floats:
    """Return the basis of piecewise linear curves, which run on straight past the outer knots."""
    left, rows = _segments(index, knots), np.arange(len(index))
    along = (index - knots[left]) / np.diff(knots)[left]
    basis = np.zeros((len(index), len(knots)))
    basis[rows, left], basis[rows, left + 1] = 1 - along, along
    return basis
