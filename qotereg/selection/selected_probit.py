"""Probit distribution regression for an outcome that only a selected arm shows.

At each threshold y, P(Y <= y, in the arm | x, z) = Φ₂(x'b, m; rho), where Φ(m) is the
probability of being in the arm, and rho = tanh(x'g) does not depend on z.

The fits are penalized likelihoods. Each threshold's g is drawn toward its neighbour's, by a
normal prior of fixed width, so the penalty fades as the sample grows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import Floats, Ints, distinct_rows, weighted_quantiles
from qotereg.common.errors import SolverError
from qotereg.common.linear import Scaling, row_products
from qotereg.common.normal import bivariate_cdf, density
from qotereg.marginals.distreg import LogitCdf, means_rounded_to
from qotereg.marginals.protocol import Sample

_MAX_STEPS = 200
_MOST_VALUES, _THRESHOLDS, _ROWS_BEYOND = 300, 21, 20
# Widths of the priors: on b; on g's level and slopes at the median; on their moves from there.
_VAGUE, _AT_FIRST, _BETWEEN = 10.0, (1.5, 0.25), (0.3, 0.1)
_LARGEST_RHO = 0.99
# Any event keeps this probability, so that rounding error or one stray row cannot stall a fit.
_STRAY = 1e-6

# Coefficients give each row's probability, and its slopes in them.
Model = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class ProbitCdf(LogitCdf):
    def _cdf(self, X: Floats) -> Floats:
        return ndtr(row_products(self.scaling(X), self.coefficients))


def _maximize(
    model: Model,
    shares: Floats,
    counts: Floats,
    start: Floats,
    center: Floats,
    precision: Floats,
) -> Floats:
    """Fit shares of so many people by Fisher scoring, under a normal prior."""

    def evaluate(params: Floats) -> tuple[float, Floats, Floats]:
        p, slopes = model(params)
        p = _STRAY + (1 - 2 * _STRAY) * p
        fit = counts @ (shares * np.log(p) + (1 - shares) * np.log1p(-p))
        return (
            float(fit - (params - center) @ precision @ (params - center) / 2),
            p,
            slopes,
        )

    params, (value, p, slopes) = start, evaluate(start)
    for _ in range(_MAX_STEPS):
        weighted = slopes.T * (counts / (p * (1 - p)))
        score = weighted @ (shares - p) - precision @ (params - center)
        step = np.linalg.solve(weighted @ slopes + precision, score)
        if score @ step < 1e-3:  # The step is a thirtieth of a standard error.
            return params + step
        for _ in range(30):
            if (trial := evaluate(params + step))[0] >= value:
                break
            step = step / 2
        else:
            break
        params, (value, p, slopes) = params + step, trial
    raise SolverError(
        "The local copula's likelihood has no clear maximum, so no result is given. Use fewer "
        "terms, or selection='compliers'."
    )


def probit_indices(sample: Sample, people: Floats) -> Floats:
    """Return each row's probit index of treatment, where it counts as so many people."""
    X = Scaling.of(sample.X)(sample.X)

    def model(beta: Floats) -> tuple[Floats, Floats]:
        return ndtr(X @ beta), X * density(X @ beta)[:, None]

    zero, precision = np.zeros(X.shape[1]), np.diag(np.full(X.shape[1], _VAGUE**-2))
    return (
        X
        @ _maximize(model, sample.treated.astype(float), people, zero, zero, precision)
    ).clip(-5, 5)


def fit_selected(
    arm: Sample, index: Floats, people: Floats, levels: Floats
) -> ProbitCdf:
    """Fit everyone's distribution to an arm whose rows were selected with these indices."""
    values, scaling = np.unique(arm.y), Scaling.of(arm.X, arm.weights)
    if len(values) > _MOST_VALUES:
        shares = np.append(ndtr(np.linspace(-3.7, 3.7, _MOST_VALUES)), 1.0)
        values = np.unique(weighted_quantiles(arm.y, arm.weights, shares))
    bins = np.searchsorted(values, arm.y)
    scores = ndtri(
        np.cumsum(np.bincount(bins, people))[:-1].clip(max=people.sum() * (1 - 1e-12))
        / people.sum()
    )
    coefficients = np.empty((arm.X.shape[1], len(scores)))
    if len(scores):
        knots, X = _knots(scores, people.sum()), scaling(arm.X)
        constant = np.linalg.lstsq(X, np.ones(len(X)), rcond=None)[0].astype(float)
        # What the threshold's own normal score leaves to explain moves slowly, and is interpolated.
        rest = _walk(X, index, bins, people, knots, scores, constant)
        coefficients = np.array(
            [np.interp(scores, scores[knots], row) for row in rest.T]
        )
        coefficients += np.outer(constant, scores)
    return ProbitCdf(
        scaling, coefficients, values, levels, means_rounded_to(values, arm)
    )


def _knots(scores: Floats, size: float) -> Ints:
    """Choose thresholds that are evenly spread in normal score, with some rows beyond each."""
    if len(scores) <= _THRESHOLDS:
        return np.arange(len(scores))
    reach = -ndtri(np.clip(_ROWS_BEYOND / size, 0.002, 0.25))
    targets = np.linspace(-reach, reach, _THRESHOLDS)
    return np.unique(np.abs(scores - targets[:, None]).argmin(axis=1))


def _walk(
    X: Floats,
    index: Floats,
    bins: Ints,
    people: Floats,
    knots: Ints,
    scores: Floats,
    constant: Floats,
) -> Floats:
    """Fit the knots from the median outward. Return each one's b, less its score."""
    first, cell = distinct_rows(X, index)
    X, index, counts, p = (
        X[first],
        index[first],
        np.bincount(cell, people).astype(float),
        X.shape[1],
    )
    in_arm, mean = ndtr(index), counts @ X / counts.sum()

    def model(params: Floats) -> tuple[Floats, Floats]:
        own, tanh = (X @ params[:p]).clip(-7, 7), np.tanh(X @ params[p:])
        rho = _LARGEST_RHO * tanh
        scale = np.sqrt(1 - rho**2)
        given, height = (index - rho * own) / scale, density(own) / in_arm
        by_rho = height * density(given) / scale * _LARGEST_RHO * (1 - tanh**2)
        slopes = np.hstack([X * (height * ndtr(given))[:, None], X * by_rho[:, None]])
        return bivariate_cdf(own, index, rho) / in_arm, slopes

    def fit(knot: int, near: Floats, widths: tuple[float, float]) -> Floats:
        precision = np.eye(2 * p) / _VAGUE**2
        slopes = np.eye(p) - np.outer(constant, mean)
        precision[p:, p:] = (
            np.outer(mean, mean) / widths[0] ** 2 + slopes.T @ slopes / widths[1] ** 2
        )
        shares = np.bincount(cell, people * (bins <= knot)) / counts
        offset = np.append(scores[knot] * constant, np.zeros(p))
        return (
            _maximize(model, shares, counts, near + offset, near + offset, precision)
            - offset
        )

    middle = int(np.abs(scores[knots]).argmin())
    found = np.empty((len(knots), 2 * p))
    found[middle] = fit(knots[middle], np.zeros(2 * p), _AT_FIRST)
    for place in (*range(middle + 1, len(knots)), *range(middle - 1, -1, -1)):
        found[place] = fit(
            knots[place], found[place - np.sign(place - middle)], _BETWEEN
        )
    return found[:, :p]
