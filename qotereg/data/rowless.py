"""A design that keeps what patsy learned from the rows, and not the rows."""

import ast
from collections import OrderedDict
from collections.abc import Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import folded, listing, quoted, shortened
from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.errors import warn
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.formula import Usage, expressions, variable_name
from qotereg.data.frames import column_of
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of

# The attributes that center(), standardize(), the splines and poly() learn from the rows. Any
# other is scratch space or a constant.
_LEARNED = (
    *("_sum", "_count", "current_n", "current_mean", "current_M2"),
    *("_degree", "_all_knots", "_constraints"),
    *("_centers", "_norms"),
)

# Chosen: with fewer people, a mean and a spread say too much about each of them.
_FEWEST_PEOPLE = 10
# Chosen: up to so many identical rows may be one person's, as in two or three years of
# monthly data. More are taken for different people who are alike.
_MOST_ROWS_OF_A_PERSON = 36
# Stands in the made-up rows for text that is not kept.
_PLACEHOLDER = "other"
# Chosen: a warning lists this many kinds of personal value, to stay readable.
_MOST_LISTED = 6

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


@dataclass(frozen=True)
class _Holders:
    """Whose row each is: a number for its person or tally, and how many people that is."""

    numbers: Ints
    sizes: Floats

    def count(self, rows: Bools | slice = slice(None)) -> int:
        """Return how many people some rows belong to."""
        first = np.unique(self.numbers[rows], return_index=True)[1]
        return round(self.sizes[rows][first].sum())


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

    def __post_init__(self) -> None:
        if self.fingerprint is None:
            self.fingerprint = self._fingerprint()

    def check_row_by_row(self) -> None:
        """Do nothing: `without_rows` checked this while it had the rows."""

    @cached_property
    def categorical(self) -> list[str]:
        """The columns whose levels are kept, and which new rows must keep to."""
        return _columns_with_levels(self.frame, self.terms)

    def read(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Bools]:
        """Return the complete rows of new data, cleaned alike, and which they are."""
        text = {
            name: _read_text(column_of(frame, name, "the formula"), known, name)
            for name, known in self.frame.items()
            if name not in self.categorical and _is_text(known)
        }
        others = replace(self, frame=self.frame.drop(columns=list(text)))
        table, complete = Design.read(others, frame)
        for name in Usage.of(self.terms).required & set(text):
            complete = complete & text[name].notna().to_numpy()
        table = table.loc[np.flatnonzero(complete)]
        for name, column in text.items():
            table[name] = column[complete]
        return table[self.frame.columns], complete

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


def without_rows(
    design: Design, people: Ints | None = None, tallies: Floats | None = None
) -> RowlessDesign:
    """Return a design that gives the same columns. Warn of anything personal in it.

    ``people`` numbers each row's person, for data in which a person has several rows.
    ``tallies`` is how many people each row is, for a table of counts. Without either,
    `_probable_people` guesses. Too few rows are refused, where a tally of m is m rows; too few
    people with enough rows get a warning.
    """
    if isinstance(design, RowlessDesign):
        return design
    if people is not None and np.shape(people) != (len(design.frame),):
        raise ValueError("people must have one number for each of the design's rows.")
    count = len(design.frame) if tallies is None else round(tallies.sum())
    if count < _FEWEST_PEOPLE:
        raise ValueError(
            f"Means over {count} people would give them away, so a rule needs at least "
            f"{_FEWEST_PEOPLE} to be saved without its rows. Use rows=True, and guard the file."
        )
    design.check_row_by_row()
    info = design.info
    rowless = RowlessDesign(
        design.formula,
        _made_up_rows(design),
        design.objects,
        design.redundant,
        trusted=design.trusted,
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
    sizes = np.ones(len(design.frame))
    if people is None and tallies is not None:
        people, sizes = np.arange(len(tallies)), tallies
    people = _probable_people(design) if people is None else np.asarray(people)
    if kept := _personal_values(design, rowless, _Holders(people, sizes)):
        listed = "; ".join(kept[:_MOST_LISTED]) + "; and more" * (
            len(kept) > _MOST_LISTED
        )
        warn(
            f"The file has no rows, but the rule cannot predict without {listed}. "
            "If these are private, change the formula or merge rare levels, and learn it again."
        )
    return rowless


def _is_text(column: pd.Series) -> bool:
    """Tell whether a cleaned column holds nothing but text, and is no Categorical."""
    return (
        not isinstance(column.dtype, pd.CategoricalDtype)
        and pd.api.types.infer_dtype(column, skipna=True) == "string"
    )


def _category_columns(terms: list[patsy.Term]) -> tuple[set[str], set[str]]:
    """Return the names that are a whole factor, and those that are one within C()."""
    bare, in_c = set(), set()
    for tree in expressions(terms):
        match tree:
            case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                in_c.add(variable_name(first) or "")
            case _:
                bare.add(variable_name(tree) or "")
    return bare, in_c


def _columns_with_levels(frame: pd.DataFrame, terms: list[patsy.Term]) -> list[str]:
    """Return the columns that cannot be read without a list of their levels.

    Those are the factors that are categories, and labels that are neither text nor numbers.
    """
    bare, in_c = _category_columns(terms)
    return [
        name
        for name, column in frame.items()
        if not cols.is_dates(column)
        and (
            name in in_c
            or (cols.is_labels(column) and (name in bare or not _is_text(column)))
        )
    ]


def _with_plain_columns(design: Design) -> pd.DataFrame:
    """Return the design's rows, with Categoricals as text or numbers where that does no harm.

    It would for a factor, for ordered levels, and for a term such as ``x.cat.codes``.
    """
    frame, factors = design.frame, set.union(*_category_columns(design.terms))
    for name, column in design.frame.select_dtypes("category").items():
        if name in factors or column.dtype.ordered:
            continue
        is_numeric = column.cat.categories.dtype.kind in "iuf"
        plain = frame.copy()
        plain[name] = column.astype(float if is_numeric else object)
        with suppress(ValueError):
            if np.array_equal(evaluate_terms(design.info, plain), design.full_matrix):
                frame = plain
    return frame


def _made_up_rows(design: Design) -> pd.DataFrame:
    """Return a few rows with the design's columns and types, and no value that is not needed."""
    frame = _with_plain_columns(design)
    with_levels = _columns_with_levels(frame, design.terms)
    values: dict[str, list[Any]] = {}
    for name, column in frame.items():
        if name in with_levels:
            values[name] = cols.levels_of(column)
        elif _is_text(column):
            values[name] = [*_text_beside(name, design.terms), _PLACEHOLDER]
        else:
            step = 0.1 * column.std(ddof=0)
            values[name] = [column.mean() - step, column.mean() + step]
    rows = range(max(map(len, values.values()), default=1))
    made_up = {
        name: pd.Series([seen[i % len(seen)] for i in rows], dtype=frame[name].dtype)
        for name, seen in values.items()
    }
    return pd.DataFrame(made_up, index=pd.RangeIndex(len(rows)))


def _text_beside(name: str, terms: list[patsy.Term]) -> list[str]:
    """Return the text that the formula compares a column with, by ==, != or isin()."""
    texts = set()
    for node in (node for tree in expressions(terms) for node in ast.walk(tree)):
        match node:
            case ast.Compare(left=left, comparators=[right]):
                operands = [left, right]
            case ast.Call(func=ast.Attribute(value=owner, attr="isin"), args=[listed]):
                operands = [owner, *getattr(listed, "elts", [])]
            case _:
                continue
        if name in map(variable_name, operands):
            texts |= {x.value for x in operands if isinstance(x, ast.Constant)}
    return sorted(text for text in texts if isinstance(text, str) and text.strip())


def _read_text(column: pd.Series, known: pd.Series, name: str) -> pd.Series:
    """Return a new column of text, whose values need not be among the ``known`` ones.

    A number is taken only for known text, since it has lost any leading zeros.
    """
    column = cols.clean(column.reset_index(drop=True), name, as_labels=True).astype(
        object
    )
    levels = set(known) - {_PLACEHOLDER}
    by_key = {cols.label_key(level): level for level in levels}
    meaning = {
        value: value if isinstance(value, str) else by_key.get(cols.label_key(value))
        for value in column.dropna().unique()
    }
    if not_text := [value for value, text in meaning.items() if text is None]:
        raise ValueError(
            f"Column {name!r} was text when the rule was learned, but holds {listing(not_text)}. "
            "Read it as text, as dtype=str does in pd.read_csv()."
        )
    spellings = set(map(folded, levels))
    if near := [
        x for x in meaning.values() if x not in levels and folded(x) in spellings
    ]:
        warn(
            f"Column {name!r} holds {listing(near)}, which the rule's formula spells with "
            "other case or spaces, and so takes for something else. Recode them if not."
        )
    return column.map(meaning).astype(object)


def _state_of(info: patsy.FactorInfo) -> FactorState:
    """Return what a factor learned from the rows. Refuse a transform that is the user's own."""
    transforms = list(info.state["transforms"].values())
    if not all(
        type(transform).__module__.startswith(("patsy.", "qotereg."))
        for transform in transforms
    ):
        raise ValueError(
            f"The term {quoted(info.factor.code)} has a state of your own making, which cannot be "
            "saved without the rows. Compute it as a column, or save with rows=True."
        )
    learned = [
        {
            name: _split(getattr(transform, name))
            for name in _LEARNED
            if hasattr(transform, name)
        }
        for transform in transforms
    ]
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


def _probable_people(design: Design) -> Ints:
    """Number each row's person, taking a few identical rows for one person seen repeatedly.

    That needs a measurement with over two values. Where there are only categories and
    dummies, different people are often identical, and each row counts as a person.
    """
    frame, rows = design.frame, np.arange(len(design.frame))
    measured = frame.drop(columns=design.categorical)
    if not any(column.nunique() > 2 for _, column in measured.items()):
        return rows
    first, group = distinct_rows(*(1.0 * pd.factorize(frame[n])[0] for n in frame))
    is_small = np.bincount(group)[group] <= _MOST_ROWS_OF_A_PERSON
    return np.where(is_small, first[group], rows)


def _personal_values(
    design: Design, rowless: RowlessDesign, people: _Holders
) -> list[str]:
    """Describe each thing in a rowless design that may show one person's values."""
    kept = [
        f"the values in {name}, which the formula names"
        for name, value in design.objects.items()
        if isinstance(value, Sized) and not isinstance(value, str)
    ]
    if (count := people.count()) < _FEWEST_PEOPLE:
        kept.append(f"means over what may be only {count} people, as its rows repeat")
    for factor in design.info.factor_infos:
        code, state = factor.code, rowless.factors[factor.code]
        has_knots = any("_all_knots" in learned for learned in state.transforms)
        is_column = set.union(*_category_columns([patsy.Term([factor])])) & set(
            rowless.categorical
        )
        if has_knots and not {"lower_bound", "upper_bound", "knots"} <= _keywords(code):
            kept.append(
                f"the knots of {shortened(code)}, which by default include the extreme values"
            )
        elif (
            state.levels is not None
            and not is_column
            and (alone := _levels_of_one_person(_factor_levels(design, factor), people))
        ):
            kept.append(f"{alone:,} levels of {shortened(code)} that one person has")
    for name, column in design.frame.items():
        if name in rowless.categorical:
            if alone := _levels_of_one_person(pd.factorize(column)[0], people):
                kept.append(f"{alone:,} values of {name} that one person has")
        elif not cols.is_labels(column) and _mean_shows_one_person(column, people):
            kept.append(
                f"the mean of {name}, in which one person differs from the rest"
            )
    return kept


def _levels_of_one_person(level: Ints, people: _Holders) -> int:
    """Count the levels whose rows are all one person's. A level of -1 is missing."""
    first = distinct_rows(1.0 * level, 1.0 * people.numbers)[0]
    first = first[level[first] >= 0]
    return int(np.sum(np.bincount(level[first], people.sizes[first]) == 1))


def _mean_shows_one_person(column: pd.Series, people: _Holders) -> bool:
    """Tell whether all but one person have no value, or all but one have the same."""
    is_present = column.notna().to_numpy()
    is_unusual = is_present & (column != column.median()).to_numpy()
    return 1 in (people.count(is_present), people.count(is_unusual))


def _keywords(code: str) -> set[str | None]:
    """Return the keywords that every spline in a factor is given."""
    splines = [
        {keyword.arg for keyword in node.keywords}
        for node in ast.walk(ast.parse(code.strip()))
        if isinstance(node, ast.Call) and variable_name(node.func) in ("bs", "cr", "cc")
    ]
    return set.intersection(*splines) if splines else set()


def _factor_levels(design: Design, factor: patsy.EvalFactor) -> Ints:
    """Number each row's level of a categorical factor."""
    scope = scope_of(design.objects, design.trusted)
    dummies = learn_terms([patsy.Term([factor])], design.frame, scope)
    return distinct_rows(evaluate_terms(dummies, design.frame))[1]
