"""The columns that a call names, cleaned, before any row is dropped."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from qotereg.common.arguments import choose_name, is_number, listing, quoted
from qotereg.common.arrays import Bools, Floats
from qotereg.data import columns as cols
from qotereg.data.filling import Filling
from qotereg.data.formula import Usage, parse
from qotereg.data.frames import Label, PerRow, column_of, per_row
from qotereg.data.labels import with_one_spelling
from qotereg.data.r_spellings import (
    has_dot,
    with_arithmetic_outcome,
    with_dot_as,
    with_factors,
)
from qotereg.data.sides import (
    Side,
    as_terms,
    describe_gaps,
    outcome_columns,
    parse_checked,
    read_side,
    read_terms,
)
from qotereg.data.survival import check_follow_up, survival_terms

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
    ``may_fill`` is False if the estimator may read the table itself, where gaps are not filled.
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
    may_fill: bool = True


@dataclass(frozen=True, eq=False)
class NamedColumns:
    """What a call names, before any row is dropped.

    ``outcome`` has one term, or those of a time and its event. ``given`` has the options that may
    be columns, those of the selection model among them, and ``by_row`` the cleaned values of those
    that are. ``needed`` names every column that is read. ``absent`` marks the missing values of
    each in which one drops the row.
    """

    frame: pd.DataFrame
    treat: str
    reading: Reading
    outcome: Side
    covariates: Side
    controls: Side | None
    arms: pd.Series
    given: dict[str, Any]
    by_row: dict[str, pd.Series]
    needed: list[str]
    absent: dict[str, Bools]

    @cached_property
    def is_complete(self) -> Bools:
        return ~np.any(list(self.absent.values()), axis=0)

    @property
    def right_sides(self) -> list[Side]:
        return [side for side in (self.covariates, self.controls) if side]

    @property
    def filled(self) -> dict[str, Bools]:
        """The gaps of each covariate and control that are filled."""
        return {
            name: side.columns[name].isna().to_numpy()
            for side in self.right_sides
            for name in (side.filling.values if side.filling else ())
        }

    def with_gaps_filled(self, others_absent: dict[str, Bools]) -> "NamedColumns":
        """Return the columns with the gaps filled that can be fitted, given the other columns'."""
        columns = pd.DataFrame(
            {n: side.columns[n] for side in self.right_sides for n in side.absent}
        )
        given = self.by_row.get("weights")
        weights = np.ones(len(self.frame)) if given is None else given.to_numpy()
        rows = self.outcome.is_complete & (weights > 0) & np.isfinite(weights)
        rows &= ~np.any([*others_absent.values()], axis=0)
        if not (rows.any() and columns.isna().any(axis=None)):
            return self
        clusters = self.by_row.get("cluster", self.by_row.get("unit"))
        filling = Filling.where_fitted(
            columns[rows],
            weights[rows],
            weights[rows] if self.reading.frequency else np.ones(rows.sum()),
            pd.factorize(self.arms[rows])[0],
            None if clusters is None else pd.factorize(clusters[rows])[0],
        )
        if filling is None:
            return self
        covariates, controls = (
            side and replace(side, filling=filling.among(side.absent))
            for side in (self.covariates, self.controls)
        )
        absent = {n: gaps for n, gaps in self.absent.items() if n not in filling.values}
        return replace(
            self,
            covariates=cast(Side, covariates),
            controls=controls,
            absent=absent | others_absent,
        )

    @property
    def weights(self) -> Floats:
        """Every row's weight, dropped or not. A row without a valid one gets the mean."""
        if "weights" not in self.by_row:
            return np.ones(len(self.frame))
        weights = self.by_row["weights"].to_numpy()
        mean = weights[self.is_complete & (weights > 0)].mean()
        return np.where(np.isfinite(weights) & (weights >= 0), weights, mean)

    def values(self, option: str, rows: Bools) -> Any:
        """Return an option's values in some rows, or its one number, or None."""
        if option in self.by_row:
            return self.by_row[option][rows]
        return self.given.get(option)

    def given_name(self, option: str) -> str | None:
        """Return the column that an option names, "" for an array, and None for neither."""
        if option not in self.by_row:
            return None
        return name if isinstance(name := self.given[option], str) else ""

    def name_in_new_rows(self, option: str) -> str | None:
        """Return `given_name`, or for a Series its own name.

        pandas keeps a name through arithmetic, so a Series loses a name under which the table has
        other values.
        """
        given, frame = self.given.get(option), self.frame
        if not (isinstance(given, pd.Series) and isinstance(name := given.name, str)):
            return self.given_name(option)
        is_own = name not in frame or frame[name].equals(per_row(given, frame, name))
        return name if is_own else ""


def read_columns(
    formula: str,
    treat: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    reading: Reading,
    labels: Mapping[str, str],
    numbers: Mapping[str, float | PerRow],
) -> NamedColumns:
    """Return every column that the formula or an option names, cleaned, over all the rows.

    ``labels`` and ``numbers`` are further options, of those two kinds.
    """
    missing, horizon = read_missing(reading.missing), read_horizon(reading.horizon)
    reading = replace(reading, missing=missing, horizon=horizon)
    options = ("weights", "cluster", "cost", "propensity")
    given = {name: getattr(reading, name) for name in options} | {**numbers, **labels}
    formula, control_terms, left_out = _written_out(
        formula, reading.controls, frame, variables, [treat, *given.values()]
    )
    parsed = parse_checked(formula, frame, variables, left_out)
    if len(parsed.lhs_termlist) != 1 or not parsed.rhs_termlist:
        raise ValueError(
            f"The formula {quoted(formula)} needs one outcome on the left of '~' and terms "
            "on the right, as in 'y ~ age + sex'. For no covariates, write 'y ~ 1'."
        )
    arms = read_treatment(frame, treat)
    survival = survival_terms(parsed.lhs_termlist[0], horizon)
    outcome = read_side(
        survival or parsed.lhs_termlist, formula, frame, variables, True
    )
    covariates = read_side(parsed.rhs_termlist, formula, frame, variables)
    _check_roles(treat, outcome, covariates)
    if survival and missing in KEEPING_ROWS and reading.is_missing_stated:
        raise ValueError(
            f"missing={missing!r} cannot be combined with a censored time. Someone with no "
            "follow-up is censored at once: give that row a time of 0 and an event of 0, and leave "
            "missing= out."
        )
    needed = [*outcome.columns, treat, *covariates.columns]
    absent = outcome.absent if survival or missing not in KEEPING_ROWS else {}
    absent |= {treat: arms.isna().to_numpy()}

    by_row = {}
    for option, value in given.items():
        is_constant = is_number(value) and option not in ("weights", "cluster")
        if value is None or value is False or is_constant:
            continue
        argument = option.removeprefix("every ")
        name = value if isinstance(value, str) else f"{argument}="
        clean = clean_labels if option in ("cluster", *labels) else cols.clean_numbers
        by_row[option] = clean(per_row(value, frame, argument), name)
        needed.append(name)
        absent[name] = by_row[option].isna().to_numpy()
    controls = None
    if control_terms:
        barred = {treat, *outcome.columns} - set(covariates.columns)
        controls = read_terms(
            control_terms, "controls=", frame, variables, barred, left_out
        )
        needed += list(controls.columns)
    if survival:
        check_follow_up(outcome, reading.is_missing_stated)
    needed = [name for name in dict.fromkeys(needed) if name in frame.columns]
    columns = NamedColumns(
        frame,
        treat,
        reading,
        outcome,
        covariates,
        controls,
        arms,
        given,
        by_row,
        needed,
        absent | covariates.absent | (controls.absent if controls else {}),
    )
    is_refused = reading.is_missing_stated and missing in ("drop", "raise")
    if reading.may_fill and not is_refused:
        columns = columns.with_gaps_filled(absent)
    _check_gaps(columns.absent, missing)
    return columns


def read_treatment(frame: pd.DataFrame, treat: str) -> pd.Series:
    if not isinstance(treat, str):
        raise ValueError(f"treat= must name a column, not be a {type(treat).__name__}.")
    return clean_labels(column_of(frame, treat, "treat="), treat)


def clean_labels(column: pd.Series, name: str) -> pd.Series:
    return with_one_spelling(cols.clean(column, name, as_labels=True), name)


def _written_out(
    formula: str,
    controls: str | None,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    options: list[Any],
) -> tuple[str, str, set[str]]:
    """Return the formula and any controls as patsy spells them, and the names a dot left out.

    A dot stands for every column but the outcome, those that ``options`` name, and those of
    the other formula.
    """
    if not isinstance(formula, str):
        raise ValueError(
            f"The formula must be text such as 'y ~ age + sex', not {quoted(formula)}."
        )
    formula = with_arithmetic_outcome(with_factors(formula, variables))
    controls = "" if controls is None else as_terms(controls, "controls=", variables)
    controls = controls.strip().lstrip("~").strip()
    if not (has_dot(formula) or has_dot(controls)):
        return formula, controls, set()
    names = (getattr(value, "name", value) for value in options)
    taken = {name for name in names if isinstance(name, str)}
    taken |= outcome_columns(with_dot_as(formula, ["x"]))
    if not has_dot(controls):
        taken |= set(Usage.of(parse(controls, frame.columns).rhs_termlist).names)
    formula = with_dot_as(formula, [name for name in frame if name not in taken])
    if has_dot(controls):
        taken |= set(Usage.of(parse(formula, frame.columns).rhs_termlist).names)
    controls = with_dot_as(controls, [name for name in frame if name not in taken])
    return formula, controls, taken


def _check_roles(treat: str, outcome: Side, covariates: Side) -> None:
    """Refuse a formula that uses the treatment, or has its outcome on both sides."""
    if treat in outcome.columns or treat in covariates.columns:
        raise ValueError(
            f"The treatment {treat!r} is also in the formula. Each arm gets its own "
            "model, so every term already interacts with the treatment: leave it out."
        )
    for term in outcome.terms:
        left = set(outcome.of_term(term).columns)
        if left and left <= set(covariates.columns):
            raise ValueError(
                f"The outcome {listing(sorted(left))} is also on the right of the formula. "
                "Leave it out."
            )


def _check_gaps(absent: dict[str, Bools], missing: str) -> None:
    """Refuse a table with no complete row, or under missing="raise" with any other."""
    gaps = describe_gaps(absent)
    if gaps and missing == "raise":
        raise ValueError(
            f"Values are missing: {gaps}. Fill them in, or pass missing='drop'."
        )
    if np.any(list(absent.values()), axis=0).all():
        raise ValueError(
            f"No row is complete. Values are missing: {gaps}. Leave the emptiest "
            "columns out of the formula."
            if gaps
            else "The data have no rows. Check any filter that was applied to them."
        )
