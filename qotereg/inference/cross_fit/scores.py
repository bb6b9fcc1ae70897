"""The cross-fitted scores: one number for each row, whose mean estimates a population's bound.

The model. Treatment D is as good as random given the covariates x and any controls, and has the
probability e, the propensity score. Outcomes are net of cost, and higher is better. The target is
E[M(x)], where M(x) is the least P(Y1 - Y0 > t | x) that the marginals and the assumption allow.

The score. Take any threshold c. If Y0 <= c and Y1 > c + t, then Y1 - Y0 > t. Each corner s of the
event's staircase (`bounds.staircase`) has such a threshold c[s], and M depends on the marginals
only through

    u[s] = P(Y0 <= c[s] | x),        w[s] = P(Y1 > c[s] + t | x).

With c, u, w, M and e all fitted without the row's fold, a row with the outcome y has

    residual = Σ_s ∂M/∂w[s] (1{y > c[s] + t} - w[s])      if it is treated,
    residual = Σ_s ∂M/∂u[s] (1{y <= c[s]} - u[s])         if it is not,

    score = overlap M + inverse_propensity residual = fitted + correction,

where inverse_propensity is overlap / e if treated and overlap / (1 - e) if not, and overlap is 1
unless e is extreme. This is a one-step estimator, cross-fitted as in Chernozhukov et al. (2018).
The folds are not wholly apart: see `CrossFitting.of` and `cross_fitted_propensity`.

Its expectation. Let u* and w* be the true probabilities at the fitted thresholds. If e is right,

    E[score | x] = overlap (M + Σ_s ∂M/∂u[s] (u*[s] - u[s]) + Σ_s ∂M/∂w[s] (w*[s] - w[s])).

- Under no assumption M is linear: Σ_s λ[s] (u[s] + w[s] - 1), with weights λ >= 0 on the best
  corners that add up to 1, or are all 0. The fitted u and w cancel, which leaves
  overlap Σ_s λ[s] (u*[s] + w*[s] - 1). By Fréchet's inequality no term in brackets exceeds the
  event's probability. This proves that the mean is a valid bound for any fitted marginals; poor
  ones only loosen it. It is the dual bound of Ji, Lei and Spector (2023) in closed form.
- Under PQD and TM, M is not convex in (u, w), so its tangent may lie above it. The bias is of
  second order in the marginals' errors where M is smooth, and the marginals must be about right.
  The derivatives are checked against finite differences; coverage is only measured
  (docs/cross-fitting.md). SI uses the scores of TM, which it implies.
- If e is wrong too, there is a further bias: the product of its error and that of u and w.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qotereg.bounds.assumptions import SCORED
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.grids import Grids
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.smoothing import smoothed
from qotereg.marginals.protocol import Sample
from qotereg.weighting.checks import ODDS_FACTOR

# Chosen, for memory: grids are predicted for this many rows at a time.
_ROWS_AT_ONCE = 4096
# Chosen, for memory: grids are cached if an arm's have at most this many values, or 80 MB.
_MOST_KEPT = 10_000_000
# Chosen: under no assumption, the corners whose u + w - 1 is within this / √rows of the best are
# averaged. That is the order of a fitted probability's noise, so the fit cannot rank them.
_BLEND = 1.0
# Chosen, for time: `plausible_gains` reads about this many rows.
_GAIN_ROWS = 1000


@dataclass(frozen=True)
class Score:
    """Each row's score, in two parts that add up to it.

    ``fitted`` depends on the covariates alone. ``correction`` holds the row's outcome, and has mean
    zero given the covariates if the fitted marginals are right.
    """

    fitted: Floats
    correction: Floats


@dataclass(frozen=True)
class GainEvent:
    """The event Y1 - Y0 > t if ``side`` is 1, or Y1 - Y0 < t if it is -1.

    If ``is_closed``, the inequality is weak.
    """

    side: int
    is_closed: bool
    t: float = 0.0

    @property
    def complement(self) -> "GainEvent":
        return GainEvent(-self.side, not self.is_closed, self.t)


HARM = GainEvent(-1, False)  # Y1 - Y0 < 0
BENEFIT = GainEvent(1, False)  # Y1 - Y0 > 0


@dataclass(frozen=True, eq=False)
class Scorer:
    """The scores of one split of the sample into folds. ``propensity`` is each row's e.

    Row i is scored by ``refits[fold[i]]``, which was fitted without its outcome. A row with a
    negative fold is not scored.
    """

    sample: Sample
    cost: Floats
    fold: Ints
    refits: list[Refit]
    propensity: Floats

    @cached_property
    def units(self) -> Ints:
        """Each row's independent unit: its cluster, or else itself."""
        clusters = self.sample.clusters
        return np.arange(len(self.fold)) if clusters is None else clusters

    @cached_property
    def reached(self) -> Bools:
        """Whether each row's refit can predict for it. If not, its score in `least` is 0."""
        return np.any(
            [(self.fold == k) & one.reached for k, one in enumerate(self.refits)],
            axis=0,
        )

    @cached_property
    def overlap(self) -> Floats:
        """Each row's factor in [0, 1], which switches its score off where e is extreme.

        With odds the row's odds of treatment over the sample's, and r = min(odds, 1 / odds),

            overlap = 2 ODDS_FACTOR r - 1, cut off at 0 and 1.

        It is 1 for r >= 1 / ODDS_FACTOR, and 0 at half of that. If L <= p for a probability p, then
        overlap L <= p too, so the scaled score is still a bound. Clipping the weight 1 / e instead
        would leave part of the fitted M uncorrected.
        """
        e = self.propensity
        share = np.average(self.sample.treated, weights=self.sample.weights)
        odds = e / (1 - e) * (1 - share) / share
        return np.clip(2 * ODDS_FACTOR * np.minimum(odds, 1 / odds) - 1, 0.0, 1.0)

    @cached_property
    def checked(self) -> Floats:
        """How far outcomes can check each row's fit: `overlap`, or 0 if no fit reaches it."""
        return self.overlap * self.reached

    @cached_property
    def inverse_propensity(self) -> Floats:
        """Each residual's weight: overlap / e if the row is treated, else overlap / (1 - e)."""
        e = self.propensity
        return self.overlap / np.where(self.sample.treated, e, 1 - e)

    @cached_property
    def _outcomes(self) -> Floats:
        """The observed outcomes on the grids' scale: higher is better, and net of cost."""
        sign = self.refits[0].effects.problem.sign
        return sign * self.sample.y - self.cost * self.sample.treated

    @cached_property
    def rounding(self) -> float:
        """How far rounding error could have moved a fitted value."""
        return max(refit.effects.marginals.rounding for refit in self.refits)

    def grids(self, held: int, rows: Ints) -> Grids:
        """Return some rows' smoothed grids, from the fit without the fold ``held``."""
        grids = self.refits[held].grids(self.sample.X, self.cost, rows)
        y1, y0 = map(smoothed, grids.worst, np.bincount(self.sample.treated)[::-1])
        return Grids.known(y1, y0, grids.for_means)

    def _predicted(self) -> Iterator[tuple[Ints, Grids]]:
        """Yield blocks of rows, each with its grids from the fit without its fold."""
        for held in range(len(self.refits)):
            held_out = np.flatnonzero(self.fold == held)
            for start in range(0, len(held_out), _ROWS_AT_ONCE):
                rows = held_out[start : start + _ROWS_AT_ONCE]
                yield rows, self.grids(held, rows)

    @cached_property
    def _kept(self) -> list[tuple[Ints, Grids]]:
        """All the blocks, or none if they would take too much memory."""
        size = len(self.fold) * self.refits[0].effects.problem.grid
        return list(self._predicted()) if size <= _MOST_KEPT else []

    def blocks(self) -> Iterator[tuple[Ints, Grids]]:
        """Yield some rows, and their grids from a fit that did not see them."""
        return iter(self._kept) if self._kept else self._predicted()

    def least(self, event: GainEvent, assume: str, among: Ints | None = None) -> Score:
        """Return the scores of the least probability of an event, by the module's formula.

        Every event is put as a - b > t, as `least_above` takes it. Moving t by ``rounding`` counts
        a tie in if the event is closed, and out if not.

        If ``among`` is given, only those rows are scored, and the others get 0.
        """
        t = event.side * event.t + (
            -self.rounding if event.is_closed else self.rounding
        )
        wanted = self.reached
        if among is not None:
            wanted = wanted & (np.bincount(among, minlength=len(wanted)) > 0)
        parts = np.zeros((2, len(wanted)))
        for rows, grids in self.blocks():
            if not (kept := wanted[rows]).all():
                grids, rows = grids.take(kept), rows[kept]
            parts[:, rows] = self.least_above(grids, rows, event.side, t, assume)
        mass, residual = parts
        return Score(self.overlap * mass, self.inverse_propensity * residual)

    def least_above(
        self, grids: Grids, rows: Ints, side: int, t: float | Floats, assume: str
    ) -> Floats:
        """Return M, the least P(a - b > t), and the residual, for some rows with their grids.

        (a, b) is (Y1, Y0) if ``side`` is 1, and (Y0, Y1) if it is -1. Where each row has its own t,
        that is taken off a, and off an outcome that is a draw of a.
        """
        from qotereg.bounds.staircase.scores import score_rows

        a, b = grids.worst[::side]
        y, in_first = self._outcomes[rows], self.sample.treated[rows] == (side > 0)
        if isinstance(t, np.ndarray):
            a, y, t = (
                a.with_values(a.values - t[:, None]),
                y - t * in_first,
                self.rounding,
            )
        blend = _BLEND / np.sqrt(len(self.fold))
        return score_rows(SCORED[assume], a, b, t, y, in_first, blend)

    @cached_property
    def plausible_gains(self) -> Floats:
        """The gains q1(p) - q0(1 - p) at each level p of the grid, pooled over some rows.

        That coupling spreads the gains the most, so these span all that the marginals allow.
        """
        gains = []
        for _, grids in self.blocks():
            q1, q0 = (
                arm.values[:: 1 + len(self.fold) // _GAIN_ROWS] for arm in grids.worst
            )
            gains.append((q1 - q0[:, ::-1]).ravel())
        return np.concatenate(gains)

    @cached_property
    def _means(self) -> Floats:
        """Each row's fitted means m1 = E[Y1 | x] and m0 = E[Y0 | x], arms by rows."""
        means = np.zeros((2, len(self.fold)))
        for rows, grids in self.blocks():
            means[:, rows] = [arm.mean() for arm in grids.for_means.worst]
        return means

    @cached_property
    def residuals(self) -> Floats:
        """Each row's outcome less the fitted mean of its own arm."""
        return self._outcomes - np.where(self.sample.treated, *self._means)

    @cached_property
    def gain(self) -> Score:
        """The augmented inverse-probability score of the mean gain E[Y1 - Y0].

            score = m1 - m0 + overlap (D (y - m1) / e - (1 - D) (y - m0) / (1 - e)).

        Where overlap is 1 this is the doubly robust score of Robins, Rotnitzky and Zhao (1994):
        its mean is right if e is, or if m1 and m0 are. Elsewhere the share 1 - overlap of the
        error in m1 - m0 stays in as a bias, which no standard error shows.
        """
        weights = np.where(self.sample.treated, 1, -1) * self.inverse_propensity
        return Score(self._means[0] - self._means[1], weights * self.residuals)
