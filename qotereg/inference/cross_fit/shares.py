"""Bounds on a share of people, with their standard errors and a confidence interval.

The least share in an event and the least share outside it give the two ends. Over
repeated splits, estimates, errors and limits are each averaged, which errs on the wide side.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.means import Mean, uniform_tail
from qotereg.inference.cross_fit.scores import GainEvent, Score, Scorer

COLUMNS = ("lower", "upper", "lower_se", "upper_se", "ci_lower", "ci_upper")


def share_row(inside: Mean, outside: Mean, tails: Sequence[float]) -> list[float]:
    limits = inside.least(tails[0]), 1 - outside.least(tails[1])
    return [
        inside.value,
        1 - outside.value,
        inside.std_error,
        outside.std_error,
        *limits,
    ]


def point_row(mean: Mean, tail: float) -> list[float]:
    limits = (mean.value + side * mean.margin_of_error(tail, side) for side in (-1, 1))
    return [mean.value, mean.value, mean.std_error, mean.std_error, *limits]


def as_shares(rows: Floats) -> Floats:
    """Cut rows of COLUMNS off at 0 and 1. Ends that noise has crossed meet halfway."""
    lower, upper, lower_se, upper_se, ci_lower, ci_upper = np.moveaxis(rows, -1, 0)
    lower, upper, ci_lower, ci_upper = np.clip([lower, upper, ci_lower, ci_upper], 0, 1)
    middle = (lower + upper) / 2
    lower, upper = np.minimum(lower, middle), np.maximum(upper, middle)
    # Two estimates of one point must not give a shorter interval for having crossed.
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
    """Return COLUMNS by group and event. In a group, the intervals hold all at once."""

    @cache
    def scores(split: Scorer, event: GainEvent) -> Score:
        return split.least(event, assume)

    found = []
    for groups in grouping.groups.values():
        by_split = []
        for group in groups:
            inside = [group.mean(scores(group.scorer, event)) for event in events]
            outside = [
                group.mean(scores(group.scorer, event.complement)) for event in events
            ]
            tails = [uniform_tail(side, alpha / 2, seed) for side in (inside, outside)]
            by_split.append(
                [share_row(*pair, tails) for pair in zip(inside, outside, strict=True)]
            )
        found.append(np.mean(by_split, axis=0))
    return as_shares(np.array(found))


def distribution(
    grouping: Grouping, t: Floats, assume: str, alpha: float, seed: int
) -> Floats:
    """Return COLUMNS of P(gain <= t) by group and sorted t. The band never falls."""
    found = shares(
        grouping, [GainEvent(-1, True, point) for point in t], assume, alpha, seed
    )

    def least_later(x: Floats) -> Floats:
        return np.minimum.accumulate(x[:, ::-1], axis=1)[:, ::-1]

    lower, upper, _, _, ci_lower, ci_upper = np.moveaxis(found, -1, 0)
    ci_lower[:] = np.minimum(
        np.maximum.accumulate(ci_lower, axis=1), least_later(lower)
    )
    ci_upper[:] = np.maximum(
        least_later(ci_upper), np.maximum.accumulate(upper, axis=1)
    )
    return found


def gain_axis(scorer: Scorer, points: int = 41) -> Floats:
    """Return gains that span the plausible ones, with zero among them."""
    gains = scorer.plausible_gains
    if len(distinct := np.unique(gains)) <= 10 * points:
        distinct = np.union1d([float(f"{gain:.9g}") for gain in distinct], [0.0])
    if len(distinct) <= points:
        return distinct
    low, high = np.quantile(np.append(gains, 0.0), [0.02, 0.98])
    low, high = min(low, 0.0), max(high, 0.0)
    step = float(f"{(high - low) / (points - 1):.1g}") or 1.0
    return np.array(
        [
            float(f"{step * i:.6g}")
            for i in range(int(np.floor(low / step)), int(np.ceil(high / step)) + 1)
        ]
    )
