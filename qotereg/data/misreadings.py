"""Formulas that patsy would read otherwise than their writer meant, and their errors."""

import ast
import re
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any, NoReturn

import pandas as pd
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from qotereg.common.arguments import did_you_mean, quoted, shortened
from qotereg.data.formula import nodes_of, syntax_tree, variable_name

# Chosen: so many first rows are searched for a column's third value, to bound the time.
_ROWS_SEARCHED = 100_000


def check_reading(
    formula: str,
    frame: pd.DataFrame,
    variables: Mapping[str, Any],
    left_out: Collection[str],
) -> None:
    """Refuse arithmetic that patsy takes for operations on terms. The formula must parse.

    ``left_out`` are the columns that a dot left out, which may be taken away once more.
    """
    *left, right = parse_formula(formula).args
    if shifted := re.search(r"[~+*:]\s*\((\s*\w+\s*[-+]\s*1\s*)\)", formula):
        raise ValueError(
            f"In a formula, the 1 in ({shifted[1]}) is the intercept. For arithmetic, write "
            f"I({shifted[1]})."
        )
    for node in chain(left, nodes_of(right)):
        if node.type == "PYTHON_EXPR":
            _check_bar(node, frame)
            _check_expression(node, frame, variables)
        elif node.type == "-" and len(node.args) == 2:
            _check_removal(node, frame, left_out)
        elif node.type != "+" and len(node.args) == 2:
            _check_operation(node, frame)


def _text(node: ParseNode) -> str:
    """Return a part of a formula as it was written, which is cut short if it is long."""
    return shortened(node.origin.relevant_code())


def _factors(tree: ParseNode) -> set[str]:
    """Return the Python expressions in a part of a formula, spaced as patsy spaces them."""
    return {
        patsy.EvalFactor(node.token.extra).code
        for node in nodes_of(tree)
        if node.type == "PYTHON_EXPR"
    }


def _refuse(node: ParseNode, reading: str, remedy: str) -> NoReturn:
    raise ValueError(f"In a formula, {quoted(_text(node))} {reading}. {remedy}")


def _is_continuous(code: str, frame: pd.DataFrame) -> bool:
    """Tell whether a factor has a square: it is no category, and has over two values."""
    parts = list(ast.walk(syntax_tree(code)))
    names = set(map(variable_name, parts))
    if "C" in names or any(isinstance(part, ast.Compare) for part in parts):
        return False
    columns = frame.loc[:, frame.columns.isin(names)].iloc[:_ROWS_SEARCHED]
    return any(
        pd.to_numeric(column.astype(object), errors="coerce").nunique() > 2
        for _, column in columns.select_dtypes(exclude="category").items()
    )


def _check_operation(node: ParseNode, frame: pd.DataFrame) -> None:
    """Refuse x**2, x*x, x:x and a/b on continuous factors, which are not arithmetic here."""
    first, second = (
        sorted(f for f in _factors(part) if _is_continuous(f, frame))
        for part in node.args
    )
    if node.type == "**" and first and len(_factors(node)) == 1:
        _refuse(node, f"is only {first[0]}", f"For a power, write I({_text(node)}).")
    if node.type in ("*", ":") and (twice := set(first) & set(second)):
        name = min(twice)
        _refuse(node, f"counts {name} once", f"For its square, write I({name}**2).")
    if node.type == "/" and first and second:
        raise ValueError(
            f"In a formula, a/b means a + a:b. Write that, or for a ratio I({_text(node)})."
        )


def _check_removal(
    node: ParseNode, frame: pd.DataFrame, left_out: Collection[str]
) -> None:
    """Refuse a - b where b is no term of a, so that nothing is taken away.

    With a dot, b is more likely a misspelt column.
    """
    first, second = node.args
    reading = "is taken away as a term, but is not among the terms"
    for code in sorted(_factors(second) - _factors(first)):
        if (name := variable_name(syntax_tree(code))) in left_out:
            continue
        remedy = "Leave it out."
        last = first.args[-1] if first.type in ("+", "-") else first
        if name and name not in frame.columns and left_out:
            remedy = f"Nor is it a column.{did_you_mean(name, frame.columns)}"
        elif _factors(last) and all(_is_continuous(f, frame) for f in _factors(last)):
            remedy = f"For a difference, write I({_text(last)} - {_text(second)})."
        _refuse(second, reading, remedy)


def _check_bar(node: ParseNode, frame: pd.DataFrame) -> None:
    """Refuse the bar of fixest and lme4 before g, C(g) or g^h. In Python it is a logical or."""
    tree, effects = syntax_tree(node.token.extra), list[str]()
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        match group := tree.right:
            case (
                ast.Name() | ast.Call(ast.Name("Q" | "C")) | ast.BinOp(op=ast.BitXor())
            ):
                names = map(variable_name, ast.walk(group))
                effects.insert(0, ":".join(f"C({n})" for n in names if n in frame))
        tree = tree.left
    if terms := " + ".join(filter(None, effects)):
        _refuse(
            node,
            "is one dummy: a logical or",
            f"For fixed effects, add + {terms} to the formula, or give controls='{terms}'. For "
            "an or of two dummies, put it in I().",
        )


def _check_expression(
    node: ParseNode, frame: pd.DataFrame, variables: Mapping[str, Any]
) -> None:
    """Refuse Stata's i.x and c.x, unless the user's own i or c has an x, and ^ as a power."""
    match tree := syntax_tree(node.token.extra):
        case ast.Attribute(value=ast.Name(id="i" | "c" as prefix), attr=name):
            if name in frame.columns and not hasattr(variables.get(prefix), name):
                meant = f"C({name})" if prefix == "i" else name
                _refuse(node, "is Stata's spelling", f"Write {meant}.")
    for part in ast.walk(tree):
        match part:
            case ast.BinOp(op=ast.BitXor(), right=ast.Constant(int(n) | float(n))) if (
                n != 1
            ):
                power = re.sub(r"\s*\^\s*", "**", _text(node))
                power = f"I({power})" if part is tree else power
                _refuse(node, "is no power in Python", f"Write {power}.")
