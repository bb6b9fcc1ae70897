"""Whom a fit left out, as conditions in SQL."""

from qotereg.common.arguments import listing
from qotereg.common.errors import warn
from qotereg.data.sql.matrix import MatrixSQL
from qotereg.data.sql.syntax import any_of, case, literal
from qotereg.data.sql.variables import is_blank, read_number
from qotereg.fit.coverage import (
    Condition,
    Coverage,
    DesignCondition,
    NotDropped,
    UntrimmedAsStated,
    least_score,
)


def uncovered_in_sql(
    coverage: Coverage, variables: list[str], is_strict: bool
) -> list[str]:
    """Return conditions that hold in the rows which get no decision, given a rule's variables.

    Those are the rows known to be left out, or if ``is_strict``, not shown to meet
    `Coverage.binding`. Warn if that takes further columns, or if none can tell.
    """
    coverage = coverage.for_certificate if is_strict else coverage
    failures, needed, is_partial = [], [], False
    for condition in coverage.conditions:
        is_binding = is_strict and not isinstance(condition, NotDropped)
        if (holds := _holds(condition)) is not None:
            failures.append(f"({holds}) IS {'NOT TRUE' if is_binding else 'FALSE'}")
            needed += [
                name for name in condition.variables or () if name not in variables
            ]
        elif is_binding:
            raise ValueError(
                f"This rule is certified for {coverage.label}, and no column of a table could "
                "tell who they are. Give propensity= as a column's name, and certify it again."
            )
        else:
            is_partial = True
    remarks = []
    if needed:
        remarks.append(
            f"The SQL is NULL for others, so its table also needs {listing(dict.fromkeys(needed))}."
        )
    if is_partial:
        remarks.append(
            "Some of the others show in no column, and the SQL decides for them too."
        )
    if remarks:
        warn(" ".join([f"The fit describes {coverage.label}.", *remarks]))
    return failures


def _holds(condition: Condition) -> str | None:
    """Return a condition in SQL, which is NULL where it cannot be checked; None if it never can."""
    if condition.variables is None:
        return None
    if isinstance(condition, DesignCondition):
        columns: list[str] = []
        failures: list[str] = []
        for design in filter(None, condition.designs):
            matrix = MatrixSQL(design)
            columns += map(matrix.column, range(len(design.all_names)))
            failures += matrix.failures
        return case([(any_of(failures), "NULL")], f"({condition.in_sql(columns)})")
    if isinstance(condition, UntrimmedAsStated):
        score, is_number = read_number(condition.column)
        least = least_score(condition.trim)
        return case(
            [(is_number, f"{score} BETWEEN {literal(least)} AND {literal(1 - least)}")]
        )
    if condition.is_weight:
        weight, is_number = read_number(condition.column)
        return case([(is_number, f"{weight} <> 0")])
    return f"NOT {is_blank(condition.column)}"
