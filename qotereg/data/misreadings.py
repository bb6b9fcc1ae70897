"""Formulas that patsy would read otherwise than their writer meant, with what to write."""

import ast
import re
from collections.abc import Iterator
from typing import NoReturn

import pandas as pd
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from qotereg.common.errors import warn
from qotereg.data.formula import variable_name


def check_reading(formula: str, frame: pd.DataFrame) -> None:
    """Refuse arithmetic that patsy takes for operations on terms. The formula must parse."""
    *left, right = parse_formula(formula).args
    if left and left[0].args and left[0].type != ":":
        _refuse(
            left[0],
            "is read as a list of outcomes",
            f"For one outcome, write I({_text(left[0])}).",
        )
    for node in _nodes(right):
        if node.type == "PYTHON_EXPR":
            _check_expression(node, frame)
        elif len(node.args) == 2:
            _check_operation(node, frame)


def _nodes(node: ParseNode) -> Iterator[ParseNode]:
    waiting = [node]  # A long formula is too deep for recursion.
    while waiting:
        yield (node := waiting.pop())
        waiting += node.args


def _text(node: ParseNode) -> str:
    if not node.args:
        return node.token.extra
    parts = [
        f"({_text(part)})"
        if part.type in ("+", "-") and node.type not in "+-"
        else _text(part)
        for part in node.args
    ]
    return (f" {node.type} " if node.type in "+-" else node.type).join(parts)


def _factors(node: ParseNode) -> set[str]:
    return {
        patsy.EvalFactor(n.token.extra).code
        for n in _nodes(node)
        if n.type == "PYTHON_EXPR"
    }


def _is_product(node: ParseNode) -> bool:
    return all(part.type in ("PYTHON_EXPR", "*", ":") for part in _nodes(node))


def _refuse(node: ParseNode, reading: str, remedy: str) -> NoReturn:
    raise ValueError(f"In a formula, {_text(node)!r} {reading}. {remedy}")


def _check_operation(node: ParseNode, frame: pd.DataFrame) -> None:
    first, second = node.args
    if node.type == "**" and len(_factors(first)) == 1:
        _refuse(
            node, f"is only {_text(first)}", f"For a power, write I({_text(node)})."
        )
    if (
        node.type in ("*", ":")
        and _is_product(node)
        and (twice := _factors(first) & _factors(second))
    ):
        name = min(twice)
        _refuse(node, f"counts {name} once", f"For its square, write I({name}**2).")
    if (
        node.type == "-"
        and second.type == "PYTHON_EXPR"
        and not _factors(second) <= _factors(first)
    ):
        last = first.args[-1] if first.type in ("+", "-") else first
        remedy = f"For a difference, write I({_text(last)} - {_text(second)})."
        _refuse(second, "is taken away as a term, but is not among the terms", remedy)
    if node.type == "/" and all(_is_continuous(part, frame) for part in node.args):
        a, b = map(_text, node.args)
        warn(
            f"In a formula, '{a}/{b}' means {a} + {a}:{b}. Write that, or for a ratio I({a}/{b})."
        )


def _is_continuous(node: ParseNode, frame: pd.DataFrame) -> bool:
    column = frame.get(_text(node))
    return (
        isinstance(column, pd.Series)
        and pd.api.types.is_numeric_dtype(column)
        and column.nunique() > 2
    )


def _check_expression(node: ParseNode, frame: pd.DataFrame) -> None:
    match ast.parse(_text(node).strip(), mode="eval").body:
        case ast.BinOp(op=ast.BitOr(), right=right) if not isinstance(
            right, ast.Compare | ast.UnaryOp | ast.BinOp
        ):
            name = ast.unparse(right)
            remedy = (
                f"For fixed effects, add + C({name}) to the formula, or give controls='C({name})'. "
                f"For a logical or, write I({_text(node)})."
            )
            column = frame.get(variable_name(right))
            is_truth = (
                isinstance(column, pd.Series) and column.dropna().isin([0, 1]).all()
            )
            if is_truth or isinstance(right, ast.Call):
                warn(
                    f"In a formula, {_text(node)!r} is one dummy: a logical or. {remedy}"
                )
            else:
                _refuse(node, "is one dummy: a logical or", remedy)
        case ast.Attribute(value=ast.Name(id="i" | "c" as prefix), attr=name) if (
            name in frame.columns and prefix not in frame.columns
        ):
            _refuse(
                node,
                "is Stata's spelling",
                f"Write {f'C({name})' if prefix == 'i' else name}.",
            )
        case tree:
            for part in ast.walk(tree):
                match part:
                    case ast.BinOp(
                        op=ast.BitXor(), right=ast.Constant(value=int() | float())
                    ):
                        power = re.sub(r"\s*\^\s*", "**", _text(node))
                        power = f"I({power})" if part is tree else power
                        _refuse(
                            node,
                            "is no power, as ^ is not one in Python",
                            f"Write {power}.",
                        )
