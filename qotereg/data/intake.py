"""From the user's arguments to a checked `Study`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import choose_name, is_number, listing
from qotereg.common.arrays import Bools, Floats
from qotereg.data import columns as cols
from qotereg.data.assignment import Assignment, Controls, read_clusters, read_propensity
from qotereg.data.design import Design
from qotereg.data.dots import without_dots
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


def read_study(
    formula: str,
    treat: str,
    data: Table,
    variables: Mapping[str, Any],
    reading: Reading,
    selection_columns: Sequence[str] = (),
) -> Study:
    """Check the data, drop incomplete rows, and evaluate the formula."""
    treated, weights, cost = reading.treated, reading.weights, reading.cost
    cluster, controls, propensity = (
        reading.cluster,
        reading.controls,
        reading.propensity,
    )
    refuse_missing = (
        choose_name("missing", reading.missing, ("drop", "raise")) == "raise"
    )
    frame = as_frame(data)
    named = [treat, weights, cost, *selection_columns, cluster, propensity]
    formula, controls, left_out = without_dots(
        with_factors(formula, variables),
        controls and with_factors(controls, variables),
        frame,
        named,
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
    left, left_objects = read_side(parsed.lhs_termlist, formula, frame, variables, True)
    right, objects = read_side(parsed.rhs_termlist, formula, frame, variables)
    if treat in {*left, *right}:
        raise ValueError(
            f"The treatment {treat!r} is also in the formula. Each arm gets its own "
            "model, so every term already interacts with the treatment: leave it out."
        )
    if left and set(left) <= set(right):
        raise ValueError(
            f"The outcome {listing(left)} is also on the right of the formula. Leave it out."
        )
    needed = {**left, treat: arms, **right}
    required = {treat} | Usage.of([*parsed.lhs_termlist, *parsed.rhs_termlist]).required
    extras, by_row = {}, {"weights": weights, "cluster": cluster}
    by_row |= {
        n: v
        for n, v in (("cost", cost), ("propensity", propensity))
        if not is_number(v)
    }
    for argument, value in by_row.items():
        if value is not None:
            name = value if isinstance(value, str) else f"{argument}="
            column = per_row(value, frame, argument)
            required.add(name)
            extras[argument] = needed[name] = (
                cols.clean(column, name, as_labels=True)
                if argument == "cluster"
                else cols.clean_numbers(column, name)
            )
    if controls is not None:
        later = {treat, *left} - set(right)
        adjusting, their_objects = _read_controls(
            controls, frame, variables, later, left_out
        )
        needed |= adjusting
        required |= Usage.of(parse(controls).rhs_termlist).required
    for name in selection_columns:
        needed[name] = cols.clean(
            column_of(frame, name, "the model"), name, as_labels=True
        )
        required.add(name)
    checked = {name: column for name, column in needed.items() if name in required}
    used, dropped = _complete_rows(checked, len(frame), refuse_missing)
    complete = int(used.sum())
    weight = np.ones(len(frame))
    if weights is not None:
        weight[used] = read_weights(extras["weights"][used], weights)
    is_treated, labels = code_treatment(arms[used], treat, treated)
    is_treated = _in_positive_weight(is_treated, weight[used] > 0, treat, labels)
    used &= weight > 0

    design, unused_levels = learn_design(formula, right, objects, used)
    outcome, assignment = parsed.lhs_termlist[0], Assignment()
    if cluster is not None:
        clusters = read_clusters(extras["cluster"][used])
        assignment = Assignment(clusters, _name_of(cluster))
    if controls is not None:
        adjusted = Design(
            controls.strip().lstrip("~").strip(),
            rows_of(adjusting, used),
            their_objects,
        )
        assignment = replace(assignment, controls=Controls.of(adjusted))
    if propensity is not None:
        given = extras["propensity"][used] if "propensity" in extras else propensity
        assignment = replace(
            assignment,
            propensity=read_propensity(given, int(used.sum())),
            propensity_name=_name_of(propensity) if "propensity" in extras else None,
        )
    return Study(
        design=design,
        frame=frame[used].copy(),
        used=used,
        outcome=plain_name(outcome),
        y=_read_outcome(outcome, rows_of(left, used), left_objects),
        treat=treat,
        labels=labels,
        treated=is_treated,
        weights=weight[used],
        weights_name=None if weights is None else _name_of(weights),
        cost=read_cost(
            extras["cost"][used] if "cost" in extras else cost, int(used.sum())
        ),
        cost_name=_name_of(cost) if "cost" in extras else None,
        needed=[name for name in needed if name in frame.columns],
        missing=dropped,
        zero_weight=complete - int(used.sum()),
        unused_levels=unused_levels,
        is_simulated=frame.attrs.get("simulated") is True,
        assignment=assignment,
        frequency=read_frequency(reading.frequency, weight[used]),
    )


def _read_controls(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    barred: set[str],
    left_out: set[str],
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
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


def _in_positive_weight(
    is_treated: Bools, positive: Bools, treat: str, labels: tuple[Any, Any]
) -> Bools:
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
