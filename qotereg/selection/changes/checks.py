"""The checks of changes in changes: the model's fit, the pooled groups, and a placebo test."""

from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np
from scipy.special import stdtr

from qotereg.common.arrays import Floats, Ints, typical_spread
from qotereg.common.findings import WARNING, Finding, measurement, warning
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import midpoint_levels
from qotereg.marginals.folds import assign_folds, split_tallies
from qotereg.marginals.protocol import Sample
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.marginals.regression import Regression
from qotereg.selection.changes.cells import Cells
from qotereg.selection.unconfounded import Unconfounded
from qotereg.weighting.frequency import effective_people

# Chosen: the grid of the check of a linear model, which needs no fine one.
_CHECKED_LEVELS = 20
# Chosen: a change in the pooled groups' shares matters if so many people would have to move.
_NOTABLE_MOVE = 0.05
# Chosen, for time: the levels at which the placebo test compares ranks.
_PLACEBO_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
# Chosen, for time: the parts of its jackknife.
_JACKKNIFE_PARTS = 20
# Chosen, for time: it uses at most so many untreated periods.
_PLACEBO_PERIODS = 6
# Chosen, for time: it splits a table of counts into at most so many people.
_PLACEBO_PEOPLE = 200_000
# Chosen, as for the tests of a panel.
_LEVEL = 0.01


def misfit_findings(
    estimator: Estimator, sample: Sample, cells: Cells
) -> list[Finding]:
    """Return a warning if a linear model fits either group badly, just before and after."""
    periods = cast(Ints, sample.periods)
    for in_group in (False, True):
        rows = (cells.in_group == in_group) & np.isin(
            periods, [cells.before, cells.after[0]]
        )
        group = replace(sample, treated=periods != cells.before).take(rows)
        if any(len(redundant_columns(group.X[group.treated == d])) for d in (0, 1)):
            continue
        fitted = Unconfounded().fit(
            estimator, group, midpoint_levels(_CHECKED_LEVELS), 1
        )
        for check in fitted.goodness_of_fit(group).checks:
            if check.name == "misfit" and check.is_flagged:
                return [replace(check, name="cell_misfit", severity=WARNING)]
    return []


def moving_group_findings(sample: Sample, cells: Cells) -> list[Finding]:
    """Return a warning if the groups that are pooled change their shares after the baseline.

    Statistic: half of the sum of the changes in the shares, in the pool and period where it is
    most. Threshold: _NOTABLE_MOVE, if Pearson's test on the effective rows also rejects at _LEVEL.
    """
    from scipy.stats import chi2_contingency

    groups, moved = cast(Ints, sample.cohorts), 0.0
    for in_group, period in product((False, True), cells.after):
        pair = [cells.rows(sample, in_group, t) for t in (cells.before, period)]
        totals = np.array([np.bincount(groups, sample.weights * rows) for rows in pair])
        shares = totals[:, totals.any(axis=0)] / totals.sum(axis=1, keepdims=True)
        sizes = [[effective_people(sample.take(rows, False))] for rows in pair]
        p_value = chi2_contingency(shares * sizes, correction=False)[1]
        if p_value < _LEVEL / (2 * len(cells.after)):
            moved = max(moved, np.abs(shares[1] - shares[0]).sum() / 2)
    return [warning("moving_groups", share=moved)] if moved > _NOTABLE_MOVE else []


def placebo_findings(sample: Sample, cells: Cells) -> list[Finding]:
    """Test that the treated group kept its ranks in the comparison group before the change.

    Statistic: the largest t of the `_rank_gaps`, with errors from a jackknife that leaves out a
    twentieth of the rows or clusters at a time.
    Null: no gap is positive.
    Threshold: a warning if Bonferroni's p-value is below _LEVEL. A period is left out if a group's
    rows in it are too few for the formula.
    """
    sample = replace(sample, treated=cells.in_group)
    if sample.is_tallied:
        sample = split_tallies(sample, sample.people, _PLACEBO_PEOPLE)[0]
    periods = cast(Ints, sample.periods)
    fold = assign_folds(sample, _JACKKNIFE_PARTS, 0)
    earlier = [
        period
        for period in np.setdiff1d(periods, cells.after)[-_PLACEBO_PERIODS:]
        if all(
            np.sum((periods == period) & (sample.treated == d)) > 2 * sample.X.shape[1]
            and len(np.unique(fold[(periods == period) & (sample.treated == d)])) > 1
            for d in (0, 1)
        )
    ]
    if len(earlier) < 2:
        return []
    rows = np.isin(periods, earlier)
    gaps = _rank_gaps(sample.take(rows))
    without = np.array(
        [_rank_gaps(sample.take(rows & (fold != k))) for k in np.unique(fold[rows])]
    )
    parts = len(without)
    errors = np.sqrt((parts - 1) * without.var(axis=0))
    # With no spread, a share's error is taken to be that of one row.
    t = np.max(gaps / np.maximum(errors, 1 / np.sum(rows & sample.treated)))
    p_value = min(len(gaps) * stdtr(parts - 1, -t), 1.0)
    return [
        measurement(
            "placebo",
            p_value,
            p_value < _LEVEL,
            WARNING,
            gap=gaps.max(),
            periods=len(earlier),
        )
    ]


def _rank_gaps(sample: Sample) -> Floats:
    """Return gaps that are at most zero if the treated group's ranks do not move.

    With Q(u) the comparison group's linear quantile in a period, the share of the treated group
    whose rank is at most u lies between P(Y < Q(u)) and P(Y <= Q(u)). A gap is one period's lower
    end less another's upper end, for the last period and each other. The shares are adjusted for
    the covariates by least squares, as those may drift.
    """
    period = np.unique(cast(Ints, sample.periods), return_inverse=True)[1]
    quantiles = np.empty((len(period), len(_PLACEBO_LEVELS)))
    for rows in (period == t for t in range(period.max() + 1)):
        comparison = sample.take(rows & ~sample.treated)
        dropped = redundant_columns(comparison.X)
        fitted = ExactQuantReg().fit_arm(
            comparison.without_columns(dropped), _PLACEBO_LEVELS
        )
        quantiles[rows] = fitted.quantiles(np.delete(sample.X[rows], dropped, axis=1))
    group, rounding = sample.take(sample.treated), 1e-9 * typical_spread(sample.y)
    excess = group.y[:, None] - quantiles[sample.treated]
    dummies = period[sample.treated, None] == np.arange(period.max() + 1)
    X = Scaling.of(group.X)(group.X)[:, np.ptp(group.X, axis=0) > 0]
    columns = np.hstack([dummies, X - X.mean(axis=0)])
    lower, upper = (
        np.array(
            [Regression.of(group, columns, event).coefficients for event in events.T]
        )[:, : dummies.shape[1]]
        for events in (excess < -rounding, excess <= rounding)
    )
    return np.ravel([lower[:, :-1] - upper[:, -1:], lower[:, -1:] - upper[:, :-1]])
