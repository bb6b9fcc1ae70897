"""Each row's distributions of Y1 and Y0, from the fit without its fold.

Sample quantiles are rough, and thresholds that follow that roughness loosen the bounds. The
smoothed quantiles are just another fit that has not seen the scored outcomes, so what `scores`
proves for any fitted marginals holds for them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids
from qotereg.common.linear import row_products
from qotereg.common.progress import progress
from qotereg.common.threads import in_order, thread_count
from qotereg.fit.problem import Problem
from qotereg.inference.cross_fit.refit import Refit
from qotereg.marginals.fitted import midpoint_levels
from qotereg.marginals.protocol import Sample
from qotereg.selection.wrapped import WrappedMarginals
from qotereg.weighting.unseen import Loss

# Chosen, for memory: grids are predicted for this many rows at a time.
_ROWS_AT_ONCE = 4096
# Chosen, for memory: grids are cached if an arm's have at most this many values, or 80 MB.
_MOST_KEPT = 10_000_000
# Chosen, for time: a summary of the fit, such as `plausible_gains`, reads about this many rows.
_GAIN_ROWS = 1000
# Chosen: the kernel's standard deviation, in normal scores. It spans about a fifth of the levels
# on each side of the median, so it keeps a distribution's skew.
_BANDWIDTH = 0.5
# Chosen, as the usual reach of noise: a quantile may move by this many standard errors.
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True, eq=False)
class Predictions:
    """Row i is predicted by ``refits[fold[i]]``. A row with a negative fold is not.

    All is on one scale, on which higher is better and the treated outcome is net of cost. Arrays of
    arms by rows have the treated arm first. ``loss`` allows for any unseen outcomes.
    """

    sample: Sample
    cost: Floats
    fold: Ints
    refits: list[Refit]
    loss: Loss | None = field(default=None, kw_only=True)

    @property
    def problem(self) -> Problem:
        return self.refits[0].effects.problem

    @property
    def unwrapped(self) -> list[Refit]:
        """The refits of the arms as they were seen, where the marginals are bounds around those."""
        inner = (
            cast(WrappedMarginals, one.effects.marginals).inner for one in self.refits
        )
        return [
            replace(refit, effects=replace(refit.effects, marginals=marginals))
            for refit, marginals in zip(self.refits, inner, strict=True)
        ]

    @cached_property
    def reached(self) -> Bools:
        """Whether each row's refit can predict for it."""
        return np.any(
            [(self.fold == k) & one.reached for k, one in enumerate(self.refits)],
            axis=0,
        )

    @cached_property
    def outcomes(self) -> Floats:
        """The observed outcomes, on the grids' scale."""
        return self.problem.sign * self.sample.y - self.cost * self.sample.treated

    def outcome_weights(self, grids: Grids, rows: Ints) -> Floats | None:
        """Return the `Loss.outcome_weights` of some rows with their grids, or None."""
        if self.loss is None:
            return None
        sign, treated = self.problem.sign, self.sample.treated[rows, None]
        y1, y0 = grids.worst
        # A loss works on the outcome's own scale.
        atoms = sign * np.where(treated, y1.values + self.cost[rows, None], y0.values)
        masses = np.where(treated, y1.masses, y0.masses)
        weights = self.loss.outcome_weights(rows, atoms[:, ::sign], masses[:, ::sign])
        return np.hstack([weights[:, :1], weights[:, 1:][:, ::sign]])

    @cached_property
    def completed(self) -> Floats:
        """The outcomes, or if some are unseen, scores that have the mean of them all."""
        completed = self.outcomes.copy()
        for rows, grids in self.blocks() if self.loss else ():
            y1, y0 = grids.for_means.worst
            atoms = np.where(self.sample.treated[rows, None], y1.values, y0.values)
            values = np.column_stack([self.outcomes[rows], atoms])
            completed[rows] = np.sum(
                self.outcome_weights(grids.for_means, rows) * values, axis=1
            )
        return completed

    @cached_property
    def rounding(self) -> float:
        """How far rounding error could have moved a fitted value."""
        return max(refit.effects.marginals.rounding for refit in self.refits)

    @cached_property
    def _arm_sizes(self) -> Floats:
        """The rows that each arm's fit is worth: for compliers, its own times their share²."""
        first, X = self.refits[0], self.sample.X
        share = first.described_shares(
            X, np.arange(0, len(X), 1 + len(X) // _GAIN_ROWS)
        ).mean()
        return np.maximum(np.bincount(self.sample.treated)[::-1] * share**2, 1.0)

    def grids(self, held: int, rows: Ints) -> Grids:
        """Return some rows' smoothed grids, from the fit without the fold ``held``."""
        grids = self.refits[held].grids(self.sample.X, self.cost, rows)
        pair = tuple(map(smoothed, grids.worst, self._arm_sizes))
        best = (
            pair
            if grids.are_known
            else tuple(map(smoothed, grids.best, self._arm_sizes))
        )
        return Grids(pair, best, grids.for_means, void=grids.void)  # type: ignore[arg-type]

    def _predicted(self) -> Iterator[tuple[Ints, Grids]]:
        blocks = [
            (held, rows)
            for held in range(len(self.refits))
            for rows in in_blocks(np.flatnonzero(self.fold == held))
        ]
        return in_order(
            lambda block: (block[1], self.grids(*block)), blocks, self._threads
        )

    @property
    def _threads(self) -> int:
        return thread_count() if self.problem.is_thread_safe else 1

    @cached_property
    def _kept(self) -> list[tuple[Ints, Grids]]:
        """All the blocks, or none if they would take too much memory."""
        is_small = len(self.fold) * self.problem.grid <= _MOST_KEPT
        return list(self._predicted()) if is_small else []

    def blocks(self) -> Iterator[tuple[Ints, Grids]]:
        """Yield some rows, and their grids from a fit that did not see them."""
        return iter(self._kept) if self._kept else self._predicted()

    def over_blocks(
        self, work: Callable[[Ints, Grids], Floats], shape: tuple[int, ...]
    ) -> Floats:
        """Return ``work(rows, grids)`` of all the `blocks`, which share the cores.

        A row's values have this ``shape``, and rows are the last axis. One in no block gets zeros.
        """
        found = np.zeros((*shape, len(self.fold)))

        def fill(block: tuple[Ints, Grids]) -> int:
            found[..., block[0]] = work(*block)
            return len(block[0])

        with progress(len(self.fold), "Scoring", "row") as advance:
            for done in in_order(fill, self.blocks(), self._threads):
                advance(done)
        return found

    @cached_property
    def plausible_gains(self) -> Floats:
        """The gains q1(p) - q0(1 - p) at each level p of the grid, pooled over some rows.

        That coupling spreads the gains the most, so these span all finite ones that are allowed.
        """
        gains, step = [], 1 + len(self.fold) // _GAIN_ROWS
        for _, grids in self.blocks():
            for pair in [grids.worst] if grids.are_known else [grids.worst, grids.best]:
                q1, q0 = (arm.values[::step] for arm in pair)
                gains.append((q1 - q0[:, ::-1]).ravel())
        pooled = np.concatenate(gains)
        return (
            pooled[is_finite]
            if (is_finite := np.isfinite(pooled)).any()
            else np.zeros(1)
        )

    @cached_property
    def means(self) -> Floats:
        """Each row's fitted means m1 = E[Y1 | x] and m0 = E[Y0 | x], arms by rows."""
        return self.over_blocks(lambda _, grids: _means(grids), (2,))

    @cached_property
    def residuals(self) -> Floats:
        """Each row's outcome less the fitted mean of its own arm."""
        return self.completed - np.where(self.sample.treated, *self.means)


def _means(grids: Grids) -> Floats:
    return np.array([arm.mean() for arm in grids.for_means.worst])


def in_blocks(rows: Ints) -> list[Ints]:
    return [rows[at : at + _ROWS_AT_ONCE] for at in range(0, len(rows), _ROWS_AT_ONCE)]


@lru_cache(maxsize=2)
def _local_linear(grid: int) -> Floats:
    """Return the matrix S for which q @ S is the local linear regression of quantiles q on z.

    z = Φ⁻¹(levels) are the normal scores. With gaps[i, j] = z[i] - z[j], a Gaussian kernel K of the
    gaps, and s_r[j] = Σ_i K[i, j] gaps[i, j]^r,

        S[i, j] ∝ K[i, j] (s_2[j] - gaps[i, j] s_1[j]),

    and each column adds up to 1 (Fan and Gijbels, 1996). It reproduces any straight line in z, so
    it leaves a normal distribution as it is.
    """
    z = ndtri(midpoint_levels(grid))
    gaps = z[:, None] - z
    kernel = np.exp(-((gaps / _BANDWIDTH) ** 2) / 2)
    weights = kernel * (
        np.sum(kernel * gaps**2, axis=0) - gaps * np.sum(kernel * gaps, axis=0)
    )
    return weights / weights.sum(axis=0)


def smoothed(atoms: Atoms, rows: float) -> Atoms:
    """Return each row's k quantiles, smoothed within the sampling noise of an arm of ``rows``.

    The true level of a sample p-quantile has the standard error √(p (1 - p) / rows). So the
    smoothed quantile is kept between the fitted ones that lie

        leeway = floor(_STANDARD_ERRORS k √(p (1 - p) / rows))

    places below and above it. A quantile that ties with a neighbour marks a mass point, and stays.
    So does every value of a discrete outcome, and an infinite one. The result is sorted.
    """
    levels, values = midpoint_levels(atoms.size), atoms.values
    leeway = (
        _STANDARD_ERRORS * atoms.size * np.sqrt(levels * (1 - levels) / rows)
    ).astype(int)
    if atoms.cdf is not None or not leeway.any():
        return atoms
    if (is_infinite := np.isinf(values)).any():
        finite = np.where(is_infinite, np.nan, values)
        ends = (np.nan_to_num(f.reduce(finite, 1))[:, None] for f in (np.fmin, np.fmax))
        inner = smoothed(Atoms(values.clip(*ends)), rows).values
        return Atoms(np.where(is_infinite, values, inner))
    low, high = (
        values[:, (np.arange(atoms.size) + side * leeway).clip(0, atoms.size - 1)]
        for side in (-1, 1)
    )
    center = values[:, [atoms.size // 2]]
    moved = np.clip(
        center + row_products(values - center, _local_linear(atoms.size)), low, high
    )
    is_tied = np.pad(np.diff(values) == 0, ((0, 0), (1, 1)))
    return Atoms(np.sort(np.where(is_tied[:, 1:] | is_tied[:, :-1], values, moved)))
