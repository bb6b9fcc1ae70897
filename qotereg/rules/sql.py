"""A learned rule as one SQL expression, which decides as `LearnedRule.decide` does."""

from qotereg.data.frames import Label
from qotereg.data.rowless import RowlessDesign
from qotereg.data.splits import Feature
from qotereg.data.sql.linear import products, standardized
from qotereg.data.sql.matrix import MatrixSQL
from qotereg.data.sql.syntax import literal, string
from qotereg.data.sql.trial import check_on_rows
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.tree import Node
from qotereg.rules.coverage_sql import uncovered_in_sql
from qotereg.rules.learned import LearnedRule


def rule_sql(rule: LearnedRule) -> str:
    """Return a CASE that is NULL in a row that has no decision, and else the decision.

    It is first tried on the rule's own rows, if it has them.
    """
    design, features, model = rule.design, rule.features, _tree_or_linear(rule)
    matrix = MatrixSQL(design)
    failures = [*matrix.failures, *matrix.beyond(rule.ranges)]
    lines = [f"WHEN {failure} THEN NULL" for failure in failures]
    if isinstance(model, Node):
        lines += _tree_lines(model, features, matrix)
    else:
        lines += _linear_lines(model, features, matrix)
    if not isinstance(design, RowlessDesign):
        check_on_rows(_expression(lines), design.frame, model.decide(rule.inputs))
    if rule.coverage is not None:
        is_strict = rule.shown_coverage is not None
        failures = uncovered_in_sql(rule.coverage, list(design.frame), is_strict)
        lines[:0] = [f"WHEN {failure} THEN NULL" for failure in failures]
    return _labelled(_expression(lines), rule.labels or [0, 1])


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
    columns = [matrix.column(feature.start) for feature in features]
    terms = products(standardized(function.scaling, columns), function.coefficients)
    if not terms:
        return [f"ELSE {int(function.intercept > 0)}"]
    return [
        f"WHEN {terms[0]}",
        *(f"  + {term}" for term in terms[1:]),
        f"  + {literal(function.intercept)} > 0 THEN 1",
        "ELSE 0",
    ]
