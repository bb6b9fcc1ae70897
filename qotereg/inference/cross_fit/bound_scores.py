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
  outward, in several steps. T falls in p, so its mean there is still a bound, if a looser one.

Nothing here is proved. The step is local, so the fitted bounds must be near the true ones under
every assumption. Noise in the thresholds makes it err outward. docs/welfare.md has its coverage.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qotereg.bounds.assumptions import find_dependence
from qotereg.bounds.dependence import SymmetricDependence, needed_mass
from qotereg.common.arrays import Floats, Ints
from qotereg.common.grids import Grids
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.marginals.folds import systematic_rows
from qotereg.marginals.protocol import has_ties

# Half the width of a centred window. Chosen: a narrower one gives a noisier slope, and a wider one
# misses its curvature. No other was compared with it on benchmarks/welfare.py.
_HALF_WINDOW = 0.06
# The width of an outward window. Chosen: wide enough to hold the error of a fitted
# probability in about 1,000 rows, which a flat bound would otherwise hide.
_OUTWARD_WINDOW = 0.1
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
    def _dependence(self) -> SymmetricDependence:
        """SI is scored as TM, which it implies, so the step must start from TM's bounds too."""
        dependence = find_dependence(
            "TM" if self.assume == "SI" else self.assume, "auto"
        )
        assert isinstance(dependence, SymmetricDependence)
        return dependence

    @cached_property
    def _has_ties(self) -> bool:
        return has_ties(self.scorer.sample)

    def _levels(self, side: int) -> Floats:
        """Return the ends of the window's steps, in rising order.

        The window keeps half of the way to 0 and to 1 clear. Within that, a centred one is at
        least a cell of the grid wide on each side, as T is flat within a cell.
        """
        level = 1 - needed_mass(self.tau) if side > 0 else needed_mass(self.tau)
        if self._has_ties:
            width = min(_OUTWARD_WINDOW, (1 - level) / 2)
            return level + np.linspace(0, width, _OUTWARD_STEPS + 1)
        grid = self.scorer.refits[0].effects.problem.grid
        half = min(max(_HALF_WINDOW, 1 / grid), level / 2, (1 - level) / 2)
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

        The parts are the fitted mean of T over the window, the correction, the slope |dT/dp|, and
        the fitted T at the level itself.
        """
        scorer = self.scorer
        parts = np.zeros((2, 4, len(scorer.fold)))
        for rows, grids in scorer.blocks():
            for place, side in enumerate(_SIDES):
                levels, points = self._levels(side), self._points(grids, side)
                width, integral = levels[-1] - levels[0], np.zeros((2, len(rows)))
                for high, low in pairwise(points):
                    if not (moves := high - low > scorer.rounding).any():
                        continue
                    mass, residual = scorer.least_above(
                        grids.take(moves),
                        rows[moves],
                        side,
                        (high + low)[moves] / 2,
                        self.assume,
                    )
                    integral[:, moves] += (high - low)[moves] * [
                        mass - levels[0],
                        residual,
                    ]
                fitted = points[-1] + integral[0] / width
                slope = (points[0] - points[-1]) / width
                at_level = points[0] if self._has_ties else fitted
                parts[place][:, rows] = fitted, integral[1] / width, slope, at_level
        return parts

    @cached_property
    def _checked(self) -> Floats:
        """How far each row's bounds can be checked: `Scorer.overlap`, or 0 if no fit reaches it."""
        return self.scorer.overlap * self.scorer.reached

    @cached_property
    def scores(self) -> tuple[Score, Score]:
        """The lower and the upper bound's.

        A row that cannot be checked gets the least and the greatest gain that the observed
        outcomes allow. One that can be in part gets a mixture, which is a bound too.
        """
        scorer, scores = self.scorer, []
        weights = scorer.inverse_propensity * scorer.reached
        for side, (fitted, correction, _, _) in zip(_SIDES, self._parts, strict=True):
            extreme = -side * np.ptp(scorer.sample.y) - scorer.cost
            mixed = self._checked * side * fitted + (1 - self._checked) * extreme
            scores.append(Score(mixed, side * weights * correction))
        return scores[0], scores[1]

    @property
    def uncorrected(self) -> Floats:
        """The two bounds as fitted without each row's fold, sides by rows."""
        return self._parts[:, 3] * np.array(_SIDES)[:, None]

    @cached_property
    def jump(self) -> float:
        """How far one indicator moves a score, before its weight: the larger mean slope."""
        weights = self.scorer.sample.weights
        return float(np.average(self._parts[:, 2], axis=1, weights=weights).max())

    @cached_property
    def errors(self) -> tuple[Ints, Floats]:
        """Some rows, and draws of their fitted bounds' errors, as folds by sides by rows.

        Suppose that a fit is a mean over the folds that it uses, and that a fit to all K has the
        variance v. A fit without one fold then has the variance v K / (K - 1), and deviates from
        the mean of the K such fits with the variance v / (K - 1). So √K times a deviation has the
        variance of the fit's error. It shows no bias that all the folds share.
        """
        scorer = self.scorer
        rows = systematic_rows(scorer.sample.X, _COMPARED_ROWS)
        bounds = np.empty((len(scorer.refits), 2, len(rows)))
        for held in range(len(scorer.refits)):
            grids = scorer.grids(held, rows)
            for place, side in enumerate(_SIDES):
                points = self._points(grids, side)
                bounds[held, place] = (
                    side * np.mean(points[1:] + points[:-1], axis=0) / 2
                )
        is_reached = np.all([refit.reached[rows] for refit in scorer.refits], axis=0)
        return rows, np.sqrt(len(bounds)) * (bounds - bounds.mean(axis=0)) * is_reached
