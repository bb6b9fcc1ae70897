"""From the user's arguments to a checked `Study`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import choose_name, is_number, listing
from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import heard_while_reading, muted
from qotereg.data import columns as cols
from qotereg.data.assignment import Assignment, Controls, read_clusters, read_propensity
from qotereg.data.attrition import AllRows, Attrition
from qotereg.data.design import Design
from qotereg.data.dots import without_dots
from qotereg.data.dropped import Dropped
from qotereg.data.formula import Usage, parse, plain_name
from qotereg.data.frames import Label, PerRow, Table, as_frame, column_of, per_row
from qotereg.data.r_spellings import with_factors
from qotereg.data.sides import learn_design, parse_checked, read_side, rows_of
from qotereg.data.study import Study, read_cost, read_frequency, read_weights
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of
from qotereg.data.treatment import code_treatment


@dataclass(frozen=True)
class Reading:
    """The arguments of `qote_policy` that say how to read the data."""

    treated: Label | None = None
    weights: PerRow | None = None
    cost: float | PerRow | None = 0.0
    missing: str = "drop"
    frequency: bool | None = None
    cluster: PerRow | None = None
    controls: str | None = None
    propensity: float | PerRow | None = None


# One side of a formula: its cleaned columns, and the other objects that it names.
_Side = tuple[dict[str, pd.Series], dict[str, Any]]


@dataclass(frozen=True)
class _Columns:
    """What a call names, before any row is dropped.

    ``by_row`` has the options that give a value for each row. ``needed`` has every column by
    its name, and ``required`` those in which a missing value drops the row. ``names`` has the
    column that each of ``by_row`` would be in new data, or "".
    """

    formula: str
    outcome: patsy.Term
    left: _Side
    right: _Side
    arms: pd.Series
    by_row: dict[str, pd.Series]
    controls_formula: str
    controls: _Side | None
    needed: dict[str, pd.Series]
    required: dict[str, pd.Series]
    names: dict[str, str]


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
    with heard_while_reading() as heard:
        study = _read_study(formula, treat, data, variables, reading, selection_columns)
    return replace(study, warned=heard or None)


def _read_study(
    formula: str,
    treat: str,
    data: Table,
    variables: Mapping[str, Any],
    reading: Reading,
    selection_columns: Mapping[str, str],
) -> Study:
    """Return the study of the complete rows of positive weight, with a record of the others."""
    refuses_missing = (
        choose_name("missing", reading.missing, ("drop", "raise")) == "raise"
    )
    frame = as_frame(data)
    columns = _read_columns(
        formula, treat, frame, variables, reading, selection_columns
    )
    is_complete, missing = _complete_rows(columns.required, len(frame), refuses_missing)

    weights, by_row = np.ones(len(frame)), columns.by_row
    if "weights" in by_row:
        weights[is_complete] = read_weights(
            by_row["weights"][is_complete], reading.weights
        )
    treated, labels = code_treatment(columns.arms[is_complete], treat, reading.treated)
    treated = _arms_of_weighted_rows(treated, weights[is_complete] > 0, treat, labels)
    used = is_complete & (weights > 0)

    design, unused_levels = learn_design(columns.formula, *columns.right, used)
    assignment = _read_assignment(columns, reading, used)
    left, left_objects = columns.left
    cost = by_row["cost"][used] if "cost" in by_row else reading.cost
    attrition = dropped = None
    if not used.all():
        attrition = Attrition.of(
            _all_rows(columns, is_complete, used, treated, selection_columns)
        )
        dropped = _dropped(columns, is_complete, used, selection_columns)
    return Study(
        design=design,
        frame=frame[used].copy(),
        used=used,
        outcome=plain_name(columns.outcome),
        y=_read_outcome(columns.outcome, rows_of(left, used), left_objects),
        treat=treat,
        labels=labels,
        treated=treated,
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
    )


def _read_columns(
    formula: str,
    treat: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    reading: Reading,
    selection_columns: Mapping[str, str],
) -> _Columns:
    """Return every column that the formula or an option names, cleaned, over all the rows."""
    given = {
        name: getattr(reading, name)
        for name in ("weights", "cluster", "cost", "propensity")
    }
    formula, controls, left_out = without_dots(
        with_factors(formula, variables),
        reading.controls and with_factors(reading.controls, variables),
        frame,
        [treat, *selection_columns.values(), *given.values()],
    )
    parsed = parse_checked(formula, frame, variables, left_out)
    if len(parsed.lhs_termlist) != 1 or not parsed.rhs_termlist:
        raise ValueError(
            f"The formula {formula!r} needs one outcome on the left of '~' and terms "
            "on the right, as in 'y ~ age + sex'. For no covariates, write 'y ~ 1'."
        )
    if not isinstance(treat, str):
        raise ValueError(
            f"treat= must be the name of a column, not {type(treat).__name__}."
        )
    arms = cols.clean(column_of(frame, treat, "treat="), treat, as_labels=True)
    left = read_side(parsed.lhs_termlist, formula, frame, variables, True)
    right = read_side(parsed.rhs_termlist, formula, frame, variables)
    _check_roles(treat, set(left[0]), set(right[0]))
    needed = {**left[0], treat: arms, **right[0]}
    required = {treat} | Usage.of([*parsed.lhs_termlist, *parsed.rhs_termlist]).required

    by_row = {}
    for argument, value in given.items():
        if value is None or (argument in ("cost", "propensity") and is_number(value)):
            continue
        name = value if isinstance(value, str) else f"{argument}="
        clean = _clean_labels if argument == "cluster" else cols.clean_numbers
        by_row[argument] = needed[name] = clean(per_row(value, frame, argument), name)
        required.add(name)
    control_side = None
    if controls is not None:
        after_treatment = {treat, *left[0]} - set(right[0])
        control_side = _read_controls(
            controls, frame, variables, after_treatment, left_out
        )
        needed |= control_side[0]
        required |= Usage.of(parse(controls).rhs_termlist).required
    for name in selection_columns.values():
        needed[name] = _clean_labels(column_of(frame, name, "the model"), name)
        required.add(name)
    return _Columns(
        formula=formula,
        outcome=parsed.lhs_termlist[0],
        left=left,
        right=right,
        arms=arms,
        by_row=by_row,
        controls_formula=(controls or "").strip().lstrip("~").strip(),
        controls=control_side,
        needed=needed,
        required={name: column for name, column in needed.items() if name in required},
        names={name: _column_name(given[name], frame) for name in by_row},
    )


def _column_name(given: Any, frame: pd.DataFrame) -> str:
    """Return the column that an argument names, or the name of its Series, or "".

    pandas keeps a name through arithmetic, so a Series loses a name under which the table has
    other values.
    """
    if isinstance(given, str):
        return given
    if not (isinstance(given, pd.Series) and isinstance(name := given.name, str)):
        return ""
    if name not in frame.columns:
        return name
    return name if frame[name].equals(per_row(given, frame, name)) else ""


def _clean_labels(column: pd.Series, name: str) -> pd.Series:
    return cols.clean(column, name, as_labels=True)


def _check_roles(treat: str, left: set[str], right: set[str]) -> None:
    """Refuse a formula that uses the treatment, or has its outcome on both sides."""
    if treat in left | right:
        raise ValueError(
            f"The treatment {treat!r} is also in the formula. Each arm gets its own "
            "model, so every term already interacts with the treatment: leave it out."
        )
    if left and left <= right:
        raise ValueError(
            f"The outcome {listing(sorted(left))} is also on the right of the formula. "
            "Leave it out."
        )


def _read_assignment(columns: _Columns, reading: Reading, used: Bools) -> Assignment:
    """Return the clusters, the controls and the stated propensity score of the rows used."""
    assignment, by_row = Assignment(), columns.by_row
    if "cluster" in by_row:
        name = _name_of(reading.cluster)
        assignment = Assignment(read_clusters(by_row["cluster"][used], name), name)
    if columns.controls is not None:
        controls, objects = columns.controls
        for name, column in controls.items():
            if name not in columns.right[0]:
                cols.warn_of_near_duplicates(column[used], name)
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


def _all_weights(columns: _Columns, used: Bools) -> Floats:
    """Return every row's weight, dropped or not. A row without a valid one gets the mean."""
    if "weights" not in columns.by_row:
        return np.ones(len(used))
    weights = columns.by_row["weights"].to_numpy()
    return np.where(
        np.isfinite(weights) & (weights >= 0), weights, weights[used].mean()
    )


def _dropped(
    columns: _Columns,
    is_complete: Bools,
    used: Bools,
    selection_columns: Mapping[str, str],
) -> Dropped:
    """Return the shares of the table that lack a value, by the columns that new rows could have."""
    names = {*columns.right[0], *selection_columns.values()}
    names |= set(columns.controls[0] if columns.controls else ())
    before_treatment = {
        n: column for n, column in columns.required.items() if n in names
    }
    before_treatment |= {
        n: columns.by_row[option] for option, n in columns.names.items() if n
    }
    weights = _all_weights(columns, used)
    return Dropped.of(
        is_complete, before_treatment, weights, columns.names.get("weights", "")
    )


def _all_rows(
    columns: _Columns,
    is_complete: Bools,
    used: Bools,
    treated: Bools,
    selection_columns: Mapping[str, str],
) -> AllRows:
    """Return what the test of attrition needs of all the rows whose arm is known.

    A row that lacks its cluster gets a cluster of its own.
    """
    arms = columns.arms
    is_treated, is_untreated = (
        arms.isin(arms[used][rows].unique()).to_numpy() for rows in (treated, ~treated)
    )
    known, clusters = is_treated | is_untreated, None
    unit, time = (
        columns.needed.get(selection_columns.get(o, "")) for o in ("unit", "time")
    )
    if (groups := columns.by_row.get("cluster", unit)) is not None:
        clusters = pd.factorize(groups[known])[0]
        is_alone = clusters < 0
        clusters[is_alone] = clusters.max() + 1 + np.arange(is_alone.sum())
    is_described, matrix, terms = _adjusted_for(columns, time, known, used)
    return AllRows(
        is_treated[known],
        _all_weights(columns, used)[known],
        clusters,
        is_complete[known],
        is_described[known],
        matrix,
        terms,
    )


def _adjusted_for(
    columns: _Columns, time: pd.Series | None, known: Bools, used: Bools
) -> tuple[Bools, Floats, list[str]]:
    """Return the ``known`` rows that have all the fit adjusts for, its columns and their terms.

    That is the covariates, the controls, a stated score and a panel's periods. There are no columns
    if no dropped row has them all. A side that cannot be computed for those rows is left out.
    """
    sides = [(columns.formula, *columns.right)]
    if columns.controls is not None:
        sides.append((columns.controls_formula, *columns.controls))
    needed = [
        c for _, side, _ in sides for n, c in side.items() if n in columns.required
    ]
    if (stated := columns.by_row.get("propensity")) is not None:
        sides.append(("propensity", {"propensity": stated}, {}))
        needed.append(stated)
    if time is not None:
        sides.append(("C(time)", {"time": time}, {}))
        needed.append(time)
    rows = np.logical_and.reduce([known, *(c.notna().to_numpy() for c in needed)])
    matrices, terms = [np.empty((rows.sum(), 0))], []
    for formula, side, objects in sides if np.any(rows & ~used) else ():
        try:
            with muted(), np.errstate(all="ignore"):
                design = Design(formula, rows_of(side, rows), objects)
        except ValueError:
            continue
        matrices.append(design.full_matrix)
        terms += design.column_terms
    return rows, np.hstack(matrices), terms


def _read_controls(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    barred: set[str],
    left_out: set[str],
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return the cleaned columns of ``controls=``, and the other objects that it names.

    It must be a right-hand side with a term besides the intercept. It may not use the columns
    in ``barred``, which are the treatment and the outcome.
    """
    parsed = (
        parse_checked(formula, frame, variables, left_out)
        if isinstance(formula, str) and formula.strip()
        else None
    )
    if (
        parsed is None
        or parsed.lhs_termlist
        or not any(t.factors for t in parsed.rhs_termlist)
    ):
        raise ValueError(
            "controls= is the right-hand side of a formula, such as 'income + C(school)', "
            f"not {formula!r}."
        )
    try:
        columns, objects = read_side(parsed.rhs_termlist, formula, frame, variables)
    except ValueError as error:
        raise ValueError(f"In controls=: {error}") from error
    if after := sorted(barred & set(columns)):
        raise ValueError(
            f"controls= cannot use {listing(after)}, which is the treatment or the outcome. "
            "List only what was known before treatment."
        )
    return columns, objects


def _name_of(value: Any) -> str:
    return value if isinstance(value, str) else ""


def _complete_rows(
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


def _arms_of_weighted_rows(
    is_treated: Bools, positive: Bools, treat: str, labels: tuple[Any, Any]
) -> Bools:
    """Return ``is_treated`` for the rows of positive weight. Refuse an arm that has none."""
    for arm, label in enumerate(labels):
        if not np.any(positive & (is_treated == arm)):
            raise ValueError(
                f"All {np.sum(is_treated == arm):,} weights are zero where {treat} = "
                f"{label!r}. Each arm needs rows with positive weight."
            )
    return is_treated[positive]


def _read_outcome(
    term: patsy.Term, frame: pd.DataFrame, objects: dict[str, Any]
) -> Floats:
    """Return the formula's left-hand side as one column of floats. A condition gives 0 or 1."""
    info = learn_terms([term], frame, scope_of(objects))
    matrix = evaluate_terms(info, frame)
    levels = [factor.categories for factor in info.factor_infos.values()]
    if levels == [(False, True)]:
        return matrix[:, 1].copy()
    if matrix.shape[1] != 1 or any(levels) or frame.columns.empty:
        raise ValueError(
            f"The outcome {term.name()!r} must be one column of numbers. Recode it, or "
            "compare it with a value, as in I(status == 'alive')."
        )
    return matrix[:, 0].copy()
