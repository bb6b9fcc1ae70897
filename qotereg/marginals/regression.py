"""Weighted least squares, with errors that respect clusters and tallies.

Row i has a weight w_i, scaled so that they sum to 1, and is m_i people: 1 unless it is a tally.
For terms t_i of mean zero, the variance of their sum is estimated by

    V(t) = Σ_i t_i t_i' / m_i,    or with G clusters,    G / (G - 1) Σ_g T_g T_g',

where T_g is cluster g's total. Clusters, or else people, are assumed independent.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, ndtri, stdtrit

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import Scaling, row_products
from qotereg.common.variance import independent_terms, variance_of_sum
from qotereg.marginals.protocol import Sample

# The one-sided level at which Student's t is compared with the normal. Chosen: it is about the
# level at which the limits from an instrument's values are widened.
_WIDENED_AT = 0.99


def design_effect(sample: Sample, terms: Floats) -> float:
    """Return V(terms) with the clusters, over V(terms) without them (Kish, 1965); at least 1."""
    if sample.clusters is None or not terms.any():
        return 1.0
    unclustered = variance_of_sum(terms, None, sample.people)
    return max(float(variance_of_sum(terms, sample.clusters) / unclustered), 1.0)


def cautious_design_effect(sample: Sample, event: Bools) -> float:
    """Return the design effect of an event's share, raised for being estimated from G clusters.

    It is min(t_factor * `design_effect`, most), for the terms w (event - its share). With t and z
    the _WIDENED_AT quantiles of Student's t on G - 1 degrees of freedom and of the normal,
    t_factor = (t / z)², so that a normal limit becomes Student's.

    If rows have one variance, and are perfectly correlated within clusters of total weight W_g,
    the design effect is most = Σ_g W_g² / Σ_i (w_i² / m_i). A lone cluster is taken to be so.
    """
    if sample.clusters is None or not np.ptp(1 * event):
        return 1.0
    weights = sample.weights / sample.weights.sum()
    totals = independent_terms(
        weights, np.unique(sample.clusters, return_inverse=True)[1]
    )
    most = float(totals @ totals / variance_of_sum(weights, None, sample.people))
    if len(totals) == 1:
        return most
    t_factor = (stdtrit(len(totals) - 1, _WIDENED_AT) / ndtri(_WIDENED_AT)) ** 2
    return min(
        t_factor * design_effect(sample, weights * (event - weights @ event)), most
    )


@dataclass(frozen=True)
class Regression:
    """A weighted least-squares fit. ``units`` counts its clusters, or else its people."""

    coefficients: Floats
    covariance: Floats
    residuals: Floats
    units: int

    @classmethod
    def of(cls, sample: Sample, X: Floats, y: np.ndarray) -> "Regression":
        """Return the regression of y on X, with its sandwich covariance.

        With x a row of X,

            inverse = (Σ w x x')⁻¹,    coefficients = inverse Σ w x y,
            covariance = inverse V(w x residuals) inverse.

        That is White's (1980), or with clusters Liang and Zeger's (1986). It makes no correction
        for the number of columns, so it is too small if they are many beside the units. The
        inverse is a pseudo-inverse, so the columns may be collinear, but must be of like scale.
        """
        weights = sample.weights / sample.weights.sum()
        inverse = np.linalg.pinv((X.T * weights) @ X, hermitian=True, rcond=1e-12)
        coefficients = inverse @ (X.T @ (weights * y))
        residuals = y - X @ coefficients
        meat = variance_of_sum(
            X * (weights * residuals)[:, None], sample.clusters, sample.people
        )
        units = (
            sample.people.sum()
            if sample.clusters is None
            else len(np.unique(sample.clusters))
        )
        return cls(coefficients, inverse @ meat @ inverse, residuals, int(units))

    def test(self, columns: Ints) -> tuple[float, float]:
        """Return Wald's F, and its p-value, for these coefficients all being zero.

        For the q coefficients b, with covariance C, F = b' C⁻¹ b / q. With G ``units``,

            F (G - q) / (G - 1)  is compared with  F(q, G - q).

        That is the law of Hotelling's T² = q F for the mean of G normal vectors, and is an
        approximation here. q counts redundant columns too, which lowers F.
        """
        tested = self.coefficients[columns]
        covariance = self.covariance[np.ix_(columns, columns)]
        if not len(tested) or np.abs(tested).max() < 1e-9:
            return 0.0, 1.0
        if np.abs(self.residuals).max() < 1e-9:
            return np.inf, 0.0
        statistic = (
            tested @ np.linalg.pinv(covariance, hermitian=True) @ tested / len(tested)
        )
        freedom = max(self.units - len(tested), 1)
        scaled = statistic * freedom / max(self.units - 1, 1)
        return float(statistic), float(fdtrc(len(tested), freedom, scaled))


@dataclass(frozen=True)
class Precision:
    """How many observations a linear fit to some rows is worth at any covariates.

    If outcomes have one variance σ², the fitted mean at x has the variance σ² x' covariance x.
    A plain mean of 1 / (x' covariance x) independent outcomes has the same.
    """

    scaling: Scaling
    covariance: Floats

    @classmethod
    def of(
        cls, sample: Sample, scaling: Scaling, least_inflation: float
    ) -> "Precision":
        """Return the precision of a weighted least-squares fit to the sample's scaled columns.

        With inverse = (Σ w x x')⁻¹,

            covariance = inflation * inverse (Σ w² x x' / m) inverse.

        ``inflation`` allows for clusters, approximately, by one factor for every x and threshold.
        It is the `cautious_design_effect` of y being above its mean, or ``least_inflation`` if
        that is larger.
        """
        X, weights = scaling(sample.X), sample.weights / sample.weights.sum()
        inverse = np.linalg.pinv((X.T * weights) @ X, hermitian=True, rcond=1e-12)
        meat = (X.T * (weights**2 / sample.people)) @ X
        is_high = sample.y > weights @ sample.y
        inflation = max(cautious_design_effect(sample, is_high), least_inflation)
        return cls(scaling, inflation * inverse @ meat @ inverse)

    def sizes(self, X: Floats) -> Floats:
        """Return a column of 1 / (x' covariance x), for the scaled rows x of X."""
        X = self.scaling(X)
        leverage = np.sum(row_products(X, self.covariance) * X, axis=1, keepdims=True)
        return 1 / np.maximum(leverage, 1e-15)
