"""One factor of a formula as SQL, by a walk over its syntax tree.

What depends on no column, or only on one category, is computed by Python itself: once, or once
for each level. The rest is translated. Whatever `functions` does not list is refused.
"""

import ast
import builtins
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from qotereg.common.arguments import quoted
from qotereg.data.formula import syntax_tree
from qotereg.data.sql import functions
from qotereg.data.sql.syntax import NoSQLError
from qotereg.data.sql.values import Lookup, Value

# Chosen: a guard repeats its operand, so nested terms grow fast. This is far beyond a real rule.
_MOST_CHARACTERS = 1_000_000


def translate_factor(
    info: patsy.FactorInfo, variables: dict[str, Value | Lookup]
) -> Any:
    """Return a factor's `Value` or `Lookup`, or a list of values if it has several columns."""
    tree = syntax_tree(info.state["eval_code"])
    try:
        with np.errstate(all="ignore"):
            return _Translator(info.state, variables).visit(tree)
    except (TypeError, LookupError, AttributeError, RecursionError) as error:
        raise NoSQLError("a function with these arguments") from error


@dataclass(frozen=True)
class _Translator:
    """``state`` is patsy's: the names that the factor sees, and its learned transforms."""

    state: dict[str, Any]
    variables: dict[str, Value | Lookup]

    def visit(self, node: ast.expr) -> Any:
        """Return what a node stands for: a constant, a `Value` or a `Lookup`."""
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self._named(name)
            case ast.List(elts=items) | ast.Set(elts=items):
                listed = [self._constant(item) for item in items]
                return set(listed) if isinstance(node, ast.Set) else listed
            case ast.Tuple(elts=items):
                return tuple(map(self._constant, items))
            case ast.Dict(keys=keys, values=values):
                pairs = zip(keys, values, strict=True)
                return {self._constant(k): self._constant(v) for k, v in pairs}
            case ast.UnaryOp(op=op, operand=operand) if type(op) in functions.OPERATORS:
                return self._operation(op, operand)
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in functions.OPERATORS:
                return self._operation(op, left, right)
            case ast.Attribute(
                value=ast.Attribute(value=owner, attr="cat"), attr="codes"
            ):
                return _apply(attrgetter("cat.codes"), None, [self.visit(owner)], {})
            case ast.Attribute(value=owner, attr=name):
                if isinstance(module := self.visit(owner), ModuleType):
                    return getattr(module, name)
            case ast.Call():
                return self._call(node)
        raise NoSQLError(quoted(ast.unparse(node)))

    def _named(self, name: str) -> Any:
        """Look a name up in patsy's order: the data, the formula's scope, Python's own."""
        for scope in self.variables, self.state["eval_env"].namespace, vars(builtins):
            if name in scope:
                return scope[name]
        raise NoSQLError(f"the name {quoted(name)}")

    def _constant(self, node: ast.expr | None) -> Any:
        if node is None or isinstance(value := self.visit(node), Value | Lookup):
            raise NoSQLError("a column within a list")
        return value

    def _operation(self, op: ast.AST, *nodes: ast.expr) -> Any:
        operands = [self.visit(node) for node in nodes]
        for operand in operands:
            if isinstance(operand, Lookup) and operand.results.dtype == object:
                # pandas would take them as truth values or as numbers, by the other rows.
                if any(isinstance(result, bool) for result in operand.results):
                    raise NoSQLError(
                        "truth values that may be missing, without .astype(bool)"
                    )
            elif np.ndim(operand):
                raise NoSQLError("arithmetic on a list, or on several columns at once")
        return _apply(*functions.OPERATORS[type(op)], operands, {})

    def _call(self, node: ast.Call) -> Any:
        """Return the result of a learned transform, a column's method or a function."""
        match node.func:
            case ast.Attribute(value=ast.Name(id=name)) if (
                name in self.state["transforms"]
            ):
                transform = self.state["transforms"][name]
                if not (in_sql := functions.TRANSFORMS.get(type(transform))):
                    raise NoSQLError("a spline, or a transform of your own")
                arguments, keywords = self._arguments(node)
                return in_sql(transform, *arguments, **keywords)
            case ast.Attribute(value=ast.Attribute(value=owner, attr="str"), attr=name):
                return self._method(self.visit(owner), f"str.{name}", node)
            case ast.Attribute(value=owner, attr=name):
                if not isinstance(column := self.visit(owner), ModuleType):
                    return self._method(column, name, node)
        function = self.visit(node.func)
        if function is patsy.builtins.I or function is patsy.builtins.C:
            # The design has C()'s levels and contrasts.
            return self.visit(node.args[0])
        if function is patsy.builtins.Q:
            return self._named(self._constant(node.args[0]))
        if function is range:
            return range(*map(self._constant, node.args))
        if not any(function is listed for listed in functions.FUNCTIONS):
            raise NoSQLError(f"the function {ast.unparse(node.func)}()")
        arguments, keywords = self._arguments(node)
        if function in (np.isin, np.digitize) and isinstance(
            arguments[1], Value | Lookup
        ):
            raise NoSQLError("a column in place of a list")
        return _apply(function, functions.FUNCTIONS[function], arguments, keywords)

    def _method(self, column: Any, name: str, node: ast.Call) -> Any:
        """Return the result of a method, which is named as in "isin" or "str.len"."""
        is_listed = name in functions.METHODS or name in functions.LOOKUP_METHODS
        if not (is_listed and isinstance(column, Value | Lookup)):
            raise NoSQLError(f"the method .{name}()")
        arguments, keywords = self._arguments(node)
        given = [*arguments, *keywords.values()]
        if name == "astype":
            is_fine = given[0] in (*functions.CASTS, str, "str")
        else:
            # A column given to isin() or map() is read as a whole, and not row by row.
            is_fine = not any(map(callable, given)) and (
                name in ("fillna", "between")
                or not any(isinstance(one, Value | Lookup) for one in given)
            )
        if not is_fine or {"method", "limit"} & set(keywords):
            raise NoSQLError(f".{name}() with these arguments")
        if isinstance(column, Value) and name in functions.LOOKUP_METHODS:
            raise NoSQLError(f".{name}() on numbers, or on text saved with rows=False")
        method = partial(_call_method, name)
        return _apply(
            method, functions.METHODS.get(name), [column, *arguments], keywords
        )

    def _arguments(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        keywords = {str(k.arg): self.visit(k.value) for k in node.keywords}
        return [self.visit(argument) for argument in node.args], keywords


def _call_method(
    name: str, column: pd.Series, /, *arguments: Any, **keywords: Any
) -> Any:
    return attrgetter(name)(column)(*arguments, **keywords)


def _apply(
    in_python: Callable[..., Any],
    in_sql: Callable[..., Value] | None,
    arguments: list[Any],
    keywords: dict[str, Any],
) -> Any:
    """Apply a function in Python if its operands vary with at most one category, else in SQL."""
    operands = [*arguments, *keywords.values()]
    lookups = [operand for operand in operands if isinstance(operand, Lookup)]
    if any(isinstance(operand, Value) for operand in operands) or any(
        lookup.category is not lookups[0].category for lookup in lookups
    ):
        if in_sql is None:
            raise NoSQLError("this use of a column")
        value = in_sql(*arguments, **keywords)
        if len(value.sql) > _MOST_CHARACTERS:
            raise NoSQLError("functions that are nested so deeply")
        return value

    def unwrapped(operand: Any) -> Any:
        return operand.results.copy() if isinstance(operand, Lookup) else operand

    try:
        result = in_python(
            *map(unwrapped, arguments), **{k: unwrapped(v) for k, v in keywords.items()}
        )
    except ValueError as error:
        raise NoSQLError("a function that fails at one of the levels") from error
    if not lookups:
        return result
    if np.shape(result) != lookups[0].results.shape:
        raise NoSQLError("a function that does not work row by row")
    return Lookup(lookups[0].category, pd.Series(result))
