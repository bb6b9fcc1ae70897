"""When two labels are the same: whatever their storage, their spaces, or the case of a word."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import listing
from qotereg.common.errors import warn_of_reading

# Derived: float64 has 53 significant bits, so it cannot tell larger whole numbers apart.
EXACT = 2**53
# Text with up to so many letters is a code, whose case may matter. Chosen: genotypes such as "Aa".
_CODE_LETTERS = 2


def as_number(value: Any) -> float:
    """Return the number that a value spells, or NaN."""
    try:
        # Python would read "1_2" as twelve.
        return np.nan if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return np.nan


def label_key(value: Any) -> float | str:
    """Return what identifies a label. 1, 1.0 and "1" are one, and so are "Male" and "male "."""
    number = as_number(value)
    return number if abs(number) <= EXACT else _text_key(str(value))


def _text_key(text: str) -> str:
    return _trimmed(text).casefold() if is_word(text) else _trimmed(text)


def is_word(text: str) -> bool:
    return sum(map(str.isalpha, text)) > _CODE_LETTERS or text.strip().lower() == "no"


def usual_cases(text: str) -> list[str]:
    return [text.lower(), text.upper(), text.title(), text.capitalize()]


def _trimmed(text: str) -> str:
    return " ".join(text.split())


def matched(
    values: Iterable[Any], levels: list[Any], is_literal: bool = False
) -> dict[Any, Any]:
    """Return the level that each value is, or else the only one with its key, or else None.

    If ``is_literal``, only numbers are matched by their key.
    """
    by_key = defaultdict(list)
    for level in levels:
        if not (isinstance(key := label_key(level), str) and is_literal):
            by_key[key].append(level)
    sole = {key: alike[0] for key, alike in by_key.items() if len(alike) == 1}
    known = set(levels)
    return {v: v if v in known else sole.get(label_key(v)) for v in values}


def with_one_spelling(
    column: pd.Series, name: str, preferred: Iterable[str] = ()
) -> pd.Series:
    """Return text in which each label has one spelling: a ``preferred`` one, or its commonest.

    A Categorical keeps its levels apart. Spellings whose case may matter are refused.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        _check_levels(column, name, list(preferred))
    if column.dtype != object and not isinstance(column.dtype, pd.StringDtype):
        return column
    counts = {v: n for v, n in column.value_counts().items() if isinstance(v, str)}
    groups = defaultdict(list)
    for text in sorted(counts, key=lambda v: (v != _trimmed(v), -counts[v], v)):
        groups[_trimmed(text).casefold()].append(text)
    wanted = {_text_key(text): text for text in preferred}
    spelling: dict[str, str] = {}
    merged = []
    for group in groups.values():
        if len(group) > 1:
            _refuse_codes(group, name)
            merged += group
        chosen = wanted.get(_text_key(group[0]), group[0])
        spelling |= {text: chosen for text in group if text != chosen}
    if merged:
        warn_of_reading(
            "similar_labels",
            f"Column {name!r} has labels that differ only in case or spaces, and are taken to be "
            f"the same: {listing(merged, most=12)}. A Categorical would keep them apart.",
        )
    if not spelling:
        return column
    return column.mask(column.isin(list(spelling)), column.map(spelling))


def _refuse_codes(group: list[str], name: str) -> None:
    """Refuse spellings of a short code, or several whose cases are not those of a word."""
    distinct = set(map(_trimmed, group))
    odd = [text for text in distinct if text not in usual_cases(text)]
    if len(distinct) > 1 and (not is_word(group[0]) or len(odd) > 1):
        raise ValueError(
            f"Column {name!r} has the codes {listing(sorted(distinct))}, whose case may matter. If "
            "it does, convert the column with .astype('category'). If not, apply .str.upper()."
        )


def _check_levels(column: pd.Series, name: str, compared: list[str]) -> None:
    """Warn of a Categorical's levels that seem one, and refuse a comparison with only some."""
    groups = defaultdict(list)
    for level in column.cat.remove_unused_categories().cat.categories:
        if isinstance(level, str):
            groups[_text_key(level)].append(level)
    for key, group in groups.items():
        if len(group) == 1:
            continue
        text = (
            f"The Categorical {name!r} keeps apart the levels {listing(group)}, which differ only "
            "in case or spaces. To merge them, convert it with .astype(object)."
        )
        if key in map(_text_key, compared) and not set(group) <= set(compared):
            raise ValueError(f"{text} To pick one of them, make that a column.")
        warn_of_reading("similar_labels", text)
