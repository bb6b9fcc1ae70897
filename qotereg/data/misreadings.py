"""Formulas that patsy would read otherwise than their writer meant, and their errors."""

import ast
import re
from collections.abc import Callable, Collection
from itertools import chain
from typing import NoReturn

import pandas as pd
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from qotereg.common.arguments import did_you_mean, quoted, shortened
from qotereg.data.formula import nodes_of, variable_name

# Chosen: so many first rows are searched for a column's third value, to bound the time.
_ROWS_SEARCHED = 100_000

# Tells whether a Python expression can be computed from the data.
Runs = Callable[[str], bool]


def check_reading(
    formula: str, frame: pd.DataFrame, left_out: Collection[str], runs: Runs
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
            _check_expression(node, frame, runs)
        elif node.type == "-" and len(node.args) == 2:
            _check_removal(node, frame, left_out)
        elif len(node.args) == 2:
            _check_operation(node, frame)


def _text(tree: ParseNode) -> str:
    """Return a part of a formula as text for a message, which is cut short if it is long."""
    texts: dict[int, str] = {}
    for node in reversed(list(nodes_of(tree))):
        is_sum = node.type in ("+", "-")
        parts = [
            f"({texts[id(part)]})"
            if part.type in ("+", "-") and not is_sum
            else texts[id(part)]
            for part in node.args
        ]
        operator = f" {node.type} " if is_sum else node.type
        texts[id(node)] = operator.join(parts) if parts else node.token.extra
    return shortened(texts[id(tree)])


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
    parts = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    if any(
        isinstance(part, ast.Compare) or variable_name(part) == "C" for part in parts
    ):
        return False
    columns = (frame.get(variable_name(part)) for part in parts)
    return any(
        isinstance(c, pd.Series)
        and pd.to_numeric(c[:_ROWS_SEARCHED].astype(object), errors="coerce").nunique()
        > 2
        and not isinstance(c.dtype, pd.CategoricalDtype)
        for c in columns
    )


def _check_operation(node: ParseNode, frame: pd.DataFrame) -> None:
    """Refuse x**2, x*x, x:x and a/b on continuous factors, which are not arithmetic here."""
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
        _refuse(
            node, f"counts {twice[0]} once", f"For its square, write I({twice[0]}**2)."
        )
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
    _refuse(second, reading, "Leave it out.")


def _check_bar(
    node: ParseNode, tree: ast.expr, frame: pd.DataFrame, runs: Runs
) -> None:
    """Refuse the bar of fixest and lme4, which in Python is a logical or."""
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
    if not any(groups):
        return
    effects = " + ".join(
        ":".join(f"C({name})" for name in group) for group in groups[::-1] if group
    )
    remedy = f"For fixed effects, add + {effects} to the formula, or give controls='{effects}'."
    reading = "is one dummy: a logical or"
    if runs(node.token.extra):
        remedy = f"If that is meant, put it in I(). {remedy}"
    _refuse(node, reading, remedy)


def _check_expression(node: ParseNode, frame: pd.DataFrame, runs: Runs) -> None:
    """Refuse a bar, to Stata's i.x and c.x, and to ^ as a power."""
    code = node.token.extra
    tree = ast.parse(code.strip(), mode="eval").body
    _check_bar(node, tree, frame, runs)
    for part in ast.walk(tree):
        match part:
            case ast.Attribute(value=ast.Name(id="i" | "c" as prefix), attr=name) if (
                part is tree and name in frame.columns and not runs(code)
            ):
                meant = f"C({name})" if prefix == "i" else name
                _refuse(node, "is Stata's spelling", f"Write {meant}.")
            case ast.BinOp(
                op=ast.BitXor(), right=ast.Constant(value=int(n) | float(n))
            ) if n != 1:
                power = re.sub(r"\s*\^\s*", "**", _text(node))
                power = f"I({power})" if part is tree else power
                _refuse(
                    node, "is no power, as ^ is not one in Python", f"Write {power}."
                )
