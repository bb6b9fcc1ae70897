"""Checks that each arm can support the model, before anything is fitted."""

from typing import Any

import numpy as np
from scipy.special import logit

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.common.linear import Scaling, redundant_columns, row_products
from qotereg.data.columns import levels_of, plain_label
from qotereg.data.study import Study
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import Sample, observation_counts
from qotereg.marginals.selection import MAX_INSTRUMENT_VALUES, Setup
from qotereg.marginals.strata import logit_misfit

_HANDFUL = 10
# A row lacks overlap if its odds of treatment differ from the sample's by this factor.
ODDS_FACTOR = 50
_OVERLAP_ROWS = 50_000


def sample_of(study: Study, setup: Setup) -> Sample:
    design = study.design
    return Sample(
        y=study.y,
        treated=study.treated,
        X=design.matrix,
        weights=study.weights,
        names=design.names,
        groups=design.groups,
        data=study.frame,
        counts=observation_counts(study.weights),
        instrument=study.instrument(setup.instrument),
    )


def check_arms(study: Study, setup: Setup, sample: Sample) -> list[str]:
    """Refuse what cannot be fitted. Return the cautions, which are also warned of."""
    _check_sizes(study, sample)
    _check_range(study, setup)
    cautions = []
    for arm in (0, 1):
        if problem := _one_arm_only(study, sample, arm):
            if getattr(setup.estimator, "is_linear", False):
                raise ValueError(
                    f"{problem} Merge levels, drop those rows, or leave the term out."
                )
            cautions.append(f"{problem} Results for such rows borrow from other rows.")
    values = len(np.unique(study.y))
    is_coarse = 1 < values <= min(_HANDFUL, len(study.y) / 2)
    suits_fine = getattr(setup.estimator, "is_quantile_regression", False)
    if is_coarse and suits_fine and not setup.kind.joint_model:
        cautions.append(
            f"The outcome {study.outcome!r} takes only {values} values, and linear "
            "quantile regression fits values between them. Use marginals='distreg'."
        )
    if (
        getattr(setup.estimator, "adapts_to_size", False)
        and sample.counts.mean() > _HANDFUL
    ):
        cautions.append(
            f"The weights are whole numbers, so they count as {sample.counts.sum():,.0f} people, "
            "and little is smoothed. If they are survey weights, divide them by their mean."
        )
    if setup.kind.only_bounds:
        cautions += _doubts_on_the_chance(setup, sample)
    for caution in cautions:
        warn(caution)
    return cautions


def _doubts_on_the_chance(setup: Setup, sample: Sample) -> list[str]:
    """Bounded marginals rest on the chance of treatment, so a stiff model of it misleads."""
    values = np.unique(sample.instrument)
    if not setup.estimator.is_linear or len(values) > MAX_INSTRUMENT_VALUES:
        return []
    misfit = max(
        logit_misfit(sample.take(sample.instrument == z, False)) for z in values
    )
    if misfit < 0.02:
        return []
    return [
        f"A logit on the formula's columns misses the chance of treatment by about "
        f"{100 * misfit:.0f} points, so the bounds may miss the truth. Add squares and "
        "interactions to the formula, or use marginals='kernel' or 'empirical'."
    ]


def _check_sizes(study: Study, sample: Sample) -> None:
    columns = sample.X.shape[1]
    rows = [int(np.sum(study.treated == arm)) for arm in (0, 1)]
    for arm in (0, 1):
        if max(rows[arm], sample.counts[study.treated == arm].sum()) <= columns:
            raise ValueError(
                f"The formula has {columns} columns, so each arm needs at least "
                f"{columns + 1} rows, but there are {rows[1]:,} with {study.arm_name(1)} "
                f"and {rows[0]:,} with {study.arm_name(0)}. Use fewer terms."
            )


def _check_range(study: Study, setup: Setup) -> None:
    low, high = setup.outcome_range
    if outside := np.count_nonzero((study.y < low) | (study.y > high)):
        raise ValueError(
            f"{outside:,} values of {study.outcome!r} lie outside outcome_range=({low:g}, "
            f"{high:g}); they run from {study.y.min():g} to {study.y.max():g}. Widen it."
        )


def _one_arm_only(study: Study, sample: Sample, arm: int) -> str:
    rows = study.treated == arm
    stuck = redundant_columns(sample.X[rows])
    if not len(stuck):
        return ""
    absent: list[str] = []
    for name in study.design.categorical:
        column = study.design.frame[name]
        present = set(levels_of(column[rows]))
        if gone := [plain_label(v) for v in levels_of(column) if v not in present]:
            absent.append(f" No row of that arm has {name} = {listing(gone)}.")
    return (
        f"In the arm {study.arm_name(arm)}, {listing(sample.names[i] for i in stuck)} "
        "is constant or collinear with other columns, so the arm says nothing about "
        f"it.{''.join(absent)}"
    )


def treatment_log_odds(sample: Sample) -> Floats:
    """Return each row's log odds of treatment, from a logit with squared terms."""
    scaling = Scaling.of(sample.X, sample.weights)

    def features(X: Floats) -> Floats:
        X = scaling(X)
        return np.column_stack([np.ones(len(X)), X, X[:, sample.groups < 0] ** 2])

    # Each arm is thinned alone, so that a rare arm keeps all its rows.
    chosen: list[Any] = []
    weights = []
    for arm in (sample.treated, ~sample.treated):
        chosen.append(np.flatnonzero(arm)[:: 1 + int(arm.sum()) // _OVERLAP_ROWS])
        kept = sample.weights[chosen[-1]]
        weights.append(kept * sample.weights[arm].sum() / kept.sum())
    rows = np.concatenate(chosen)
    beta = fit_logit(
        features(sample.X[rows]), sample.treated[rows], np.concatenate(weights)
    )
    blocks = np.array_split(sample.X, 1 + len(sample.X) // _OVERLAP_ROWS)
    return np.concatenate(
        [row_products(features(X), beta[:, None])[:, 0] for X in blocks]
    )


def lacking_overlap(sample: Sample, log_odds: Floats) -> tuple[int, int]:
    """Count the rows that are almost never treated, and almost always."""
    lean = log_odds - logit(np.average(sample.treated, weights=sample.weights))
    return int(np.sum(lean < -np.log(ODDS_FACTOR))), int(
        np.sum(lean > np.log(ODDS_FACTOR))
    )


def check_overlap(study: Study, sample: Sample) -> list[str]:
    """Warn, and return the caution, if many rows have no counterpart in one arm."""
    if sample.X.shape[1] == 1:
        return []
    never, always = lacking_overlap(sample, treatment_log_odds(sample))
    if never + always <= 0.05 * len(sample.y):
        return []
    caution = (
        f"The arms barely overlap: of {len(sample.y):,} rows, {never:,} resemble almost "
        f"no row with {study.arm_name(1)} and {always:,} almost none with "
        f"{study.arm_name(0)}. Their bounds are extrapolated. Keep the rows where both "
        "arms occur; diagnostics() shows the overlap."
    )
    warn(caution)
    return [caution]
