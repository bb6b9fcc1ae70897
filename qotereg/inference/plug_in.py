"""The figures of `cross_fit`, without limits, for a fit or for people that have no scores.

Each takes the fitted bounds for the true ones. Noise in the marginals narrows those, so harm is
overstated, and a rule that they chose is flattered.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.data.frames import PerRow
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.effects import Effects
from qotereg.inference.cross_fit.folds import quick_problem
from qotereg.inference.cross_fit.grouping import (
    EVERYONE,
    is_status,
    read_groups,
    status_codes,
)
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, GainEvent
from qotereg.inference.cross_fit.shares import COLUMNS
from qotereg.policy.decisions import STATUSES
from qotereg.rules.candidates import Candidates


def without_limits(lower: float, upper: float) -> list[float]:
    """Return `shares.COLUMNS` for two bounds alone."""
    return [lower, upper, *[np.nan] * (len(COLUMNS) - 2)]


def gain_bounds(candidates: Candidates) -> Floats:
    """Return each row's bounds on its mean gain, as sides by treatments by rows."""
    return np.swapaxes(
        [[one.ate_lower, one.ate_upper] for one in candidates.estimates], 0, 1
    )


def probability_bounds(candidates: Candidates, event: GainEvent) -> Floats:
    """Return each row's bounds on an event's probability, as sides by treatments by rows."""
    if event.side > 0:
        return 1 - probability_bounds(candidates, event.complement)[::-1]
    X, bounds = candidates.people.X, []
    for fit, cost in zip(candidates.fit.treatments, candidates.costs, strict=True):
        effects = Effects(quick_problem(fit), fit.marginals)
        bounds.append(
            effects.cdf_bounds(X, cost, np.full(len(X), event.t), not event.is_closed)
        )
    return np.swapaxes(bounds, 0, 1)


def group_means(
    candidates: Candidates, members: Sequence[Bools], bounds: Floats
) -> Floats:
    """Return the means of some rows' bounds, as groups by treatments by `shares.COLUMNS`."""
    groups = (
        replace(candidates.population, weights=candidates.people.weights * own)
        for own in members
    )
    return np.array(
        [
            [without_limits(*map(group.mean, ends)) for ends in bounds.swapaxes(0, 1)]
            for group in groups
        ]
    )


def fitted_estimate(
    candidates: Candidates, name: str, rule: Floats, baseline: Floats
) -> list[float]:
    """Return one of `audit.ESTIMANDS`, for the probabilities of a rule and of a baseline."""
    population = candidates.population
    share, mean_of = population.mean(rule.sum(axis=0)), population.mean_bounds
    match name:
        case "share_treated":
            ends = [share, share]
        case "mean_gain":
            ends = mean_of(rule - baseline, *gain_bounds(candidates))
        case "mean_gain_among_treated" if share:
            ends = mean_of(rule / share, *gain_bounds(candidates))
        case "harmed_among_treated" if share:
            ends = mean_of(rule / share, *probability_bounds(candidates, HARM))
        case "correctly_assigned" if len(rule) == 1:
            if_treated = mean_of(rule, *probability_bounds(candidates, HARM.complement))
            if_not = mean_of(
                1 - rule, *probability_bounds(candidates, BENEFIT.complement)
            )
            ends = np.add(if_treated, if_not).tolist()
        case "welfare":
            ends = population.welfare(rule - baseline)
        case "max_regret":
            ends = [population.max_regret(rule)] * 2
        case _:
            ends = [np.nan, np.nan]
    return without_limits(*ends)


def fitted_groups(
    fit: AnyFit, by: PerRow | None
) -> tuple[Hashable, dict[Hashable, Bools]]:
    """Return the name of ``by=``, and the rows in each group, as `Grouping.of` reads it."""
    name: Hashable = None
    labels: list[Any] = [EVERYONE]
    codes = np.zeros(len(fit.population.weights), dtype=int)
    if by is not None and is_status(fit, by):
        name, labels, codes = (
            "status",
            [*STATUSES],
            status_codes(fit.treatments[0].estimates),
        )
    elif by is not None:
        name, labels, codes = read_groups(fit, by)
        codes = codes[fit.positions]
    return name, {labels[code]: codes == code for code in np.unique(codes)}
