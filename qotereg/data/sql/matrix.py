"""The design matrix as SQL: an expression for each column, and the rows that have one."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import patsy

from qotereg.common.arguments import listing, quoted
from qotereg.common.arrays import Floats
from qotereg.data.design import Design
from qotereg.data.filling import indicator_name
from qotereg.data.formula import Usage
from qotereg.data.splits import Feature
from qotereg.data.sql import conditions, syntax
from qotereg.data.sql.factors import translate_factor
from qotereg.data.sql.syntax import NoSQLError, literal
from qotereg.data.sql.values import Lookup, Value, as_number, as_value
from qotereg.data.sql.variables import is_blank, read_variable


class MatrixSQL:
    """`Design.full_matrix_for` in SQL.

    The columns are valid in a row where none of ``failures`` is true. Those cover every variable
    and factor, since the design reads them all, whichever a rule goes on to use.
    """

    def __init__(self, design: Design) -> None:
        """Translate every factor once, and collect the conditions under which a row fails."""
        design.check_row_by_row()
        _refuse_names_alike(list(design.frame))
        self._info = design.info
        self._factors: dict[patsy.EvalFactor, Any] = {}
        self.failures: list[str] = []
        variables: dict[str, Value | Lookup] = {
            indicator_name(name): Value(
                "number", syntax.double(syntax.case([(is_blank(name), "1")], "0"))
            )
            for name in design.fills
        }
        for factor in dict.fromkeys(f for term in design.terms for f in term.factors):
            with _naming(factor):
                for name in Usage.of([patsy.Term([factor])]).names:
                    if name in design.frame and name not in variables:
                        variables[name], is_readable = read_variable(design, name)
                        self._require(is_readable)
                self._add(self._info.factor_infos[factor], variables)
        self.failures = list(dict.fromkeys(self.failures))
        self._variables = variables
        parts = itertools.chain(*self._info.term_codings.values())
        self._columns = [column for part in parts for column in self._products(part)]

    def beyond(self, ranges: Mapping[str, tuple[float, float]]) -> list[str]:
        """Return a condition for each of its numeric variables, that it is outside its range."""
        return [
            f"{value.sql} NOT BETWEEN {' AND '.join(map(literal, ranges[name]))}"
            for name, value in self._variables.items()
            if name in ranges and isinstance(value, Value) and value.kind == "number"
        ]

    def _require(self, condition: str) -> None:
        self.failures.append(f"({condition}) IS NOT TRUE")

    def _add(
        self, info: patsy.FactorInfo, variables: dict[str, Value | Lookup]
    ) -> None:
        """Translate a factor, and require that it is finite, or has a level that was fitted."""
        translated = translate_factor(info, variables)
        is_variable = any(translated is variable for variable in variables.values())
        if info.type == "categorical":
            if not isinstance(translated, Lookup):
                translated = as_value(translated)
                self.failures += translated.undefined
            self._factors[info.factor] = translated
            is_truth = isinstance(translated, Value) and translated.kind == "truth"
            if not (is_truth and len(info.categories) == 2):
                self._require(self._among(info.factor, range(len(info.categories))))
            return
        parts = translated if isinstance(translated, list) else [translated]
        self._factors[info.factor] = columns = [as_number(part) for part in parts]
        if len(columns) != info.num_columns:
            raise NoSQLError("a function with several columns")
        for column in columns:
            self.failures += column.undefined
            if column.nullable or not is_variable:
                self._require(syntax.is_finite(column.sql))

    def _among(self, factor: patsy.EvalFactor, places: Sequence[int]) -> str:
        """Return the condition that a categorical factor has one of the levels at these places."""
        categories = self._info.factor_infos[factor].categories
        translated = self._factors[factor]
        levels = [categories[place] for place in places]
        if isinstance(translated, Lookup):
            chosen = set(levels)
            return translated.where(result in chosen for result in translated.results)
        if translated.kind == "truth":
            sides = [translated.sql if x else f"(NOT {translated.sql})" for x in levels]
            return syntax.any_of(sides)
        return conditions.is_in(translated, levels).sql

    def _coded(self, factor: patsy.EvalFactor, codes: Floats) -> str:
        """Return one column of a factor's contrasts, which has a code for each level."""
        branches = [
            (self._among(factor, np.flatnonzero(codes == code).tolist()), literal(code))
            for code in np.unique(codes[codes != 0])
        ]
        return syntax.double(syntax.case(branches, "0"))

    def _products(self, part: patsy.SubtermInfo) -> list[str]:
        """Return the columns of a part of a term: products of one column from each factor.

        As in patsy, the first factor's columns change fastest, and are multiplied first.
        """
        products: list[list[str]] = [[]]
        for factor in part.factors:
            if coding := part.contrast_matrices.get(factor):
                own = [self._coded(factor, codes) for codes in coding.matrix.T]
            else:
                own = [value.sql for value in self._factors[factor]]
            products = [[*earlier, column] for column in own for earlier in products]
        if len(part.factors) > 1:
            return [f"({' * '.join(product)})" for product in products]
        return [product[0] if product else syntax.double("1") for product in products]

    def column(self, place: int) -> str:
        return self._columns[place]

    def value(self, feature: Feature) -> str:
        """Return a feature as a number, with any gaps filled."""
        if feature.codes is None:
            return self.column(feature.start)
        return syntax.double(
            syntax.case([(self._as_filled_at_most(feature, 0.5), "0")], "1")
        )

    def at_most(self, feature: Feature, cut: float) -> str:
        """Return the condition that a tree's feature is at most the cut."""
        condition = self._as_filled_at_most(feature, cut)
        if feature.indicator is None or feature.if_missing is None:
            return condition
        is_missing = f"{self.column(feature.indicator)} = 1"
        joined = "OR" if feature.if_missing <= cut else "AND NOT"
        return f"({condition} {joined} ({is_missing}))"

    def _as_filled_at_most(self, feature: Feature, cut: float) -> str:
        if feature.codes is None:
            return f"{self.column(feature.start)} <= {literal(cut)}"
        slices = self._info.term_slices
        term = next(term for term in slices if feature.start < slices[term].stop)
        (factor,), (part,) = term.factors, self._info.term_codings[term]
        if factor not in part.contrast_matrices:  # It is the indicator of a gap.
            return f"{self.column(feature.start)} >= {literal(1 - cut)}"
        contrasts = part.contrast_matrices[factor].matrix
        # A row for each level, with the term's columns where the feature looks for them.
        by_level = feature.as_filled(np.pad(contrasts, ((0, 0), (feature.start, 0))))
        return self._among(factor, np.flatnonzero(by_level <= cut).tolist())


@contextmanager
def _naming(factor: patsy.EvalFactor) -> Iterator[None]:
    """Turn a refusal into an error that names the term and the remedy."""
    try:
        yield
    except NoSQLError as error:
        raise ValueError(
            f"The term {quoted(factor.code)} cannot be written in SQL, because of {error}. "
            "Compute it as a column, in the data and in the database, and learn the rule "
            "from that column. Or apply this rule with predict()."
        ) from None


def _refuse_names_alike(names: list[str]) -> None:
    """Refuse names that differ only in the case of ASCII letters."""
    folded = [name.encode().lower() for name in names]
    if alike := [name for name in names if folded.count(name.encode().lower()) > 1]:
        raise ValueError(
            f"The columns {listing(alike)} differ only in case, so SQLite and DuckDB "
            "would read one for the other. Rename one, and learn the rule again."
        )
