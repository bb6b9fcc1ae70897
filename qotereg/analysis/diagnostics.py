"""Measurements of how far a fit can be trusted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from qotereg.analysis.arms import ODDS_FACTOR, lacking_overlap, treatment_log_odds
from qotereg.analysis.effects import Effects
from qotereg.analysis.fit import Fit
from qotereg.analysis.reach import mostly_clipped
from qotereg.common.arrays import Floats, spread_out, weighted_quantiles
from qotereg.common.errors import muted
from qotereg.common.grids import MAX_GRID

_CHECKED_ROWS = 3000
_FEW_NEIGHBOURS = 10
_REGRIDDED_ROWS = 500
_REGRIDDING_SECONDS = 20
# Within this share of the outcome's range counts as close to its end.
_CLOSE = 0.02


@dataclass(frozen=True)
class Check:
    """One measurement. ``advice`` is empty unless it needs attention."""

    name: str
    label: str
    value: float
    is_share: bool = True
    advice: str = ""


def overlap(fit: Fit) -> tuple[Floats, list[Check]]:
    """Return each row's chance of treatment, and the share with little overlap."""
    sample = fit.sample
    log_odds = treatment_log_odds(sample)
    share = sum(lacking_overlap(sample, log_odds)) / len(log_odds)
    advice = "".join(c for c in fit.cautions if c.startswith("The arms barely overlap"))
    label = f"Rows with odds of treatment {ODDS_FACTOR} times off the sample's"
    return expit(log_odds), [Check("no_overlap", label, share, advice=advice)]


def has_plain_marginals(fit: Fit) -> bool:
    """Tell whether the marginals are meant to match each arm's observed outcomes."""
    return not (fit.setup.kind.only_bounds or fit.setup.kind.joint_model)


def calibration(fit: Fit) -> tuple[dict[tuple[int, int], Floats], list[Check]]:
    """Compare each level with the share of outcomes below its fitted quantile.

    Quantile regression matches a whole arm by construction, so each arm is cut into
    thirds by its fitted mean. The curves are keyed by arm and third.
    """
    study, levels = fit.study, fit.marginals.levels
    curves, worst, excess = {}, 0.0, 0.0
    for arm in (0, 1):
        rows = spread_out(np.flatnonzero(study.treated == arm), study.y, _CHECKED_ROWS)
        grid = fit.marginals.grids(study.design.matrix[rows]).worst[1 - arm]
        y, weights, means = study.y[rows, None], study.weights[rows], grid.mean(axis=1)
        cuts = weighted_quantiles(means, weights, np.array([1, 2]) / 3)
        thirds = np.searchsorted(cuts, means)
        for third in np.unique(thirds):
            part = thirds == third
            below, up_to = (
                np.average(side[part], axis=0, weights=weights[part])
                for side in (y < grid, y <= grid)
            )
            # At a mass point, any level between the two shares is met.
            curves[arm, int(third)] = np.clip(levels, below, up_to)
            gap = np.abs(curves[arm, int(third)] - levels).max()
            size = weights[part].sum() ** 2 / np.sum(weights[part] ** 2)
            worst, excess = max(worst, gap), max(excess, gap - 1.6 / np.sqrt(size))
    advice = (
        f"In part of an arm, the fitted quantiles miss their levels by up to "
        f"{100 * worst:.0f} points. Add terms to the formula, or try other marginals=."
    )
    label = "Largest gap between a level and the share below its quantile"
    return curves, [
        Check("calibration", label, worst, advice=advice if excess > 0.03 else "")
    ]


def repairs(fit: Fit) -> list[Check]:
    """Measure the sorting and clipping that the fitted quantiles needed."""
    study, marginals = fit.study, fit.marginals
    rows = spread_out(np.arange(len(study.y)), study.y, _CHECKED_ROWS)
    raw, noise = np.array(marginals.raw(study.design.matrix[rows])), marginals.rounding
    ordered, repaired = np.sort(raw), np.array([marginals.repair(grid) for grid in raw])
    crossed, clipped = (
        np.average(
            np.any(np.abs(moved) > 2 * noise, axis=(0, 2)), weights=study.weights[rows]
        )
        for moved in (ordered - raw, repaired - ordered)
    )
    size = np.abs(repaired - raw).mean() / (study.y.std() or 1.0)
    advice = (
        f"Sorting and clipping moved the fitted quantiles by {100 * size:.0f}% of the "
        "outcome's standard deviation on average. Use fewer terms, or other marginals=."
    )
    edge = mostly_clipped(study, marginals, study.design.matrix[rows]) / len(rows)
    edge_advice = (
        f"For about {edge:.1%} of rows, at the edge of the sample, over a quarter of an arm's "
        "quantiles were clipped. Their bounds are too narrow, and pulled toward zero."
    )
    return [
        Check(
            "crossed", "Rows whose fitted quantiles crossed, and were sorted", crossed
        ),
        Check(
            "clipped", "Rows whose fitted quantiles were clipped to the range", clipped
        ),
        Check(
            "edge",
            "Rows with over a quarter clipped, away from any cap",
            edge,
            advice=edge_advice if edge > 0.002 else "",
        ),
        Check(
            "repair_size",
            "Mean repair, as a share of the outcome's s.d.",
            size,
            advice=advice if size > 0.03 else "",
        ),
    ]


def neighbours(fit: Fit, X: Floats) -> Floats | None:
    """Return how many rows of the thinner arm a local estimate rests on, if it is local."""
    arms = [
        getattr(fit.marginals.fitted, arm, None) for arm in ("treated", "untreated")
    ]
    counters = [getattr(arm, "neighbours", None) for arm in arms]
    if not (counters[0] and counters[1]):
        return None
    return np.minimum(counters[0](X), counters[1](X))


def isolation(fit: Fit) -> list[Check]:
    """Measure the share of rows whose kernel estimate has few neighbours behind it."""
    rows = spread_out(np.arange(len(fit.study.y)), fit.study.y, _CHECKED_ROWS)
    found = neighbours(fit, fit.study.design.matrix[rows])
    if found is None:
        return []
    share = np.average(found < _FEW_NEIGHBOURS, weights=fit.study.weights[rows])
    advice = (
        f"For about {share:.1%} of people, an arm's estimate rests on fewer than "
        f"{_FEW_NEIGHBOURS} neighbours. Their bounds are noisy and too narrow; "
        "diagnostics().neighbours says who they are. A larger Kernel(bandwidth=) helps."
    )
    label = f"Rows with fewer than {_FEW_NEIGHBOURS} neighbours in an arm"
    return [Check("isolated", label, share, advice=advice if share > 0.005 else "")]


def caps(fit: Fit) -> list[Check]:
    """Measure how much of the sample sits at, or close to, each end of the outcome."""
    y, weights, checks = fit.study.y, fit.study.weights, []
    for name, end, word in (("cap", y.max(), "highest"), ("floor", y.min(), "lowest")):
        at = np.average(y == end, weights=weights)
        close = np.average(np.abs(y - end) <= _CLOSE * np.ptp(y), weights=weights)
        is_mass = at > 0.2 and np.sum(y == end) > 5 and len(fit.marginals.observed) > 2
        advice = (
            f"{100 * at:.0f}% of the outcomes sit at their {word} value, {end:g}. "
            "Differences beyond it cannot be seen, so many gains are exactly zero."
        )
        checks += [
            Check(
                f"at_{name}",
                f"Outcomes at their {word} value",
                at,
                advice=advice if is_mass else "",
            ),
            Check(
                f"near_{name}",
                f"Outcomes within {_CLOSE:.0%} of the range from it",
                close,
            ),
        ]
    return checks


def grid_doubling(fit: Fit) -> tuple[Floats, list[Check]]:
    """Refit on twice the grid. Return some rows' bounds before and after."""
    before, people = fit.estimates, fit.people()
    effects, grid = fit.effects, 2 * fit.setup.grid
    try:
        seconds = effects.criterion.seconds_per_row(effects.dependence, grid)
    except ValueError:  # The finer grid is past the LP's limit.
        seconds = np.inf
    most = int(min(_REGRIDDED_ROWS, _REGRIDDING_SECONDS / max(seconds, 1e-9)))
    finite = np.flatnonzero(np.isfinite(before.lower) & np.isfinite(before.upper))
    if grid > MAX_GRID or not most or not len(finite):
        return np.empty((2, 2, 0)), []
    rows = spread_out(finite, before.lower, most)
    setup = replace(fit.setup, grid=grid)
    with muted():
        finer = Effects(setup.fit(fit.sample), setup, fit.question)
    after = finer.estimates(people.X[rows], people.cost[rows])
    usable = np.isfinite(after.lower) & np.isfinite(after.upper)
    pair = before.take(rows[usable]), after.take(usable)
    bounds = np.array([[found.lower, found.upper] for found in pair])
    if not bounds.size:
        return bounds, []
    move, width = (
        np.abs(bounds[1] - bounds[0]).mean(),
        np.mean(bounds[0, 1] - bounds[0, 0]),
    )
    turned = np.mean(
        pair[0].interval.deterministic() != pair[1].interval.deterministic()
    )
    advice = (
        f"Doubling the grid changes the decision for {100 * turned:.0f}% of the rows "
        f"tried. Raise grid= to {grid} or more."
    )
    checks = [
        Check(
            "grid_move", f"Mean move of a bound at grid={grid}", move, is_share=False
        ),
        Check(
            "grid_decisions",
            f"Decisions that change at grid={grid}",
            turned,
            advice=advice if turned > 0.05 else "",
        ),
    ]
    if width > 0:
        advice = (
            f"Doubling the grid moves the bounds by {100 * move / width:.0f}% of their "
            f"width. Raise grid= to {grid} or more."
        )
        label = "That move, as a share of the mean width"
        checks.insert(
            1,
            Check(
                "grid_share",
                label,
                move / width,
                advice=advice if move > 0.05 * width else "",
            ),
        )
    return bounds, checks


def quick_checks(fit: Fit) -> list[Check]:
    """Return the checks that need no refit."""
    if not has_plain_marginals(fit):
        return caps(fit)
    return calibration(fit)[1] + repairs(fit) + isolation(fit) + caps(fit)
