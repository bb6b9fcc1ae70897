"""R's dot, factor() and arithmetic in the outcome, rewritten as patsy spells them."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from qotereg.common.arguments import quoted
from qotereg.data.formula import spelled

# A string in single or double quotes, as one group.
_QUOTED = r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
# A dot that is no part of a number, an attribute or an ellipsis.
_DOT = r"""(?<![\w.)\]"'])\.(?!\s*\w|\.)"""


def _replaced(formula: str, pattern: str, new: str) -> str:
    """Replace a pattern wherever it is not within quotes."""
    return re.sub(f"{_QUOTED}|{pattern}", lambda match: match[1] or new, formula)


def with_factors(formula: str, variables: Mapping[str, object]) -> str:
    """Write R's factor() and as.factor() as C(), unless factor is the user's own function."""
    names = "as\\.factor" if callable(variables.get("factor")) else "(?:as\\.)?factor"
    return _replaced(formula, rf"(?<![\w.]){names}\s*\(", "C(")


def with_arithmetic_outcome(formula: str) -> str:
    """Return the formula with any arithmetic on its left inside I(), where R computes it too."""
    for tilde in re.finditer("~", formula):
        left = formula[: tilde.start()].strip()
        # Python's parser gives up on text that nests very deep.
        with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
            tree = ast.parse(left, mode="eval").body
            if isinstance(tree, ast.BinOp | ast.UnaryOp) or (
                isinstance(tree, ast.Compare) and isinstance(tree.left, ast.BinOp)
            ):
                return f"I({left}) {formula[tilde.start() :]}"
            break
    return formula


def has_dot(formula: str) -> bool:
    return _replaced(formula, _DOT, "") != formula


def with_dot_as(formula: str, names: list[str], terms: Sequence[str] = ()) -> str:
    """Write the dot out as the sum of these columns and terms, in brackets where needed."""
    if not has_dot(formula):
        return formula
    if not (names or terms) or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"The dot in {quoted(formula)} stands for the other columns, but there are none, "
            "or their names are not all text. List the terms."
        )
    if re.search(rf"\w\(\s*{_DOT}", formula):
        raise ValueError(
            f"The dot in {quoted(formula)} cannot go inside a function. List the terms."
        )
    listed = " + ".join([*map(spelled, names), *terms])
    is_only_added = not re.search(rf"[*:/-]\s*{_DOT}|{_DOT}\s*[*:/^]", formula)
    return _replaced(formula, _DOT, listed if is_only_added else f"({listed})")
