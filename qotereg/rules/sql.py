"""A learned rule as one SQL expression, which decides as `LearnedRule.decide` does."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Ints
from qotereg.common.errors import warn
from qotereg.data.frames import Label
from qotereg.data.rowless import RowlessDesign
from qotereg.data.sql.matrix import MatrixSQL
from qotereg.data.sql.syntax import (
    any_of,
    case,
    double,
    identifier,
    literal,
    products,
    standardized,
    string,
)
from qotereg.data.sql.trial import check_on_rows
from qotereg.data.sql.variables import is_blank, read_number
from qotereg.data.units import MEAN_DIGITS
from qotereg.fit.coverage import (
    Condition,
    Coverage,
    DesignCondition,
    NotDropped,
    UntrimmedAsStated,
    least_score,
)
from qotereg.fit.provenance import Provenance
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.tree import Node
from qotereg.rules.learned import LearnedRule


def rule_sql(rule: LearnedRule) -> str:
    """Return a CASE that is NULL in a row that has no decision, and else the decision.

    It is first tried on the rule's own rows, if it has them.
    """
    design, model = rule.design, _tree_or_linear(rule)
    matrix = MatrixSQL(design)
    failures = [*matrix.failures, *matrix.beyond(rule.ranges)]
    write = partial(
        _for_units if rule.settings.unit else _for_rows, rule, model, matrix
    )
    if not isinstance(design, RowlessDesign):
        _try(rule, write(failures))
    uncovered = []
    if rule.coverage is not None:
        is_strict = rule.shown_coverage is not None
        uncovered = uncovered_in_sql(rule.coverage, list(design.frame), is_strict)
    sql = write(uncovered + failures)
    if rule.settings.unit and uncovered:
        sql = case([(any_of(uncovered), "NULL")], sql)
    if rule.settings.unit and cast(Provenance, rule.source).frequency:
        warn(
            "The SQL counts each row of a unit once, so its table needs a row for each person."
        )
    return _labelled(sql, rule.labels or [0, 1])


def _for_rows(
    rule: LearnedRule,
    model: Node | DecisionFunction,
    matrix: MatrixSQL,
    failures: list[str],
) -> str:
    lines, features = (
        [f"WHEN {failure} THEN NULL" for failure in failures],
        rule.features,
    )
    if isinstance(model, Node):
        return _expression(
            lines + _tree_lines(model, lambda j, cut: matrix.at_most(features[j], cut))
        )
    return _expression(lines + _linear_lines(model, [*map(matrix.value, features)]))


def _for_units(
    rule: LearnedRule,
    model: Node | DecisionFunction,
    matrix: MatrixSQL,
    failures: list[str],
) -> str:
    """Return the decision by each unit's means, over those of its rows that can be read."""
    unit = cast(str, rule.settings.unit)

    def mean(value: str) -> str:
        read = case([(failure, "NULL") for failure in failures], value)
        return f"AVG({read}) OVER (PARTITION BY {identifier(unit)})"

    means = [mean(matrix.value(feature)) for feature in rule.features]

    def at_most(place: int, cut: float) -> str:  # Python rounds a mean to these digits.
        return f"{means[place]} <= {literal(cut + abs(cut) * 10.0**-MEAN_DIGITS / 2)}"

    lines = [f"WHEN {is_blank(unit)} OR {mean(double('1'))} IS NULL THEN NULL"]
    return _expression(
        lines
        + (
            _tree_lines(model, at_most)
            if isinstance(model, Node)
            else _linear_lines(model, means)
        )
    )


def _try(rule: LearnedRule, sql: str) -> None:
    """Refuse SQL that decides otherwise for the rule's own rows. To SQL, a tally is one row."""
    frame, inputs = rule.design.frame, rule.inputs
    groups: Ints = np.arange(len(frame))
    if rule.units is not None:
        groups, inputs = rule.units, replace(rule, tallies=None).inputs
        frame = frame.assign(
            **{
                cast(str, rule.settings.unit): frame.get(
                    rule.settings.unit, 1.0 * groups
                )
            }
        )
    check_on_rows(sql, frame, rule.model.decide(inputs), groups)


def _labelled(number: str, labels: list[Label]) -> str:
    """Return an expression for an arm's label, from one for its number."""
    if labels == list(range(len(labels))):
        return number
    is_text = any(isinstance(label, str) for label in labels)
    values = (string(str(one)) if is_text else literal(float(one)) for one in labels)
    whens = [f"  WHEN {k} THEN {value}" for k, value in enumerate(values)]
    return "\n".join([f"CASE ({number})", *whens, "END"])


def _expression(lines: list[str]) -> str:
    return "\n".join(_case(lines)) if len(lines) > 1 else lines[0].removeprefix("ELSE ")


def _tree_or_linear(rule: LearnedRule) -> Node | DecisionFunction:
    """Return the rule's model. Refuse any other kind."""
    model = rule.model
    if isinstance(model, Node):
        return model
    if not isinstance(model, DecisionFunction):
        raise ValueError(
            "This certified rule ranks people by a fitted index of harm, which cannot be "
            "written in SQL. Apply it with predict(). Or learn a tree or a linear rule, and "
            "audit it with evaluate(rule)."
        )
    if model.centres is not None:
        raise ValueError(
            "A kernel rule (kind='rbf') cannot be written in SQL. Apply it with predict(), or "
            "learn a rule with kind='tree' or kind='linear'."
        )
    return model


def _case(lines: list[str]) -> list[str]:
    return ["CASE", *(f"  {line}" for line in lines), "END"]


def _tree_lines(node: Node, at_most: Callable[[int, float], str]) -> list[str]:
    """Return a tree as the branches of a CASE: WHEN for its low side, and then its high side."""
    if node.low is None or node.high is None:
        return [f"ELSE {int(node.treat)}"]
    question = at_most(node.feature, node.cut)
    if node.low.low is None:
        low = [f"WHEN {question} THEN {int(node.low.treat)}"]
    else:
        first, *rest = _case(_tree_lines(node.low, at_most))
        low = [f"WHEN {question} THEN {first}", *rest]
    return low + _tree_lines(node.high, at_most)


def _linear_lines(function: DecisionFunction, columns: list[str]) -> list[str]:
    """Return the branches for  Σ_j (x_j - center_j) / spread_j * coefficient_j + intercept > 0.

    These are the operations of `DecisionFunction`, in its order, so they round alike even where
    the sum is all but zero. Coefficients in the columns' own units would not.
    """
    terms = products(standardized(function.scaling, columns), function.coefficients)
    if not terms:
        return [f"ELSE {int(function.intercept > 0)}"]
    return [
        f"WHEN {terms[0]}",
        *(f"  + {term}" for term in terms[1:]),
        f"  + {literal(function.intercept)} > 0 THEN 1",
        "ELSE 0",
    ]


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
