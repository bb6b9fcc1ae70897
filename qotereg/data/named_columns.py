"""The columns that a call names, cleaned, before any row is dropped."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import choose_name, is_number, listing, quoted
from qotereg.common.arrays import Bools
from qotereg.data import columns as cols
from qotereg.data.dots import without_dots
from qotereg.data.formula import Usage, parse
from qotereg.data.frames import Label, PerRow, column_of, per_row
from qotereg.data.labels import with_one_spelling
from qotereg.data.r_spellings import with_arithmetic_outcome, with_factors
from qotereg.data.sides import parse_checked, read_side
from qotereg.data.survival import survival_terms

# One side of a formula: its cleaned columns, and the other objects that it names.
_Side = tuple[dict[str, pd.Series], dict[str, Any]]


# The values of ``missing=`` that keep a row which lacks only its outcome.
KEEPING_ROWS = ("weight", "worst-case", "monotone")


def read_missing(missing: object) -> str:
    return choose_name("missing", missing, ("drop", "raise", *KEEPING_ROWS))


def read_horizon(horizon: Any) -> float | None:
    if horizon is not None and not (is_number(horizon) and 0 < horizon < np.inf):
        raise ValueError(
            f"horizon must be a positive number, in the units of the time, not {horizon!r}."
        )
    return None if horizon is None else float(horizon)


@dataclass(frozen=True)
class Reading:
    """The arguments of `qote_policy` that say how to read the data.

    ``missing`` is as given, or as the problem chose it, which ``is_missing_stated`` tells apart.
    ``are_sets_clusters`` says that ``cluster`` was not given, but stands for small sets.
    """

    treated: Label | None = None
    weights: PerRow | None = None
    cost: float | PerRow | None = 0.0
    missing: str = "drop"
    frequency: bool | None = None
    cluster: PerRow | bool | None = None
    controls: str | None = None
    propensity: float | PerRow | None = None
    horizon: float | None = None
    is_missing_stated: bool = True
    are_sets_clusters: bool = False


@dataclass(frozen=True)
class NamedColumns:
    """What a call names, before any row is dropped.

    ``by_row`` has the options that give a value for each row. ``needed`` has every column by
    its name, and ``required`` those in which a missing value drops the row. ``names`` has the
    column that each of ``by_row`` would be in new data, or "". ``outcome`` has one term, or those
    of a time and its event. ``has_outcome`` is False where a row lacks it.
    """

    formula: str
    outcome: list[patsy.Term]
    has_outcome: Bools
    left: _Side
    right: _Side
    arms: pd.Series
    by_row: dict[str, pd.Series]
    controls_formula: str
    controls: _Side | None
    needed: dict[str, pd.Series]
    required: dict[str, pd.Series]
    names: dict[str, str]

    def has_values_for(self, term: patsy.Term) -> Bools:
        """Mark the rows that lack nothing which a term of the outcome needs."""
        return _has_values([term], self.left[0], len(self.arms))


def read_columns(
    formula: str,
    treat: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    reading: Reading,
    selection_columns: Mapping[str, str],
    more: Mapping[str, PerRow] | None = None,
) -> NamedColumns:
    """Return every column that the formula or an option names, cleaned, over all the rows.

    ``more`` are further options with a number for each row.
    """
    given = {
        name: getattr(reading, name)
        for name in ("weights", "cluster", "cost", "propensity")
    } | dict(more or {})
    formula, controls, left_out = without_dots(
        with_arithmetic_outcome(with_factors(formula, variables)),
        reading.controls and with_factors(reading.controls, variables),
        frame,
        [treat, *selection_columns.values(), *given.values()],
    )
    parsed = parse_checked(formula, frame, variables, left_out)
    if len(parsed.lhs_termlist) != 1 or not parsed.rhs_termlist:
        raise ValueError(
            f"The formula {quoted(formula)} needs one outcome on the left of '~' and terms "
            "on the right, as in 'y ~ age + sex'. For no covariates, write 'y ~ 1'."
        )
    if not isinstance(treat, str):
        raise ValueError(
            f"treat= must be the name of a column, not {type(treat).__name__}."
        )
    arms = clean_labels(column_of(frame, treat, "treat="), treat)
    survival = survival_terms(parsed.lhs_termlist[0], reading.horizon)
    outcome = survival or parsed.lhs_termlist
    left = read_side(outcome, formula, frame, variables, True)
    right = read_side(parsed.rhs_termlist, formula, frame, variables)
    for term in outcome:
        _check_roles(treat, set(Usage.of([term]).names) & left[0].keys(), set(right[0]))
    needed = {**left[0], treat: arms, **right[0]}
    required = {treat} | Usage.of(parsed.rhs_termlist).required
    keeps_rows = read_missing(reading.missing) in KEEPING_ROWS
    if not keeps_rows or (survival and not reading.is_missing_stated):
        required |= Usage.of(outcome).required
    elif survival:
        raise ValueError(
            f"missing={reading.missing!r} cannot be combined with a censored time. Someone with no "
            "follow-up is censored at once: give that row a time of 0 and an event of 0, and leave "
            "missing= out."
        )

    by_row = {}
    for argument, value in given.items():
        if (
            value is None
            or value is False
            or (argument in ("cost", "propensity") and is_number(value))
        ):
            continue
        option = argument.removeprefix("every ")
        name = value if isinstance(value, str) else f"{option}="
        clean = clean_labels if argument == "cluster" else cols.clean_numbers
        by_row[argument] = needed[name] = clean(per_row(value, frame, option), name)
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
        needed[name] = clean_labels(column_of(frame, name, "the model"), name)
        required.add(name)
    return NamedColumns(
        formula=formula,
        outcome=outcome,
        has_outcome=_has_values(outcome, left[0], len(frame)),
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


def _has_values(
    terms: list[patsy.Term], columns: dict[str, pd.Series], rows: int
) -> Bools:
    """Mark the rows that lack no value which the terms need."""
    has_values = np.ones(rows, dtype=bool)
    for name in Usage.of(terms).required & columns.keys():
        has_values &= columns[name].notna().to_numpy()
    return has_values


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


def clean_labels(column: pd.Series, name: str) -> pd.Series:
    return with_one_spelling(cols.clean(column, name, as_labels=True), name)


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
