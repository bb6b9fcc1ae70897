"""Confidence limits for the mean of some scores. All inference from scores is done here.

An estimate's error is taken to be a sum over G independent units, rows or clusters, with the
fitted marginals and propensity score held fixed. The limits rest on the central limit theorem,
with corrections for small samples. They are approximate: their coverage is measured, in
docs/validation/limits.md, and not proved.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from qotereg.common.arrays import Floats
from qotereg.common.variance import small_sample_factor

# Derived in `Mean.least`: correlation between the folds can double the variance.
_WIDENING = np.sqrt(2)
# Chosen: the widening fades out as the limit rises from zero to this many margins of error.
_NEAR_ZERO = 2.0
# Chosen: with this many draws, a band's tail of 2.5% has a Monte Carlo error of 0.16 points.
_DRAWS = 10_000
# Derived: a smaller standard error counts as zero, as its square would be near underflow.
_LEAST_STD_ERROR = 1e-150


@dataclass(frozen=True, eq=False)
class Mean:
    """An estimate, ``value``, and each independent unit's term in its error, ``influence``.

    For a plain mean of n scores, influence[i] = (score[i] - value) / n; the terms add up to zero.
    ``step`` is how far the estimate would move if one unit had an outcome of a kind that the
    sample lacks: 1 / n for a plain proportion. `groups.Group.mean` computes all three, and the
    ``bias`` by which leftover confounding may have raised the estimate.
    """

    value: float
    influence: Floats
    step: float = 0.0
    bias: float = 0.0

    @cached_property
    def std_error(self) -> float:
        """√(G / (G - 1) Σ influence²) for G units, and infinite if there are fewer than two."""
        units = len(self.influence)
        if units < 2:
            return np.inf
        return float(
            np.linalg.norm(self.influence) * np.sqrt(small_sample_factor(units))
        )

    def margin_of_error(self, tail: float, side: int) -> float:
        """Return the distance to the lower limit if ``side`` is -1, or to the upper if it is 1.

        It is the margin for noise, and on the side that it threatens, the allowance for ``bias``.
        """
        return self._margin_for_noise(tail, side) + max(-side * self.bias, 0.0)

    def _margin_for_noise(self, tail: float, side: int) -> float:
        """Return the distance to a limit, if the estimate has no bias.

        The limit errs with a probability of about ``tail``. With z and t the normal and Student's
        quantiles at 1 - tail, and scaled = influence / ‖influence‖,

            margin = max(std_error (t + skew_term), z² step).

        Scores are often near zero but for a few large ones, so a normal limit is too near.
        Each part mends one way in which it is:

        - t has Satterthwaite's (1946) degrees of freedom, 2 E[V]² / Var(V) for the estimated
          variance V. That is estimated by 2 / (Σ scaled⁴ - 1 / G), and is capped at G - 1.
        - skew_term = side Σ scaled³ (2 z² + 1) / 6 is the first Cornish-Fisher term of a
          studentized mean (Hall, 1992), as Σ scaled³ estimates the skewness / √G. It is dropped
          where it would narrow the interval.
        - With no events in n trials the standard error is 0, but Wilson's (1927) upper limit is
          z² / (n + z²), just under z² / n. z² step is that, with step in the place of 1 / n.
        """
        z = -ndtri(tail)
        if not _LEAST_STD_ERROR < self.std_error < np.inf:
            return max(self.std_error, z**2 * self.step)
        scaled = self.influence / np.linalg.norm(self.influence)
        units = len(self.influence)
        squares = scaled * scaled
        degrees_of_freedom = 2 / max(squares @ squares - 1 / units, 2 / (units - 1))
        skew_term = max(side * (squares @ scaled), 0.0) * (2 * z**2 + 1) / 6
        return float(
            max(
                self.std_error * (skew_term - stdtrit(degrees_of_freedom, tail)),
                z**2 * self.step,
            )
        )

    def least(self, tail: float) -> float:
        """Return the lower confidence limit L of a least probability, not yet cut off at zero.

        It is value - margin, unless L is near zero.

        Where the arms do not differ, a fold's thresholds follow the other folds' noise. The error
        is then like a sum of products ε[j] ε[k] over pairs of folds. Each pair occurs twice, once
        with j held out and once with k, but ``std_error`` counts the two as independent. So the
        variance may be up to twice its estimate. The bound is then 0, and so the margin is taken
        to be _WIDENING = √2 times as large at L = 0, and to fall in a line to its usual size at
        L = _NEAR_ZERO margin. Below that point, L solves

            value - L = margin (_WIDENING - (_WIDENING - 1) L / (_NEAR_ZERO margin)),

        so it is continuous and increasing in the value. This is a heuristic. If the arms agree
        for most people and differ for the rest, the bound is far from 0 and nothing is widened,
        though the folds are still correlated.
        """
        margin = self.margin_of_error(tail, -1)
        if self.value - margin >= _NEAR_ZERO * margin or margin == np.inf:
            return self.value - margin
        return (self.value - _WIDENING * margin) / (1 - (_WIDENING - 1) / _NEAR_ZERO)

    def widening(self, tail: float) -> float:
        """Return the factor, from 1 to _WIDENING, by which `least` multiplies the margin."""
        margin = self.margin_of_error(tail, -1)
        if not 0 < margin < np.inf:
            return 1.0
        return float(np.clip((self.value - self.least(tail)) / margin, 1.0, _WIDENING))


def uniform_tail(means: list[Mean], tail: float, seed: int) -> float:
    """Return the tail for each mean at which all their one-sided limits hold, but for ``tail``.

    This is the sup-t band (Montiel Olea and Plagborg-Møller, 2019). The means must share their
    units. Their correlation matrix is R = V V', where the rows of V are influence / ‖influence‖.
    The critical value c is the 1 - tail quantile of max_j Z[j], simulated for Z ~ N(0, R), and the
    result is Φ(-c). It is kept between Bonferroni's tail and ``tail`` itself, which only Monte
    Carlo error could make it pass. Means with a zero or infinite standard error are left out.
    """
    varying = [
        mean.influence / np.linalg.norm(mean.influence)
        for mean in means
        if _LEAST_STD_ERROR < mean.std_error < np.inf
    ]
    if len(varying) < 2:
        return tail
    eigenvalues, eigenvectors = np.linalg.eigh(np.array(varying) @ np.array(varying).T)
    noise = np.random.default_rng(seed).normal(size=(_DRAWS, len(eigenvalues)))
    # The symmetric root is unique, so the draws do not depend on the eigenvectors' signs.
    largest = (
        noise @ (eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T)
    ).max(axis=1)
    return float(
        np.clip(ndtr(-np.quantile(largest, 1 - tail)), tail / len(varying), tail)
    )
