"""Columns of any storage type as one of two kinds: float64 numbers, or labels."""

import re
from collections.abc import Iterable
from datetime import timedelta
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from qotereg.common.arguments import listing, plain_label
from qotereg.data.labels import EXACT, as_number, matched

# Text that a person would read as a number, such as "1,5", "$3,000", "12%" or "<5".
_LOOKS_NUMERIC = r"[-+(<>$€£¥\s]*\d[\d.,'\s]*[%$€£¥)]?"
# A category with no more numeric levels than this is taken to be meant as one. Chosen: a short
# scale, such as 1 to 5, often has labels on some of its points.
_FEW_LEVELS = 5
# Text is a column of numbers with faults if its distinct numbers outnumber its distinct words
# by more than this, however often the words occur. Chosen: true categories seldom do.
_SURPLUS_OF_NUMBERS = 10
UNLABEL = (
    "If it came from Stata, read the file with convert_categoricals=False, and set any codes "
    "for missing values to NaN."
)
# Text that often stands for a missing value, and so is no sign of a category.
_MISSING_MARKS = {".", "-", "?", "na", "n/a", "nan", "null", "none", "missing"}


def is_labels(column: pd.Series) -> bool:
    """Tell whether a cleaned column holds labels."""
    return not types.is_float_dtype(column.dtype)


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds nothing but text and gaps, and is no Categorical."""
    return types.infer_dtype(column, skipna=True) == "string"


def is_dates(column: pd.Series) -> bool:
    return column.dtype.kind in "mM"


def clean_dates(column: pd.Series, name: str) -> pd.Series:
    """Return dates or durations in pandas' own type, for a term that uses ``.dt``."""
    if column.dtype.kind == "m":
        return pd.to_timedelta(column.astype(object))
    if types.is_numeric_dtype(column.dtype) and column.notna().any():
        raise ValueError(
            f"Column {name!r} must hold dates for .dt, but holds numbers such as "
            f"{listing(column.dropna()[:2])}. Convert it with pd.to_datetime(). For Excel's serial "
            "numbers, give that unit='D' and origin='1899-12-30'; for Stata's, origin='1960-01-01'."
        )
    values = clean(column, name, as_labels=True).astype(object)
    try:
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
    except (TypeError, ValueError):
        dates = pd.Series(pd.NaT, index=column.index)
    if len(unread := values[(dates.isna() & values.notna()).to_numpy()]):
        raise ValueError(
            f"Column {name!r} must hold dates for .dt, but holds {listing(unread.unique(), 3)}. "
            "Leave out rows that have no date, or convert it with pd.to_datetime()."
        )
    return dates


def clean(column: pd.Series, name: str, as_labels: bool = False) -> pd.Series:
    """Return floats, a Categorical, or an object column of labels; missing is NaN.

    Text is read as numbers where it can be, unless ``as_labels`` is set.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    is_whole = types.is_integer_dtype(column.dtype)
    if as_labels and is_whole and (column.abs() > EXACT).any():
        column = column.astype(object).map(str, na_action="ignore")
    if types.is_bool_dtype(column.dtype) or types.is_numeric_dtype(column.dtype):
        if types.is_complex_dtype(column.dtype):
            raise ValueError(f"Column {name!r} is complex. Use its real part.")
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=column.index)
    try:
        codes, uniques = pd.factorize(column.astype(object))
    except TypeError:
        is_missing = column.map(lambda value: isinstance(value, StataMissingValue))
        if is_missing.any():
            return clean(column.mask(is_missing), name, as_labels)
        raise ValueError(
            f"Column {name!r} holds lists or other containers. Give each its own column."
        ) from None
    distinct = pd.Series(uniques, dtype=object)
    text = distinct.map(str).astype(object).str.strip()
    distinct[text == ""] = np.nan
    if not as_labels:
        counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
        distinct = _numbers_if_meant(distinct, text, counts, name)
    values = np.append(distinct.to_numpy(), np.nan)[codes]
    return pd.Series(values, index=column.index, dtype=distinct.dtype)


def _numbers_if_meant(
    distinct: pd.Series, text: pd.Series, counts: np.ndarray, name: str
) -> pd.Series:
    """Return a column's distinct values as floats if all are numbers, and else unchanged.

    ``text`` has them as stripped strings, and ``counts`` the rows of each. Dates are refused. So
    is a mix that is mostly numbers, by rows or by distinct values: one typing error would
    otherwise give every number a dummy.
    """
    present = distinct.notna()
    first = next(iter(distinct[present]), None)
    if isinstance(first, timedelta):
        raise ValueError(
            f"Column {name!r} holds timedeltas, which have no unit. Write {name}.dt.days in the "
            f"formula, or {name}.dt.total_seconds()."
        )
    if hasattr(first, "isoformat") or hasattr(first, "freq"):
        raise ValueError(
            f"Column {name!r} holds dates or times. Convert it to numbers, such as "
            f"days since a start, or write {name}.dt.year or C({name}) in the formula."
        )
    numbers = distinct.map(as_number).astype(float)
    unread = present & numbers.isna()
    if not unread.any():
        return numbers
    numeric = present & (numbers.notna() | text.str.fullmatch(_LOOKS_NUMERIC))
    words = present & ~numeric & ~text.str.lower().isin(_MISSING_MARKS)
    if (
        counts[numeric].sum() > counts[words].sum()
        or numeric.sum() > words.sum() + _SURPLUS_OF_NUMBERS
    ):
        raise ValueError(
            f"Column {name!r} is mostly numbers, but {counts[unread].sum():,} of its "
            f"values cannot be read as numbers: {listing(distinct[unread])}. Correct "
            "them or set them to missing. If it is a covariate whose values are categories, "
            "convert it with .astype('category')."
        )
    return distinct


def clean_numbers(column: pd.Series, name: str) -> pd.Series:
    """Return a column that has to be numeric as floats."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        remedy = UNLABEL
        if column.cat.ordered and not is_partly_labelled(column):
            remedy = f"To count each step as one, write {name}.cat.codes."
        if labels := _words_among(levels_of(column)):
            raise ValueError(
                f"Column {name!r} must be numeric, but holds {listing(labels)}. Recode it as "
                f"numbers. {remedy}"
            )
        column = column.astype(object)
    column = clean(column, name)
    if is_labels(column):
        raise ValueError(
            f"Column {name!r} must be numeric, but holds "
            f"{listing(column.dropna().unique())}. Recode it as numbers, or in a formula compare "
            f"it with a label, as in {name} == {str(column.dropna().iloc[0])!r}."
        )
    return column


def _words_among(values: Iterable[Any]) -> list[str]:
    """Return the values that are text, and are neither blank nor a number."""
    return [
        v for v in values if isinstance(v, str) and v.strip() and np.isnan(as_number(v))
    ]


def is_partly_labelled(column: pd.Series) -> bool:
    """Tell whether a category looks like a number of which a few values have labels.

    That is so if it has some words among its levels, more numbers than words, and more than
    _FEW_LEVELS numbers. Stata's value labels give such columns.
    """
    levels = levels_of(column)
    numbers = sum(not isinstance(level, str) for level in levels)
    labels = _words_among(levels)
    return 0 < len(labels) < numbers > _FEW_LEVELS


def refuse_partial_labels(name: str, column: pd.Series) -> NoReturn:
    raise ValueError(
        f"Column {name!r} is numbers but for the labels "
        f"{listing(_words_among(levels_of(column)))}. If each value is to get a dummy, write "
        f"C({name}). Otherwise recode it as numbers. {UNLABEL}"
    )


def refuse_padded_codes(name: str, column: pd.Series) -> None:
    """Refuse text that reads as numbers, if zeros in front of some suggest that they are codes."""
    if types.is_numeric_dtype(column.dtype):
        return
    text = dict.fromkeys(value for value in column if isinstance(value, str))
    if codes := [value for value in text if re.fullmatch(r"\s*0\d+\s*", value)]:
        raise ValueError(
            f"Column {name!r} is text such as {listing(codes, 2)}, which may be codes or numbers. "
            f"For categories, write C({name}). For numbers, write I({name})."
        )


def check_finite(values: np.ndarray, what: str) -> None:
    """Refuse infinite and undefined values."""
    if count := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"{what} is infinite or undefined in {count:,} of {len(values):,} rows. "
            "Drop or correct those rows, or change the transformation (np.log1p "
            "accepts zero, for example)."
        )


def levels_of(column: pd.Series) -> list[Any]:
    """Return the values that occur, in their natural order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    levels = column.dropna().unique()
    return sorted(levels, key=str) if is_labels(column) else sorted(levels)


def match_labels(
    column: pd.Series, known: pd.Series, name: str, is_literal: bool
) -> pd.Series:
    """Express new labels as the known ones, refusing any that were never seen."""
    levels = levels_of(known)
    column = clean(column, name, as_labels=True).astype(object)
    meaning = matched(column.dropna().unique(), levels, is_literal)
    if unseen := [plain_label(v) for v, level in meaning.items() if level is None]:
        raise ValueError(
            f"Column {name!r} has levels that the fit never saw: {listing(unseen)}. "
            f"Recode them as one of {listing(map(plain_label, levels), most=12)}, or "
            "leave those rows out."
        )
    return column.map(meaning).astype(known.dtype)
