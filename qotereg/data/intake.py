"""From the user's arguments to a checked `Study`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import heard_while_reading
from qotereg.data.assignment import Assignment, Controls, read_clusters, read_propensity
from qotereg.data.attrition import Attrition
from qotereg.data.design import Design
from qotereg.data.far_values import refuse_codes
from qotereg.data.frames import Label, Table, as_frame
from qotereg.data.leaks import refuse_leaks
from qotereg.data.lost_rows import all_rows, dropped_shares, refuse_uneven_loss
from qotereg.data.named_columns import (
    NamedColumns,
    Reading,
    read_columns,
    read_horizon,
    read_missing,
)
from qotereg.data.outcome import check_follow_up, read_outcome
from qotereg.data.repeats import refuse_unnamed_clusters, with_repeats_clustered
from qotereg.data.sides import learn_design, rows_of
from qotereg.data.small_sets import SmallSets
from qotereg.data.study import Study, read_cost, read_frequency, read_weights
from qotereg.data.survival import refuse_if_censored
from qotereg.data.treatment import code_treatment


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
    frame = as_frame(data)
    code = partial(code_treatment, name=treat, treated=reading.treated)
    with heard_while_reading() as heard:
        stated, sets = reading.propensity, SmallSets.of(frame, treat, reading)
        if sets:
            shares = sets.shares(code(sets.arms)[0])[1] if stated is None else stated
            reading = sets.reading(reading, shares)
        columns = read_columns(
            formula, treat, frame, variables, reading, selection_columns
        )
        study = study_of(columns, frame, treat, reading, selection_columns, code)[0]
        if sets and stated is None:
            study = sets.balancing(study)
    return replace(study, warned=heard or None)


def study_of(
    columns: NamedColumns,
    frame: pd.DataFrame,
    treat: str,
    reading: Reading,
    selection_columns: Mapping[str, str],
    code: Callable[[pd.Series], tuple[np.ndarray, Sequence[Label]]],
) -> tuple[Study, Ints, list[Label]]:
    """Return the study of the complete rows of positive weight, with a record of the others.

    ``code`` numbers the arms from the untreated up, and gives their labels. Those are returned too.
    """
    refuses_missing = read_missing(reading.missing) == "raise"
    horizon = read_horizon(reading.horizon)
    check_follow_up(columns, reading.is_missing_stated)
    is_complete, missing = complete_rows(columns.required, len(frame), refuses_missing)

    weights, by_row = np.ones(len(frame)), columns.by_row
    if "weights" in by_row:
        weights[is_complete] = read_weights(
            by_row["weights"][is_complete], reading.weights
        )
    arm, labels = code(columns.arms[is_complete])
    weights[is_complete] = _without_negligible(weights[is_complete], arm)
    arm = _arms_of_weighted_rows(
        arm.astype(int), weights[is_complete] > 0, treat, labels
    )
    used = is_complete & (weights > 0)

    design, unused_levels = learn_design(columns.formula, *columns.right, used)
    assignment = _read_assignment(columns, reading, used)
    arms = [f"{treat} = {label}" for label in labels]
    outcome = read_outcome(columns, horizon, used, arm, weights[used], arms)
    if not (reading.is_missing_stated or columns.has_outcome.all()):
        refuse_uneven_loss(columns, reading, used, arm, arms, selection_columns)
    kept = frame[used].copy()
    for name in selection_columns.values():  # The model reads these from the table.
        if columns.needed[name].dtype == object:
            kept[name] = columns.needed[name][used].to_numpy()
    times = np.full(len(frame), np.nan)
    times[used] = np.where(columns.has_outcome[used], outcome.y, np.nan)
    rows = used | ~columns.has_outcome
    refuse_if_censored(outcome.name, times[rows], frame, rows, columns.needed)
    cost = by_row["cost"][used] if "cost" in by_row else reading.cost
    attrition = dropped = None
    if not used.all():
        attrition = Attrition.of(
            all_rows(columns, is_complete, used, (arm > 0, arm == 0), selection_columns)
        )
        dropped = dropped_shares(columns, is_complete, used, selection_columns)
    study = Study(
        design=design,
        frame=kept,
        used=used,
        outcome=outcome.name,
        y=outcome.y,
        treat=treat,
        labels=(labels[0], labels[1] if len(labels) == 2 else "another arm"),
        treated=arm > 0,
        weights=weights[used],
        weights_name=_name_of(reading.weights) if "weights" in by_row else None,
        cost=read_cost(cost, int(used.sum())),
        cost_name=_name_of(reading.cost) if "cost" in by_row else None,
        needed=[name for name in columns.needed if name in frame.columns],
        missing=missing,
        zero_weight=int(is_complete.sum() - used.sum()),
        unused_levels=unused_levels,
        is_simulated=frame.attrs.get("simulated") is True,
        assignment=assignment,
        frequency=read_frequency(reading.frequency, weights[used]),
        attrition=attrition,
        dropped=dropped,
        seen=None if outcome.seen.all() else outcome.seen,
    )
    refuse_codes(columns, used)
    refuse_leaks(study)
    is_stated = reading.cluster is not None and not reading.are_sets_clusters
    if not (is_stated or study.frequency or "unit" in selection_columns):
        study = with_repeats_clustered(study)
        refuse_unnamed_clusters(study)
    return study, arm, list(labels)


def _read_assignment(
    columns: NamedColumns, reading: Reading, used: Bools
) -> Assignment:
    """Return the clusters, the controls and the stated propensity score of the rows used."""
    assignment, by_row = Assignment(), columns.by_row
    if "cluster" in by_row:
        name = _name_of(reading.cluster)
        assignment = Assignment(read_clusters(by_row["cluster"][used], name), name)
    if columns.controls is not None:
        controls, objects = columns.controls
        design = Design(columns.controls_formula, rows_of(controls, used), objects)
        assignment = replace(assignment, controls=Controls.of(design))
    if reading.propensity is not None:
        is_column = "propensity" in by_row
        stated = by_row["propensity"][used] if is_column else reading.propensity
        assignment = replace(
            assignment,
            propensity=read_propensity(stated, int(used.sum())),
            propensity_name=columns.names.get("propensity"),
        )
    return assignment


def _name_of(value: Any) -> str:
    return value if isinstance(value, str) else ""


def complete_rows(
    needed: dict[str, pd.Series], rows: int, refuse: bool
) -> tuple[Bools, dict[str, int]]:
    """Return which rows have every needed value, and how many rows each column lacks.

    Raise if no row is complete, or with ``refuse``, if any is not.
    """
    absent = {name: column.isna().to_numpy() for name, column in needed.items()}
    counts = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    complete = ~np.logical_or.reduce([np.zeros(rows, dtype=bool), *absent.values()])
    where = ", ".join(f"{name!r} in {count:,} rows" for name, count in counts.items())
    if counts and refuse:
        raise ValueError(
            f"Values are missing: {where}. Fill them in, or pass missing='drop'."
        )
    if not complete.any():
        raise ValueError(
            f"No row is complete. Values are missing: {where}. Leave the emptiest "
            "columns out of the formula."
            if rows
            else "The data have no rows. Check any filter that was applied to them."
        )
    return complete, counts


def _without_negligible(weights: Floats, arm: np.ndarray) -> Floats:
    """Return zero for the weights that are lost in rounding beside their arm's greatest."""
    greatest = pd.Series(weights).groupby(arm).transform("max").to_numpy()
    return np.where(weights < np.finfo(float).eps * greatest, 0.0, weights)


def _arms_of_weighted_rows(
    arms: Ints, positive: Bools, treat: str, labels: Sequence[Label]
) -> Ints:
    """Return the arms of the rows of positive weight. Refuse an arm that has none."""
    for arm, label in enumerate(labels):
        if not np.any(positive & (arms == arm)):
            raise ValueError(
                f"All {np.sum(arms == arm):,} weights are zero where {treat} = "
                f"{label!r}. Each arm needs rows with positive weight."
            )
    return arms[positive]
