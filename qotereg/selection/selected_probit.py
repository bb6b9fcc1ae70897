"""Probit distribution regression for an outcome that only a selected arm shows.

At each threshold y, P(Y <= y, in the arm | x, z) = Φ₂(x'b, m; rho), where Φ(m) is the
probability of being in the arm, and rho = 0.99 tanh(x'g) does not depend on z. Everyone's
distribution is then P(Y <= y | x) = Φ(x'b). The model is that of Chernozhukov, Fernández-Val,
Han and Wüthrich (2024).

There are two steps. `probit_indices` estimates m. `fit_selected` takes m as known, and fits
P(Y <= y | in the arm, x, z) = Φ₂(x'b, m; rho) / Φ(m) to the arm's rows.

The fits are penalized likelihoods. Each threshold's g is drawn toward its neighbour's, by a
normal prior of fixed width, so the penalty fades as the sample grows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import Floats, Ints, distinct_rows, weighted_quantiles
from qotereg.common.linear import Scaling, row_products
from qotereg.common.normal import bivariate_cdf, density
from qotereg.marginals.binary_regression import (
    Penalty,
    RowLikelihood,
    fisher_scoring,
    fit_binary_regression,
)
from qotereg.marginals.distreg import LogitCdf, means_rounded_to
from qotereg.marginals.protocol import Sample

# Chosen: an outcome with more values is rounded up to this many of its quantiles. More would
# round less, and enlarge every row's fitted cdf.
_MOST_VALUES = 300
# Chosen: those quantiles are evenly spaced in normal score up to this, which leaves out 1e-4.
_OUTERMOST_SCORE = 3.7
# Chosen: the most thresholds at which the likelihood is maximized. Time grows in proportion.
_MOST_KNOTS = 21
# Chosen: the people to leave beyond the outermost of those, so that its fit has some events.
_PEOPLE_BEYOND = 20

# The priors' standard deviations, for standardized columns. All are chosen values.
# Of b, and of the probit of treatment: wide enough to matter only under separation.
PRIOR_SD_BETA = 10.0
# Of x'g at the mean x, about zero, at the median threshold: one sd allows |rho| up to 0.9.
PRIOR_SD_RHO_LEVEL = 1.5
# Of g's slopes there: narrow, since a binary instrument says little about them.
PRIOR_SD_RHO_SLOPES = 0.25
# Of the change in that level from one knot to the next. Less gives a smoother, stiffer rho.
PRIOR_SD_RHO_LEVEL_CHANGE = 0.3
# Of the change in those slopes from one knot to the next, with the same trade.
PRIOR_SD_RHO_SLOPES_CHANGE = 0.1

# Chosen: it keeps sqrt(1 - rho²), by which the derivatives divide, above 0.14.
_LARGEST_RHO = 0.99
# Chosen: any event keeps this probability, so that rounding or one stray row cannot stall a fit.
_LEAST_PROBABILITY = 1e-6
# Chosen: |m| is held below this, so that Φ(m), by which the model divides, is at least 3e-7.
_LARGEST_SELECTION_INDEX = 5
# Chosen: |x'b| is held below this, beyond which Φ is within about 1e-12 of 0 or 1.
_LARGEST_OUTCOME_INDEX = 7
# Chosen: a fit ends with a step of under sqrt(1e-3), a thirtieth, of a standard error.
_TOLERANCE = 1e-3
_FAILURE = (
    "The local copula's likelihood has no clear maximum, so no result is given. Use fewer "
    "terms, or selection='compliers'."
)


@dataclass(frozen=True)
class ProbitCdf(LogitCdf):
    """P(Y <= value | x) = Φ(x'b), with a column of coefficients b for each value but the last."""

    def _cdf(self, X: Floats) -> Floats:
        return ndtr(row_products(self.scaling(X), self.coefficients))


def _floored_likelihood(
    p: Floats, jacobian: Floats, event: np.ndarray
) -> RowLikelihood:
    """Return the likelihood under the probability eps + (1 - 2 eps) p, for a tiny eps.

    The Jacobian is left as that of p, without the factor 1 - 2 eps. The maximum is then that
    of a penalty which is weaker by two parts in a million.
    """
    floored = _LEAST_PROBABILITY + (1 - 2 * _LEAST_PROBABILITY) * p
    return fisher_scoring(floored, jacobian, event)


def _floored_probit(X: Floats, beta: Floats, event: np.ndarray) -> RowLikelihood:
    """Return the likelihood under p = Φ(x'beta), for which dp/dbeta = φ(x'beta) x."""
    index = X @ beta
    return _floored_likelihood(ndtr(index), X * density(index)[:, None], event)


def selected_probability(
    X: Floats, params: Floats, m: Floats, in_arm: Floats
) -> tuple[Floats, Floats]:
    """Return p = P(Y <= y | in the arm), and its Jacobian in ``params`` = (b, g).

    ``in_arm`` is Φ(m). With a = x'b and u = (m - rho a) / sqrt(1 - rho²),

        p = Φ₂(a, m; rho) / Φ(m),
        dp/da = φ(a) Φ(u) / Φ(m),
        dp/drho = φ(a) φ(u) / (sqrt(1 - rho²) Φ(m)).

    The last holds because Φ₂'s derivative in rho is its density (Plackett's identity). The
    chain rule then has drho/dg = _LARGEST_RHO (1 - tanh²(x'g)) x.
    """
    b = params[: X.shape[1]]
    g = params[X.shape[1] :]
    a = (X @ b).clip(-_LARGEST_OUTCOME_INDEX, _LARGEST_OUTCOME_INDEX)
    tanh = np.tanh(X @ g)
    rho = _LARGEST_RHO * tanh
    conditional_sd = np.sqrt(1 - rho**2)
    u = (m - rho * a) / conditional_sd
    common_factor = density(a) / in_arm
    dp_da = common_factor * ndtr(u)
    dp_drho = common_factor * density(u) / conditional_sd
    dp_dxg = dp_drho * _LARGEST_RHO * (1 - tanh**2)
    jacobian = np.hstack([X * dp_da[:, None], X * dp_dxg[:, None]])
    return bivariate_cdf(a, m, rho) / in_arm, jacobian


def probit_indices(sample: Sample, people: Floats) -> Floats:
    """Return each row's m = x'beta in the probit P(treated | x) = Φ(x'beta).

    Row i counts as ``people[i]`` observations.
    """
    X = Scaling.of(sample.X)(sample.X)
    beta = fit_binary_regression(
        X,
        sample.treated.astype(float),
        people,
        _floored_probit,
        Penalty.ridge(X.shape[1], PRIOR_SD_BETA**-2),
        tolerance=_TOLERANCE,
        failure=_FAILURE,
    )
    return (X @ beta).clip(-_LARGEST_SELECTION_INDEX, _LARGEST_SELECTION_INDEX)


def fit_selected(
    arm: Sample, index: Floats, people: Floats, levels: Floats
) -> ProbitCdf:
    """Return everyone's distribution, from an arm whose rows were selected with m = ``index``.

    Let s(y) = Φ⁻¹(the arm's share with Y <= y), the threshold's normal score, and let
    ``constant`` be the coefficients for which x'constant = 1. Write

        b(y) = s(y) constant + remainder(y).

    The remainder moves slowly with y. So it is fitted at a few thresholds, the knots, and is
    linear in s between them and constant beyond them.
    """
    values = np.unique(arm.y)
    scaling = Scaling.of(arm.X, arm.weights)
    if len(values) > _MOST_VALUES:
        spaced = np.linspace(-_OUTERMOST_SCORE, _OUTERMOST_SCORE, _MOST_VALUES)
        shares = np.append(ndtr(spaced), 1.0)
        values = np.unique(weighted_quantiles(arm.y, arm.weights, shares))
    bins = np.searchsorted(values, arm.y)
    size = people.sum()
    people_below = np.cumsum(np.bincount(bins, people))[:-1]
    normal_scores = ndtri(people_below.clip(max=size * (1 - 1e-12)) / size)
    coefficients = np.empty((arm.X.shape[1], len(normal_scores)))
    if len(normal_scores):
        knots = _knots(normal_scores, size)
        X = scaling(arm.X)
        constant = np.linalg.lstsq(X, np.ones(len(X)), rcond=None)[0].astype(float)
        remainders = _fit_knots(X, index, bins, people, knots, normal_scores, constant)
        coefficients = np.array(
            [
                np.interp(normal_scores, normal_scores[knots], row)
                for row in remainders.T
            ]
        )
        coefficients += np.outer(constant, normal_scores)
    return ProbitCdf(
        scaling, coefficients, values, levels, means_rounded_to(values, arm)
    )


def _knots(normal_scores: Floats, size: float) -> Ints:
    """Return the places of thresholds that are about evenly spaced in normal score.

    The outermost leave _PEOPLE_BEYOND people beyond them, but from 0.2% to 25% of the arm.
    """
    if len(normal_scores) <= _MOST_KNOTS:
        return np.arange(len(normal_scores))
    outermost = -ndtri(np.clip(_PEOPLE_BEYOND / size, 0.002, 0.25))
    targets = np.linspace(-outermost, outermost, _MOST_KNOTS)
    return np.unique(np.abs(normal_scores - targets[:, None]).argmin(axis=1))


def _fit_knots(
    X: Floats,
    m: Floats,
    bins: Ints,
    people: Floats,
    knots: Ints,
    normal_scores: Floats,
    constant: Floats,
) -> Floats:
    """Return remainder = b - normal_score * constant at each knot, knots by columns.

    The event at a knot is ``bins <= knot``. The knot nearest the median is fitted first, with a
    prior for (remainder, g) that is centered at zero. Each other knot's is centered at the
    estimate of its inner neighbour. Rows with equal x and m are pooled, as a share of events.
    """
    first, cell = distinct_rows(X, m)
    X, m = X[first], m[first]
    counts = np.bincount(cell, people).astype(float)
    p = X.shape[1]
    in_arm = ndtr(m)
    mean_x = counts @ X / counts.sum()

    def link(X: Floats, params: Floats, event: np.ndarray) -> RowLikelihood:
        return _floored_likelihood(*selected_probability(X, params, m, in_arm), event)

    def fit(knot: int, center: Floats, precision: Floats) -> Floats:
        shares = np.bincount(cell, people * (bins <= knot)) / counts
        offset = np.append(normal_scores[knot] * constant, np.zeros(p))
        penalty = Penalty(center + offset, precision)
        params = fit_binary_regression(
            X, shares, counts, link, penalty, tolerance=_TOLERANCE, failure=_FAILURE
        )
        return params - offset

    at_median = _prior_precision(
        mean_x, constant, PRIOR_SD_RHO_LEVEL, PRIOR_SD_RHO_SLOPES
    )
    between_knots = _prior_precision(
        mean_x, constant, PRIOR_SD_RHO_LEVEL_CHANGE, PRIOR_SD_RHO_SLOPES_CHANGE
    )
    middle = int(np.abs(normal_scores[knots]).argmin())
    estimates = np.empty((len(knots), 2 * p))
    estimates[middle] = fit(knots[middle], np.zeros(2 * p), at_median)
    for place in (*range(middle + 1, len(knots)), *range(middle - 1, -1, -1)):
        neighbour = place - np.sign(place - middle)
        estimates[place] = fit(knots[place], estimates[neighbour], between_knots)
    return estimates[:, :p]


def _prior_precision(
    mean_x: Floats, constant: Floats, level_sd: float, slopes_sd: float
) -> Floats:
    """Return the precision of the prior for (b, g), about its center.

    g has the level mean_x'g, and the slopes g - (mean_x'g) constant. The quadratic form is

        |b|² / PRIOR_SD_BETA² + level² / level_sd² + |slopes|² / slopes_sd².
    """
    p = len(mean_x)
    precision = np.eye(2 * p) / PRIOR_SD_BETA**2
    to_slopes = np.eye(p) - np.outer(constant, mean_x)
    precision[p:, p:] = (
        np.outer(mean_x, mean_x) / level_sd**2 + to_slopes.T @ to_slopes / slopes_sd**2
    )
    return precision
