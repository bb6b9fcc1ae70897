"""The columns of ``predictors=``, for the rows of a study. A missing value drops no one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats, Ints, two_valued
from qotereg.data.assignment import Controls
from qotereg.data.r_spellings import has_dot
from qotereg.data.sides import as_terms, outcome_columns, read_terms
from qotereg.data.study import Study


@dataclass(frozen=True, eq=False)
class Predictors:
    """``formula`` has any dot written out.

    ``groups`` is as in `Design`: -1 for a continuous column, and one number for a term's dummies.
    """

    formula: str
    matrix: Floats
    names: list[str]
    groups: Ints
    study: Study

    def are_of(self, study: Study) -> bool:
        """Tell whether a study has the rows that these were read from, in the same order."""
        own = self.study
        return (
            own.frame.index.equals(study.frame.index)
            and np.array_equal(own.y, study.y)
            and np.array_equal(own.design.matrix, study.design.matrix)
        )


def read_predictors(
    study: Study, formula: object, variables: Mapping[str, Any], instrument: str | None
) -> Predictors | None:
    """Return the columns of a right-hand side, in which a term "." is the study's controls."""
    if formula is None:
        return None
    terms = as_terms(formula, "predictors=", variables).lstrip(" ~").split("+")
    rest = "+".join(term for term in terms if term.strip() != ".").strip()
    parts: list[Controls] = []
    if any(term.strip() == "." for term in terms):
        if study.assignment.controls is None:
            raise ValueError(
                "In predictors=, '.' stands for the fit's controls, but it has none. Name the "
                "variables, as in predictors='income + C(school)'."
            )
        parts.append(study.assignment.controls)
    if rest:
        parts.append(_read_terms(study, rest, variables, instrument))
    matrix = np.hstack([part.matrix for part in parts])
    term = pd.factorize(np.array([name for part in parts for name in part.terms]))[0]
    return Predictors(
        " + ".join(part.formula for part in parts),
        matrix,
        [name for part in parts for name in part.names],
        np.where(two_valued(matrix), term, -1),
        study.keeping([]),
    )


def _read_terms(
    study: Study, formula: str, variables: Mapping[str, Any], instrument: str | None
) -> Controls:
    """Return the terms' columns, then an indicator for each variable that was filled in."""
    if has_dot(formula):
        raise ValueError("In predictors=, '.' must be a term of its own: '. + income'.")
    barred = {study.treat, *outcome_columns(study.design.formula)}
    barred -= set(study.design.frame)
    side = read_terms(formula, "predictors=", study.frame, variables, barred)
    if instrument in side.columns:
        raise ValueError(
            f"The predictor {instrument!r} is the instrument, whose values are compared. "
            "Leave it out."
        )
    return Controls.of(side.with_gaps_filled(study.weights).design_as_given())
