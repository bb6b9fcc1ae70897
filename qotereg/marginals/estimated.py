"""Marginals that an estimator gives directly, and how well they fit each arm."""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import (
    Bools,
    Floats,
    spread_out,
    weighted_mean,
    weighted_quantiles,
)
from qotereg.common.atoms import Atoms
from qotereg.common.findings import Finding, measurement
from qotereg.common.grids import Grids
from qotereg.common.parallel import map_rows
from qotereg.marginals.chosen import Choice, ChosenArm
from qotereg.marginals.distreg import LogitCdf
from qotereg.marginals.ends import at_an_end, open_ends
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.folds import split_tallies, thinned
from qotereg.marginals.kernel import KernelFit
from qotereg.marginals.mass_points import CLIPPING_IS_EXPECTED
from qotereg.marginals.misfit import mean_misfit_check, misfit_checks
from qotereg.marginals.protocol import ArmFit, BothArms, FittedArms, Sample
from qotereg.marginals.quantreg import LinearQuantiles
from qotereg.marginals.regression import design_effect
from qotereg.marginals.sandwiches import (
    LogitRegressions,
    QuantileRegressions,
    RegressionProcess,
)

# The most rows that a check of the quantiles uses. Chosen for speed: a share of them all then has
# a standard error of under one point.
CHECKED_ROWS = 3000
# The most rows that the check of means uses. Chosen: more, as a few rare outcomes decide a mean.
_AVERAGED_ROWS = 50_000
# A local estimate is thin below so many effective rows. Chosen: with fewer, one row is over a
# tenth of its distribution.
FEW_NEIGHBOURS = 10
# A row is mostly clipped if over this share of an arm's quantiles are. Chosen: a quartile is then
# beyond every observed outcome.
_MOSTLY_CLIPPED = 0.25
# Cited: the 1% point of Kolmogorov's distribution, that of sqrt(n) sup |F_n - F|, is 1.63.
_KOLMOGOROV_CRITICAL_VALUE = 1.6
# The sizes above which a check is flagged. Each is chosen, and no benchmark compares it with
# others. The gap in calibration, in probability, beyond what noise explains:
_NOTABLE_MISCALIBRATION = 0.03
# The share of people with few neighbours. It is low, as their own bounds are unreliable.
_NOTABLE_SHARE_ISOLATED = 0.005
# The share of rows that are mostly clipped. It is low for the same reason.
_NOTABLE_SHARE_AT_EDGE = 0.002
# The mean move from sorting and clipping, in the outcome's standard deviations.
_NOTABLE_REPAIR = 0.03


@dataclass(frozen=True, eq=False)
class EstimatedMarginals(Marginals):
    """Quantiles alone, as a user's estimator gives them."""

    fitted: FittedArms

    def raw(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the estimator's own quantiles, before any repair."""
        shape = (len(X), len(self.levels))
        if not len(X):
            return np.empty(shape), np.empty(shape)
        pair = [np.asarray(grid, dtype=float) for grid in self.fitted.predict(X)]
        if [grid.shape for grid in pair] != [shape, shape]:
            raise ValueError(
                f"The marginals' predict(X) must return (q1, q0), each of shape {shape}, "
                f"but the shapes were {[grid.shape for grid in pair[:3]]}."
            )
        self.check_finite(*pair)
        return pair[0], pair[1]

    def check_finite(self, *pair: Floats) -> None:
        if not all(np.isfinite(grid).all() for grid in pair):
            raise ValueError(
                "The marginals' predict(X) gave missing or infinite quantiles, so no "
                "result is given. Check the estimator, and the covariates' sizes."
            )

    def quantiles(self, X: Floats) -> Grids:
        q1, q0 = (Atoms(self.repair(grid)) for grid in self.raw(X))
        return Grids.known(q1, q0)

    def grids(self, X: Floats) -> Grids:
        return self.quantiles(X)

    @property
    def has_tails(self) -> bool:
        return False

    def _arms(self) -> dict[str, ArmFit]:
        fitted = self.fitted
        return vars(fitted) if isinstance(fitted, BothArms) else {}

    def choices(self) -> list[Choice]:
        return [
            arm.choice for arm in self._arms().values() if isinstance(arm, ChosenArm)
        ][:1]

    def coefficients(self) -> dict[str, RegressionProcess]:
        regressions: dict[str, RegressionProcess] = {}
        for name, arm in self._arms().items():
            if isinstance(arm, LinearQuantiles):
                regressions[name] = QuantileRegressions(self.levels, arm.params)
            elif isinstance(arm, LogitCdf):
                params = arm.scaling.in_original_units(arm.coefficients).T
                regressions[name] = LogitRegressions(arm.values[:-1], params)
        return regressions

    def neighbours(self, X: Floats) -> Floats | None:
        local = [arm for arm in self._arms().values() if isinstance(arm, KernelFit)]
        return np.min([arm.neighbours(X) for arm in local], axis=0) if local else None

    def is_mostly_clipped(self, y: Floats, X: Floats) -> Bools:
        """Mark the rows where over _MOSTLY_CLIPPED of an arm's quantiles are out of range.

        The range is that of the observed outcomes. An end that many of y share does not count.
        """
        if not self.clips:
            return np.zeros(len(X), dtype=bool)
        # At a true cap or floor, clipping is the right thing to do.
        low, high = (
            sign * np.inf
            if np.sum(y == end) > max(1, CLIPPING_IS_EXPECTED * len(y))
            else end + sign * self.rounding
            for end, sign in ((self.observed[0], -1), (self.observed[-1], 1))
        )

        def share_clipped(rows: slice) -> Floats:
            raw = np.array(self.raw(X[rows]))
            return np.mean((raw < low) | (raw > high), axis=2).max(axis=0)

        shares = map_rows(share_clipped, len(X), "Checking rows")
        return shares > _MOSTLY_CLIPPED

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        piled = np.zeros(len(X))
        for name, arm in self._arms().items():
            ends = open_ends(sample, [sample.treated == (name == "treated")])
            piled = np.maximum(piled, at_an_end(self, arm, ends, X))
        return piled

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        """Return the checks of the fitted distributions against the outcomes, with the curves.

        Every estimator gets `_calibration` and `_repairs`. Linear models get `misfit_checks`, and
        "auto" gets `mean_misfit_check`. A kernel gets "isolated": the weighted share of rows with
        under FEW_NEIGHBOURS effective rows in an arm. These use the rows that were fitted, so
        they can find a model that is too rigid, but not one that overfits.
        """
        if sample.is_tallied:  # A fold or a subsample must be able to split a tally.
            sample = split_tallies(
                replace(sample, data=None), sample.people, _AVERAGED_ROWS
            )[0]
        rows = spread_out(np.arange(len(sample.y)), sample.y, CHECKED_ROWS)
        X, weights = sample.X[rows], sample.weights[rows]
        curves, calibration = self._calibration(sample)
        checks = [calibration, *self._repairs(sample.y, X, weights)]
        if any(
            isinstance(arm, LinearQuantiles | LogitCdf) for arm in self._arms().values()
        ):
            part = sample.take(thinned(sample, CHECKED_ROWS, 0), with_data=False)
            q1, q0 = self.quantiles(part.X).worst
            checks += misfit_checks(
                part, np.where(part.treated[:, None], q1.values, q0.values)
            )
        if self.choices():
            part = sample.take(thinned(sample, _AVERAGED_ROWS, 0), with_data=False)
            means = map_rows(
                lambda rows: self._means(part.X[rows]), len(part.y), "Checking means"
            )
            checks.append(
                mean_misfit_check(part, part.y - np.where(part.treated, *means.T))
            )
        if (neighbours := self.neighbours(X)) is not None:
            share = weighted_mean(neighbours < FEW_NEIGHBOURS, weights)
            checks.append(
                measurement(
                    "isolated",
                    share,
                    share > _NOTABLE_SHARE_ISOLATED,
                    fewest=FEW_NEIGHBOURS,
                )
            )
        return GoodnessOfFit(checks, curves)

    def _means(self, X: Floats) -> Floats:
        """Return columns of the fitted E[Y1 | x] and E[Y0 | x]."""
        return np.column_stack([arm.mean() for arm in self.grids(X).for_means.worst])

    def _calibration(
        self, sample: Sample
    ) -> tuple[dict[tuple[int, int], Floats], Finding]:
        """Return the calibration curves, by arm and third, and their largest gap from the levels.

        Quantile regression matches a whole arm by construction, so each arm is cut into thirds
        by its fitted mean. If q(u | x) is the true u-quantile, then in any such part

            below = P(y < q(u | x))  <=  u  <=  P(y <= q(u | x)) = up_to.

        The curve is the point of [below, up_to] that is nearest u, and gap = max |curve - u|.
        That is Kolmogorov's statistic, taken at the levels only. It is flagged if

            gap > _KOLMOGOROV_CRITICAL_VALUE / sqrt(size) + _NOTABLE_MISCALIBRATION,

        with size = (Σw)² / Σw² over the part's rows, divided by the design effect of any clusters
        at the level where the gap is largest.
        """
        curves, worst, excess = {}, 0.0, 0.0
        for arm in (0, 1):
            rows = spread_out(
                np.flatnonzero(sample.treated == arm), sample.y, CHECKED_ROWS
            )
            grid = self.quantiles(sample.X[rows]).worst[1 - arm].values
            y, weights = sample.y[rows, None], sample.weights[rows]
            means = grid.mean(axis=1)
            cuts = weighted_quantiles(means, weights, np.array([1, 2]) / 3)
            thirds = np.searchsorted(cuts, means)
            for third in np.unique(thirds):
                part = thirds == third
                below = np.average((y < grid)[part], axis=0, weights=weights[part])
                up_to = np.average((y <= grid)[part], axis=0, weights=weights[part])
                # At a mass point, any level between the two shares is met.
                curve = curves[arm, int(third)] = np.clip(self.levels, below, up_to)
                gap = np.abs(curve - self.levels).max()
                size = weights[part].sum() ** 2 / np.sum(weights[part] ** 2)
                level = np.abs(curve - self.levels).argmax()
                errors = (y < grid)[part, level] - below[level]
                size /= design_effect(
                    sample.take(rows[part], False), weights[part] * errors
                )
                worst = max(worst, gap)
                excess = max(excess, gap - _KOLMOGOROV_CRITICAL_VALUE / np.sqrt(size))
        return curves, measurement(
            "calibration", worst, excess > _NOTABLE_MISCALIBRATION
        )

    def _repairs(self, y: Floats, X: Floats, weights: Floats) -> list[Finding]:
        """Return measurements of the sorting and clipping that the fitted quantiles needed.

        "crossed" and "clipped" are the weighted shares of rows in which sorting, or clipping,
        moved any quantile. "edge" is the share that `is_mostly_clipped` marks, and
        "repair_size" is mean |repaired - raw| / sd(y). Those two are unweighted.
        """

        def share_moved(moves: Floats) -> float:
            moved = np.any(np.abs(moves) > 2 * self.rounding, axis=(0, 2))
            return weighted_mean(moved, weights)

        raw = np.array(self.raw(X))
        ordered, repaired = np.sort(raw), np.array([self.repair(grid) for grid in raw])
        size = np.abs(repaired - raw).mean() / (y.std() or 1.0)
        edge = self.is_mostly_clipped(y, X).mean()
        return [
            measurement("crossed", share_moved(ordered - raw)),
            measurement("clipped", share_moved(repaired - ordered)),
            measurement("edge", edge, edge > _NOTABLE_SHARE_AT_EDGE),
            measurement("repair_size", size, size > _NOTABLE_REPAIR),
        ]


@dataclass(frozen=True, eq=False)
class ContinuousMarginals(EstimatedMarginals):
    """Quantiles at k levels, with the mean of the cell of ranks around each.

    Cell j has the mean k ∫ Q(u) du from (j - 1) / k to j / k. So the cells' means average to
    E[Y | x], tails included, which the quantiles do not.
    """

    fitted: BothArms

    @property
    def has_tails(self) -> bool:
        return True

    def grids(self, X: Floats) -> Grids:
        if not len(X):
            return self.quantiles(X)
        q1, means1 = map(Atoms, self.repair_cells(*self.fitted.treated.cells(X)))
        q0, means0 = map(Atoms, self.repair_cells(*self.fitted.untreated.cells(X)))
        self.check_finite(q1.values, q0.values)
        return Grids.known(q1, q0, Grids.known(means1, means0))


class DiscreteMarginals(ContinuousMarginals):
    """The probability F(y_j | x) - F(y_(j-1) | x) of each observed outcome y_j."""

    @property
    def is_exact(self) -> bool:
        return True

    def grids(self, X: Floats) -> Grids:
        return self._grids_on(self.observed, X) if len(X) else self.quantiles(X)

    def _grids_on(self, support: Floats, X: Floats) -> Grids:
        cdfs = [
            arm.cdf(X, support) for arm in (self.fitted.treated, self.fitted.untreated)
        ]
        self.check_finite(*cdfs)
        y1, y0 = (Atoms.on(support, cdf) for cdf in cdfs)
        return Grids.known(y1, y0)
