"""Patterns that an event and the outcome share, beyond their additive models.

The event is treatment, or being seen. A doubly robust score is biased by the product of the errors
of its two models, so what matters is a pattern that both miss.

1. `flexible` learns h from the outcome's residuals r, and p from the event's, s. Both are
   standardized, and each row's h and p are fitted without its fold.
2. The two share a pattern as far as the mean of h s + p r is from zero, which ``t`` measures.
3. h ± p is then an index of the pattern. The learner smooths a jump, and a few hinges of the index
   sharpen it again. Both models take those as further columns.

That removes part of the bias, and the limits allow for the rest: `Pattern.factor` times as much.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Bools, Floats, weighted_mean, weighted_quantiles
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.auto.basis import Additive
from qotereg.marginals.auto.flexible import Boosted, flexible, relevance_of
from qotereg.marginals.auto.learner import Learned
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.folds import assign_folds, units_in_arms, with_tallies_whole
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm, at_rows, stand_ins, unless_flat

# Chosen: the customary number of folds.
_FOLDS = 5
# Chosen, for time: the search reads about this many people at most.
_MOST_PEOPLE = 20_000
# Tuned on a product of four covariates, which fewer centres of the kernel do not see.
_CENTRES = 500
# Chosen, for time: p columns get at most this many times p², as few columns hold no finer pattern.
_CENTRES_PER_PAIR = 20
# Chosen: the levels of the hinges' knots.
_KNOT_LEVELS = np.array([0.25, 0.5, 0.75])
# Chosen, as the usual reach of noise: below this t, the learning curve is not drawn.
_CLEAR_T = 2.0
# Chosen: the most that a pattern is taken to explain, as the sum of its shares of the two
# residuals' variances. One that takes a fair coin to 27% and 73%, and moves the outcome by two
# standard deviations, has 0.7.
_MOST_EXPLAINED = 0.7
# Tuned on products of three and of four covariates, whose remaining bias they just cover.
_STEEPNESS, _CREDENCE = 5.0, 1.5
# Chosen: the largest factor, beyond which the limits would say nothing.
_LARGEST_FACTOR = 10.0


@dataclass(frozen=True)
class Pattern:
    """The ``columns`` that an event's logit should balance, and any pattern's ``index``.

    ``shift`` is how far the pattern moves each row's outcome. ``unlearned`` is how much of it is
    left, as a multiple of what was learned, and 0 if it is too faint to tell.
    """

    columns: Floats
    index: Floats | None = None
    shift: Floats | float = 0.0
    t: float = 0.0
    unlearned: float = 0.0

    @property
    def factor(self) -> float:
        """The most bias that is taken to remain, as a multiple of that which was removed.

        It is ``unlearned``, and at least 1: the learner is never trusted to have removed over half.
        The curve of a faint pattern is mostly noise, so the factor rises above 1 only as t rises
        above _CLEAR_T.
        """
        credible = 1 + _CREDENCE * max(abs(self.t) - _CLEAR_T, 0.0) ** 2
        return max(min(self.unlearned, credible, _LARGEST_FACTOR), 1.0)


def shared_pattern(
    sample: Sample,
    event: Bools,
    chances: Floats,
    models: list[Additive],
    least_t: float,
) -> Pattern | None:
    """Return what an event shares with the outcome, or None if there is too little to search.

    ``chances`` are the event's probabilities by its additive ``models``. Those shrink their terms
    as the outcome's does, so that the two errors would line up. The columns therefore always have
    the outcome's additive fit, and its products apart. If |t| is over ``least_t`` they have the
    index and its hinges too.
    """
    people, source = stand_ins(sample, _MOST_PEOPLE)
    people, X = with_tallies_whole(people), as_one_arm(sample).X
    if (
        min(units_in_arms(people.seen_rows())) < _FOLDS
        or np.count_nonzero(np.ptp(X, axis=0)) < 2
    ):
        return None
    search = _Search.of(people, event[source], chances[source], models)
    if search is None:
        return None
    basis, coefficients = search.outcome.basis, search.outcome.coefficients
    products = np.zeros(basis.width)
    products[basis.places[-2]] = coefficients[basis.places[-2]]
    parts = (search.outcome, Additive(basis, products))
    means = np.column_stack(
        [unless_flat(at_rows(part, X) / search.units[0]) for part in parts]
    )
    if abs(t := search.t) < least_t:
        return Pattern(means)
    counts = np.bincount(source, minlength=len(X))
    totals = np.bincount(source, [1, np.sign(t)] @ search.parts(search.learned), len(X))
    index = totals.astype(float) / np.maximum(counts, 1)
    if (rest := counts == 0).any():
        index[rest] = [1, np.sign(t)] @ search.parts_at(X[rest], chances[rest])
    knots = np.unique(weighted_quantiles(index, sample.weights, _KNOT_LEVELS))
    columns = np.column_stack([index, np.maximum(index[:, None] - knots, 0.0)])
    columns -= np.average(columns, axis=0, weights=sample.weights)
    unlearned = search.unlearned() if abs(t) > _CLEAR_T else 0.0
    shift = columns @ search.slopes(columns[source])
    return Pattern(np.hstack([means, columns]), index, shift, t, unlearned)


@dataclass(frozen=True, eq=False)
class _Search:
    """The outcome and the event, each with its additive fit, in a sample of one arm."""

    pooled: Sample
    outcome: Additive
    targets: list[tuple[Floats, Learned]]
    relevance: Floats

    @classmethod
    def of(
        cls, people: Sample, event: Bools, chances: Floats, models: list[Additive]
    ) -> "_Search | None":
        """Return None if either is fitted exactly.

        The outcome is net of its additive effect. An unseen one is set to its additive fit.
        """
        pooled, seen = as_one_arm(people), people.is_seen
        fold = assign_folds(people, _FOLDS, 0)
        part = replace(pooled, treated=people.treated).take(seen)
        learner = SplineLearner.for_outcome(part, 0 * fold[seen], part.y)
        arms = learner.arm_models(part.y, part.weights)
        middle = Additive(
            learner.basis, np.mean([arm.coefficients for arm in arms], axis=0)
        )
        # The starts must not depend on the arm, or the index would tell it.
        starts = middle(pooled.X), chances
        y = starts[0].copy()
        y[seen] += learner.residuals()
        targets = [
            (target, Learned([_nothing], np.tile(start[:, None], _FOLDS), fold))
            for target, start in zip((y, event.astype(float)), starts, strict=True)
        ]
        variances = np.var(y - starts[0]), np.var(event - chances)
        if variances[0] <= 1e-12 * y.var() or not variances[1]:
            return None
        relevance = relevance_of(arms, len(part.y) / variances[0])
        if models:
            relevance = (relevance + relevance_of(models, len(y) * variances[1])) / 2
        return cls(pooled, middle, targets, relevance)

    @cached_property
    def _residuals(self) -> Floats:
        return np.array([y - start.held_out for y, start in self.targets])

    @cached_property
    def units(self) -> Floats:
        weights = self.pooled.weights
        return np.sqrt(np.average(self._residuals**2, axis=1, weights=weights))

    @property
    def _centres(self) -> int:
        return min(_CENTRES, _CENTRES_PER_PAIR * self.pooled.X.shape[1] ** 2)

    @cached_property
    def learned(self) -> list[Learned]:
        return flexible(self.pooled, self.targets, self.relevance, self._centres, 0)

    def parts(self, learned: list[Learned]) -> Floats:
        """Return h and p."""
        pairs = zip(learned, self.targets, strict=True)
        parts = np.array([own.held_out - start.held_out for own, (_, start) in pairs])
        return parts / self.units[:, None]

    def parts_at(self, X: Floats, chances: Floats) -> Floats:
        """Return h and p of rows that the search did not read."""
        parts = np.zeros((2, len(X)))
        starts = at_rows(self.outcome, X), chances
        for part, own, start in zip(parts, self.learned, starts, strict=True):
            if isinstance(model := own.arms[0], Boosted):
                part += at_rows(model, X) + (model.share - 1) * start
        return parts / self.units[:, None]

    @cached_property
    def t(self) -> float:
        """The sum of Σ w h s and Σ w p r, over the sum of their standard errors.

        The errors are added, as both sums hold the products of neighbours' residuals.
        """
        residuals = self._residuals / self.units[:, None]
        terms = self.pooled.weights * self.parts(self.learned) * residuals[::-1]
        errors = [np.sqrt(variance_of_sum(own, self.pooled.clusters)) for own in terms]
        return float(terms.sum() / (sum(errors) or np.inf))

    def slopes(self, columns: Floats) -> Floats:
        """Return the outcome's slopes on some columns, in a regression that has the event too."""
        roots = np.sqrt(self.pooled.weights * self.pooled.is_seen)
        X = np.column_stack([columns, self._residuals[1], np.ones(len(roots))])
        return np.linalg.lstsq(X * roots[:, None], self._residuals[0] * roots, 1e-8)[0][
            :-2
        ]

    def unlearned(self) -> float:
        """Return how much of the pattern is left to learn, as a multiple of what has been learned.

        Let G be the variance that h and p explain, and ``growth`` the share by which it rose as the
        rows were doubled. The multiple is _STEEPNESS growth², but the whole pattern explains at
        most _MOST_EXPLAINED. This is a heuristic, and is measured in
        docs/validation/observational.md.
        """
        halved = flexible(
            self.pooled, self.targets, self.relevance, self._centres, 0, True
        )
        whole, half = (
            weighted_mean(np.sum(self.parts(fits) ** 2, axis=0), self.pooled.weights)
            for fits in (self.learned, halved)
        )
        growth = max(whole / half - 1, 0.0) if half else np.inf
        return float(min(_STEEPNESS * growth**2, _MOST_EXPLAINED / whole - 1))


def _nothing(X: Floats) -> Floats:
    """Stand in for an additive model whose values are given by row."""
    return np.zeros(len(X))
