"""Formulas that patsy would read otherwise than their writer meant, with what to write."""

import ast
import re
from collections.abc import Collection, Iterator
from typing import NoReturn

import pandas as pd
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from qotereg.common.arguments import did_you_mean
from qotereg.common.errors import warn
from qotereg.data.formula import variable_name

_SEEN = 100_000


def check_reading(
    formula: str, frame: pd.DataFrame, left_out: Collection[str] = ()
) -> None:
    """Refuse arithmetic that patsy takes for operations on terms. The formula must parse.

    ``left_out`` are the columns that a dot left out, which may be taken away once more.
    """
    *left, right = parse_formula(formula).args
    for node in left:
        if (
            node.args
            and node.type != ":"
            and (node.type, node.args[-1].type) != ("+", "ZERO")
        ):
            _refuse(
                node,
                "is read as a list of outcomes",
                f"For one outcome, write I({_text(node)}).",
            )
    if found := re.search(r"[~+*:]\s*\((\s*\w+\s*[-+]\s*1\s*)\)", formula):
        warn(
            f"In a formula, the 1 in ({found[1]}) is the intercept. For arithmetic, write "
            f"I({found[1]})."
        )
    for node in _nodes(right):
        if node.type == "PYTHON_EXPR":
            _check_expression(node, frame)
        elif node.type == "-" and len(node.args) == 2:
            _check_removal(node, frame, left_out)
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


def _is_continuous(code: str, frame: pd.DataFrame) -> bool:
    """Tell whether a factor has a square: it is no category, and has over two values."""
    parts = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    if any(
        isinstance(part, ast.Compare) or variable_name(part) == "C" for part in parts
    ):
        return False
    columns = (frame.get(variable_name(part)) for part in parts)
    return any(
        isinstance(c, pd.Series)
        and pd.to_numeric(c[:_SEEN].astype(object), errors="coerce").nunique() > 2
        and not isinstance(c.dtype, pd.CategoricalDtype)
        for c in columns
    )


def _check_operation(node: ParseNode, frame: pd.DataFrame) -> None:
    if node.type == "+":
        return
    first, second = (
        sorted(f for f in _factors(part) if _is_continuous(f, frame))
        for part in node.args
    )
    if node.type == "**" and first and len(_factors(node)) == 1:
        _refuse(node, f"is only {first[0]}", f"For a power, write I({_text(node)}).")
    if node.type in ("*", ":") and (
        twice := [name for name in first if name in second]
    ):
        reading = f"counts {twice[0]} once"
        remedy = f"For its square, write I({twice[0]}**2)."
        if _is_product(node):
            _refuse(node, reading, remedy)
        warn(f"In a formula, {_text(node)!r} {reading}. {remedy}")
    if node.type == "/" and first and second:
        warn(
            f"In a formula, a/b means a + a:b. Write that, or for a ratio I({_text(node)})."
        )


def _check_removal(
    node: ParseNode, frame: pd.DataFrame, left_out: Collection[str]
) -> None:
    first, second = node.args
    absent = {
        code: variable_name(ast.parse(code.strip(), mode="eval").body)
        for code in _factors(second) - _factors(first)
    }
    if not (codes := [code for code, name in absent.items() if name not in left_out]):
        return
    reading = "is taken away as a term, but is not among the terms"
    if (name := absent[codes[0]]) and name not in frame.columns and left_out:
        _refuse(
            second, reading, f"Nor is it a column.{did_you_mean(name, frame.columns)}"
        )
    last = first.args[-1] if first.type in ("+", "-") else first
    if _factors(last) and all(_is_continuous(code, frame) for code in _factors(last)):
        taken = f"({_text(second)})" if second.args else _text(second)
        _refuse(second, reading, f"For a difference, write I({_text(last)} - {taken}).")
    warn(f"In a formula, {_text(second)!r} {reading}. Leave it out.")


def _check_bar(node: ParseNode, tree: ast.expr, frame: pd.DataFrame) -> None:
    """Object to the bar of fixest and lme4, which in Python is a logical or."""
    groups = []
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        right, tree = tree.right, tree.left
        is_pair = isinstance(right, ast.BinOp) and isinstance(right.op, ast.BitXor)
        if (
            is_pair
            or variable_name(right)
            or variable_name(getattr(right, "func", right)) == "C"
        ):
            groups.append(
                [
                    n
                    for part in ast.walk(right)
                    if (n := variable_name(part)) in frame.columns
                ]
            )
    if not (names := [name for group in groups for name in group]):
        return
    effects = " + ".join(
        ":".join(f"C({name})" for name in group) for group in groups[::-1] if group
    )
    remedy = f"For fixed effects, add + {effects} to the formula, or give controls='{effects}'."
    if not all(frame[name].dropna().isin([0, 1]).all() for name in names):
        _refuse(node, "is one dummy: a logical or", remedy)
    warn(
        f"In a formula, {_text(node)!r} is one dummy: a logical or. If that is meant, put it "
        f"in I(). {remedy}"
    )


def _check_expression(node: ParseNode, frame: pd.DataFrame) -> None:
    tree = ast.parse(_text(node).strip(), mode="eval").body
    _check_bar(node, tree, frame)
    for part in ast.walk(tree):
        match part:
            case ast.Attribute(value=ast.Name(id="i" | "c" as prefix), attr=name) if (
                part is tree and name in frame.columns and prefix not in frame.columns
            ):
                _refuse(
                    node,
                    "is Stata's spelling",
                    f"Write {f'C({name})' if prefix == 'i' else name}.",
                )
            case ast.BinOp(
                op=ast.BitXor(), right=ast.Constant(value=int(n) | float(n))
            ) if n != 1:
                power = re.sub(r"\s*\^\s*", "**", _text(node))
                power = f"I({power})" if part is tree else power
                _refuse(
                    node, "is no power, as ^ is not one in Python", f"Write {power}."
                )
