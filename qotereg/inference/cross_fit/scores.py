"""Scores of held-out rows: a fitted value, and its correction by the row's own outcome."""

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

_ROWS_AT_ONCE = 4096
# Grids are kept between questions while they have at most so many values an arm.
_MOST_KEPT = 10_000_000
# Corners are mixed if their masses differ by less than this over the root of the rows.
_BLEND = 1.0


@dataclass(frozen=True)
class Score:
    """For each row. The correction has mean zero, given the covariates, if the fit is right."""

    fitted: Floats
    correction: Floats


@dataclass(frozen=True)
class GainEvent:
    """That the gain is above t if ``side`` is 1, or below it if -1; or also equal to it."""

    side: int
    is_closed: bool
    t: float = 0.0

    @property
    def complement(self) -> "GainEvent":
        return GainEvent(-self.side, not self.is_closed, self.t)


HARM, BENEFIT = GainEvent(-1, False), GainEvent(1, False)


@dataclass(frozen=True, eq=False)
class Scorer:
    """Row i is scored by ``refits[fold[i]]``, or not at all if its fold is negative."""

    sample: Sample
    cost: Floats
    fold: Ints
    refits: list[Refit]
    propensity: Floats

    @cached_property
    def units(self) -> Ints:
        clusters = self.sample.clusters
        return np.arange(len(self.fold)) if clusters is None else clusters

    @cached_property
    def reached(self) -> Bools:
        return np.any(
            [(self.fold == k) & one.reached for k, one in enumerate(self.refits)],
            axis=0,
        )

    @cached_property
    def overlap(self) -> Floats:
        """Is 1, but falls to 0 where an arm is too rare to check the fit by.

        A part of a least probability is still a bound on it. So scaling such a row's score
        down keeps it valid, where clipping its weight would leave the fit's error in.
        """
        e = self.propensity
        share = np.average(self.sample.treated, weights=self.sample.weights)
        odds = e / (1 - e) * (1 - share) / share
        return np.clip(2 * ODDS_FACTOR * np.minimum(odds, 1 / odds) - 1, 0.0, 1.0)

    @cached_property
    def inverse_propensity(self) -> Floats:
        """The weight of each row's residual, already scaled for overlap."""
        e = self.propensity
        return self.overlap / np.where(self.sample.treated, e, 1 - e)

    @cached_property
    def _outcomes(self) -> Floats:
        """On the scale of the grids: net of cost, and turned so that higher is better."""
        sign = self.refits[0].effects.problem.sign
        return sign * self.sample.y - self.cost * self.sample.treated

    @cached_property
    def rounding(self) -> float:
        return max(refit.effects.marginals.rounding for refit in self.refits)

    def _predicted(self) -> Iterator[tuple[Ints, Grids]]:
        sizes = np.bincount(self.sample.treated)[::-1]
        for held, refit in enumerate(self.refits):
            out = np.flatnonzero(self.fold == held)
            for start in range(0, len(out), _ROWS_AT_ONCE):
                rows = out[start : start + _ROWS_AT_ONCE]
                grids = refit.grids(self.sample.X, self.cost, rows)
                y1, y0 = map(smoothed, grids.worst, sizes)
                yield rows, Grids.known(y1, y0, grids.for_means)

    @cached_property
    def _kept(self) -> list[tuple[Ints, Grids]]:
        size = len(self.fold) * self.refits[0].effects.problem.grid
        return list(self._predicted()) if size <= _MOST_KEPT else []

    def blocks(self) -> Iterator[tuple[Ints, Grids]]:
        """Yield some rows, and their grids from a fit that did not see them."""
        return iter(self._kept) if self._kept else self._predicted()

    def least(self, event: GainEvent, assume: str, among: Ints | None = None) -> Score:
        """Return scores whose mean estimates the least probability of an event.

        If ``among`` is given, only those rows are scored.
        """
        from qotereg.bounds.staircase.scores import score_rows

        t = event.side * event.t + (
            -self.rounding if event.is_closed else self.rounding
        )
        in_first, wanted = self.sample.treated == (event.side > 0), self.reached
        if among is not None:
            wanted = wanted & (np.bincount(among, minlength=len(wanted)) > 0)
        found, blend = np.zeros((2, len(wanted))), _BLEND / np.sqrt(len(wanted))
        for rows, grids in self.blocks():
            a, b = grids.worst[:: event.side]
            if not (kept := wanted[rows]).all():
                a, b, rows = a.take(kept), b.take(kept), rows[kept]
            given = t, self._outcomes[rows], in_first[rows], blend
            found[:, rows] = score_rows(SCORED[assume], a, b, *given)
        return Score(self.overlap * found[0], self.inverse_propensity * found[1])

    @cached_property
    def plausible_gains(self) -> Floats:
        """Gains that the fitted marginals allow: a low outcome set against a high one."""
        found = []
        for _, grids in self.blocks():
            q1, q0 = (arm.values[:: 1 + len(self.fold) // 1000] for arm in grids.worst)
            found.append((q1 - q0[:, ::-1]).ravel())
        return np.concatenate(found)

    @cached_property
    def _means(self) -> Floats:
        found = np.zeros((2, len(self.fold)))
        for rows, grids in self.blocks():
            found[:, rows] = [arm.mean() for arm in grids.for_means.worst]
        return found

    @cached_property
    def residuals(self) -> Floats:
        return self._outcomes - np.where(self.sample.treated, *self._means)

    @cached_property
    def gain(self) -> Score:
        """The doubly robust score of the mean gain."""
        weights = np.where(self.sample.treated, 1, -1) * self.inverse_propensity
        return Score(self._means[0] - self._means[1], weights * self.residuals)
