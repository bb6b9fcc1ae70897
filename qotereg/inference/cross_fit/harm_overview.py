"""The cross-fitted share harmed that ends a fit's summary, set against the fitted one."""

from dataclasses import dataclass

import numpy as np

from qotereg.analysis.fit import Fit
from qotereg.bounds.assumptions import find_dependence
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arrays import Floats, spread_out, weighted_mean
from qotereg.common.errors import SolverError
from qotereg.common.findings import Finding, note
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, quick_problem
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, GainEvent
from qotereg.inference.cross_fit.shares import shares

_MOST_SECONDS = 10.0
_MOST_VALUES = 10_000_000
_FITTED_ROWS = 5000
_NOTABLE = 0.02


@dataclass(frozen=True)
class GroupShares:
    """A group's COLUMNS under each assumption."""

    label: object
    rows: int
    by_assumption: dict[str, Floats]


def grouped_shares(
    crossed: CrossFitting, groupings: list[Grouping], event: GainEvent, alpha: float
) -> list[GroupShares]:
    """Return each group's share, under the fit's assumption and under none."""
    found = []
    for grouping in groupings:
        tables = {
            assume: shares(grouping, [event], assume, alpha, crossed.seed)[:, 0]
            for assume in dict.fromkeys([crossed.assumption(), "none"])
        }
        for place, (label, rows) in enumerate(
            zip(grouping.groups, grouping.sizes(), strict=True)
        ):
            found.append(
                GroupShares(
                    label, rows, {a: table[place] for a, table in tables.items()}
                )
            )
    return found


@dataclass(frozen=True)
class Skipped:
    """Why there is no table: "selection", "rows", "counts", "size", "estimator", or "failure"."""

    cause: str
    error: str = ""


@dataclass(frozen=True)
class HarmOverview:
    """Everyone comes first. ``contradictions`` are fitted claims that are not borne out."""

    assume: str
    groups: list[GroupShares]
    contradictions: list[Finding]
    findings: list[Finding]
    group_findings: list[Finding]
    folds: tuple[int, int]  # their number and seed

    @classmethod
    def of(cls, fit: Fit) -> "HarmOverview | Skipped":
        if skipped := _obstacle(fit):
            return skipped
        try:
            return cls.of_folds(CrossFitting.of(fit))
        except (ValueError, SolverError) as error:
            return Skipped("failure", str(error))

    @classmethod
    def of_folds(cls, crossed: CrossFitting) -> "HarmOverview":
        groupings = [Grouping.everyone(crossed), Grouping.by_status(crossed)]
        assume = crossed.assumption()
        groups = grouped_shares(crossed, groupings, HARM, 0.05)
        found = contradictions(crossed, groups[0].by_assumption[assume], groupings[1])
        small = groupings[1].findings(assume)
        return cls(
            assume,
            groups,
            found,
            crossed.findings,
            small,
            (crossed.folds, crossed.seed),
        )


def _obstacle(fit: Fit) -> Skipped | None:
    problem, rows = quick_problem(fit), fit.sample.people.sum()
    if not problem.selection.has_scores:
        return Skipped("selection")
    if fit.rows is not None:
        return Skipped("rows")
    if fit.sample.is_tallied and fit.study.frequency is None:
        return Skipped("counts")
    if not (
        problem.estimator.is_prefitted
        or problem.estimator.without_code().quickly_refitted_rows
    ):
        return Skipped("estimator")
    seconds = rows * problem.criterion.seconds_per_row(
        problem.dependence.solver, problem.grid
    )
    is_large = (
        rows > problem.estimator.quickly_refitted_rows
        or rows * problem.grid > _MOST_VALUES
    )
    return Skipped("size") if is_large or seconds > _MOST_SECONDS else None


def contradictions(
    crossed: CrossFitting, harmed: Floats, statuses: Grouping
) -> list[Finding]:
    """Find the fitted claims that the held-out outcomes do not bear out."""
    fit, assume, found = crossed.fit, crossed.assumption(), []
    fewest, most = _fitted_harm(fit, assume)
    lower, upper, lower_se, upper_se, ci_lower, _ = harmed
    if fewest > lower + _NOTABLE and ci_lower == 0:
        found.append(note("harm_not_shown", fitted=fewest, cross_fitted=lower))
    elif fewest > lower + max(2 * lower_se, _NOTABLE):
        found.append(note("harm_overstated", fitted=fewest, cross_fitted=lower))
    if most < upper - max(2 * upper_se, _NOTABLE):
        found.append(note("safety_overstated", fitted=most, cross_fitted=upper))
    # A stronger assumption than the scores' may fix a sign that they leave open.
    if (
        not isinstance(fit.problem.criterion, Quantile)
        or assume != fit.problem.dependence.name
    ):
        return found
    tau = fit.problem.tau
    for status, event, promised in (
        ("treat", HARM.complement, 1 - tau),
        ("withhold", BENEFIT.complement, tau),
    ):
        if groups := statuses.groups.get(status):
            ((row,),) = shares(
                Grouping(None, {status: groups}), [event], assume, 0.05, crossed.seed
            )
            if row[0] < promised - max(2 * row[2], _NOTABLE):
                found.append(
                    note(
                        f"{status}_not_borne_out", fitted=promised, cross_fitted=row[0]
                    )
                )
    return found


def _fitted_harm(fit: Fit, assume: str) -> list[float]:
    study = fit.study
    rows = spread_out(np.arange(len(study.y)), study.y, _FITTED_ROWS)
    dependence = find_dependence("TM" if assume == "SI" else assume, "auto")
    bounds = fit.effects.over_rows(
        lambda grids, zero: list(
            dependence.cdf_bounds(grids, zero - fit.marginals.rounding, strict=True)
        ),
        2,
        study.design.matrix[rows],
        study.cost[rows],
    )
    return [weighted_mean(side, study.weights[rows]) for side in bounds]
