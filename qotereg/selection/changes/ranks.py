"""Where each earlier outcome of the treated group would be after the change, at the same rank.

`model` has the formula of the two ends, and says when they differ.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows, typical_spread
from qotereg.common.parallel import map_rows
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.protocol import Sample, is_discrete
from qotereg.weighting.frequency import effective_people
from qotereg.weighting.propensity import LogitPropensity

# Chosen: ranks are found on so many levels, evenly spaced in their normal scores so that they reach
# the comparison group's last outcomes. At the median they are under two points apart.
_RANK_LEVELS = 200
# Some outcomes pass another sample's by chance. They lack common support if their share on one side
# is over this, plus _TIMES_CHANCE times that of chance. Chosen.
_NOTABLE_SHARE = 0.01
# Chosen, with _NOTABLE_SHARE.
_TIMES_CHANCE = 3.0
# Chosen: they lack it too if, at some x or in one gap, they are over this share.
_NOTABLE_PART = 0.1
# Chosen: such a share counts only if it has so many people.
_FEWEST_PEOPLE = 10
# Chosen: the rank of a gap is uncertain by so many standard errors, which noise seldom passes.
_STANDARD_ERRORS = 3.0


def ends_by_cell(before: Sample, comparison: list[Sample]) -> tuple[Floats, Bools]:
    """Return the formula's two ends, from each cell's own weighted distributions.

    The ends are sides by periods by rows. With them come the rows that are below, and above, all
    the comparison group's. ``comparison`` has that group before the change, and in each period
    after.
    """
    parts = [before, *comparison]
    cell = distinct_rows(np.vstack([part.X for part in parts]))[1]
    own, *others = np.split(cell, np.cumsum([len(part.y) for part in parts])[:-1])
    ends = np.empty((2, len(comparison) - 1, len(before.y)))
    is_beyond = np.empty((2, len(before.y)), dtype=bool)
    for code in np.unique(own):
        rows, laws = own == code, []
        for part, codes in zip(comparison, others, strict=True):
            values, place = np.unique(part.y[codes == code], return_inverse=True)
            if not len(values):
                raise ValueError(
                    "The treated group has a combination of covariates that the comparison group "
                    "lacks in some period. Use coarser categories."
                )
            masses = np.bincount(place, part.weights[codes == code])
            laws.append((values, (masses.cumsum() / masses.sum()).round(12)))
        (values, cdf), y = laws[0], before.y[rows]
        below, up_to = (np.searchsorted(values, y, s) for s in ("left", "right"))
        ranks = np.append(0.0, cdf)[[below, up_to]]
        is_beyond[:, rows] = y < values[0], y > values[-1]
        if (gap := below * (below == up_to)).any():
            size = min(
                effective_people(part.take(codes == code))
                for part, codes in zip(comparison, others, strict=True)
            )
            margins = _gap_margins(before.take(rows), gap, ranks[0], size)
            ranks = (ranks + np.array([-margins, margins])).clip(0, 1)
        for period, (values, cdf) in enumerate(laws[1:]):
            highest = np.searchsorted(cdf, ranks[1])
            lowest = np.minimum(np.searchsorted(cdf, ranks[0], "right"), highest)
            ends[:, period, rows] = values[lowest], values[highest]
    return ends, is_beyond


def ends_by_model(
    estimator: ArmByArm, before: Sample, comparison: list[Sample]
) -> tuple[Floats, Bools]:
    """Return what `ends_by_cell` does, from the estimator's quantiles at one set of levels.

    An outcome between two quantiles keeps its place between them. One that ties with any, or is
    discrete, gets the quantiles on either side, which errs outward.
    """
    extreme = -ndtri(0.5 / comparison[0].people.sum())
    levels = ndtr(np.linspace(-extreme, extreme, _RANK_LEVELS))
    fits = [estimator.fit_arm(part, levels) for part in comparison]
    rounding, is_coarse = 1e-9 * typical_spread(before.y), is_discrete(before)

    def quantiles(rows: slice | Ints) -> list[Floats]:
        return [
            np.sort(fitted.quantiles(before.X[rows])).clip(part.y.min(), part.y.max())
            for fitted, part in zip(fits, comparison, strict=True)
        ]

    def ends_of(rows: slice) -> Floats:
        (first, *later), y = quantiles(rows), before.y[rows, None]
        below = np.sum(first < y - rounding, axis=1)
        up_to = np.sum(first <= y + rounding, axis=1)
        places = np.column_stack([below - 1, up_to]).clip(0, _RANK_LEVELS - 1)
        left, right = np.take_along_axis(first, places, 1).T
        share = np.divide(
            y[:, 0] - left, right - left, np.zeros(len(y)), where=right > left
        )
        is_point = ((below == up_to) & (not is_coarse))[:, None]
        pairs = [np.take_along_axis(grid, places, 1) for grid in later]
        pairs = [
            np.where(is_point, p[:, :1] + share[:, None] * np.diff(p), p) for p in pairs
        ]
        return np.column_stack([below, up_to, *pairs])

    columns = map_rows(ends_of, len(before.y), "Ranks").T
    ends = np.array([columns[2::2], columns[3::2]])
    below, up_to = columns[:2].astype(int)
    is_beyond = np.array([up_to == 0, below == _RANK_LEVELS])
    gap = below * ((below == up_to) & ~is_beyond[1])
    margins = _gap_margins(
        before, gap, levels[gap], min(map(effective_people, comparison))
    )
    if len(rows := np.flatnonzero(margins)):
        ranks = levels[gap[rows]][:, None] + np.outer(margins[rows], [-1, 1])
        places = (np.searchsorted(levels, ranks) - [1, 0]).clip(0, _RANK_LEVELS - 1)
        for period, grid in enumerate(quantiles(rows)[1:]):
            # A fitted quantile may lie inside the gap, so each end moves out to an outcome.
            low, high = np.take_along_axis(grid, places, 1).T
            seen = np.sort(comparison[period + 1].y)
            ends[0, period, rows] = seen[np.searchsorted(seen, low, "right") - 1]
            ends[1, period, rows] = seen[np.searchsorted(seen, high)]
    # Rounding error must not split a tie.
    observed = np.unique(np.concatenate([part.y for part in comparison[1:]]))
    nearest = observed[
        np.searchsorted(observed, ends - rounding).clip(max=len(observed) - 1)
    ]
    return np.where(np.abs(nearest - ends) <= rounding, nearest, ends), is_beyond


def _gap_margins(own: Sample, gap: Ints, ranks: Floats, size: float) -> Floats:
    """Return how far each row's rank may be off: 0, unless many of the rows share its ``gap``.

    ``gap`` numbers the spaces between the comparison group's outcomes, and is 0 outside them. Where
    that group has no one, its quantiles jump, and noise alone decides on which side a rank u falls.
    So u is moved each way by some standard errors √(2 u (1 - u) / size), those of a difference
    between two periods' shares.
    """
    is_crowded = (np.bincount(gap, own.weights) > _NOTABLE_PART * own.weights.sum()) & (
        np.bincount(gap, own.people) >= _FEWEST_PEOPLE
    )
    errors = np.sqrt(2 * ranks * (1 - ranks) / size)
    return _STANDARD_ERRORS * errors * (is_crowded[gap] & (gap > 0))


def share_beyond(
    before: Sample, is_beyond: Bools, chance: float
) -> LogitPropensity | None:
    """Return the logit of being beyond one end, or None if few are, both in all and at any x."""
    least = _NOTABLE_SHARE + _TIMES_CHANCE * chance
    is_common = np.average(is_beyond, weights=before.weights) > least
    if not is_common and before.people @ is_beyond < _FEWEST_PEOPLE:
        return None
    model = LogitPropensity.fit(replace(before, treated=is_beyond))
    is_likely = model.quantiles(before.X)[:, 0] > max(least, _NOTABLE_PART)
    is_local = before.people @ (is_beyond & is_likely) >= _FEWEST_PEOPLE
    return model if is_common or is_local else None
