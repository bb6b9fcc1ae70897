"""From one side of a formula to its cleaned columns and its design."""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import listing, plain_label, quoted
from qotereg.common.arrays import Bools
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.dots import with_covariates
from qotereg.data.formula import (
    MAX_COLUMNS,
    Usage,
    expressions,
    has_a_value_per_row,
    parse,
    resolve,
)
from qotereg.data.frames import column_of, per_row
from qotereg.data.labels import with_one_spelling
from qotereg.data.misreadings import check_reading
from qotereg.data.r_spellings import with_factors
from qotereg.data.terms import with_module_names

# Chosen: a term may add up as many columns as a design may have. Python fails not far beyond.
_DEEPEST = MAX_COLUMNS


def parse_checked(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    left_out: Collection[str] = (),
) -> patsy.ModelDesc:
    """Return a formula's terms, after refusing any that may not be what was meant."""
    parsed = parse(formula, frame.columns)
    _check_size(parsed, formula)
    own_columns = {
        name: np.asarray(variables[name])
        for name in set(re.findall(r"\w+", formula)) & set(variables)
        if name not in frame.columns and has_a_value_per_row(variables[name], frame)
    }
    frame = frame.assign(**own_columns) if own_columns else frame
    check_reading(formula, frame, variables, left_out)
    return parsed


def _check_size(parsed: patsy.ModelDesc, formula: str) -> None:
    """Refuse too many terms, or one that nests too deep, before any is computed."""
    if (count := len(parsed.rhs_termlist)) > MAX_COLUMNS:
        raise ValueError(
            f"The formula makes {count:,} columns, and the limit is {MAX_COLUMNS}. An "
            "intercept counts as one. List fewer terms."
        )
    level: list[ast.AST] = [*expressions([*parsed.lhs_termlist, *parsed.rhs_termlist])]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise ValueError(
            f"A term of {quoted(formula)} has over {_DEEPEST} operations within one another, "
            "which is the limit. Compute it as a column."
        )


def read_rule_design(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    barred: set[str],
    fitted: Design,
) -> Design:
    """Return the design of a rule's right-hand side, in which a dot is the fit's covariates."""
    formula = with_covariates(with_factors(formula, variables), fitted)
    parsed = parse_checked(formula, frame, variables)
    if parsed.lhs_termlist or not parsed.rhs_termlist:
        raise ValueError(
            f"A rule's formula lists only what the rule may use, as in 'age + sex', and so does "
            f"that of regress(), but got {quoted(formula)}."
        )
    columns, objects = read_side(parsed.rhs_termlist, formula, frame, variables)
    if after := sorted(barred & set(columns)):
        raise ValueError(
            f"A rule cannot use {listing(after)}, which is not known before treatment is "
            "decided; nor can regress(). Leave it out of the formula."
        )
    required = Usage.of(parsed.rhs_termlist).required
    absent = {
        n: int(column.isna().sum()) for n, column in columns.items() if n in required
    }
    if where := ", ".join(
        f"{n!r} in {count:,} rows" for n, count in absent.items() if count
    ):
        raise ValueError(
            f"The rule's variables are missing: {where}. Fill them in, as x.fillna(0) does, "
            "or drop those rows and fit again, so that all rules are scored on the same "
            "people."
        )
    return learn_design(formula, columns, objects, np.ones(len(frame), dtype=bool))[0]


def outcome_columns(formula: str) -> set[str]:
    """Return the names on the left of a formula."""
    return set(Usage.of(parse(formula).lhs_termlist).names)


def read_side(
    terms: list[patsy.Term],
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    is_outcome: bool = False,
) -> tuple[dict[str, pd.Series], dict[str, Any]]:
    """Return the cleaned columns, and the other objects, that some terms use."""
    usage = Usage.of(terms)
    names, own_columns, objects = resolve(usage, formula, frame, variables)
    raw = {name: column_of(frame, name, "the formula") for name in names}
    raw |= {name: per_row(value, frame, name) for name, value in own_columns.items()}
    cleaned = {
        name: _cleaned(column, name, usage, is_outcome) for name, column in raw.items()
    }
    return cleaned, with_module_names(objects)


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


def rows_of(columns: dict[str, pd.Series], used: Bools) -> pd.DataFrame:
    """Return the used rows of the columns as a frame. Refuse infinite numbers."""
    kept = {name: c[used].reset_index(drop=True) for name, c in columns.items()}
    for name, column in kept.items():
        if not cols.is_labels(column):
            cols.check_finite(column.fillna(0).to_numpy(), f"Column {name!r}")
    return pd.DataFrame(kept, index=pd.RangeIndex(int(used.sum())))


def learn_design(
    formula: str, columns: dict[str, pd.Series], objects: dict[str, Any], used: Bools
) -> tuple[Design, dict[str, list[Any]]]:
    """Return the design of the used rows, and the category levels that none has."""
    frame, unused = rows_of(columns, used), {}
    for name, column in list(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.cat.remove_unused_categories()
            gone = column.cat.categories.difference(frame[name].cat.categories)
            if len(gone):
                unused[name] = [plain_label(level) for level in gone]
    design = Design(formula, frame, objects)
    if not design.names:
        raise ValueError(
            f"Every column of the formula {quoted(formula)} is zero. Keep the intercept."
        )
    return design, unused
