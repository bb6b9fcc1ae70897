"""A design that keeps what patsy learned from the rows, and not the rows."""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import listing, quoted
from qotereg.common.arrays import Floats
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.formula import Usage
from qotereg.data.labels import label_key, matched
from qotereg.data.terms import evaluate_terms, scope_of

# The attributes that center(), standardize(), the splines and poly() learn from the rows. Any
# other is scratch space or a constant.
_LEARNED = (
    *("_sum", "_count", "current_n", "current_mean", "current_M2"),
    *("_degree", "_all_knots", "_constraints"),
    *("_centers", "_norms"),
)

# Stands in the made-up rows for text that is not kept.
_PLACEHOLDER = "other"

# A long double is kept as two doubles, which every machine can read.
StateValue = int | Floats | tuple[Floats, Floats] | None


@dataclass(frozen=True)
class FactorState:
    """A factor's levels or its number of columns, and its stateful terms in order."""

    levels: list[object] | None
    width: int | None
    transforms: list[dict[str, StateValue]]


@dataclass(frozen=True)
class TermCoding:
    """A term's factors, and for each of its parts, each factor's contrasts if it has any."""

    factors: list[str]
    parts: list[dict[str, Floats | None]]


@dataclass(eq=False, kw_only=True)
class RowlessDesign(Design):
    """A design whose ``frame`` is made up, and says only how to read each column.

    It has every level of a column that is itself a category, as in ``sex`` or ``C(ward)``,
    and numbers near each mean. Text that only feeds an expression, such as
    ``postcode.str.startswith("N")``, is not kept, and new rows may have any.
    """

    column_names: list[str]
    factors: dict[str, FactorState]
    codings: list[TermCoding]
    # False if it was saved by a release to which "dead" was not "Dead", as it still must not be.
    matches_spellings: bool = True

    def __post_init__(self) -> None:
        if self.fingerprint is None:
            self.fingerprint = self._fingerprint()

    def check_row_by_row(self) -> None:
        """Do nothing: `rowless_design` checked this while it had the rows."""

    def is_literal(self, name: str) -> bool:
        is_old = not self.matches_spellings and name not in self.categorical
        return is_old or super().is_literal(name)

    @cached_property
    def categorical(self) -> list[str]:
        """The columns whose levels are kept, and which new rows must keep to."""
        return _columns_with_levels(self.frame, self.usage)

    def _cleaned(self, column: pd.Series, name: str) -> pd.Series:
        """Return a column of new data. Text without levels takes the formula's spelling, if any.

        A number is taken only for the formula's text, since it has lost any leading zeros.
        """
        if name in self.categorical or not cols.is_text(self.frame[name]):
            return super()._cleaned(column, name)
        column = cols.clean(column, name, as_labels=True).astype(object)
        texts = list(dict.fromkeys(self.usage.texts[name]))
        meaning = matched(column.dropna().unique(), texts, self.is_literal(name))
        for value, text in meaning.items():
            is_respelled = text and isinstance(label_key(value), str)
            if isinstance(value, str) and not is_respelled:
                meaning[value] = value
        if not_text := [value for value, text in meaning.items() if text is None]:
            raise ValueError(
                f"Column {name!r} was text when the rule was learned, but holds "
                f"{listing(not_text)}. Read it as text, as dtype=str does in pd.read_csv()."
            )
        return column.map(meaning).astype(object)

    def _fingerprint(self) -> Floats:
        try:
            return super()._fingerprint()
        except ValueError:  # A term, such as C(round(x)), need not take made-up rows.
            return np.zeros((1, 0))

    @cached_property
    def info(self) -> patsy.DesignInfo:
        """patsy's description of the design, rebuilt from the saved states and contrasts."""
        factors = {
            factor.code: factor for term in self.terms for factor in term.factors
        }
        infos = {code: self._restored(factor) for code, factor in factors.items()}
        codings = OrderedDict()
        for coding in self.codings:
            term = patsy.Term([factors[code] for code in coding.factors])
            codings[term] = [_subterm(part, infos) for part in coding.parts]
        by_factor = {info.factor: info for info in infos.values()}
        return patsy.DesignInfo(self.column_names, by_factor, codings)

    def _restored(self, factor: patsy.EvalFactor) -> patsy.FactorInfo:
        """Return a factor with fresh transforms, into which their saved state is put."""
        saved = self.factors[factor.code]
        state: dict[str, Any] = {}
        factor.memorize_passes_needed(state, scope_of(self.objects, self.trusted))
        fresh = state["transforms"].values()
        for transform, learned in zip(fresh, saved.transforms, strict=True):
            for name in _LEARNED:
                if hasattr(transform, name):
                    setattr(transform, name, _joined(learned[name]))
        kind = "numerical" if saved.levels is None else "categorical"
        return patsy.FactorInfo(factor, kind, state, saved.width, saved.levels)


def rowless_design(design: Design) -> RowlessDesign:
    """Return a design that gives the same columns, from made-up rows."""
    design.check_row_by_row()
    info = design.info
    return RowlessDesign(
        design.formula,
        _made_up_rows(design),
        design.objects,
        design.redundant,
        trusted=design.trusted,
        filling=design.filling,
        column_names=list(info.column_names),
        factors={
            f.code: _state_of(factor_info)
            for f, factor_info in info.factor_infos.items()
        },
        codings=[
            TermCoding([f.code for f in term.factors], list(map(_contrasts_of, parts)))
            for term, parts in info.term_codings.items()
        ],
    )


def _columns_with_levels(frame: pd.DataFrame, usage: Usage) -> list[str]:
    """Return the columns that cannot be read without a list of their levels.

    Those are the factors that are categories, and labels that are neither text nor numbers.
    """
    names = []
    for name, column in frame.items():
        is_any_text = cols.is_text(column) and name not in usage.alone
        is_category = cols.is_labels(column) and not is_any_text
        if (is_category or name in usage.in_c) and not cols.is_dates(column):
            names.append(name)
    return names


def _with_plain_columns(design: Design) -> pd.DataFrame:
    """Return the design's rows, with Categoricals as text or numbers where that does no harm.

    It would for a factor, for ordered levels, and for a term such as ``x.cat.codes``.
    """
    frame, factors = design.frame, design.usage.alone | design.usage.in_c
    for name, column in design.frame.select_dtypes("category").items():
        if name in factors or column.dtype.ordered:
            continue
        is_numeric = column.cat.categories.dtype.kind in "iuf"
        plain = frame.copy()
        plain[name] = column.astype(float if is_numeric else object)
        with suppress(ValueError):
            if np.array_equal(
                evaluate_terms(design.info, design.filled(plain)), design.full_matrix
            ):
                frame = plain
    return frame


def _made_up_rows(design: Design) -> pd.DataFrame:
    """Return a few rows with the design's columns and types, and no value that is not needed."""
    frame = _with_plain_columns(design)
    with_levels = _columns_with_levels(frame, design.usage)
    values: dict[str, list[Any]] = {}
    for name, column in frame.items():
        if name in with_levels:
            values[name] = cols.levels_of(column)
        elif cols.is_text(column):
            values[name] = [*sorted(set(design.usage.texts[name])), _PLACEHOLDER]
        else:
            step = 0.1 * column.std(ddof=0)
            values[name] = [column.mean() - step, column.mean() + step]
    rows = range(max(map(len, values.values()), default=1))
    made_up = {
        name: pd.Series([seen[i % len(seen)] for i in rows], dtype=frame[name].dtype)
        for name, seen in values.items()
    }
    return pd.DataFrame(made_up, index=pd.RangeIndex(len(rows)))


def _state_of(info: patsy.FactorInfo) -> FactorState:
    """Return what a factor learned from the rows. Refuse a transform that is the user's own."""
    learned = []
    for transform in info.state["transforms"].values():
        if not type(transform).__module__.startswith(("patsy.", "qotereg.")):
            raise ValueError(
                f"The term {quoted(info.factor.code)} has a state of your own making, which cannot "
                "be saved without the rows. Compute it as a column, or save with rows=True."
            )
        state = vars(transform)
        learned.append(
            {name: _split(state[name]) for name in _LEARNED if name in state}
        )
    levels = None if info.categories is None else list(info.categories)
    return FactorState(levels, info.num_columns, learned)


def _split(value: Any) -> StateValue:
    """Return a long double array as two doubles, high + low; anything else as it is."""
    if not isinstance(value, np.ndarray) or value.dtype != np.longdouble:
        return value
    high = value.astype(float)
    return high, (value - high).astype(float)


def _joined(value: StateValue) -> object:
    """Undo `_split`."""
    return (
        value[0].astype(np.longdouble) + value[1] if isinstance(value, tuple) else value
    )


def _contrasts_of(part: patsy.SubtermInfo) -> dict[str, Floats | None]:
    """Return each factor's contrast matrix in a part of a term, or None for a number."""
    contrasts = part.contrast_matrices
    return {
        f.code: contrasts[f].matrix if f in contrasts else None for f in part.factors
    }


def _subterm(
    part: dict[str, Floats | None], infos: dict[str, patsy.FactorInfo]
) -> patsy.SubtermInfo:
    """Undo `_contrasts_of`. The part's width is the product of its factors' widths."""
    contrasts, width = {}, 1
    for code, matrix in part.items():
        width *= infos[code].num_columns if matrix is None else matrix.shape[1]
        if matrix is not None:
            unnamed = [""] * matrix.shape[1]
            contrasts[infos[code].factor] = patsy.ContrastMatrix(matrix, unnamed)
    return patsy.SubtermInfo([infos[code].factor for code in part], contrasts, width)
