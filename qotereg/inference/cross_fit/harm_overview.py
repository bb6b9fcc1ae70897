"""The cross-fitted figures of a fit's summary, and the fitted claims that they contradict."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qotereg.bounds.assumptions import find_dependence
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arrays import Floats, spread_out, weighted_mean
from qotereg.common.errors import SolverError
from qotereg.common.findings import Finding, note
from qotereg.common.progress import progress
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.audit import Audit, gain_jump
from qotereg.inference.cross_fit.cross_fitting import (
    CrossFitting,
    bound_score_obstacle,
)
from qotereg.inference.cross_fit.grouping import EVERYONE, Grouping
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, GainEvent
from qotereg.inference.cross_fit.shares import gain_row, shares
from qotereg.inference.cross_fit.summary_folds import Skipped, obstacle, summary_folds

# Chosen, for time: the fitted share is a mean over at most this many rows. With equal weights, its
# error is then well below _NOTABLE.
_FITTED_ROWS = 5000
# Chosen: a fitted share must differ from the cross-fitted one by over two points to be noted.
_NOTABLE = 0.02
# Chosen, as the usual reach of noise: and by over this many standard errors.
_STANDARD_ERRORS = 2
# Chosen, by convention: the summary's intervals are at 95%.
_ALPHA = 0.05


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
    by_group = []
    for grouping in groupings:
        tables = {
            assume: shares(grouping, [event], assume, alpha, crossed.seed)[:, 0]
            for assume in dict.fromkeys([crossed.assumption(), "none"])
        }
        for place, (label, rows) in enumerate(
            zip(grouping.groups, grouping.sizes(), strict=True)
        ):
            by_group.append(
                GroupShares(
                    label, rows, {a: table[place] for a, table in tables.items()}
                )
            )
    return by_group


@dataclass(frozen=True)
class HarmOverview:
    """The share harmed among everyone, which is the first of ``groups``, and in each status.

    ``helped`` is everyone's share helped. ``mean_gain`` is everyone's two bounds, which are mostly
    equal, and ``share_treated`` the deterministic rule's estimate. Each is followed by its two
    limits. ``welfare`` is that rule's `welfare_table`, if the criterion has one. ``is_loose`` if
    ties in the outcome loosen its bounds. ``contradictions`` are the fitted claims that the
    held-out outcomes do not bear out.
    """

    assume: str
    groups: list[GroupShares]
    helped: Floats
    mean_gain: list[float]
    share_treated: list[float]
    welfare: Floats | None
    is_loose: bool
    contradictions: list[Finding]
    findings: list[Finding]
    group_findings: list[Finding]
    folds: tuple[int, int]  # their number and seed
    predictors: str | None
    subsample_rows: int | None  # None if all the rows were used

    @property
    def harmed(self) -> Floats:
        return self.groups[0].by_assumption[self.assume]

    @property
    def concerns(self) -> list[Finding]:
        return self.findings + self.contradictions + self.group_findings

    @classmethod
    def of(cls, fit: Fit) -> "HarmOverview | Skipped":
        if skipped := obstacle(fit):
            return skipped
        try:
            with progress(None, "Finding the summary's limits"):
                return cls.of_folds(summary_folds(fit))
        except (ValueError, SolverError) as error:
            return Skipped("failure", str(error))

    @classmethod
    def of_folds(cls, crossed: CrossFitting) -> "HarmOverview":
        """Return the figures from these folds, under the fit's assumption."""
        groupings = [Grouping.everyone(crossed), Grouping.by_status(crossed)]
        assume = crossed.assumption()
        groups = grouped_shares(crossed, groupings, HARM, _ALPHA)
        notes = contradictions(crossed, groups[0].by_assumption[assume], groupings[1])
        small = groupings[1].findings(assume)
        rule, welfare, findings = (
            Audit.of(crossed, "deterministic"),
            None,
            crossed.findings,
        )
        if not bound_score_obstacle(crossed.fit):
            welfare = rule.welfare(Audit.of(crossed, "none"), assume, _ALPHA)
            findings = findings + crossed.further_bound_findings()
        gains = [
            gain_row(
                group.scorer,
                partial(group.mean, jump=gain_jump(group.scorer)),
                _ALPHA / 2,
            )
            for group in groupings[0].groups[EVERYONE]
        ]
        return cls(
            assume,
            groups,
            shares(groupings[0], [BENEFIT], assume, _ALPHA, crossed.seed)[0, 0],
            np.mean(gains, axis=0)[[0, 1, -2, -1]].tolist(),
            rule.share_treated(_ALPHA),
            welfare,
            welfare is not None and crossed.bound_scores(assume)[0].has_ties,
            notes,
            findings,
            small,
            (crossed.folds, crossed.seed),
            crossed.widened.formula if crossed.widened else None,
            crossed.subjects.subsample_rows,
        )


def contradictions(
    crossed: CrossFitting, harmed: Floats, statuses: Grouping
) -> list[Finding]:
    """Return notes on the fitted claims that the held-out outcomes do not bear out.

    ``harmed`` holds everyone's cross-fitted `shares.COLUMNS`, and (fewest, most) are the fitted
    bounds on the same share. With gap = max(_STANDARD_ERRORS standard errors, _NOTABLE):

        harm_not_shown            fewest > lower + _NOTABLE, and the interval reaches 0
        harm_overstated           otherwise, fewest > lower + gap
        safety_overstated         most < upper - gap
        treat_not_borne_out       among "treat", the least P(Y1 >= Y0) < 1 - tau - gap
        withhold_not_borne_out    among "withhold", the least P(Y1 <= Y0) < tau - gap

    The last two follow from the statuses: a tau-quantile of the gain that is at least 0 implies
    P(Y1 >= Y0) >= 1 - tau, and one that is at most 0 implies P(Y1 <= Y0) >= tau. The fitted side's
    noise is ignored, so these are diagnostics, and not tests of a stated level.
    """
    fit, assume, notes = crossed.fit, crossed.assumption(), []
    if (
        crossed.widened is not None
    ):  # These figures then answer another question than the fit's.
        return []
    fewest, most = _fitted_harm(fit, assume)
    lower, upper, lower_se, upper_se, ci_lower, _ = harmed
    if fewest > lower + _NOTABLE and ci_lower == 0:
        notes.append(note("harm_not_shown", fitted=fewest, cross_fitted=lower))
    elif fewest > lower + max(_STANDARD_ERRORS * lower_se, _NOTABLE):
        notes.append(note("harm_overstated", fitted=fewest, cross_fitted=lower))
    if most < upper - max(_STANDARD_ERRORS * upper_se, _NOTABLE):
        notes.append(note("safety_overstated", fitted=most, cross_fitted=upper))
    # A stronger assumption than the scores' may fix a sign that they leave open.
    if (
        not isinstance(fit.problem.criterion, Quantile)
        or assume != fit.problem.dependence.name
    ):
        return notes
    tau = fit.problem.tau
    for status, event, promised in (
        ("treat", HARM.complement, 1 - tau),
        ("withhold", BENEFIT.complement, tau),
    ):
        if groups := statuses.groups.get(status):
            ((row,),) = shares(
                Grouping(None, {status: groups}), [event], assume, _ALPHA, crossed.seed
            )
            if row[0] < promised - max(_STANDARD_ERRORS * row[2], _NOTABLE):
                notes.append(
                    note(
                        f"{status}_not_borne_out", fitted=promised, cross_fitted=row[0]
                    )
                )
    return notes


def _fitted_harm(fit: Fit, assume: str) -> list[float]:
    """Return the mean fitted bounds on P(Y1 < Y0 | x), with no folds and no correction.

    They are under the scores' assumption, so SI is replaced by TM.
    """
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
    weights = fit.weights[rows] * ~np.isnan(bounds).any(axis=0)
    return [weighted_mean(np.nan_to_num(side), weights) for side in bounds]
