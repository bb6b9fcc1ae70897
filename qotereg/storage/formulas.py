"""Which formulas may be run from a file that nobody has vouched for.

The rule is a list of what is allowed: columns, constants, arithmetic, patsy's own
terms, numpy's elementwise functions, and functions that the caller passed in. As a
second guard, `data.terms.scope_of` hides every other builtin while the formula runs.
"""

import ast

import numpy as np

from qotereg.common.arguments import quoted
from qotereg.data.formula import (
    MISSING_METHODS,
    PATSY_NAMES,
    expressions,
    parse,
    variable_name,
)
from qotereg.data.terms import SAFE_BUILTINS, ModuleName

# NumPy's names that are allowed besides its ufuncs. None reads or writes a file.
_NUMPY = {"where", "clip", "round", "digitize", "isin", "nan_to_num", "pi", "e", "inf"}
# The attributes and methods of a column that are allowed. None evaluates text as code.
_METHODS = {
    *("astype", "between", "clip", "isin", "abs", "round", *MISSING_METHODS),
    *(
        "dt",
        "year",
        "quarter",
        "month",
        "day",
        "dayofweek",
        "weekday",
        "dayofyear",
        "hour",
        "days",
    ),
    *("str", "lower", "upper", "strip", "startswith", "endswith", "len"),
}
# The kinds of syntax that are allowed wherever their parts are.
_PLAIN = (
    *(ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


class UntrustedError(ValueError):
    """An intact file needs code that the caller has not vouched for, or not given."""


def is_safe_numpy(name: str) -> bool:
    return name in _NUMPY or isinstance(vars(np).get(name), np.ufunc)


def check_formula(formula: str, columns: list[str], objects: dict[str, object]) -> None:
    """Raise unless the right-hand side is made of allowed pieces only."""
    modules = {n: v.name for n, v in objects.items() if isinstance(v, ModuleName)}
    numpy = {name for name, module in modules.items() if module == "numpy"}
    values = {*columns, *objects} - set(modules)
    names = (values | SAFE_BUILTINS | PATSY_NAMES) - {"Q", *modules}

    def is_allowed(tree: ast.AST) -> bool:
        """Tell whether every node of a factor's syntax tree is on the lists above."""
        waiting = [tree]  # A long sum is too deep for recursion.
        while waiting:
            match node := waiting.pop():
                case ast.Name(id=name):
                    is_fine = name in names
                case ast.Call(func=ast.Name(id="Q"), keywords=keywords):
                    is_fine = variable_name(node) in values and not keywords
                case ast.Attribute(value=ast.Name(id=owner), attr=name) if (
                    owner in numpy
                ):
                    is_fine = is_safe_numpy(name)
                case ast.Attribute(value=owner, attr=name):
                    is_fine = name in _METHODS
                    waiting.append(owner)
                case _:
                    is_fine = isinstance(node, (ast.Call, *_PLAIN))
                    waiting += ast.iter_child_nodes(node)
            if not is_fine:
                return False
        return True

    refused = [f"the module {quoted(m)}" for m in modules.values() if m != "numpy"]
    terms = parse(formula).rhs_termlist
    codes = [factor.code for term in terms for factor in term.factors]
    for code, tree in zip(codes, expressions(terms), strict=True):
        if not is_allowed(tree):
            refused.append(quoted(code))
    if refused:
        raise UntrustedError(
            f"The file's formula uses {refused[0]}, and loading would run it as code. If "
            "you trust where the file came from, pass trusted=True."
        )
