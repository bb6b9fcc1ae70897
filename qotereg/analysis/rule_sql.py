"""A learned rule as one SQL expression, which decides as `LearnedRule.decide` does."""

import numpy as np

from qotereg.analysis.coverage import Coverage
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.common.errors import warn
from qotereg.data.design import Design
from qotereg.data.rowless import RowlessDesign
from qotereg.data.splits import Feature, feature_matrix
from qotereg.data.sql.matrix import MatrixSQL
from qotereg.data.sql.syntax import literal
from qotereg.data.sql.trial import check_on_rows
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.tree import Node


def rule_sql(rule: LearnedRule) -> str:
    """Return a CASE that is NULL in a row that cannot be read, and else the decision."""
    model = _tree_or_linear(rule)
    coverage = rule.coverage
    # As in `decide`, a rule from an earlier release has no share, and withholds from nobody.
    if coverage and rule.certificate and coverage.share is not None:
        raise ValueError(
            f"This rule is certified for {coverage.label}, and withholds from all others, "
            "which its SQL would not do. Apply it with predict(), or certify a rule from a "
            "fit that leaves nobody out."
        )
    return model_sql(rule.design, rule.features, model, coverage)


def model_sql(
    design: Design,
    features: list[Feature],
    model: Node | DecisionFunction,
    coverage: Coverage | None,
) -> str:
    """Return a model's CASE, once it has been tried on the design's rows."""
    matrix = MatrixSQL(design)
    lines = [f"WHEN {failure} THEN NULL" for failure in matrix.failures]
    if isinstance(model, Node):
        lines += _tree_lines(model, features, matrix)
    else:
        lines += _linear_lines(model, features, matrix)
    sql = "\n".join(_case(lines)) if len(lines) > 1 else lines[0].removeprefix("ELSE ")
    if not isinstance(design, RowlessDesign):
        check_on_rows(
            sql,
            design.frame,
            model.decide(feature_matrix(features, design.full_matrix)),
        )
    if coverage:
        warn(
            f"The fit describes {coverage.label}. The SQL decides for everyone, and cannot "
            "warn of the others as predict() does. The rule was not learned from such people, "
            "and may harm them: apply it only to rows like those that the fit describes."
        )
    return sql


def _tree_or_linear(rule: LearnedRule) -> Node | DecisionFunction:
    """Return the rule's model. Refuse any other kind."""
    model = rule.model
    if isinstance(model, Node):
        return model
    if not isinstance(model, DecisionFunction):
        raise ValueError(
            "This certified rule ranks people by a fitted index of harm, which cannot be "
            "written in SQL. Apply it with predict(). Or learn a tree or a linear rule, and "
            "audit it with cross_fit().evaluate(rule)."
        )
    if model.centres is not None:
        raise ValueError(
            "A kernel rule (kind='rbf') cannot be written in SQL. Apply it with predict(), or "
            "learn a rule with kind='tree' or kind='linear'."
        )
    return model


def _case(lines: list[str]) -> list[str]:
    return ["CASE", *(f"  {line}" for line in lines), "END"]


def _tree_lines(node: Node, features: list[Feature], matrix: MatrixSQL) -> list[str]:
    """Return a tree as the branches of a CASE: WHEN for its low side, and then its high side."""
    if node.low is None or node.high is None:
        return [f"ELSE {int(node.treat)}"]
    question = matrix.at_most(features[node.feature], node.cut)
    if node.low.low is None:
        low = [f"WHEN {question} THEN {int(node.low.treat)}"]
    else:
        first, *rest = _case(_tree_lines(node.low, features, matrix))
        low = [f"WHEN {question} THEN {first}", *rest]
    return low + _tree_lines(node.high, features, matrix)


def _linear_lines(
    function: DecisionFunction, features: list[Feature], matrix: MatrixSQL
) -> list[str]:
    """Return the branches for  Σ_j (x_j - center_j) / spread_j * coefficient_j + intercept > 0.

    These are the operations of `DecisionFunction`, in its order, so they round alike even where
    the sum is all but zero. Coefficients in the columns' own units would not.
    """
    scaling = function.scaling
    terms = [
        f"({matrix.column(feature.start)} - {literal(center)}) / {literal(spread)} "
        f"* {literal(coefficient)}"
        for feature, center, spread, coefficient in zip(
            features, scaling.center, scaling.spread, function.coefficients, strict=True
        )
        if coefficient != 0 and np.isfinite(spread)
    ]
    if not terms:
        return [f"ELSE {int(function.intercept > 0)}"]
    return [
        f"WHEN {terms[0]}",
        *(f"  + {term}" for term in terms[1:]),
        f"  + {literal(function.intercept)} > 0 THEN 1",
        "ELSE 0",
    ]
