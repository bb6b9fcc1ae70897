"""Scores of each person's bounds on the QoTE, which correct the fitted bounds by the outcomes.

The fitted bounds are too narrow, as each is an extreme of many noisy values. `scores` corrects a
least probability for that. A bound is where such a probability crosses a level, so it can be
corrected too.

Let M(t) be a row's least P(a - b > t), which falls in t, and T(p) the least t with M(t) <= p. Then

    lower = T(1 - tau)  for (a, b) = (Y1, Y0),        upper = -T(tau)  for (a, b) = (Y0, Y1).

T(p) > t exactly where M(t) > p. So the mean of T over a window of levels from p0 to p1 is

    T(p1) + ∫ (M(t) - p0) / (p1 - p0) dt,    for t from T(p1) to T(p0),

which is linear in M. The score cuts the window into steps, takes each step's two ends of t from the
fit without the row's fold, and puts the score of M at their midpoint in the place of M.

- Without ties, the window is one step that is centred on the level. The score is then Newton's
  step, t + (score of M(t) - level) |dT/dp|, from the midpoint t and with a central difference.
- With ties, T is flat or jumps, and has no slope. The window then starts at the level and runs
  outward, in several steps. T falls in p, so its mean there is still a bound, if a looser one. A
  row whose fitted M jumps over the whole window gets no correction, so the window must be wider
  than the error of M.

Nothing here is proved. The step is local, so the fitted bounds must be near the true ones under
every assumption. Noise in the thresholds makes it err outward.
docs/validation/limits.md has its coverage.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qotereg.bounds.assumptions import find_dependence
from qotereg.bounds.dependence import needed_mass
from qotereg.bounds.staircase.reduced import Reduced
from qotereg.common.arrays import Floats, Ints
from qotereg.common.grids import Grids
from qotereg.inference.cross_fit.calibration import SharedError
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.marginals.folds import systematic_rows
from qotereg.marginals.protocol import effective_rows, has_ties

# Half the width of a centred window. Chosen: a narrower one gives a noisier slope, and a wider one
# misses its curvature. No other was compared with it on benchmarks/welfare.py.
_HALF_WINDOW = 0.06
# An outward window is so many standard errors of a fitted probability wide. Chosen: noise then
# carries M across it for under 1% of the rows that lie just short of it.
_STANDARD_ERRORS = 2.5
# Its least width. Chosen: in a narrower one, a jump of the bound makes the score too noisy.
_LEAST_WINDOW = 0.05
# It goes at most this share of the way to 1. Chosen: beyond lie a fit's most extreme quantiles.
_MOST_OF_THE_WAY = 0.8
# Its steps. Chosen: few enough to be quick, and each seldom spans two jumps of the bound.
_OUTWARD_STEPS = 4
# The rows at which all the folds' fits are compared. Chosen for time: they serve one small mean.
_COMPARED_ROWS = 300
# The sides, as the order of the arms in (a, b) and as the sign of T in the bound.
_SIDES = (1, -1)


@dataclass(frozen=True, eq=False)
class BoundScores:
    """The scores of the lower and the upper bound on the ``tau``-quantile, in one split."""

    scorer: Scorer
    tau: float
    assume: str

    @cached_property
    def _dependence(self) -> Reduced:
        """SI is scored as TM, which it implies, so the step must start from TM's bounds too."""
        dependence = find_dependence(
            "TM" if self.assume == "SI" else self.assume, "auto"
        )
        assert isinstance(dependence, Reduced)
        return dependence

    @cached_property
    def has_ties(self) -> bool:
        return has_ties(self.scorer.sample)

    @cached_property
    def _compared(self) -> tuple[Ints, list[Grids]]:
        """Some rows, and their grids from each fold's fit."""
        scorer = self.scorer
        # Equal rows are told apart by these, so that the order of the data picks none.
        order = np.lexsort((scorer.sample.weights, scorer.fold))
        rows = order[systematic_rows(scorer.sample.X[order], _COMPARED_ROWS)]
        return rows, [
            scorer.predictions.grids(held, rows)
            for held in range(len(scorer.predictions.refits))
        ]

    @cached_property
    def _probability_error(self) -> float:
        """The standard error of a fitted M, as that of a sum of one probability from each arm.

        Each arm's variance is that of its fitted cdf on either side of the row's median, whichever
        is larger, from how the folds' fits differ (see `errors`). Few folds can show too little,
        so it is at least the 1 / 4n of a share among the arm's n effective rows.
        """
        scorer, grids = self.scorer, self._compared[1]
        sizes, variance = (
            effective_rows(scorer.sample, scorer.sample.treated.astype(int)),
            0.0,
        )
        for arm, size in enumerate(sizes[::-1]):
            fits = [one.worst[arm] for one in grids]
            median = fits[0].first_reaching(0.5)[:, None]
            spreads = [
                np.var([fit.mean(fit.values <= point) for fit in fits], axis=0).mean()
                for point in (
                    median - scorer.predictions.rounding,
                    median + scorer.predictions.rounding,
                )
            ]
            variance += max(len(fits) * max(spreads), 0.25 / size)
        return float(np.sqrt(variance))

    def _levels(self, side: int) -> Floats:
        """Return the ends of the window's steps, in rising order.

        A window spans two cells of the grid if it can, as T is flat within a cell. A centred one
        keeps half of the way to 0 and to 1 clear.
        """
        level = 1 - needed_mass(self.tau) if side > 0 else needed_mass(self.tau)
        cell = 1 / self.scorer.predictions.problem.grid
        if self.has_ties:
            width = max(
                _STANDARD_ERRORS * self._probability_error, _LEAST_WINDOW, 2 * cell
            )
            width = min(width, _MOST_OF_THE_WAY * (1 - level))
            return level + np.linspace(0, width, _OUTWARD_STEPS + 1)
        half = min(max(_HALF_WINDOW, cell), level / 2, (1 - level) / 2)
        return level + np.array([-half, half])

    def _points(self, grids: Grids, side: int) -> Floats:
        """Return T at each of the levels, levels by rows."""
        a, b = grids.worst[::side]
        return np.array(
            [self._dependence.first_within(a, b, p) for p in self._levels(side)]
        )

    @cached_property
    def _parts(self) -> Floats:
        """Return sides by parts by rows, on the scale of T.

        The parts are the fitted mean of T over the window, the residual, and the slope |dT/dp|.
        """

        def of_block(rows: Ints, grids: Grids) -> Floats:
            return np.array([self._side_parts(rows, grids, side) for side in _SIDES])

        return self.scorer.predictions.over_blocks(of_block, (2, 3))

    def _side_parts(self, rows: Ints, grids: Grids, side: int) -> list[Floats]:
        """Return one side's `_parts`, for some rows with their grids."""
        levels, points = self._levels(side), self._points(grids, side)
        width, integral = levels[-1] - levels[0], np.zeros((2, len(rows)))
        for high, low in pairwise(points):
            if not (moves := high - low > self.scorer.predictions.rounding).any():
                continue
            mass, residual = self.scorer.least_above(
                grids.take(moves),
                rows[moves],
                side,
                (high + low)[moves] / 2,
                self.assume,
            )
            integral[:, moves] += (high - low)[moves] * [mass - levels[0], residual]
        fitted = points[-1] + integral[0] / width
        return [fitted, integral[1] / width, (points[0] - points[-1]) / width]

    @cached_property
    def scores(self) -> tuple[Score, Score]:
        """The lower and the upper bound's.

        A row that cannot be checked gets the least and the greatest gain that the observed
        outcomes allow. One that can be in part gets a mixture, which is a bound too.
        """
        scorer, scores = self.scorer, []
        reached = scorer.predictions.reached
        for side, (fitted, residuals, slope) in zip(_SIDES, self._parts, strict=True):
            extreme = -side * np.ptp(scorer.sample.y) - scorer.predictions.cost
            mixed = scorer.checked * side * fitted + (1 - scorer.checked) * extreme
            score = scorer.corrected(mixed, reached * residuals, reached * (slope > 0))
            scores.append(score.times(1.0, side))
        return scores[0], scores[1]

    @property
    def uncorrected(self) -> Floats:
        """The two bounds as fitted without each row's fold, sides by rows."""
        return self._parts[:, 0] * np.array(_SIDES)[:, None]

    @cached_property
    def jump(self) -> float:
        """How far one indicator moves a score, before its weight: the larger mean slope."""
        weights = self.scorer.sample.weights
        return float(np.average(self._parts[:, 2], axis=1, weights=weights).max())

    @cached_property
    def shared_error(self) -> SharedError | None:
        """The error of the fitted mean gain that every fold has. It moves both bounds alike."""
        return SharedError.of(self.scorer)

    def _fitted(self, grids: Grids) -> Floats:
        """Return the two bounds that some grids give, as sides by rows."""
        each = ((side, self._points(grids, side)) for side in _SIDES)
        return np.array(
            [side * np.mean(T[1:] + T[:-1], axis=0) / 2 for side, T in each]
        )

    @cached_property
    def errors(self) -> tuple[Ints, Floats]:
        """Some rows, and draws of their fitted bounds' errors, as folds by sides by rows.

        Suppose that a fit is a mean over the folds that it uses, and that a fit to all K has the
        variance v. A fit without one fold then has the variance v K / (K - 1), and deviates from
        the mean of the K such fits with the variance v / (K - 1). So √K times a deviation has the
        variance of the fit's error. For a bias that all the folds share, see `shared_error`.
        """
        scorer, (rows, by_fold) = self.scorer, self._compared
        bounds = np.array([self._fitted(grids) for grids in by_fold])
        is_reached = np.all(
            [refit.reached[rows] for refit in scorer.predictions.refits], axis=0
        )
        return rows, np.sqrt(len(bounds)) * (bounds - bounds.mean(axis=0)) * is_reached
