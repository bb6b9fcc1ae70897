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
The folds are not wholly apart: see `CrossFitting.of` and `adjustment`.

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
  (docs/validation/limits.md). SI uses the scores of TM, which it implies.
- If e is wrong too, there is a further bias: the product of its error and that of u and w.

Controls. Given controls z too, a residual's mean is not zero. Its regression on them, g_d in arm d,
is taken off it and added back, as in the mean gain's doubly robust score:

    correction = inverse_propensity (residual - g_D) + overlap (g_1 + g_0).

If e is right that changes no expectation, and lessens the variance. If it is not, the bias is the
product of its error and g's. A pattern's index (`weighting.patterns`) enters as a control does.

Leftover confounding. `TreatmentModel` has the bias that may remain in each arm's mean outcome. A
score's ``bias`` is that times the rate at which its residual moves with the outcome.

Compliers. Here the instrument Z is as good as random, and e is its probability. With
κ = Z / e - (1 - Z) / (1 - e) and c(x) the share of compliers, any function f has
E[κ D f(Y) | x] = c E[f(Y1) | x, complier], and -E[κ (1 - D) f(Y) | x] is the same for Y0 (Abadie,
2003). So inverse_propensity is κ (2 D - 1), and M is weighted by `Scorer.described`, a score of c.
With Z = D that is the case above.

Panels. A unit's own share of treated periods is its e, and `adjustment` takes the periods' shifts
off the outcomes. Those are estimated, so a score also has its ``slope`` in the outcome.

Unseen outcomes. Under censoring or ``missing="weight"``, each indicator is replaced by its own
doubly robust score (`weighting.unseen`). The expectation above is then unchanged if the model of
who is seen is right, or the fitted marginals are. `attrition_scores` has the two kinds of bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qotereg.bounds.assumptions import SCORED
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.grids import Grids
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.marginals.protocol import Sample
from qotereg.selection.period_effects import ShiftErrors
from qotereg.weighting.checks import ODDS_FACTOR
from qotereg.weighting.treatment_model import TreatmentModel

# Chosen: under no assumption, the corners whose u + w - 1 is within this / √rows of the best are
# averaged. That is the order of a fitted probability's noise, so the fit cannot rank them.
_BLEND = 1.0
# Chosen: a slope is a central difference over this many standard deviations of the residuals. A
# shorter step is noisier, and one this long flattens a normal density by under 2%.
_SLOPE_STEP = 0.3


@dataclass(frozen=True)
class Score:
    """Each row's score, in two parts that add up to it.

    ``fitted`` depends on the covariates alone. ``correction`` holds the row's outcome, and has mean
    zero given the covariates if the fitted marginals are right. ``slope`` estimates its derivative
    in the outcome, and is needed only where the outcome has had an estimate taken off it.
    ``bias`` is the most by which leftover confounding is taken to have moved its mean.
    """

    fitted: Floats
    correction: Floats
    slope: Floats | None = None
    bias: Floats | float = 0.0

    def negated(self) -> "Score":
        return self.times(-1.0, -1.0)

    def times(self, actual: float | Floats, expected: float | Floats) -> "Score":
        """Return a multiple of the score. The correction's may differ, as `groups` explains."""
        slope = None if self.slope is None else expected * self.slope
        return Score(
            actual * self.fitted,
            expected * self.correction,
            slope,
            expected * self.bias,
        )

    def __add__(self, other: "Score") -> "Score":
        slopes = [one.slope for one in (self, other) if one.slope is not None]
        return Score(
            self.fitted + other.fitted,
            self.correction + other.correction,
            np.sum(slopes, axis=0) if slopes else None,
            self.bias + other.bias,
        )

    @classmethod
    def known(cls, values: Floats) -> "Score":
        """Return the score of a quantity that needs no outcome."""
        return cls(values, np.zeros(len(values)))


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


@dataclass(frozen=True)
class Instrument:
    """Each row's Z, and its fitted P(D = 1 | x, Z) out of fold, with Z = 1 first."""

    is_on: Bools
    take_up: Floats


@dataclass(frozen=True, eq=False)
class Scorer:
    """The scores of one split of the sample into folds. ``propensity`` is each row's e.

    ``expected_residuals`` are the means of y less its arm's fitted mean, given all that e depends
    on, for those `assigned` and then for the others. They are fitted out of fold, and None if they
    are taken to be zero. ``model`` gave e. ``shifts`` are the errors of a panel's shifts.
    ``kept_shifts`` are those shifts, if they were left in a tied outcome. The mean gain is then
    still net of them, as ties do not matter to a mean.
    """

    predictions: Predictions
    propensity: Floats
    expected_residuals: Floats | None = None
    instrument: Instrument | None = None
    shifts: ShiftErrors | None = None
    kept_shifts: Floats | None = None
    model: TreatmentModel | None = None

    @property
    def sample(self) -> Sample:
        return self.predictions.sample

    @property
    def fold(self) -> Ints:
        """Each row's fold. A row with a negative one is not scored."""
        return self.predictions.fold

    @property
    def assigned(self) -> Bools:
        """What is as good as random: the treatment, or else the instrument."""
        return self.sample.treated if self.instrument is None else self.instrument.is_on

    @property
    def leverage(self) -> float:
        """How many times its usual weight an outcome may have."""
        return 1.0

    def in_own_rows(self, values: Floats) -> tuple["Scorer", Floats]:
        """Return the scorer of the rows with this treatment or the control, and their values."""
        return self, values

    @cached_property
    def units(self) -> Ints:
        """Each row's independent unit: its cluster, or else itself."""
        clusters = self.sample.clusters
        return np.arange(len(self.fold)) if clusters is None else clusters

    @cached_property
    def least_seen(self) -> Floats:
        """Each row's least probability of being seen, arms by rows, where weights undo that."""
        loss = self.predictions.loss
        return np.ones((2, len(self.fold))) if loss is None else loss.least

    @cached_property
    def overlap(self) -> Floats:
        """`overlap_of_arms`, times the same function of the least probability of being seen."""
        rarest = self.least_seen.min(axis=0)
        return self.overlap_of_arms * np.clip(2 * ODDS_FACTOR * rarest - 1, 0.0, 1.0)

    @cached_property
    def overlap_of_arms(self) -> Floats:
        """Each row's factor in [0, 1], which switches its score off where e is extreme.

        With odds the row's odds of treatment over the sample's, and r = min(odds, 1 / odds),

            overlap = 2 ODDS_FACTOR r - 1, cut off at 0 and 1.

        It is 1 for r >= 1 / ODDS_FACTOR, and 0 at half of that. If L <= p for a probability p, then
        overlap L <= p too, so the scaled score is still a bound. Clipping the weight 1 / e instead
        would leave part of the fitted M uncorrected.
        """
        e = self.propensity
        share = np.average(
            self.assigned, weights=self.sample.weights * (self.fold >= 0)
        )
        odds = e / (1 - e) * (1 - share) / share
        return np.clip(2 * ODDS_FACTOR * np.minimum(odds, 1 / odds) - 1, 0.0, 1.0)

    @cached_property
    def overlap_of_treated(self) -> Floats:
        """`overlap` where treatment is commoner than usual, and else 1."""
        share = np.average(self.assigned, weights=self.sample.weights)
        return np.where(self.propensity > share, self.overlap, 1.0)

    @cached_property
    def checked(self) -> Floats:
        """How far outcomes can check each row's fit: `overlap`, or 0 if no fit reaches it."""
        return self.overlap * self.predictions.reached

    @cached_property
    def _kappa(self) -> Floats:
        """The contrast overlap / e if the row is `assigned`, and else -overlap / (1 - e)."""
        e = self.propensity
        return self.overlap / np.where(self.assigned, e, e - 1)

    @cached_property
    def inverse_propensity(self) -> Floats:
        """Each residual's weight. Without an instrument, overlap / e or overlap / (1 - e)."""
        return np.where(self.sample.treated, self._kappa, -self._kappa)

    @cached_property
    def described(self) -> Floats:
        """Each row's score of being among those described: 1, or that of being a complier."""
        if self.instrument is None:
            return np.ones(len(self.fold))
        on, off = self.instrument.take_up
        surprise = self.sample.treated - np.where(self.assigned, on, off)
        return on - off + self._kappa * surprise

    def _augmented(self, signed: Floats, expected: Floats | None) -> Floats:
        """Return the contrast of ``signed``, doubly robust if its means are given."""
        if expected is None:
            return self._kappa * signed
        surprise = signed - np.where(self.assigned, *expected)
        return self._kappa * surprise + self.overlap * (expected[0] - expected[1])

    def rates(self, signed: Floats, *scales: Floats) -> Floats:
        """Return g / `expected_residuals`: the rate at which a residual moves with the outcome.

        It is the slope of a regression on the outcome's own residual, without the row's fold: by
        Stein's lemma, the two agree if the outcome is normal, as they do in any exponential family.
        It is linear in the ``scales``, which are known from the fit, and is 0 where they all are.
        """
        rates, columns = np.zeros((2, len(signed))), np.column_stack(scales)
        if self.expected_residuals is None and not np.any(self.bias()):
            return rates
        roots = np.sqrt(self.sample.weights * self.checked)
        X = columns * (roots * self.predictions.residuals)[:, None]
        for place, side in enumerate((self.assigned, ~self.assigned)):
            for held in range(len(self.predictions.refits)):
                rows, is_held = side & (self.fold != held), self.fold == held
                slopes = np.linalg.lstsq(X[rows], (signed * roots)[rows], 1e-6)[0]
                rates[place, is_held] = columns[is_held] @ slopes
        return rates

    def corrected(self, fitted: Floats, residuals: Floats, *scales: Floats) -> Score:
        """Return the score that has the module's correction of some residuals."""
        signed = np.where(self.sample.treated, residuals, -residuals)
        rates, means = self.rates(signed, *scales), self.expected_residuals
        correction = self._augmented(signed, None if means is None else rates * means)
        return Score(fitted, correction, None, self.bias(rates))

    def bias(self, rates: Floats | float = 1.0) -> Floats | float:
        """Return `Score.bias` for a contrast that moves with the arms' outcomes at these rates."""
        if self.model is None:
            return 0.0
        assigned, others = rates * self.model.bias.T
        return self.predictions.problem.sign * self.overlap * (assigned - others)

    @cached_property
    def _of_signs(self) -> dict[tuple[GainEvent, str], Score]:
        return {}

    def score(self, event: GainEvent, assume: str) -> Score:
        """Return `least`. The scores of harm and benefit are kept, as most tables need them."""
        if event.t:
            return self.least(event, assume)
        if (event, assume) not in self._of_signs:
            self._of_signs[event, assume] = self.least(event, assume)
        return self._of_signs[event, assume]

    @cached_property
    def gain_jump(self) -> float:
        """The smallest gap between two outcomes, as the ``jump`` of a mean gain's `Mean`.

        A rare binary outcome then gets Wilson's limit, and a continuous one next to none.
        """
        return float(
            np.diff(np.unique(self.sample.y)).min(initial=np.ptp(self.sample.y))
        )

    def least(self, event: GainEvent, assume: str, among: Ints | None = None) -> Score:
        """Return the scores of the least probability of an event, by the module's formula.

        Every event is put as a - b > t, as `least_above` takes it. Moving t by ``rounding`` counts
        a tie in if the event is closed, and out if not.

        If ``among`` is given, only those rows are scored. The others get 0, as does a row for which
        its fit has no marginals.
        """
        rounding, wanted = self.predictions.rounding, self.predictions.reached
        t = event.side * event.t + (-rounding if event.is_closed else rounding)
        if among is not None:
            wanted = wanted & (np.bincount(among, minlength=len(wanted)) > 0)

        def parts(moved: float) -> Floats:
            def of_block(rows: Ints, grids: Grids) -> Floats:
                found = np.zeros((2, len(rows)))
                if not (kept := wanted[rows] & ~grids.refuted).all():
                    grids, rows = grids.take(kept), rows[kept]
                found[:, kept] = self.least_above(
                    grids, rows, event.side, t, assume, moved
                )
                return found

            return self.predictions.over_blocks(of_block, (2,))

        (mass, residuals), slope = parts(0.0), None
        if self.shifts is not None and self.kept_shifts is None:
            step = (
                _SLOPE_STEP * self.predictions.residuals[self.fold >= 0].std()
                + rounding
            )
            rise = parts(step)[1] - parts(-step)[1]
            slope = self.inverse_propensity * rise / (2 * step)
        score = self.corrected(self.overlap * mass, residuals, 1.0 * (mass > 0), mass)
        return replace(score, slope=slope)

    def least_above(
        self,
        grids: Grids,
        rows: Ints,
        side: int,
        t: float | Floats,
        assume: str,
        moved: float = 0.0,
    ) -> Floats:
        """Return M, the least P(a - b > t), and the residual, for some rows with their grids.

        (a, b) is (Y1, Y0) if ``side`` is 1, and (Y0, Y1) if it is -1. Where each row has its own t,
        that is taken off a, and off an outcome that is a draw of a. ``moved`` is added to every
        outcome.
        """
        y = self._outcomes(side)[rows] + moved
        in_first = self.sample.treated[rows] == (side > 0)
        weights = self.predictions.outcome_weights(grids, rows)
        return self._residuals(grids, side, t, assume, y, in_first, weights)

    def _outcomes(self, side: int) -> Floats:
        """Return the outcomes that are scored for an event on this side."""
        return self.predictions.outcomes

    def _residuals(
        self,
        grids: Grids,
        side: int,
        t: float | Floats,
        assume: str,
        y: Floats,
        in_first: Bools,
        weights: Floats | None = None,
    ) -> Floats:
        """Return M and the residual, for outcomes y that are draws of a where ``in_first``."""
        from qotereg.bounds.staircase.scores import score_rows

        a, b = grids.pair(side)
        if isinstance(t, np.ndarray):
            a, y = a.with_values(a.values - t[:, None]), y - t * in_first
            t = self.predictions.rounding
        blend = _BLEND / np.sqrt(len(self.fold))
        return score_rows(SCORED[assume], a, b, t, y, in_first, blend, weights)

    @cached_property
    def gain_bounds(self) -> tuple[Score | None, Score | None]:
        """The scores of the mean gain's two bounds: both `gain` here. None is an infinite one."""
        return self.gain, self.gain

    @cached_property
    def gain(self) -> Score:
        """The augmented inverse-probability score of the mean gain E[Y1 - Y0].

            score = m1 - m0 + overlap (D (y - m1) / e - (1 - D) (y - m0) / (1 - e)),

        with any `expected_residuals` added to m1 and m0. Where overlap is 1 this is the doubly
        robust score of Robins, Rotnitzky and Zhao (1994): its mean is right if e is, or if m1 and
        m0 are. Elsewhere the share 1 - overlap of the error in m1 - m0 stays in as a bias, which no
        standard error shows. For compliers, its mean is Wald's ratio.
        """
        m1, m0 = self.predictions.means
        residuals = self.predictions.residuals
        if self.kept_shifts is not None:
            residuals = residuals - self.predictions.problem.sign * self.kept_shifts
        correction = self._augmented(residuals, self.expected_residuals)
        slope = None if self.shifts is None else self._kappa
        return Score(m1 - m0, correction, slope, self.bias())

    @cached_property
    def gain_on_treated(self) -> Score:
        """The score of the mean gain in a group of the treated. `groups` weights its correction.

        With g0 the untreated outcome's fitted mean, the group's terms are

            D (y - g0) - (1 - D) e / (1 - e) (y - g0),

        as in Hahn (1998). Nothing is divided by e, so people who are never treated do no harm. The
        weight of the untreated is switched off only where nearly everyone is treated.
        """
        g0 = self.predictions.means[1]
        if self.expected_residuals is not None:
            g0 = g0 + self.expected_residuals[1]
        e, surprise = self.propensity, self.predictions.completed - g0
        correction = -self.overlap_of_treated * ~self.assigned * surprise / (1 - e)
        return Score(surprise, correction, None, self.bias())
