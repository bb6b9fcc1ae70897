"""The design of a loaded study's controls, which files hold only as a matrix."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from qotereg.common.errors import muted
from qotereg.data.assignment import Controls
from qotereg.data.design import Design
from qotereg.data.formula import parse
from qotereg.data.sides import read_side, rows_of
from qotereg.data.study import Study
from qotereg.storage.formulas import check_formula


def with_controls_design(
    study: Study, trusted: bool, functions: Mapping[str, Callable[..., object]]
) -> Study:
    """Return the study with its controls' design learned again from their formula.

    If the formula may not be run, or no longer gives the saved matrix, the study is returned as
    it was. Only the check of whom a rule covers needs the design.
    """
    if (controls := study.assignment.controls) is None:
        return study
    try:
        with muted():
            terms = parse(controls.formula).rhs_termlist
            columns, objects = read_side(
                terms, controls.formula, study.frame, functions
            )
        if not trusted:
            check_formula(controls.formula, list(columns), objects)
        frame = rows_of(columns, np.ones(len(study.y), dtype=bool))
        again = Controls.of(Design(controls.formula, frame, objects, trusted=trusted))
    except ValueError:
        return study
    if again.names != controls.names or not np.allclose(again.matrix, controls.matrix):
        return study
    controls = replace(controls, design=again.design)
    return replace(study, assignment=replace(study.assignment, controls=controls))
