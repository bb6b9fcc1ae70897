"""The scores of `scores` under hidden confounding of at most gamma (`selection.confounded`).

Bounds are found among the treated and among the untreated, and added. In each, one outcome is seen,
and the other's distribution is that of the opposite arm, tilted by a density ratio from 1 / gamma
to gamma. For any rising f, any cutoff q, and any such tilt,

    tilted mean of f(Y) >= E[f(q) + k(Y) (f(Y) - f(q))],     k = gamma below q, 1 / gamma above it,

with equality for the worst tilt if q is the 1 / (1 + gamma) quantile (Dorn, Guo and Kallus, 2025).
The upper bound is its mirror image. The right side is linear in the arm's distribution, so it has
a score like any mean, with q fitted out of fold. A poor q only loosens the bound. So, with the
right propensity score, it is valid for any outcome model. f is the indicator of a threshold for a
share, and the outcome itself for the mean gain.

Let M[d] be the fitted bound among those with D = d, and C[d] its correction, as if they were
everyone. A row's score is

    M[D] + e C[1] + (1 - e) C[0].

At gamma = 1 the two arms' terms are the same, and this is the score of `scores`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.inference.cross_fit.scores import GainEvent, Score, Scorer
from qotereg.selection.confounded import tilted


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfoundedScorer(Scorer):
    """Its ``predictions`` are those without hidden confounding."""

    gamma: float

    @classmethod
    def of(cls, scorer: Scorer, gamma: float) -> "ConfoundedScorer":
        return cls(*(getattr(scorer, one.name) for one in fields(Scorer)), gamma=gamma)

    @property
    def leverage(self) -> float:
        return (1 + self.gamma) / 2

    def _tilted(
        self, grids: Grids, rows: Ints, side: int, d: int, y: Floats, shift: Floats
    ) -> tuple[Grids, Floats, Floats]:
        """Return the grids that make a - b least among those with D = d, and the outcomes' weights.

        A row's weights are on its outcome ``y`` and then on its arm's atoms, as `score_rows` takes
        them. In the other arm they are k, about the cutoff q + ``shift``. What they lack of 1 is
        put on the atom q, and returned too.
        """
        pair = [Atoms(arm.values, arm.edges[:, 1:]) for arm in grids.worst]
        unseen, is_lowered = pair[d], (d == 0) == (side > 0)
        cdf = tilted(unseen.edges[:, 1:], self.gamma, 1 if is_lowered else -1)
        pair[d] = Atoms(unseen.values, cdf)
        level = (1 if is_lowered else self.gamma) / (1 + self.gamma)
        at = np.arange(len(rows)), 1 + np.argmax(unseen.edges[:, 1:] >= level, axis=1)
        values = np.column_stack([y, unseen.values])
        if (weights := self.predictions.outcome_weights(grids, rows)) is None:
            weights = np.tile(np.eye(1, values.shape[1]), (len(rows), 1))
        k = np.where(
            (values < (values[at] + shift)[:, None]) == is_lowered,
            self.gamma,
            1 / self.gamma,
        )
        weights = weights * np.where(self.sample.treated[rows, None] == d, 1.0, k)
        lacking = 1 - weights.sum(axis=1)
        weights[at] += lacking
        return Grids.known(pair[0], pair[1]), weights, lacking

    def _added(
        self, within: Callable[[int], tuple[Floats, Floats, Floats | float]]
    ) -> Score:
        """Return the module's score, from each arm's M, signed residual and `Scorer.rates`.

        In a group that is itself an arm, `groups` multiplies ``fitted`` by D, and ``correction`` by
        e. Splitting the score as it is here then leaves that arm's own terms.
        """
        M, C, bias = np.empty((3, 2, len(self.fold)))
        for d in (0, 1):
            fitted, signed, rates = within(d)
            means = self.expected_residuals
            g = np.zeros((2, 1)) if means is None else rates * means
            M[d] = fitted + self.overlap * (g[0] - g[1])
            C[d] = self._kappa * (signed - np.where(self.assigned, *g))
            bias[d] = self.bias(rates)
        own, rows = 1 * self.sample.treated, np.arange(len(self.fold))
        chances, other = (
            np.array([1 - self.propensity, self.propensity]),
            C[1 - own, rows],
        )
        total = M[own, rows] + np.sum(chances * C, axis=0)
        return Score(total - other, other, None, np.sum(chances * bias, axis=0))

    def least(self, event: GainEvent, assume: str, among: Ints | None = None) -> Score:
        fitted, side = self.predictions, event.side
        t = side * event.t + (-fitted.rounding if event.is_closed else fitted.rounding)

        def within(d: int) -> tuple[Floats, Floats, Floats | float]:
            def of_block(rows: Ints, grids: Grids) -> Floats:
                y, in_first = (
                    fitted.outcomes[rows],
                    self.sample.treated[rows] == (side > 0),
                )
                grids, weights, _ = self._tilted(
                    grids, rows, side, d, y, np.zeros(len(y))
                )
                return self._residuals(grids, side, t, "none", y, in_first, weights)

            mass, residuals = fitted.reached * fitted.over_blocks(of_block, (2,))
            signed = np.where(self.sample.treated, residuals, -residuals)
            return (
                self.overlap * mass,
                signed,
                self.rates(signed, 1.0 * (mass > 0), mass),
            )

        return self._added(within)

    def _gain_bound(self, side: int) -> Score:
        """Return the score of the lower bound if ``side`` is 1, and of the upper if it is -1.

        The cutoff q moves with the controls, by `expected_residuals`.
        """
        fitted, treated = self.predictions, self.sample.treated
        shifts: Floats = np.zeros(len(treated))
        if self.expected_residuals is not None:
            shifts = np.choose(1 * ~treated, self.expected_residuals)

        def within(d: int) -> tuple[Floats, Floats, Floats | float]:
            def of_block(rows: Ints, grids: Grids) -> Floats:
                y = fitted.outcomes[rows]
                grids, weights, lacking = self._tilted(
                    grids.for_means, rows, side, d, y, shifts[rows]
                )
                y1, y0 = grids.worst
                atoms = np.where(treated[rows, None], y1.values, y0.values)
                values = np.column_stack([y, atoms])
                completed = np.sum(weights * values, axis=1) + lacking * shifts[rows]
                own = np.where(treated[rows], y1.mean(), y0.mean())
                return np.array([y1.mean() - y0.mean(), completed - own])

            gain, residuals = fitted.over_blocks(of_block, (2,))
            return gain, residuals, 1.0

        return self._added(within)

    @cached_property
    def gain_bounds(self) -> tuple[Score | None, Score | None]:
        return self._gain_bound(1), self._gain_bound(-1)
