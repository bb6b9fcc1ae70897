"""What a formula refers to, found without running it."""

import ast
import keyword
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import patsy
import patsy.builtins
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from qotereg.common.arguments import quoted, shortened
from qotereg.data.r_functions import R_NAMES

# Chosen: the most columns of a design, with its intercept. A fit's time grows with the
# square of their number or faster, and more are usually an identifier taken for a category.
MAX_COLUMNS = 500
# Chosen: a formula may name this many variables, so that it can take some away again.
# patsy's time to expand a sum grows with the square of its length.
_MOST_VARIABLES = 2 * MAX_COLUMNS
# Chosen: an operation may make this many terms before equal ones are merged.
_MOST_TERMS = 4 * MAX_COLUMNS
# What a formula may name without defining it.
PATSY_NAMES = frozenset({*patsy.builtins.__all__, *R_NAMES})
# The pandas methods that fill or test for missing values.
MISSING_METHODS = frozenset({"fillna", "isna", "notna", "isnull", "notnull"})
# The same as functions of np or pd.
_MISSING_FUNCTIONS = MISSING_METHODS | {"isnan", "nan_to_num"}
# Spellings from elsewhere that patsy cannot parse, and what to write.
_HINTS = {
    r"#": "For Stata's a##b write a*b, for a#b write a:b, and for c.x#c.x write I(x**2).",
    r"%in%": "For x %in% c(1, 2), write x.isin([1, 2]).",
    r"\bas\.numeric\(": "For as.numeric(x), write x.astype(float).",
    r"\bis\.na\(": "For is.na(x), write x.isna().",
    r"\)\s*\^": "For all interactions of some terms, write (a + b)**2.",
    r"&&|\|\||!(?!=)": "For and, or and not, write &, | and ~ inside I().",
    r"[*/+-]\s*\d*[.2-9]|[*/]\s*1\d|\b\d+\s*[*/]": "Put arithmetic inside I(), as in I(x / 100).",
}


def parse(formula: str, columns: Iterable[Any] = ()) -> patsy.ModelDesc:
    """Split a formula into terms, and check that each is a Python expression."""
    try:
        parsed = _BottomUp().expand(parse_formula(formula))
        expressions([*parsed.lhs_termlist, *parsed.rhs_termlist])
    except _TooLargeError as error:
        raise ValueError(f"The formula {quoted(formula)} {error}") from None
    except Exception as error:  # patsy lets the tokenizer's own errors through.
        reason = getattr(error, "message", None) or getattr(error, "msg", error)
        hints = [hint for known, hint in _HINTS.items() if re.search(known, formula)]
        hint = hints[0] if hints else "Write it like y ~ age + sex."
        raise ValueError(
            f"The formula {quoted(formula)} cannot be read: {shortened(str(reason))}."
            f"{quoting_hint(formula, columns) or f' {hint}'}"
        ) from None
    return parsed


def nodes_of(tree: ParseNode) -> Iterator[ParseNode]:
    """Yield the nodes of patsy's parse tree, each before its operands.

    A sum of n terms is n levels deep, which is too deep for recursion.
    """
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.args


class _TooLargeError(Exception):
    """Its text is the rest of a sentence that begins with the formula."""


class _BottomUp(Evaluator):
    """patsy's expansion of a tree into terms, with operands first so that it never recurses."""

    def __init__(self) -> None:
        super().__init__()
        self._expanded: dict[int, Any] = {}

    def expand(self, tree: ParseNode) -> patsy.ModelDesc:
        nodes = list(nodes_of(tree))
        variables = {node.token.extra for node in nodes if node.type == "PYTHON_EXPR"}
        if len(variables) > _MOST_VARIABLES:
            raise _TooLargeError(
                f"names {len(variables):,} variables, and the limit is {MAX_COLUMNS} columns. "
                "List fewer, or for a dot, drop columns from the data."
            )
        for node in reversed(nodes):
            if node.type in ("+", "-", "*", "/", ":", "**"):
                if self._most_terms(node) > _MOST_TERMS:
                    raise _TooLargeError(
                        f"expands to far more terms than the limit of {MAX_COLUMNS} columns. Use "
                        "fewer interactions: the default marginals find their own."
                    )
                self._expanded[id(node)] = self.eval(node)
        return self.eval(tree, require_evalexpr=False)

    def _most_terms(self, node: ParseNode) -> int:
        """Return the most terms that a product can make, from its operands' own."""
        if node.type in ("+", "-"):
            return 0
        left, right = (
            len(self._expanded[id(part)].terms) if id(part) in self._expanded else 1
            for part in node.args
        )
        if node.type == "**" and node.args[1].type == "NUMBER":
            power = min(left, int(float(node.args[1].token.extra)))
            return sum(math.comb(left, k) for k in range(1, power + 1))
        return left * (left if node.type == "/" else right)

    def eval(self, tree: ParseNode, require_evalexpr: bool = True) -> Any:
        if id(tree) in self._expanded:
            return self._expanded.pop(id(tree))
        return super().eval(tree, require_evalexpr)


def syntax_tree(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def expressions(terms: Iterable[patsy.Term]) -> list[ast.expr]:
    """Return the syntax tree of every factor."""
    return [syntax_tree(factor.code) for term in terms for factor in term.factors]


def spelled(name: str) -> str:
    """Return a column's name as a formula must spell it, which may be within Q()."""
    is_plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
    return name if is_plain and not keyword.iskeyword(name) else f"Q({name!r})"


def quoting_hint(formula: str, columns: Iterable[Any]) -> str:
    """Return advice to write Q(), if the formula has a column's odd name unquoted."""
    for name in sorted(map(str, columns), key=len, reverse=True):
        is_quoted = f'"{name}"' in formula or f"'{name}'" in formula
        if name.strip() and spelled(name) != name and not is_quoted and name in formula:
            return f' The name {name!r} needs quoting: write Q("{name}").'
    return ""


def variable_name(node: ast.AST) -> str | None:
    """Return the name that a node refers to, directly or through Q("...")."""
    match node:
        case (
            ast.Name(id=name)
            | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))])
        ):
            return name
    return None


def plain_name(term: patsy.Term) -> str:
    """Return the column's own name for x, Q("x") and C(x), and else the term's."""
    match expressions([term]):
        case [ast.Call(func=ast.Name(id="C"), args=[tree, *_])] | [tree]:
            return variable_name(tree) or term.name()
    return term.name()


@dataclass
class Usage:
    """The names in some terms, and the ways in which they are used.

    names            every name, in order of first use
    called           as f in f(x)
    as_values        other than by being called
    alone            as a whole factor
    in_c             within C(), as a whole factor
    as_labels        within C(), with .str, or together with text
    as_truth         as an operand of ~, & or |
    as_text          with .str, and so as it is spelled
    as_dates         with .dt
    only_dates       directly with .dt, as in t.dt.year
    as_categorical   with .cat
    required         by some factor that does not provide for their missing values
    texts            the text that each is set against, as in status == 'Dead'
    """

    names: list[str] = field(default_factory=list)
    called: set[str] = field(default_factory=set)
    alone: set[str] = field(default_factory=set)
    in_c: set[str] = field(default_factory=set)
    as_labels: set[str] = field(default_factory=set)
    as_truth: set[str] = field(default_factory=set)
    as_text: set[str] = field(default_factory=set)
    as_dates: set[str] = field(default_factory=set)
    only_dates: set[str] = field(default_factory=set)
    as_categorical: set[str] = field(default_factory=set)
    as_values: set[str] = field(default_factory=set)
    required: set[str] = field(default_factory=set)
    texts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @classmethod
    def of(cls, terms: Iterable[patsy.Term]) -> "Usage":
        """Return the usage of the names in these terms, read from their syntax trees."""
        usage = cls()
        for tree in expressions(terms):
            usage.alone |= _names([tree])
            if isinstance(tree, ast.Call) and variable_name(tree.func) == "C":
                usage.in_c |= _names(tree.args[:1])
            nodes = list(ast.walk(tree))
            usage.required |= _names(nodes) - set().union(*map(_provided_for, nodes))
            local = {n.arg for n in nodes if isinstance(n, ast.arg)} | _names(
                n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)
            )
            functions = [node.func for node in nodes if isinstance(node, ast.Call)]
            usage.as_values |= _names(node for node in nodes if node not in functions)
            for node in nodes:
                name = variable_name(node)
                if name is not None and name not in {*local, *usage.names}:
                    usage.names.append(name)
                usage._note_use(node)
                usage._note_texts(node)
        return usage

    def _note_use(self, node: ast.AST) -> None:
        """Record the use that one node of a syntax tree makes of the names directly under it."""
        match node:
            case ast.Call(func=ast.Name(id=function), args=arguments):
                self.called.add(function)
                if function == "C":
                    self.as_labels |= _names(arguments[:1])
            case ast.Call(func=ast.Attribute(value=owner, attr=method), args=arguments):
                parts = [part for argument in arguments for part in ast.walk(argument)]
                has_text = any(isinstance(getattr(p, "value", 0), str) for p in parts)
                if has_text and method != "astype":
                    self.as_labels |= _names([owner])
            case ast.Attribute(value=owner, attr="dt"):
                self.as_dates |= _names(ast.walk(owner))
                self.only_dates |= _names([owner])
            case ast.Attribute(value=owner, attr="cat"):
                self.as_categorical |= _names([owner])
            case ast.Attribute(value=owner, attr="str"):
                self.as_text |= _names(ast.walk(owner))
                self.as_labels |= _names([owner])
            case ast.Compare(left=left, comparators=[right]):
                if any(isinstance(getattr(n, "value", 0), str) for n in (left, right)):
                    self.as_labels |= _names([left, right])
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                self.as_truth |= _names([operand])
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr(), left=left, right=right):
                self.as_truth |= _names([left, right])

    def _note_texts(self, node: ast.AST) -> None:
        """Record the text in a comparison with a name, in its method, or in its C()."""
        match node:
            case ast.Compare(left=left, comparators=[right]):
                operands = [left, right]
            case ast.Call(func=ast.Attribute(value=owner), args=rest, keywords=named):
                operands = [owner, *rest, *(keyword.value for keyword in named)]
            case ast.Call(func=ast.Name(id="C"), args=rest, keywords=named):
                operands = [*rest, *(keyword.value for keyword in named)]
            case _:
                return
        others = [one for one in operands if variable_name(one) is None]
        parts = (
            getattr(part, "value", None) for one in others for part in ast.walk(one)
        )
        texts = [text for text in parts if isinstance(text, str) and text.strip()]
        # The name may first have its gaps filled, as in status.fillna('Alive') == 'Dead'.
        for one in others:
            match one:
                case ast.Call(func=ast.Attribute(value=owner, attr="fillna")):
                    operands.append(owner)
        for name in _names(operands):
            self.texts[name] += texts


def _names(nodes: Iterable[ast.AST]) -> set[str]:
    return {name for node in nodes if (name := variable_name(node)) is not None}


def _provided_for(node: ast.AST) -> set[str]:
    """Return the names whose missing values a call fills or tests for."""
    match node:
        case ast.Call(
            func=ast.Attribute(value=ast.Name(id="np" | "pd"), attr=name),
            args=[first, *_],
        ):
            return _names(ast.walk(first)) if name in _MISSING_FUNCTIONS else set()
        case ast.Call(func=ast.Attribute(attr=name)) if name in MISSING_METHODS:
            return _names(ast.walk(node))
    return set()
