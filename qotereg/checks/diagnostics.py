"""Measurements of how far a fit can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from qotereg.checks.balance import Balance
from qotereg.common.arrays import Bools, Floats, spread_out, weighted_mean
from qotereg.common.errors import muted
from qotereg.common.findings import Finding, measurement
from qotereg.common.grids import MAX_GRID
from qotereg.common.survival import kaplan_meier
from qotereg.data.levels import categorical_terms
from qotereg.fit.effects import Effects
from qotereg.fit.fit import Fit
from qotereg.marginals.estimated import CHECKED_ROWS
from qotereg.marginals.folds import systematic_rows
from qotereg.marginals.mass_points import FLAGGED_AS_CAP
from qotereg.marginals.protocol import effective_rows
from qotereg.selection.wrapped import WrappedMarginals
from qotereg.weighting.balance import balanced
from qotereg.weighting.checks import ODDS_FACTOR, lacking_overlap
from qotereg.weighting.propensity import treatment_log_odds

# A level is thin below so many effective rows in an arm. Chosen: with fewer, not even one
# outcome is expected below its 5% quantile.
FEW_ROWS = 20
# Chosen, for a smooth picture: the number of times at which the curves are compared.
_POINTS = 200
# The most rows that are solved again on twice the grid. Chosen: a share near 5% then has a
# standard error of about one point.
_REGRIDDED_ROWS = 500
# Fewer are solved if they are expected to take longer than this. Chosen, as a bearable wait.
_REGRIDDING_SECONDS = 20
# Doubling the grid is flagged if it moves the bounds by over this share of their width. Chosen.
_NOTABLE_MOVE = 0.05
# It is also flagged if it changes over this share of the decisions. Chosen.
_NOTABLE_SHARE_TURNED = 0.05
# Within this share of the outcome's range counts as close to its end. Chosen; it flags nothing.
CLOSE_TO_AN_END = 0.02
# A cap or a floor needs more rows than this. Chosen: one heavy row is no mass point.
_FEW_ROWS_AT_AN_END = 5


@dataclass(frozen=True)
class ThinLevels:
    """Each such level in words, the fewest rows first, and who is in any of them."""

    names: list[str]
    rows: Bools

    @classmethod
    def of(cls, fit: Fit) -> "ThinLevels":
        """Return the levels whose Kish size, (Σw)² / Σw², is below FEW_ROWS in either arm."""
        design, sample = fit.study.design, fit.sample
        sizes: dict[str, float] = {}
        rows = np.zeros(len(sample.y), dtype=bool)
        # "auto" shrinks a level's own effect away unless the data show it.
        for term in [] if fit.marginals.pools_arms else categorical_terms(design):
            cell = (2 * term.level + sample.treated)[sample.is_seen]
            arm_sizes = effective_rows(fit.outcomes, cell, 2 * len(term.first))
            fewest = arm_sizes.reshape(-1, 2).min(axis=1)
            is_thin = (fewest < FEW_ROWS - 1e-6) & (len(fewest) > 1)
            rows |= is_thin[term.level]
            sizes |= {
                term.describe(level): fewest[level]
                for level in np.flatnonzero(is_thin).tolist()
            }
        return cls(sorted(sizes, key=lambda name: (round(sizes[name], 6), name)), rows)

    def findings(self, fit: Fit) -> list[Finding]:
        """Return a note with the weighted share of rows that are in a thin level, if any is."""
        if not self.names:
            return []
        share = weighted_mean(self.rows, fit.study.weights)
        return [
            measurement("thin_levels", share, True, fewest=FEW_ROWS, levels=self.names)
        ]


@dataclass(frozen=True)
class SurvivalCurves:
    """P(T > t) at some times before the horizon, as arms by times, the untreated first."""

    times: Floats
    fitted: Floats
    kaplan_meier: Floats

    @classmethod
    def of(cls, fit: Fit) -> "SurvivalCurves | None":
        """Return the curves of a censored time, and None for any other outcome.

        The fitted one is the mean of 1 - F(t | x) over the arm's own rows. Both use the weights of
        any controls. Kaplan and Meier's ignores the covariates, so where those predict censoring
        it is biased, and the two may rightly differ.
        """
        if (horizon := fit.problem.options.horizon) is None:
            return None
        sample, marginals = balanced(fit.modelled), fit.marginals
        if isinstance(marginals, WrappedMarginals):
            marginals = marginals.inner
        times = np.linspace(0, horizon, _POINTS, endpoint=False)
        fitted, observed = np.empty((2, 2, len(times)))
        for d in (0, 1):
            arm = sample.take(sample.treated == d, with_data=False)
            is_event = arm.is_seen & (arm.y < horizon)
            observed[d] = kaplan_meier(arm.y, is_event, arm.weights).after(times)
            rows = systematic_rows(arm.X, CHECKED_ROWS)
            atoms = marginals.grids(arm.X[rows]).worst[1 - d]
            by_row = [atoms.mean(atoms.values > t) for t in times]
            fitted[d] = np.average(by_row, axis=1, weights=arm.weights[rows])
        return cls(times, fitted, observed)

    @property
    def check(self) -> Finding:
        return measurement(
            "survival_gap", np.abs(self.fitted - self.kaplan_meier).max()
        )


@dataclass(frozen=True)
class Diagnosis:
    """All the checks, and what their figure draws."""

    checks: list[Finding]
    balance: Balance
    propensities: Floats
    calibration: dict[tuple[int, int], Floats]
    regridded: Floats  # before and after, by side, by row
    survival: SurvivalCurves | None

    @classmethod
    def of(cls, fit: Fit) -> "Diagnosis":
        """Return every check of a fit, including the one that refits it on twice the grid.

        "no_overlap" is the share of people whose odds of treatment are over ODDS_FACTOR times,
        or under 1 / ODDS_FACTOR of, the whole sample's. It is flagged only if the fit flagged it.
        """
        sample = fit.sample
        log_odds = fit.treatment_model.log_odds
        share = sum(lacking_overlap(sample, log_odds)) / sample.people.sum()
        overlap = measurement("no_overlap", share, factor=ODDS_FACTOR)
        for recorded in fit.recorded:
            if recorded.name == overlap.name:
                overlap = recorded.with_values(**overlap.values)
        goodness = fit.goodness
        regridded, doubling = _grid_doubling(fit)
        balance = Balance.of(fit, log_odds)
        survival = SurvivalCurves.of(fit)
        checks = [
            overlap,
            *(finding for finding in fit.recorded if finding.is_measurement),
            *([survival.check] if survival else []),
            *balance.checks,
            *goodness.checks,
            *ThinLevels.of(fit).findings(fit),
            *doubling,
            *_caps(fit),
        ]
        return cls(
            checks, balance, expit(log_odds), goodness.calibration, regridded, survival
        )


def quick_checks(fit: Fit) -> list[Finding]:
    """Return the checks that need no refit."""
    sample, checks = fit.sample, fit.goodness.checks
    if sample.controls is not None or sample.propensity is not None:
        checks = Balance.of(fit, treatment_log_odds(fit.modelled)).checks + checks
    return checks + ThinLevels.of(fit).findings(fit) + _caps(fit)


def _caps(fit: Fit) -> list[Finding]:
    """Return the weighted shares at, and close to, the greatest and the least outcome.

    They are the means of 1{y = end} and 1{|y - end| <= CLOSE_TO_AN_END * (max y - min y)}. The
    first is flagged above FLAGGED_AS_CAP, unless the outcome is binary or few people are at that
    end.
    """
    y, weights, checks = fit.outcomes.y, fit.outcomes.weights, []
    for name, end in (("cap", y.max()), ("floor", y.min())):
        at = weighted_mean(y == end, weights)
        close = weighted_mean(np.abs(y - end) <= CLOSE_TO_AN_END * np.ptp(y), weights)
        is_mass = (
            at > FLAGGED_AS_CAP
            and fit.outcomes.people @ (y == end) > _FEW_ROWS_AT_AN_END
            and len(fit.marginals.observed) > 2
        )
        checks.append(measurement(f"at_{name}", at, is_mass, at=end))
        checks.append(measurement(f"near_{name}", close, within=CLOSE_TO_AN_END))
    return checks


def _grid_doubling(fit: Fit) -> tuple[Floats, list[Finding]]:
    """Return some rows' bounds before and after a refit on twice the grid, and three checks.

    The rows have finite bounds, and are evenly spaced in the order of the lower one. The means
    over them are unweighted:

        grid_move       mean |after - before|, over both bounds,
        grid_share      grid_move / mean(upper - lower) before, unless that width is zero,
        grid_decisions  the share whose deterministic decision changes.

    The move indicates the grid's error, and does not bound it: an error of c / grid would be
    twice the move.
    """
    before, people, grid = fit.estimates.interval, fit.people(), 2 * fit.problem.grid
    try:
        seconds = fit.effects.seconds_per_row(grid)
    except ValueError:  # The finer grid is past the LP's limit.
        seconds = np.inf
    most = int(min(_REGRIDDED_ROWS, _REGRIDDING_SECONDS / max(seconds, 1e-9)))
    finite = np.flatnonzero(np.isfinite(before.lower) & np.isfinite(before.upper))
    if grid > MAX_GRID or not most or not len(finite):
        return np.empty((2, 2, 0)), []
    rows = spread_out(finite, before.lower, most)
    problem = fit.for_refits(grid=grid)
    with muted():
        finer = Effects(problem, problem.fit_marginals(fit.modelled))
    after = finer.estimates(people.X[rows], people.cost[rows]).interval
    usable = np.isfinite(after.lower) & np.isfinite(after.upper)
    before, after = before.take(rows[usable]), after.take(usable)
    bounds = np.array([[before.lower, before.upper], [after.lower, after.upper]])
    if not bounds.size:
        return bounds, []
    move = np.abs(bounds[1] - bounds[0]).mean()
    checks = [measurement("grid_move", move, doubled=grid)]
    if (width := np.mean(before.upper - before.lower)) > 1e-9 * np.abs(bounds).max():
        checks.append(
            measurement(
                "grid_share", move / width, move > _NOTABLE_MOVE * width, doubled=grid
            )
        )
    turned = np.mean(before.deterministic() != after.deterministic())
    return bounds, [
        *checks,
        measurement(
            "grid_decisions", turned, turned > _NOTABLE_SHARE_TURNED, doubled=grid
        ),
    ]
