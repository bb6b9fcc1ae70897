"""The mean of a score over a group of people, with its influence terms.

For a membership m in [0, 1] and sampling weights v, the target is E[v m M(x)] / E[v m]. Its
estimate is the ratio

    value = Σ v (member fitted + expected correction) / Σ v member.

If m is fixed before treatment, member = expected = m, and this is the weighted mean of the scores.
If the group is the treated arm, then E[D M(x)] = E[e M(x)], and M needs corrections from both
arms. So member = D and expected = e, as in the score of the mean effect on the treated (Hahn,
1998). For the untreated arm they are 1 - D and 1 - e.

For compliers, member is multiplied by `Scorer.described` in both sums, which makes a Wald ratio.
The always-observed are treated alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.variance import independent_terms
from qotereg.inference.cross_fit.means import Mean
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.weighting.balance import effective_size

# Chosen, as a rule of thumb: the fewest effective rows in an arm for which a t limit is trusted.
FEWEST_ROWS = 15
# Chosen, likewise: with fewer clusters in an arm, clustered errors tend to be too small.
FEWEST_CLUSTERS = 20
# Chosen, as the usual reach of noise: Fieller's widening is for limits so many standard errors out.
_FIELLER_Z = 2.0


@dataclass(frozen=True, eq=False)
class Group:
    """The ``rows`` that enter a group's mean, with their ``member`` and ``expected`` as above."""

    scorer: Scorer
    rows: Ints
    member: Floats
    expected: Floats

    @classmethod
    def of(cls, scorer: Scorer, member: np.ndarray) -> "Group":
        """Return the group with this membership of every row. An arm is known by its values."""
        member = expected = np.asarray(member, dtype=float)
        for arm, probability in ((1, scorer.propensity), (0, 1 - scorer.propensity)):
            sides = scorer.sample.treated == arm, scorer.assigned == arm
            if not any(np.array_equal(member, side) for side in sides):
                continue
            if scorer.instrument is not None:
                raise ValueError(
                    "For compliers, a group or a rule cannot be the treatment or the instrument, "
                    "as they are found by comparing its values. Use something fixed before both."
                )
            if np.ptp(scorer.described):
                raise ValueError(
                    "Under missing='monotone', a group or a rule cannot be the treatment, as the "
                    "always-observed are found by comparing its arms. Use an earlier variable."
                )
            expected = probability
        rows = np.flatnonzero((expected > 0) & (scorer.fold >= 0))
        return cls(scorer, rows, member[rows], expected[rows])

    @classmethod
    def everyone(cls, scorer: Scorer) -> "Group":
        return cls.of(scorer, scorer.fold >= 0)

    @property
    def multiples(self) -> Floats:
        """``member`` and ``expected`` for every row of the sample."""
        multiples = np.zeros((2, len(self.scorer.fold)))
        multiples[:, self.rows] = self.member, self.expected
        return multiples

    @property
    def in_own_rows(self) -> "Group":
        """Those of the group who have its scorer's treatment, or the control."""
        return Group.of(*self.scorer.in_own_rows(self.multiples[0]))

    @property
    def treated(self) -> "Group":
        """Those of the group who got its scorer's treatment."""
        own = self.in_own_rows
        arm = Group.of(own.scorer, own.scorer.sample.treated)
        if own.is_arm:
            raise ValueError("by= is the treatment, so leave among= out.")
        member, expected = arm.multiples[:, own.rows] * own.member
        return replace(own, member=member, expected=expected)

    @property
    def gain_bounds(self) -> tuple[Score | None, Score | None]:
        """The scorer's, or in a group of the treated those that need no overlap with the others."""
        scorer = self.scorer
        is_treated = self.is_arm and not self.member @ ~scorer.sample.treated[self.rows]
        if is_treated and type(scorer) is Scorer and scorer.model is not None:
            return scorer.gain_on_treated, scorer.gain_on_treated
        return scorer.gain_bounds

    @property
    def is_arm(self) -> bool:
        return not np.array_equal(self.member, self.expected)

    @cached_property
    def _weights(self) -> Floats:
        """The rows' weights v / Σ v member. They are zero if no compliers are found."""
        weights = self.scorer.sample.weights[self.rows]
        total = weights @ self._described
        return weights / total if total > 0 else 0 * weights

    @cached_property
    def _described(self) -> Floats:
        return self.member * self.scorer.described[self.rows]

    @cached_property
    def _fieller_factor(self) -> float:
        """How much wider a ratio's limits are for the noise in its share of compliers.

        With r that share's relative standard error it is 1 / √(1 - (z r)²), as in Fieller's (1954)
        interval for uncorrelated terms. It is infinite if the share may be zero.
        """
        if self.scorer.instrument is None:
            return 1.0
        if not self._weights.any():
            return np.inf
        shares = self._weights * self.member
        terms = self._weights * self._described - shares / shares.sum()
        reach = _FIELLER_Z * np.linalg.norm(independent_terms(terms, self._units))
        return float(1 / np.sqrt(1 - reach**2)) if reach < 1 else np.inf

    @cached_property
    def _units(self) -> Ints:
        """Each row's independent unit, numbered from 0 within the group."""
        return np.unique(self.scorer.units[self.rows], return_inverse=True)[1]

    @cached_property
    def _steps(self) -> tuple[float, float]:
        """How far one row, and how far one whole unit, could move an estimated probability.

        With weights = _weights expected, a row whose indicator changes moves the estimate by about
        weights largest, where largest = overlap / min(e, 1 - e) is its weight in the rarer arm.
        Each step is the mean of such moves, weighted by the share of the group that makes them:

            by_row = Σ_i weights[i]² largest[i],
            by_unit = Σ_g (Σ_{i in g} weights[i]) moves[g].

        moves[g] sums weights largest over unit g. If the unit has rows in both arms it sums the
        weights alone, as D / e and (1 - D) / (1 - e) then average about 1 in it.
        For n equal rows and e = 1/2, both steps are 2 / n. Where outcomes may be unseen, e and 1 -
        e are multiplied by the least probability of being seen. In a subsample, a row has the
        weight that it would have been drawn with in that arm.
        """
        e, weights = self.scorer.propensity[self.rows], self._weights * self.expected
        chances = self.scorer.least_seen[:, self.rows] * [e, 1 - e]
        if (ratios := self.scorer.sample.draw_ratios) is not None:
            chances = chances / ratios[self.rows].T
        rarest = np.min(chances, axis=0)
        largest = self.scorer.overlap[self.rows] / np.maximum(rarest, 1e-300)
        treated = np.bincount(self._units, self.scorer.assigned[self.rows])
        has_both_arms = ((treated > 0) & (treated < np.bincount(self._units)))[
            self._units
        ]
        moves = np.bincount(
            self._units, weights * np.where(has_both_arms, 1.0, largest)
        )
        return float(weights**2 @ largest), float(
            np.bincount(self._units, weights) @ moves
        )

    @cached_property
    def arm_sizes(self) -> list[float]:
        """The effective rows of the untreated and of the treated arm.

        That is Kish's (Σ w)² / Σ w², for the residuals' weights w = v expected inverse_propensity.
        For compliers the arms are the instrument's values, and the size is multiplied by the square
        of their share, as the variance is divided by it. A row that is seen with the probability p
        counts as p rows of the weight w / p.
        """
        weights = self.scorer.sample.weights[self.rows] * self.expected
        weights = weights * np.abs(self.scorer.inverse_propensity[self.rows])
        seen = self.scorer.least_seen[
            1 - self.scorer.sample.treated[self.rows], self.rows
        ]
        seen = np.maximum(seen, 1e-300)
        inverse_share = float(self._weights @ self.member) or np.inf
        return [
            effective_size(seen[arm], weights[arm] / seen[arm])
            / max(inverse_share, 1) ** 2
            if weights[arm].any()
            else 0.0
            for treated in [self.scorer.assigned[self.rows]]
            for arm in (~treated, treated)
        ]

    @cached_property
    def arm_units(self) -> list[int]:
        """The clusters, or else the rows, of the untreated and of the treated arm."""
        treated = self.scorer.assigned[self.rows]
        return [len(np.unique(self._units[arm])) for arm in (~treated, treated)]

    def mean(self, score: Score, jump: float | None = None) -> Mean:
        """Return the group's mean of a score: the module's ``value``, with its influence and step.

        Linearizing the ratio gives a row the influence

            _weights (member fitted + expected correction - value member),

        which is summed within each unit. `Mean` keeps its margin of error above z² step, Wilson's
        limit for zero events. For a least probability,

            step = max(by_row, by_unit min(value, 1)).

        The second is that limit with clusters as the trials: a share z² by_unit of the people may
        be in clusters of a kind that was never drawn, and if their probability is 0, the mean is
        lower by that share of the value. For any other score, pass the ``jump`` by which one
        outcome can change; then step = by_row jump.

        An empty group's value is NaN. With under two units in an arm, the error is infinite. In a
        panel, each unit also has its influence through the estimated shifts.
        """
        if not self.member.any():
            return Mean(np.nan, np.empty(0))
        corrected = self._weights * self.expected
        terms = self._weights * self._described * score.fitted[self.rows]
        terms += corrected * score.correction[self.rows]
        value = float(terms.sum())
        if min(self.arm_units) < 2 or self._fieller_factor == np.inf:
            return Mean(value, np.empty(0))
        terms -= value * self._weights * self._described
        influence = self._fieller_factor * independent_terms(terms, self._units)
        if (shifts := self.scorer.shifts) is not None and score.slope is not None:
            slopes = (
                self.scorer.predictions.problem.sign
                * corrected
                * score.slope[self.rows]
            )
            of_all = -shifts.influence_on(self.rows, slopes)
            of_all[np.unique(self.scorer.units[self.rows])] += influence
            influence = of_all
        by_row, by_unit = self.scorer.leverage * np.array(self._steps)
        step = max(by_row, by_unit * min(value, 1.0)) if jump is None else by_row * jump
        bias = corrected @ np.broadcast_to(score.bias, len(score.fitted))[self.rows]
        return Mean(value, influence, step, float(bias))
