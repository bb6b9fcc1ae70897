"""From the user's arguments to a checked `Study`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import heard_while_reading
from qotereg.common.progress import progress
from qotereg.data.assignment import Assignment, Controls, read_clusters, read_propensity
from qotereg.data.attrition import Attrition, refuse_uneven_loss
from qotereg.data.dropped import Dropped
from qotereg.data.far_values import refuse_codes
from qotereg.data.formula import plain_name
from qotereg.data.frames import Label, Table, as_frame
from qotereg.data.leaks import refuse_leaks
from qotereg.data.named_columns import NamedColumns, Reading, read_columns
from qotereg.data.repeats import refuse_unnamed_clusters, with_repeats_clustered
from qotereg.data.small_sets import SmallSets
from qotereg.data.study import Study, read_cost, read_frequency, read_weights
from qotereg.data.survival import check_horizon, read_times, refuse_if_censored
from qotereg.data.treatment import ArmLevels, arm_numbers, two_arms


def read_study(
    formula: str,
    treat: str,
    data: Table,
    variables: Mapping[str, Any],
    reading: Reading,
    selection_columns: Mapping[str, str],
) -> Study:
    """Check the data, drop incomplete rows, and evaluate the formula.

    ``selection_columns`` are those that the selection model reads, by its option. The study keeps
    the warnings that this issues.
    """
    frame, stated = as_frame(data), reading.propensity
    with heard_while_reading() as heard, progress(None, "Reading the data"):
        if sets := SmallSets.of(frame, treat, reading):
            reading = sets.reading(reading)
        if sets and stated is None:
            shares = sets.shares(two_arms(sets.arms, treat, reading.treated))
            reading = replace(reading, propensity=shares[1])
        columns = read_columns(
            formula, treat, frame, variables, reading, selection_columns, {}
        )
        arms = two_arms(columns.arms[columns.is_complete], treat, reading.treated)
        study = study_of(columns, arms)
        if sets and stated is None:
            study = sets.balancing(study)
    for (
        option,
        name,
    ) in selection_columns.items():  # The model reads them from the table.
        if columns.by_row[option].dtype == object:
            study.frame[name] = columns.values(option, study.used).to_numpy()
    return replace(study, warned=heard or None)


def study_of(columns: NamedColumns, arms: ArmLevels) -> Study:
    """Return the study of the complete rows of positive weight, with a record of the others.

    Every arm but the first counts as treated.
    """
    frame, treat, reading = columns.frame, columns.treat, columns.reading
    arm, labels = arm_numbers(columns.arms, arms), [plain_label(own[0]) for own in arms]
    weights = _weights(columns, arm, labels)
    used = weights > 0
    frequency = read_frequency(reading.frequency, weights[used])
    design = columns.covariates.design(used)
    arm_names = [f"{treat} = {label}" for label in labels]
    outcome = _read_outcome(columns, weights, arm, arm_names)
    if not reading.is_missing_stated:
        refuse_uneven_loss(columns, arm, arm_names)
    study = Study(
        design=design,
        frame=frame[used].copy(),
        used=used,
        outcome=outcome.name,
        y=outcome.y,
        treat=treat,
        labels=(labels[0], labels[1] if len(labels) == 2 else "another arm"),
        treated=arm[used] > 0,
        weights=weights[used],
        weights_name=columns.given_name("weights"),
        cost=read_cost(columns.values("cost", used), len(outcome.y)),
        cost_name=columns.given_name("cost"),
        needed=columns.needed,
        missing={
            n: int(rows.sum()) for n, rows in columns.absent.items() if rows.any()
        },
        zero_weight=int(columns.is_complete.sum() - used.sum()),
        unused_levels=_unused_levels(columns.covariates.columns, design.frame),
        is_simulated=frame.attrs.get("simulated") is True,
        assignment=_read_assignment(columns, used),
        frequency=frequency,
        attrition=Attrition.of(columns, arm > 0, arm == 0),
        dropped=None if used.all() else Dropped.of(columns),
        seen=None if outcome.seen.all() else outcome.seen,
        filled={name: int(rows[used].sum()) for name, rows in columns.filled.items()}
        or None,
    )
    refuse_codes(columns, used)
    refuse_leaks(study)
    is_stated = reading.cluster is not None and not reading.are_sets_clusters
    if not (is_stated or frequency or "unit" in columns.by_row):
        study = with_repeats_clustered(study)
        refuse_unnamed_clusters(study)
    return study


def _weights(columns: NamedColumns, arm: Ints, labels: list[Label]) -> Floats:
    """Return each row's weight, which is zero if it is incomplete. Refuse an arm that has none.

    A weight that is lost in rounding beside its arm's greatest is zero too.
    """
    rows = columns.is_complete
    weights = rows.astype(float)
    if "weights" in columns.by_row:
        given = columns.values("weights", rows)
        weights[rows] = read_weights(given, columns.given["weights"])
    for number, label in enumerate(labels):
        if not (greatest := weights[arm == number].max()):
            raise ValueError(
                f"Every row of the arm {label!r} has a missing value or a weight of zero. Fill "
                "those in, or leave the arm's rows out."
            )
        weights[(arm == number) & (weights < np.finfo(float).eps * greatest)] = 0
    return weights


class _Outcome(NamedTuple):
    """Its name, with ``y`` and ``seen`` as `Study` has them."""

    name: str
    y: Floats
    seen: Bools


def _read_outcome(
    columns: NamedColumns, weights: Floats, arm: Ints, arm_names: list[str]
) -> _Outcome:
    """Return the outcome of the rows of positive weight."""
    side, used = columns.outcome, weights > 0
    name, seen = plain_name(side.terms[0]), used & side.is_complete
    for number, arm_name in enumerate(arm_names):
        if not seen[arm == number].any():
            raise ValueError(
                f"{name!r} is missing in every row with {arm_name}. Each arm needs some outcomes."
            )
    if len(side.terms) == 2:
        time, is_event = read_times(side, used)
        horizon = check_horizon(
            columns.reading.horizon, time, is_event, arm[used], weights[used], arm_names
        )
        y, seen = np.minimum(time, horizon), is_event | (time >= horizon)
        return _Outcome(f"min({name}, {horizon:g})", y, seen)
    y = np.full(len(used), np.nan)
    y[seen] = side.as_outcome(seen)
    rows = used | ~side.is_complete
    refuse_if_censored(name, y[rows], columns.frame, rows, columns.needed)
    # A value that was seen leaves the range and the distinct values as they are.
    y[~seen] = np.quantile(y[seen], 0.5, method="lower")
    return _Outcome(name, y[used], seen[used])


def _unused_levels(given: pd.DataFrame, kept: pd.DataFrame) -> dict[str, list[Any]]:
    unused = {}
    for name, column in given.select_dtypes("category").items():
        if len(gone := column.cat.categories.difference(kept[name].cat.categories)):
            unused[name] = [plain_label(level) for level in gone]
    return unused


def _read_assignment(columns: NamedColumns, used: Bools) -> Assignment:
    """Return the clusters, the controls and the stated propensity score of the rows used."""
    clusters = controls = None
    if (name := columns.given_name("cluster")) is not None:
        clusters = read_clusters(columns.values("cluster", used), name)
    if side := columns.controls:
        controls = Controls.of(side.design_as_given(used))
    stated = read_propensity(columns.values("propensity", used), int(used.sum()))
    stated_name = columns.name_in_new_rows("propensity")
    return Assignment(clusters, name, controls, stated, stated_name)
