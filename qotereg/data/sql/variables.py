"""A table's columns, read in SQL as `Design.read` reads new data."""

import json

import numpy as np
import pandas as pd

from qotereg.common.arguments import plain_label
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.labels import is_word, label_key, usual_cases
from qotereg.data.sql import syntax
from qotereg.data.sql.syntax import NoSQLError, case, identifier, literal, string
from qotereg.data.sql.values import NUMBERS, Category, Lookup, Value

# What str.strip() removes. Cited: Unicode has no white space after U+3000.
WHITE_SPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))
# The words that DuckDB reads from a CSV file as booleans, and how it then prints them.
_BOOLEANS = {"yes": "true", "t": "true", "no": "false", "f": "false"}


def read_variable(design: Design, name: str) -> tuple[Value | Lookup, str]:
    """Return what a column stands for, and the condition that a row's value can be read.

    That fails for a missing value unless the formula provides for it, for an unseen level, and for
    a value of the wrong type.
    """
    known, usage = design.frame[name], design.usage
    may_be_missing, fill = name not in design.required, design.fills.get(name)
    if cols.is_dates(known):
        raise NoSQLError("dates")
    if name not in usage.required and name in usage.as_truth:
        raise NoSQLError(f"~, & or | on {name!r}, which may be missing")
    if name in design.categorical:
        return _category(design, name, may_be_missing)
    if cols.is_labels(known):
        texts = [] if design.is_literal(name) else usage.texts[name]
        text, is_text = _any_text(name, may_be_missing, texts)
        if fill is not None:
            text = Value("text", f"COALESCE({text.sql}, {string(fill)})")
        return text, is_text
    number, is_number = read_number(name)
    if fill is not None:
        number = case([(is_number, number)], literal(fill))
        is_number, may_be_missing = f"({is_blank(name)} OR {is_number})", False
    if name in usage.as_truth:
        return Value("truth", f"({number} = 1)"), f"{is_number} AND {number} IN (0, 1)"
    if may_be_missing:
        value = Value("number", case([(is_number, number)]), nullable=True)
        return value, f"{is_blank(name)} OR {is_number}"
    return Value("number", number), is_number


def read_number(name: str) -> tuple[str, str]:
    """Return a column as a double, and the condition that it holds a finite number.

    SQLite casts any text to a number, so that '' and 'n/a' would be 0. But it finds text equal to
    its cast only if all of the text is a number. MySQL would take the quoted name for text, and
    that for 0. So the condition has a cast to TEXT, which MySQL refuses.
    """
    number = syntax.double(column := identifier(name))
    is_column = f"{_text(name)} <> {string(name)}"
    return number, f"{is_column} AND {number} = {column} AND {syntax.is_finite(number)}"


def _text(name: str) -> str:
    return f"CAST({identifier(name)} AS TEXT)"


def stripped(sql: str) -> str:
    """Return str.strip(). JSON has the only escapes that the three databases read alike."""
    return f"TRIM({sql}, JSON({string(json.dumps([WHITE_SPACE]))}) ->> 0)"


def is_blank(name: str) -> str:
    """Return the condition that a column is NULL, blank or NaN."""
    return f"(COALESCE(LOWER(TRIM({_text(name)})), '') IN ('', 'nan', '-nan'))"


def _any_text(name: str, may_be_missing: bool, texts: list[str]) -> tuple[Value, str]:
    """Read text whose levels were not saved, and which may therefore be any text.

    A number is not text, as it has lost its leading zeros. Nor is the column's own name, which
    SQLite gives in place of a column that the table lacks.
    """
    column, text = identifier(name), _text(name)
    is_text = f"{column} || '' = COALESCE({column}, '') AND {text} <> {string(name)}"
    is_present = f"{stripped(text)} <> ''"
    single = f"REPLACE(REPLACE({stripped(text)}, '   ', ' '), '  ', ' ')"
    words = [one for one in dict.fromkeys(texts) if isinstance(label_key(one), str)]
    if not {word.lower() for word in words} & {*_BOOLEANS, *_BOOLEANS.values()}:
        # DuckDB reads Yes and No as booleans, whose text is lost.
        is_text += f" AND {text} NOT IN ('true', 'false')"
    text = case(((_is_spelled(single, one), string(one)) for one in words), text)
    if may_be_missing:
        value = Value("text", case([(is_present, text)]), nullable=True)
        return value, f"{column} IS NULL OR {is_text}"
    return Value("text", text), f"{is_text} AND {is_present}"


def _is_spelled(sql: str, text: str) -> str:
    """Return the condition that trimmed text has the `label_key` of this, or is its boolean.

    SQLite lowers only ASCII letters, so others are matched in their usual cases.
    """
    text = " ".join(text.split())
    spellings = [text, _BOOLEANS.get(text.lower(), text)]
    if is_word(text):
        spellings = [
            one.encode().lower().decode() for one in spellings + usual_cases(text)
        ]
        sql = f"LOWER({sql})"
    return syntax.one_of(sql, map(string, spellings))


def _category(design: Design, name: str, may_be_missing: bool) -> tuple[Lookup, str]:
    """Read a column with known levels: as numbers if all of them are, and else as text."""
    levels, is_literal = cols.levels_of(design.frame[name]), design.is_literal(name)
    if_missing = [design.fills.get(name, np.nan)] * may_be_missing
    results = pd.Series(levels + if_missing, dtype=object)
    results = results.astype(design.frame[name].dtype)
    if name in design.usage.as_truth and results.isin([0, 1]).all():
        results = results.astype(bool)
    if all(isinstance(x, NUMBERS) and label_key(x) == x for x in levels):
        sql, is_number = read_number(name)
        sql, missing = case([(is_number, sql)]), is_blank(name)
        spellings = [[literal(level)] for level in levels]
    else:
        missing = f"(COALESCE(TRIM({_text(name)}), '') = '')"
        is_apart = is_literal or len(set(map(label_key, levels))) < len(levels)
        sql = _text(name) if is_apart else f"TRIM({_text(name)})"
        spellings = _spellings(levels, is_apart)
    category = Category(sql, spellings, missing if may_be_missing else None)
    return Lookup(category, results), category.among(range(len(results)))


def _spellings(levels: list[object], is_apart: bool) -> list[list[str]]:
    """Return the strings that stand for each level, as in `columns.match_labels`.

    A level such as "01" is also matched by the number 1, which a database prints as 1 or 1.0. A
    word is matched in its usual cases, and "Yes" by the boolean that DuckDB reads it as. If two
    levels differ only in such ways, they are kept apart, and matched exactly.
    """
    place_of: dict[str, int] = {}
    for place, level in enumerate([] if is_apart else levels):
        key, text = label_key(level), str(level).strip()
        others = usual_cases(text) if is_word(text) else []
        if isinstance(key, float):
            others = [str(plain_label(key)), str(key)]
        if text.lower() in ("yes", "no") or (len(levels) <= 2 and text in ("T", "F")):
            others.append(_BOOLEANS[text.lower()])
        place_of |= dict.fromkeys(others, place)
    texts = [str(level) if is_apart else str(level).strip() for level in levels]
    place_of |= {text: place for place, text in enumerate(texts)}
    if len(set(texts)) < len(levels):
        raise NoSQLError("levels that differ only in their type")
    spellings: list[list[str]] = [[] for _ in levels]
    for text, place in place_of.items():
        spellings[place].append(string(text))
    return spellings
