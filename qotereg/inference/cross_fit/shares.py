"""Bounds on the share of people in an event A, with standard errors and a confidence interval.

Let ``inside`` be the mean score of the least P(A), and ``outside`` that of the least P(not A).
As P(A) = 1 - P(not A), the COLUMNS are

    lower = inside.value                        upper = 1 - outside.value
    lower_se = inside.std_error                 upper_se = outside.std_error
    ci_lower = inside.least(alpha / 2)          ci_upper = 1 - outside.least(alpha / 2),

where `Mean.least` is a one-sided lower limit. Each end errs with a probability of about alpha / 2,
so by Bonferroni's inequality the interval covers the whole identified set with about 1 - alpha.

Over repeated splits, each column is averaged. The standard deviation of an average is at most the
average of the standard deviations, so in large samples that errs on the wide side.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.means import Mean, uniform_tail
from qotereg.inference.cross_fit.scores import GainEvent, Score, Scorer

COLUMNS = ("lower", "upper", "lower_se", "upper_se", "ci_lower", "ci_upper")
BOUNDS_AND_LIMITS = ["lower", "upper", "ci_lower", "ci_upper"]
# Chosen: the default axis leaves out this share of the plausible gains at each end, so that a
# long tail does not take most of its points.
_AXIS_TAIL = 0.02


def share_row(inside: Mean, outside: Mean, tails: Sequence[float]) -> list[float]:
    """Return COLUMNS as above, with ``tails`` for the lower and the upper end's alpha / 2."""
    limits = inside.least(tails[0]), 1 - outside.least(tails[1])
    return [
        inside.value,
        1 - outside.value,
        inside.std_error,
        outside.std_error,
        *limits,
    ]


def point_row(mean: Mean, tail: float) -> list[float]:
    """Return COLUMNS for a mean that is identified: both bounds are its estimate."""
    limits = (mean.value + side * mean.margin_of_error(tail, side) for side in (-1, 1))
    return [mean.value, mean.value, mean.std_error, mean.std_error, *limits]


def gain_row(group: Group, scores: Sequence[Score | None], tail: float) -> list[float]:
    """Return COLUMNS for a group's mean gain, from the scores of its two bounds."""
    lower, upper = (
        [end, end, np.nan, np.nan, end, end]
        if score is None
        else point_row(group.mean(score, group.scorer.gain_jump), tail)
        for score, end in zip(scores, (-np.inf, np.inf), strict=True)
    )
    if lower[0] > upper[0]:  # Noise can cross the ends of a narrow set.
        lower, upper = upper, lower
    return [lower[0], upper[1], lower[2], upper[3], lower[4], upper[5]]


def mean_gains(
    grouping: Grouping, alpha: float, seed: int, of_treated: bool = False
) -> Floats:
    """Return COLUMNS of the mean gain, as an array of groups by treatments by columns.

    A group's limits hold for all the treatments at once. Each treatment has its own treated, so
    theirs do by Bonferroni's inequality.
    """

    def of_split(each: list[Group]) -> list[list[float]]:
        if of_treated:
            each, tail = [group.treated for group in each], alpha / 2 / len(each)
        else:
            means = (
                [g.mean(score) for g in each if (score := g.gain_bounds[side])]
                for side in (0, 1)
            )
            tail = min(uniform_tail(own, alpha / 2, seed) for own in means)
        return [gain_row(group, group.gain_bounds, tail) for group in each]

    return np.array(
        [np.mean(list(map(of_split, own)), axis=0) for own in grouping.groups.values()]
    )


def as_shares(rows: Floats) -> Floats:
    """Return rows of COLUMNS with 0 <= ci_lower <= lower <= upper <= ci_upper <= 1.

    Bounds and limits are cut off at 0 and 1. Noise can put lower above upper, when the set is
    nearly a point. Both are then set to their midpoint, so each moves by

        crossed = (lower - upper) / 2.

    Each limit moves outward by as much, and so keeps its distance from its estimate.
    """
    lower, upper, lower_se, upper_se, ci_lower, ci_upper = np.moveaxis(rows, -1, 0)
    lower, upper, ci_lower, ci_upper = np.clip([lower, upper, ci_lower, ci_upper], 0, 1)
    middle = (lower + upper) / 2
    lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
    crossed = np.maximum(rows[..., 0].clip(0, 1) - lower, 0.0)
    limits = np.clip(
        [np.minimum(ci_lower - crossed, lower), np.maximum(ci_upper + crossed, upper)],
        0,
        1,
    )
    return np.stack([lower, upper, lower_se, upper_se, *limits], axis=-1) + 0.0


def shares(
    grouping: Grouping,
    events: Sequence[GainEvent],
    assume: str,
    alpha: float,
    seed: int,
) -> Floats:
    """Return COLUMNS as an array of groups by treatments by events by columns.

    `uniform_tail` lowers each side's tail from alpha / 2, so that a group's intervals hold for all
    the treatments and events at once. Nothing is adjusted for the number of groups.
    """
    scores = cache(lambda scorer, event: scorer.score(event, assume))

    def of_split(each: list[Group]) -> Floats:
        inside = [g.mean(scores(g.scorer, event)) for g in each for event in events]
        outside = [
            g.mean(scores(g.scorer, event.complement)) for g in each for event in events
        ]
        tails = [uniform_tail(side, alpha / 2, seed) for side in (inside, outside)]
        rows = [share_row(*pair, tails) for pair in zip(inside, outside, strict=True)]
        return np.reshape(rows, (len(each), len(events), -1))

    by_group = [
        np.mean(list(map(of_split, own)), axis=0) for own in grouping.groups.values()
    ]
    return as_shares(np.array(by_group))


def distribution(
    grouping: Grouping, t: Floats, assume: str, alpha: float, seed: int
) -> Floats:
    """Return COLUMNS of F(t) = P(Y1 - Y0 <= t) as `shares` does, for sorted t: a uniform band.

    F never falls, so a lower limit at s holds for every t >= s, and an upper limit for every
    t <= s. The band is tightened by that, but never past an estimate:

        ci_lower(t) = min(max of ci_lower(s) over s <= t, min of lower(s) over s >= t),
        ci_upper(t) = max(min of ci_upper(s) over s >= t, max of upper(s) over s <= t).

    Both limits then never fall. The estimates are left as they are, and may.
    """
    table = shares(
        grouping, [GainEvent(-1, True, point) for point in t], assume, alpha, seed
    )

    def minimum_onward(x: Floats) -> Floats:
        return np.minimum.accumulate(x[..., ::-1], axis=-1)[..., ::-1]

    lower, upper, _, _, ci_lower, ci_upper = np.moveaxis(table, -1, 0)
    ci_lower[:] = np.minimum(
        np.maximum.accumulate(ci_lower, axis=-1), minimum_onward(lower)
    )
    ci_upper[:] = np.maximum(
        minimum_onward(ci_upper), np.maximum.accumulate(upper, axis=-1)
    )
    return table


def gain_axis(scorers: list[Scorer], points: int = 41) -> Floats:
    """Return the default values of t: about ``points`` round ones, with zero among them.

    If the plausible gains take few values, as a discrete outcome's do, these are returned. They
    are rounded first, to merge those that differ by rounding error. Otherwise the values are the
    multiples of a step of one significant digit, and span the central gains.
    """
    gains = np.concatenate([scorer.predictions.plausible_gains for scorer in scorers])
    if len(distinct := np.unique(gains)) <= 10 * points:
        distinct = np.union1d([float(f"{gain:.9g}") for gain in distinct], [0.0])
    if len(distinct) <= points:
        return distinct
    low, high = np.quantile(np.append(gains, 0.0), [_AXIS_TAIL, 1 - _AXIS_TAIL])
    low, high = min(low, 0.0), max(high, 0.0)
    step = float(f"{(high - low) / (points - 1):.1g}") or 1.0
    return np.array(
        [
            float(f"{step * i:.6g}")
            for i in range(int(np.floor(low / step)), int(np.ceil(high / step)) + 1)
        ]
    )
