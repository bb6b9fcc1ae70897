"""A trial of a rule's SQL in SQLite, on rows whose decisions are known."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Ints
from qotereg.data.labels import label_key
from qotereg.data.sql.syntax import identifier

# Chosen for time: so many rows take a small part of a second.
_MOST_ROWS = 10_000
# Some builds of SQLite lack these. Each is given with its number of arguments.
_MATHEMATICS: dict[str, tuple[int, Callable[..., float]]] = {
    "LN": (1, math.log),
    "EXP": (1, math.exp),
    "SQRT": (1, math.sqrt),
    "POWER": (2, math.pow),
    "FLOOR": (1, math.floor),
    "CEIL": (1, math.ceil),
}


def evaluate_in_sqlite(sql: str, frame: pd.DataFrame) -> np.ndarray:
    """Return an expression's value in each row of a cleaned frame, with NaN for NULL."""
    import sqlite3  # Some builds of Python lack it, and nothing else needs it.

    names = ", ".join(map(identifier, frame.columns))
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            for name, (count, function) in _MATHEMATICS.items():
                database.create_function(name, count, partial(_unless_null, function))
            database.execute(f"CREATE TABLE sample ({names})")
            database.executemany(
                f"INSERT INTO sample VALUES ({', '.join('?' * frame.shape[1])})",
                (list(map(_stored, row)) for row in frame.astype(object).to_numpy()),
            )
            values = database.execute(
                f"SELECT {sql} FROM sample ORDER BY _rowid_"
            ).fetchall()
    except sqlite3.Error as error:
        raise ValueError(
            f"SQLite cannot run this rule's SQL: {error}. Compute its longest terms as "
            "columns, and learn the rule from those. Or apply it with predict()."
        ) from None
    return np.array(values, dtype=float)[:, 0]


def check_on_rows(
    sql: str, frame: pd.DataFrame, decisions: np.ndarray, groups: Ints
) -> None:
    """Refuse SQL that does not give these decisions, on evenly spaced groups of rows."""
    if frame.empty:
        return
    rows = (groups - groups[0]) % math.ceil(len(frame) / _MOST_ROWS) == 0
    differs = evaluate_in_sqlite(sql, frame.iloc[rows]) != decisions[rows]
    if differs.any():
        raise ValueError(
            f"This rule's SQL would not decide as predict() does in {differs.sum():,} of "
            f"{len(differs):,} rows of its sample. A term may pass through infinity, as "
            "I(a / b > 1) does where b is 0. Compute such terms as columns, and learn the rule "
            "from those. Or apply it with predict()."
        )


def _unless_null(function: Callable[..., float], *arguments: Any) -> float | None:
    return None if None in arguments else float(function(*arguments))


def _stored(value: Any) -> str | float | None:
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return None
    return float(value) if isinstance(value, float) else label_key(value)
