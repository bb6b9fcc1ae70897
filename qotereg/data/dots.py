"""Which columns R's dot stands for."""

from typing import Any

import pandas as pd

from qotereg.data.columns import is_dates
from qotereg.data.design import Design
from qotereg.data.formula import Usage, parse
from qotereg.data.r_spellings import has_dot, with_dot_as


def without_dots(
    formula: str, controls: str | None, frame: pd.DataFrame, options: list[Any]
) -> tuple[str, str | None, set[str]]:
    """Return the formula and the controls with their dots written out, and the names left
    out.

    A dot stands for every column but the outcome, those that ``options`` name, and those of
    the other formula.
    """
    if not (has_dot(formula) or (controls and has_dot(controls))):
        return formula, controls, set()
    taken = {
        name
        for value in options
        if isinstance(name := getattr(value, "name", value), str)
    }
    if has_dot(formula):
        taken |= set(Usage.of(parse(with_dot_as(formula, ["x"])).lhs_termlist).names)
        if isinstance(controls, str) and not has_dot(controls):
            taken |= set(Usage.of(parse(controls, frame.columns).rhs_termlist).names)
        formula = with_dot_as(
            formula, (name for name in frame.columns if name not in taken)
        )
    if controls and has_dot(controls):
        parsed = parse(formula, frame.columns)
        taken |= set(Usage.of([*parsed.lhs_termlist, *parsed.rhs_termlist]).names)
        controls = with_dot_as(
            controls, (name for name in frame.columns if name not in taken)
        )
    return formula, controls, taken


def with_covariates(formula: str, design: Design) -> str:
    """Write a rule's dot as a fit's columns. Dates and columns with gaps come as its factors."""
    raw = {
        n for n, column in design.frame.items() if is_dates(column) or column.hasnans
    }
    factors = [
        factor.code
        for term in design.terms
        if len(term.factors) == 1 and raw & set(Usage.of([term]).names)
        for factor in term.factors
    ]
    return with_dot_as(
        formula, (name for name in design.frame if name not in raw), factors
    )
