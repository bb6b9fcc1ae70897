"""From one side of a formula to its cleaned columns and its design."""

import ast
import builtins
import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import did_you_mean, listing, quoted
from qotereg.common.arrays import Bools, Floats
from qotereg.data import columns as cols
from qotereg.data.design import Design, without_unused_levels
from qotereg.data.filling import Filling
from qotereg.data.formula import (
    MAX_COLUMNS,
    PATSY_NAMES,
    Usage,
    expressions,
    parse,
    quoting_hint,
)
from qotereg.data.frames import column_of, per_row
from qotereg.data.labels import with_one_spelling
from qotereg.data.misreadings import check_reading
from qotereg.data.r_functions import R_EQUIVALENTS, R_NAMES
from qotereg.data.r_spellings import with_dot_as, with_factors
from qotereg.data.terms import ModuleName, evaluate_terms, learn_terms, scope_of

# Chosen: a term may add up as many columns as a design may have. Python fails not far beyond.
_DEEPEST = MAX_COLUMNS


@dataclass(frozen=True, eq=False)
class Side:
    """Some terms of a formula, their cleaned columns in every row, and the objects they name."""

    formula: str
    terms: list[patsy.Term]
    columns: pd.DataFrame
    objects: dict[str, Any]
    filling: Filling | None = None

    @property
    def absent(self) -> dict[str, Bools]:
        """The rows that lack a value, by column, unless that is provided for."""
        required = Usage.of(self.terms).required
        required -= set(self.filling.values if self.filling else ())
        return {
            n: c.isna().to_numpy() for n, c in self.columns.items() if n in required
        }

    def with_gaps_filled(self, weights: Floats) -> "Side":
        """Return the side with every gap filled and marked. Refuse a column that has no value."""
        side = replace(self, filling=Filling.of(self.columns[[*self.absent]], weights))
        if empty := [name for name, rows in side.absent.items() if rows.any()]:
            raise ValueError(f"{listing(empty)} is missing in every row. Leave it out.")
        return side

    def design_as_given(self, used: Bools | slice = slice(None)) -> Design:
        """Return the design of some rows, with any levels that none of them has."""
        return Design(self.formula, self.rows(used), self.objects, filling=self.filling)

    @cached_property
    def is_complete(self) -> Bools:
        no_row = np.zeros(len(self.columns), dtype=bool)
        return ~np.any([no_row, *self.absent.values()], axis=0)

    def of_term(self, term: patsy.Term) -> "Side":
        is_named = self.columns.columns.isin(Usage.of([term]).names)
        return replace(self, terms=[term], columns=self.columns.loc[:, is_named])

    def rows(self, used: Bools | slice = slice(None)) -> pd.DataFrame:
        """Return some rows of the columns. Refuse infinite numbers."""
        frame = self.columns.iloc[used].reset_index(drop=True)
        for name, column in frame.select_dtypes(float).items():
            cols.check_finite(column.fillna(0).to_numpy(), f"Column {name!r}")
        return frame

    def design(self, used: Bools | slice = slice(None)) -> Design:
        """Return the design of some rows, without the levels that none of them has."""
        frame = without_unused_levels(self.rows(used))
        design = Design(self.formula, frame, self.objects, filling=self.filling)
        if not design.names:
            raise ValueError(
                f"Every column of the formula {quoted(self.formula)} is zero. Keep the intercept."
            )
        return design

    def as_outcome(self, used: Bools) -> Floats:
        """Return its one term in some rows, as floats. A condition gives 0 or 1."""
        frame = self.rows(used)
        info = learn_terms(self.terms, frame, scope_of(self.objects))
        matrix = evaluate_terms(info, frame)
        levels = [factor.categories for factor in info.factor_infos.values()]
        is_number = matrix.shape[1] == 1 and not any(levels) and not frame.columns.empty
        if not (is_number or levels == [(False, True)]):
            raise ValueError(
                f"The outcome {self.terms[0].name()!r} must be one column of numbers. Recode it, "
                "or compare it with a value, as in status == 'dead'."
            )
        return matrix[:, -1].copy()


def parse_checked(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    left_out: Collection[str] = (),
) -> patsy.ModelDesc:
    """Return a formula's terms, after refusing too many, and any that may not be as meant."""
    parsed = parse(formula, frame.columns)
    if (count := len(parsed.rhs_termlist)) > MAX_COLUMNS:
        raise ValueError(
            f"The formula makes {count:,} columns, and the limit is {MAX_COLUMNS}. An "
            "intercept counts as one. List fewer terms."
        )
    terms = [*parsed.lhs_termlist, *parsed.rhs_termlist]
    level: list[ast.AST] = [*expressions(terms)]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ValueError(
            f"A term of {quoted(formula)} has over {_DEEPEST} operations within one another, "
            "which is the limit. Compute it as a column."
        )
    for name in Usage.of(terms).names:
        if name not in frame.columns and _is_per_row(variables.get(name), frame):
            frame = frame.assign(**{name: np.asarray(variables[name])})
    check_reading(formula, frame, variables, left_out)
    return parsed


def outcome_columns(formula: str) -> set[str]:
    """Return the names on the left of a formula."""
    return set(Usage.of(parse(formula).lhs_termlist).names)


def as_terms(formula: object, argument: str, variables: Mapping[str, Any]) -> str:
    """Return the text of an argument that lists terms, with R's factor() as C()."""
    if not isinstance(formula, str) or not formula.strip(" ~"):
        _refuse_terms(formula, argument)
    return with_factors(formula, variables)


def _refuse_terms(formula: object, argument: str) -> NoReturn:
    raise ValueError(
        f"In {argument}, the text must list variables as the right-hand side of a formula does, "
        f"such as 'income + C(school)', but it is {quoted(formula)}."
    )


def read_terms(
    formula: str,
    argument: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    barred: set[str],
    left_out: Collection[str] = (),
    may_be_constant: bool = False,
) -> Side:
    """Read an argument that is a right-hand side. It may not use the ``barred`` columns."""
    parsed = parse_checked(formula, frame, variables, left_out)
    has_terms = any(term.factors or may_be_constant for term in parsed.rhs_termlist)
    if parsed.lhs_termlist or not has_terms:
        _refuse_terms(formula, argument)
    try:
        side = read_side(parsed.rhs_termlist, formula, frame, variables)
    except ValueError as error:
        raise ValueError(f"In {argument}: {error}") from error
    if after := sorted(barred & set(side.columns)):
        raise ValueError(
            f"In {argument}, {listing(after)} is the treatment or the outcome, which is not known "
            "before treatment is decided. Leave it out."
        )
    return side


def read_rule_design(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    barred: set[str],
    fitted: Design,
    weights: Floats,
) -> Design:
    """Return the design of a rule's right-hand side, in which a dot is the fit's covariates."""
    argument = "a rule or regress()"
    formula = _with_covariates(as_terms(formula, argument, variables), fitted)
    side = read_terms(formula, argument, frame, variables, barred, may_be_constant=True)
    return side.with_gaps_filled(weights).design()


def describe_gaps(absent: Mapping[str, Bools]) -> str:
    gaps = (f"{n!r} in {rows.sum():,} rows" for n, rows in absent.items() if rows.any())
    return ", ".join(gaps)


def _with_covariates(formula: str, design: Design) -> str:
    """Write a rule's dot as a fit's columns. Dates and unfilled gaps come as its factors."""
    raw = {
        name
        for name, column in design.frame.items()
        if cols.is_dates(column) or (column.hasnans and name not in design.fills)
    }
    factors = [
        term.name()
        for term in design.terms
        if len(term.factors) == 1 and raw & set(Usage.of([term]).names)
    ]
    return with_dot_as(formula, [n for n in design.frame if n not in raw], factors)


def read_side(
    terms: list[patsy.Term],
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    is_outcome: bool = False,
) -> Side:
    """Find what each name in some terms is: a column, the user's own array, or another object.

    A column comes before a variable, and hides one of its name unless that is called. A name that
    is none of these, nor patsy's, R's or Python's own, is an error.
    """
    usage = Usage.of(terms)
    raw, objects = {}, dict[str, Any]()
    for name in sorted(usage.names, key=lambda name: name not in frame.columns):
        value = variables.get(name, np if name == "np" else None)
        if name in frame.columns and name in usage.called & usage.as_values:
            raise ValueError(
                f"{name!r} is both a column and a function in the formula. Rename the column."
            )
        if name in frame.columns and name not in usage.called:
            raw[name] = column_of(frame, name, "the formula")
        elif name in usage.called and name in PATSY_NAMES and not callable(value):
            continue
        elif isinstance(value, pd.DataFrame) or hasattr(value, "to_pandas"):
            raise ValueError(
                f"The formula reads from the table {name!r}, whose rows may not line up with "
                "the data's. Write the column's name alone, such as age, and not df.age."
            )
        elif _is_per_row(value, frame):
            raw[name] = per_row(value, frame, name)
        elif isinstance(value, ModuleType) and name not in usage.alone:
            objects[name] = ModuleName(value.__name__)
        elif name in variables and name not in usage.alone:
            # A copy keeps later changes to a list of knots, say, out of predictions.
            objects[name] = value if callable(value) else copy.copy(value)
        else:
            _check_built_in(name, usage, formula, frame)
    cleaned = {
        name: _cleaned(column, name, usage, is_outcome).reset_index(drop=True)
        for name, column in raw.items()
    }
    return Side(formula, terms, pd.DataFrame(cleaned, range(len(frame))), objects)


def _is_per_row(value: Any, frame: pd.DataFrame) -> bool:
    return isinstance(value, np.ndarray | pd.Series) and value.shape == (len(frame),)


def _check_built_in(name: str, usage: Usage, formula: str, frame: pd.DataFrame) -> None:
    """Refuse a name unless it is patsy's, R's or Python's own, and is used as that may be."""
    is_known = name in PATSY_NAMES or hasattr(builtins, name)
    if name in usage.called and not is_known:
        known = R_EQUIVALENTS.get(name, f"np.{name}" * hasattr(np, name))
        remedy = f"Write {known}." if known else "Define or import it."
        raise ValueError(f"The formula calls {name!r}, which is not defined. {remedy}")
    if not is_known or name in usage.alone or callable(R_NAMES.get(name)):
        hints = {"T": " Write True.", "F": " Write False."}
        hint = hints.get(name) or quoting_hint(formula, frame.columns)
        raise ValueError(
            f"The formula uses {quoted(name)}, which is not a column of the data."
            f"{hint or did_you_mean(name, frame.columns)} The columns are "
            f"{listing(frame.columns, most=12)}."
        )


def _cleaned(column: pd.Series, name: str, usage: Usage, is_outcome: bool) -> pd.Series:
    """Return a column as numbers, dates or labels, as the formula's use of it asks."""
    if is_outcome and name in usage.alone:
        return cols.clean_numbers(column, name)
    is_number = pd.api.types.is_numeric_dtype(column.dtype)
    if name in usage.as_dates and (name in usage.only_dates or not is_number):
        return cols.clean_dates(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        # A Categorical cannot be filled with a new level.
        if name not in usage.required | usage.as_categorical:
            return cols.clean(column.astype(object), name, as_labels=True)
        if name in usage.alone - usage.as_labels and cols.is_partly_labelled(column):
            cols.refuse_partial_labels(name, column)
    cleaned = cols.clean(column, name, as_labels=name in usage.as_labels)
    if name in usage.alone and not cols.is_labels(cleaned):
        cols.refuse_padded_codes(name, column)
    if name in usage.as_text - usage.alone:
        return cleaned
    return with_one_spelling(cleaned, name, usage.texts[name])
