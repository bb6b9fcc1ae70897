"""The baseline hazards of an arm's censoring, and the strata that need their own.

Let d be the weight censored at a time, and d_r and n_r the sums of weight * risk over those and
over all at risk. The cumulative hazard then rises by

    increment = -log(1 - d_r / n_r) d / d_r.

With equal risks that is Kaplan and Meier's estimate. For a lone censoring it is that of Kalbfleisch
and Prentice (1973), and for tied ones it is Efron's (1977), with a sum taken as an integral.

Proportional hazards fail where one site loses people early and another late, or where late entrants
are all censored before the horizon. So the rows are split in two wherever one or two columns show
that, and each part gets its own baseline.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, xlogy

from qotereg.common.arrays import Bools, Floats, weighted_quantiles
from qotereg.common.survival import follow_up_curve
from qotereg.marginals.protocol import Sample
from qotereg.weighting.frequency import effective_people
from qotereg.weighting.unseen import loss_columns

# Chosen: the search compares so many spans of time, with equal numbers censored,
_SPANS = 5
# and cuts a column at these quantiles. The outer ones also part a rare level from the rest.
_CUTS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
# Chosen: the level of its test, shared among the cuts. A needless split only adds noise.
_LEVEL = 0.01
# Chosen: a stratum has at least so many people, and an arm is split at most so many times over.
_FEWEST_PEOPLE, _MOST_LEVELS = 20, 4
# Chosen: where follow-up ends altogether, the curve falls to this, whose log is finite.
_ALMOST_ZERO = 1e-12


@dataclass(frozen=True)
class Hazard:
    """A baseline cumulative hazard of censoring, which is 0 and then rises at ``times``."""

    times: Floats
    cumulative: Floats

    @classmethod
    def of(cls, rows: Sample, risks: Floats) -> "Hazard":
        is_censored, weights = ~rows.is_seen, rows.weights / rows.weights.mean()
        if not is_censored.any():
            return cls(np.empty(0), np.zeros(1))
        curve = follow_up_curve(rows.y, is_censored, weights * risks)
        place = np.searchsorted(curve.times, rows.y[is_censored])
        d, d_r = (
            np.bincount(place, w[is_censored]) for w in (weights, weights * risks)
        )
        rises = -np.diff(np.log(np.maximum(curve.heights, _ALMOST_ZERO)), prepend=0.0)
        return cls(curve.times, np.append(0.0, np.cumsum(rises * d / d_r)))

    def before(self, t: Floats) -> Floats:
        return self.cumulative[np.searchsorted(self.times, t)]


def strata_of(sample: Sample, arm: Bools, risks: Floats) -> list[tuple[Bools, Hazard]]:
    """Return parts of all the rows, each with the baseline of the arm's rows in it."""
    columns = loss_columns(sample)
    columns = columns[:, np.ptp(columns, axis=0) > 0]

    def parts(rows: Bools, levels: int) -> Iterator[tuple[Bools, Hazard]]:
        own = rows & arm
        part = sample.take(own, with_data=False)
        if (
            not levels
            or (is_low := _worst_split(part, columns, own, risks[own])) is None
        ):
            yield rows, Hazard.of(part, risks[own])
            return
        for side in (is_low, ~is_low):
            yield from parts(rows & side, levels - 1)

    return list(parts(np.ones(len(arm), dtype=bool), _MOST_LEVELS))


def _expected(rows: Sample, risks: Floats, ends: Floats) -> Floats:
    """Return each row's expected censorings in each span, by Breslow's estimate of one baseline."""
    is_censored = ~rows.is_seen
    times, place = np.unique(rows.y[is_censored], return_inverse=True)
    # A row is at risk at the times before its own, and at its own only if it is censored.
    passed = np.searchsorted(times, rows.y) + is_censored
    at_risk = np.cumsum(
        np.bincount(passed, rows.weights * risks, len(times) + 1)[::-1]
    )[::-1][1:]
    cumulative = np.append(
        0.0, np.cumsum(np.bincount(place, rows.weights[is_censored]) / at_risk)
    )
    up_to = cumulative[
        np.minimum(passed[:, None], np.searchsorted(times, ends, "right"))
    ]
    return risks[:, None] * np.diff(up_to, axis=1, prepend=0.0)


def _worst_split(
    rows: Sample, columns: Floats, own: Bools, risks: Floats
) -> Bools | None:
    """Return one side of the split that best parts some rows' censoring, unless it is chance.

    ``columns`` and the result are of all the rows, and ``own`` marks these. A split cuts one
    column, or parts the rows in which two columns are on the same side of their means from the
    others.

    Statistic: the deviance 2 Σ observed log(observed / expected), over the two sides and the spans.
    Null: both sides have one baseline. It is then about χ², with a degree of freedom for each span.
    Threshold: Bonferroni's, at _LEVEL. It ignores clusters, so with them it splits more often.
    """
    if rows.is_seen.all() or not columns.size:
        return None
    levels = np.arange(1, _SPANS + 1) / _SPANS
    lost = ~rows.is_seen
    ends = np.unique(weighted_quantiles(rows.y[lost], rows.people[lost], levels))
    observed = (
        np.searchsorted(ends, rows.y)[:, None] == np.arange(len(ends))
    ) & ~rows.is_seen[:, None]
    counts = np.hstack(
        [observed, _expected(rows, risks, ends), np.ones((len(rows.y), 1))]
    )
    counts *= (rows.weights * effective_people(rows) / rows.weights.sum())[:, None]
    X, means = columns[own], np.average(columns[own], axis=0, weights=rows.weights)
    cuts = [
        (j, cut)
        for j, x in enumerate(X.T)
        for cut in np.unique(weighted_quantiles(x, rows.people, np.array(_CUTS)))
    ]
    signs, pairs = np.where(means < X, 1.0, -1.0), np.triu_indices(X.shape[1], 1)
    agreements = np.array([((signs.T * count) @ signs)[pairs] for count in counts.T]).T
    totals = counts.sum(axis=0)
    low = np.vstack(
        [*((X[:, j] <= cut) @ counts for j, cut in cuts), (totals + agreements) / 2]
    )
    sides = np.array([low, totals - low]).clip(0)
    seen, expected = np.split(sides[..., :-1], 2, axis=-1)
    is_tried = sides[..., -1].min(axis=0) >= _FEWEST_PEOPLE
    deviances = (
        is_tried * 2 * xlogy(seen, (seen + 1e-9) / (expected + 1e-9)).sum(axis=(0, 2))
    )
    if deviances.max() < chdtri(len(ends), _LEVEL / max(is_tried.sum(), 1)):
        return None
    best = int(np.argmax(deviances >= deviances.max() * (1 - 1e-9)))
    if best < len(cuts):
        return columns[:, cuts[best][0]] <= cuts[best][1]
    first, second = (
        columns[:, j[best - len(cuts)]] > means[j[best - len(cuts)]] for j in pairs
    )
    return first == second
