"""The design of a loaded study's controls, which files hold only as a matrix."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from qotereg.common.errors import muted
from qotereg.data.assignment import Controls
from qotereg.data.design import Design
from qotereg.data.formula import parse
from qotereg.data.sides import read_side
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
            side = read_side(terms, controls.formula, study.frame, functions)
        if not trusted:
            check_formula(controls.formula, list(side.columns), side.objects)
        design = Design(controls.formula, side.rows(), side.objects, trusted=trusted)
        again = Controls.of(design)
    except ValueError:
        return study
    if again.names != controls.names or not np.allclose(again.matrix, controls.matrix):
        return study
    controls = replace(controls, design=again.design)
    return replace(study, assignment=replace(study.assignment, controls=controls))
