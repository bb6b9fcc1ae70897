"""Weighted least squares, with errors that respect clusters and tallies."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, ndtri, stdtrit

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import Scaling, row_products
from qotereg.common.variance import independent_terms, variance_of_sum
from qotereg.marginals.protocol import Sample

# About the level at which the limits from an instrument's values are widened.
_WIDENED_AT = 0.99


def design_effect(sample: Sample, terms: Floats) -> float:
    """Return the variance of a sum with the clusters, over that without them; at least 1."""
    if sample.clusters is None or not terms.any():
        return 1.0
    unclustered = variance_of_sum(terms, None, sample.people)
    return max(float(variance_of_sum(terms, sample.clusters) / unclustered), 1.0)


def cautious_design_effect(sample: Sample, event: Bools) -> float:
    """Return the design effect of an event's share, raised for being estimated itself.

    It is at most that of clusters whose rows are all alike, as a lone one is taken to be.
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
    raised = (stdtrit(len(totals) - 1, _WIDENED_AT) / ndtri(_WIDENED_AT)) ** 2
    return min(
        raised * design_effect(sample, weights * (event - weights @ event)), most
    )


@dataclass(frozen=True)
class Regression:
    coefficients: Floats
    covariance: Floats
    residuals: Floats
    units: int

    @classmethod
    def of(cls, sample: Sample, X: Floats, y: np.ndarray) -> "Regression":
        """Regress y on columns that are on a standard scale, with the sample's weights."""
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
        """Return Wald's F, and its p-value, for these coefficients all being zero."""
        tested, covariance = (
            self.coefficients[columns],
            self.covariance[np.ix_(columns, columns)],
        )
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
    """How many observations a linear fit to some rows is worth at any covariates."""

    scaling: Scaling
    covariance: Floats

    @classmethod
    def of(
        cls, sample: Sample, scaling: Scaling, least_inflation: float
    ) -> "Precision":
        X, weights = scaling(sample.X), sample.weights / sample.weights.sum()
        inverse = np.linalg.pinv((X.T * weights) @ X, hermitian=True, rcond=1e-12)
        meat = (X.T * (weights**2 / sample.people)) @ X
        is_high = sample.y > weights @ sample.y
        inflation = max(cautious_design_effect(sample, is_high), least_inflation)
        return cls(scaling, inflation * inverse @ meat @ inverse)

    def sizes(self, X: Floats) -> Floats:
        """Return a column of one over each row's leverage."""
        X = self.scaling(X)
        leverage = np.sum(row_products(X, self.covariance) * X, axis=1, keepdims=True)
        return 1 / np.maximum(leverage, 1e-15)
