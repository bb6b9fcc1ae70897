"""One arm's distribution regression on a few learned indices.

Let m(x) be a learned location, s(x) a learned spread, and v(x) an optional index for being at
a mass point, with m and v standardized. At each of a few thresholds t,

    P(Y <= t | x) = Φ(a_t + b_t (1 / s - 1) + c_t m / s + d_t v / s).

If h(Y) = m + s Z for a rising h and a standard normal Z, this holds with a_t = b_t = h(t),
c_t = -1 and d_t = 0. A prior draws the coefficients toward a model of that form, and the data
may move each threshold away from it.

Between two thresholds, Y follows the arm's empirical distribution there, whatever x is. So
every fitted value was observed, and ties stay ties.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import Floats, Ints, quantile_places
from qotereg.common.linear import row_products
from qotereg.common.progress import progress
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.auto.location_scale import Spread
from qotereg.marginals.binary_regression import Penalty, fit_binary_regression, probit
from qotereg.marginals.mass_points import KEPT_AS_ATOM
from qotereg.marginals.protocol import MAX_SUPPORT, cdf_at, cell_edges

# Chosen: the thresholds' quantile levels, from 0.35% to 99.65%. They are evenly spaced in normal
# score, so the tails get more. Each costs a probit.
_THRESHOLD_LEVELS = ndtr(np.linspace(-2.7, 2.7, 31))
# Chosen: a gap between outcomes of this share of their range gets a threshold, so that far
# outliers have a probability of their own, and do not follow their neighbours.
_WIDE_GAP = 0.3

# The priors' standard deviations, in units of a probit. All are chosen values: a narrower one
# gives less noise in the tails, and more bias if no h makes the outcome normal.
# Of a_t: in effect flat, so that each threshold matches the arm's own share below it.
PRIOR_SD_INTERCEPT = 1e3
# Of b_t and d_t.
PRIOR_SD_OTHER_TERMS = 0.5
# Of c_t, as a share of the common slope's size, or of 1 if that is more.
PRIOR_SD_SLOPE_SHARE = 0.2
# Of c_t about -1, in the pilot fits that estimate the common slope.
PRIOR_SD_PILOT_SLOPE = 1.0
# Of d_t in those fits, which holds it at zero.
PRIOR_SD_EXCLUDED = 1e-6

# Chosen: the pilot fits are at the normal scores of about the quartiles, where events are many.
_PILOT_SCORES = np.array([-0.7, 0.0, 0.7])
# Chosen: a probit ends with a step of under sqrt(1e-5), or 0.003, standard errors.
_TOLERANCE = 1e-5
# Chosen: the most that a coefficient moves in a step, as a flat tail makes Newton overshoot.
_LARGEST_STEP = 2.0
# Chosen: the same for the one step that leaves out a fold, which may hold all of a tail's events.
_LARGEST_FOLD_STEP = 3.0
# The places of a_t, b_t and c_t among the coefficients.
_INTERCEPT, _INVERSE_SPREAD, _LOCATION = range(3)


@dataclass(frozen=True)
class Outcomes:
    """An arm's empirical distribution G, cut at the thresholds into intervals.

    ``values`` are the distinct outcomes, ``shares`` is G at each, and the thresholds are
    ``values[cuts]``. ``edges`` is G at the thresholds, with 0 before and 1 after.

    The methods take ``cdf``, each row's fitted probabilities at the edges. For y in interval j,

        F(y | x) = cdf[j] + ratio[j] (G(y) - edges[j]),
        ratio[j] = (cdf[j + 1] - cdf[j]) / (edges[j + 1] - edges[j]).
    """

    values: Floats
    shares: Floats
    cuts: Ints

    @classmethod
    def of(cls, y: Floats, weights: Floats) -> "Outcomes":
        """Return the distribution, with a threshold at every value if there are few.

        Otherwise they are at fixed levels, on both sides of each mass point, and at wide gaps.
        """
        values, place, counts = np.unique(y, return_inverse=True, return_counts=True)
        masses = np.bincount(place, weights) / weights.sum()
        shares = np.cumsum(masses)
        cuts = np.arange(len(values))
        if len(values) > min(MAX_SUPPORT, max(len(y) / 2, len(_THRESHOLD_LEVELS))):
            at_levels = np.searchsorted(shares, _THRESHOLD_LEVELS)
            atoms = np.flatnonzero((masses >= KEPT_AS_ATOM) & (counts > 1))
            gaps = np.flatnonzero(np.diff(values) > _WIDE_GAP * np.ptp(values))
            cuts = np.unique(np.hstack([at_levels, atoms, atoms - 1, gaps]))
        return cls(
            values, shares / shares[-1], cuts[(cuts >= 0) & (cuts < len(values) - 1)]
        )

    @cached_property
    def edges(self) -> Floats:
        return np.hstack([0.0, self.shares[self.cuts], 1.0])

    def _ranks(self, cdf: Floats, levels: Floats) -> tuple[Ints, Floats]:
        """Return the interval j that holds each level u, and the rank G at which F reaches u.

        Solving F = u gives rank = edges[j] + (u - cdf[j]) / ratio[j].
        """
        interval = quantile_places(cdf[:, 1:-1], levels, margin=1e-12)
        low, high = (np.take_along_axis(cdf, interval + side, 1) for side in (0, 1))
        fraction = np.clip((levels - low) / np.maximum(high - low, 1e-300), 0.0, 1.0)
        return interval, self.edges[interval] + fraction * np.diff(self.edges)[interval]

    def quantiles(self, cdf: Floats, levels: Floats) -> Floats:
        """Return Q(u | x) = G⁻¹(rank), rows by levels. Rounding cannot move it off its interval."""
        interval, ranks = self._ranks(cdf, levels)
        ends = np.hstack([-1, self.cuts, len(self.values) - 1])
        places = np.searchsorted(self.shares, ranks - 1e-12)
        return self.values[places.clip(ends[interval] + 1, ends[interval + 1])]

    def cell_means(self, cdf: Floats, edges: Floats) -> Floats:
        """Return the mean of Q(u | x) over u between each two of these ``edges``.

        Let I(r) be the integral of G⁻¹ from 0 to r, and e be ``self.edges``. Within interval j,
        du = ratio[j] d(rank). So the integral of Q from 0 to a level in interval j is

            sum over i < j of ratio[i] (I(e[i + 1]) - I(e[i])) + ratio[j] (I(rank) - I(e[j])).

        The outcomes are centered first, to save digits.
        """
        interval, ranks = self._ranks(cdf, edges)
        center = self.values[len(self.values) // 2]
        shares = np.insert(self.shares, 0, 0.0)
        integral = np.insert(
            np.cumsum((self.values - center) * np.diff(shares)), 0, 0.0
        )
        at_edges = np.interp(self.edges, shares, integral)
        ratio = np.diff(cdf) / np.diff(self.edges)
        below = np.insert(np.cumsum(ratio * np.diff(at_edges), axis=1), 0, 0.0, axis=1)
        within = np.interp(ranks, shares, integral) - at_edges[interval]
        up_to_level = np.take_along_axis(below, interval, 1)
        up_to_level += within * np.take_along_axis(ratio, interval, 1)
        return center + np.diff(up_to_level) / np.diff(edges)

    def cdf(self, cdf: Floats, support: Floats) -> Floats:
        """Return F(y | x) at each y of the support, rows by values."""
        ranks = cdf_at(support, self.values, self.shares)
        position = np.interp(ranks, self.edges, np.arange(len(self.edges)))
        interval = np.minimum(position.astype(int), len(self.cuts))
        return cdf[:, interval] + (position - interval) * (
            cdf[:, interval + 1] - cdf[:, interval]
        )


def probabilities(terms: Floats, coefficients: Floats) -> Floats:
    """Return Φ(terms @ coefficients), with 0 before and 1 after: each row's cdf at the edges.

    Separate probits may cross, so each row is sorted. That is the rearrangement of
    Chernozhukov, Fernández-Val and Galichon (2010).
    """
    inner = np.sort(ndtr(row_products(terms, coefficients)), axis=1)
    return np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))


def terms_of(indices: Floats, spread: Floats) -> Floats:
    """Return the probits' columns 1, 1 / s - 1, m / s and any v / s. ``indices`` is (m, v)."""
    return np.column_stack(
        [np.ones(len(spread)), 1 / spread - 1, indices / spread[:, None]]
    )


@dataclass(frozen=True)
class IndexDistReg:
    """One arm's fitted model. ``coefficients`` is terms by thresholds.

    Index j enters as (indices[j](x) - centers[j]) / units[j]. With no ``spread``, s = 1.
    """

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
        cdf = self._at_edges(X)
        means = self.outcomes.cell_means(cdf, cell_edges(self.levels))
        return self.outcomes.quantiles(cdf, self.levels), means

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return self.outcomes.cdf(self._at_edges(X), support)


def fit_probits(
    terms: Floats, y: Floats, weights: Floats, outcomes: Outcomes, fold: Ints
) -> Floats:
    """Return coefficients by fit, term and threshold. Fit 0 has all rows; k + 1 lacks fold k.

    Each is a posterior mode under independent normal priors, with the means

        c_t = slope,  d_t = 0,  a_t = b_t = Φ⁻¹(G(t)) sqrt(1 + slope² var(m / s)).

    The last comes from E Φ(a + slope M) = Φ(a / sqrt(1 + slope² var M)) for a normal M of mean
    zero: the prior's model then about matches the arm's share G(t). That variance is taken
    without weights. The weights are scaled to sum to Kish's effective size, (sum w)² / sum w².
    """
    weights = weights * weights.sum() / np.sum(weights**2)
    thresholds = outcomes.values[outcomes.cuts]
    normal_scores = ndtri(outcomes.edges[1:-1].clip(1e-15, 1 - 1e-15))
    folds = int(fold.max()) + 1
    coefficients = np.zeros((1 + folds, terms.shape[1], len(thresholds)))
    if not len(thresholds):
        return coefficients
    slope = _common_slope(terms, y, weights, thresholds, normal_scores)
    latent_sd = np.hypot(1.0, slope * terms[:, _LOCATION].std())
    prior_sd = np.full(terms.shape[1], PRIOR_SD_OTHER_TERMS)
    prior_sd[_INTERCEPT] = PRIOR_SD_INTERCEPT
    prior_sd[_LOCATION] = PRIOR_SD_SLOPE_SHARE * max(abs(slope), 1.0)
    in_fold = np.eye(folds)[fold].T
    with progress(len(thresholds), "Probit regressions", "fit") as advance:
        for place, threshold in enumerate(thresholds):
            prior_mean = np.zeros(terms.shape[1])
            prior_mean[_INTERCEPT] = normal_scores[place] * latent_sd
            prior_mean[_INVERSE_SPREAD] = prior_mean[_INTERCEPT]
            prior_mean[_LOCATION] = slope
            prior = Penalty.independent(prior_mean, prior_sd)
            event = y <= threshold
            beta = _fit_probit(terms, event, weights, prior)
            coefficients[0, :, place] = beta
            coefficients[1:, :, place] = _without_folds(
                terms, event, weights, prior, beta, in_fold
            )
            advance(1)
    return coefficients


def _common_slope(
    terms: Floats, y: Floats, weights: Floats, thresholds: Floats, normal_scores: Floats
) -> float:
    """Return the mean of c_t over up to three central thresholds, in probits without v.

    Each is weighted by the normal density at its score, so the most central counts most.
    """
    prior_mean = np.zeros(terms.shape[1])
    prior_mean[_LOCATION] = -1.0
    prior_sd = np.full(terms.shape[1], PRIOR_SD_EXCLUDED)
    prior_sd[_INTERCEPT] = PRIOR_SD_INTERCEPT
    prior_sd[_INVERSE_SPREAD] = PRIOR_SD_OTHER_TERMS
    prior_sd[_LOCATION] = PRIOR_SD_PILOT_SLOPE
    prior = Penalty.independent(prior_mean, prior_sd)
    central = np.unique(np.abs(normal_scores - _PILOT_SCORES[:, None]).argmin(axis=1))
    slopes = [
        _fit_probit(terms, y <= threshold, weights, prior)[_LOCATION]
        for threshold in thresholds[central]
    ]
    return float(np.average(slopes, weights=np.exp(-(normal_scores[central] ** 2) / 2)))


def _without_folds(
    terms: Floats,
    event: np.ndarray,
    weights: Floats,
    prior: Penalty,
    beta: Floats,
    in_fold: Floats,
) -> Floats:
    """Return the approximate coefficients without each fold, by one Newton step from ``beta``.

    The penalized score of all the rows is zero at beta. Without fold k it is therefore minus
    that fold's score, and the step leads to

        beta - (information of the other folds + prior precision)⁻¹ (score of fold k).

    ``in_fold`` is 1 where a row is in a fold, folds by rows.
    """
    rows = probit(terms, beta, event)
    scores = in_fold * (weights * rows.score) @ terms
    # A contiguous copy is quicker to mask.
    weighted = np.ascontiguousarray(terms.T) * (weights * rows.information)
    information = np.array([(weighted * kept) @ terms for kept in 1 - in_fold])
    steps = np.linalg.solve(information + prior.precision, scores[..., None])[..., 0]
    return beta - steps.clip(-_LARGEST_FOLD_STEP, _LARGEST_FOLD_STEP)


def _fit_probit(
    terms: Floats, event: np.ndarray, weights: Floats, prior: Penalty
) -> Floats:
    """Return the posterior mode of a probit, starting from the prior's mean."""
    return fit_binary_regression(
        terms,
        event,
        weights,
        probit,
        prior,
        tolerance=_TOLERANCE,
        failure="A probit regression did not converge, so no result is given. Look for extreme "
        "values among the covariates, or choose other marginals=.",
        largest_step=_LARGEST_STEP,
    )
