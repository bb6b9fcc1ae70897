"""The people that a mean is taken over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.variance import independent_terms
from qotereg.inference.cross_fit.means import Mean
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.weighting.balance import effective_size

FEWEST_ROWS, FEWEST_CLUSTERS = 15, 20


@dataclass(frozen=True, eq=False)
class Group:
    """``member`` is how much each of the ``rows`` belongs.

    ``expected`` is what that would be before treatment was assigned. The two differ only
    for a group that is an arm, whose corrections must come from both arms.
    """

    scorer: Scorer
    rows: Ints
    member: Floats
    expected: Floats

    @classmethod
    def of(cls, scorer: Scorer, member: np.ndarray) -> "Group":
        member = expected = np.asarray(member, dtype=float)
        for arm, probability in ((1, scorer.propensity), (0, 1 - scorer.propensity)):
            if np.array_equal(member, scorer.sample.treated == arm):
                expected = probability
        rows = np.flatnonzero((expected > 0) & (scorer.fold >= 0))
        return cls(scorer, rows, member[rows], expected[rows])

    @property
    def is_arm(self) -> bool:
        return not np.array_equal(self.member, self.expected)

    @cached_property
    def _weights(self) -> Floats:
        weights = self.scorer.sample.weights[self.rows]
        return weights / (weights @ self.member)

    @cached_property
    def _units(self) -> Ints:
        return np.unique(self.scorer.units[self.rows], return_inverse=True)[1]

    @cached_property
    def _steps(self) -> tuple[float, float]:
        """How far one surprising row could move a probability, and how far a whole unit."""
        e, weights = self.scorer.propensity[self.rows], self._weights * self.expected
        largest = self.scorer.overlap[self.rows] / np.minimum(e, 1 - e)
        treated = np.bincount(self._units, self.scorer.sample.treated[self.rows])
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
        """The effective rows of the untreated and of the treated arm."""
        weights = self.scorer.sample.weights[self.rows] * self.expected
        weights = weights * self.scorer.inverse_propensity[self.rows]
        return [
            effective_size(np.ones(arm.sum()), weights[arm])
            if weights[arm].any()
            else 0.0
            for treated in [self.scorer.sample.treated[self.rows]]
            for arm in (~treated, treated)
        ]

    @cached_property
    def arm_units(self) -> list[int]:
        """The clusters, or else the rows, of the untreated and of the treated arm."""
        treated = self.scorer.sample.treated[self.rows]
        return [len(np.unique(self._units[arm])) for arm in (~treated, treated)]

    def terms(self, score: Score) -> Floats:
        """Return what each of the rows adds to the group's total."""
        return (
            self.member * score.fitted[self.rows]
            + self.expected * score.correction[self.rows]
        )

    def mean(self, score: Score, jump: float | None = None) -> Mean:
        """Average a least probability, or a score that one surprise moves by ``jump``.

        With an arm that is all but absent, nothing checks the fit: the error is infinite.
        """
        if not self.member.any():
            return Mean(np.nan, np.empty(0))
        terms = self._weights * self.terms(score)
        value = float(terms.sum())
        if min(self.arm_units) < 2:
            return Mean(value, np.empty(0))
        influence = independent_terms(
            terms - value * self._weights * self.member, self._units
        )
        by_row, by_unit = self._steps
        # A kind of cluster that the sample missed may have none of the probability.
        step = max(by_row, by_unit * min(value, 1.0)) if jump is None else by_row * jump
        return Mean(value, influence, step)
