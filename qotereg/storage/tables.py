"""pandas objects, and the labels in them, as plain parts."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return a pandas object's or a label's key in `BUILDERS`, and that builder's arguments.

    Return None for anything else.
    """
    match value:
        case pd.DataFrame():
            columns = [_values(value.iloc[:, i]) for i in range(value.shape[1])]
            return "frame", {
                "index": value.index,
                "names": value.columns,
                "columns": columns,
            }
        case pd.Series():
            return "series", {
                "index": value.index,
                "name": value.name,
                "values": _values(value),
            }
        case pd.RangeIndex():
            ends = {"start": value.start, "stop": value.stop, "step": value.step}
            return "range_index", {**ends, "name": value.name}
        case pd.MultiIndex():
            levels = [value.get_level_values(i) for i in range(value.nlevels)]
            return "multi_index", {"arrays": levels}
        case pd.Index():
            return "index", {"values": _values(value), "name": value.name}
        case pd.Categorical():
            order = {"categories": value.categories, "ordered": value.ordered}
            return "categorical", {"codes": np.asarray(value.codes), **order}
        case np.ndarray() | pd.api.extensions.ExtensionArray():
            codes, labels = pd.factorize(np.asarray(value, dtype=object))
            return "labels", {
                "codes": codes,
                "labels": list(labels),
                "dtype": str(value.dtype),
            }
        case pd.Interval():
            return "interval", {
                "left": value.left,
                "right": value.right,
                "closed": value.closed,
            }
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
        case datetime.datetime():
            zone = getattr(value.tzinfo, "key", getattr(value.tzinfo, "zone", None))
            return "timestamp", {"text": value.isoformat(), "zone": zone}
        case datetime.timedelta():
            return "timedelta", {"text": str(pd.Timedelta(value))}
        case datetime.date() | decimal.Decimal() | uuid.UUID():
            return type(value).__name__.lower(), {"text": str(value)}
    return None


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _labels(codes: np.ndarray, labels: list[Any], dtype: str) -> Any:
    """Return labels[codes] in the saved storage type. A code of -1 is missing."""
    values = np.fromiter([*labels, np.nan], dtype=object)[codes]
    try:
        return (
            values
            if dtype == "object"
            else pd.Series(values, dtype=object).astype(dtype).array
        )
    except (ImportError, TypeError, ValueError):
        return values  # This machine lacks the storage type; the values are the same.


def _series(index: pd.Index, name: Any, values: Any) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    plain = pd.RangeIndex(len(index))
    by_place = {
        place: _series(plain, None, values) for place, values in enumerate(columns)
    }
    return pd.DataFrame(by_place, index=plain).set_axis(index).set_axis(names, axis=1)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)


BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": _series,
    "range_index": pd.RangeIndex,
    "multi_index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(
        values, dtype=values.dtype, name=name, tupleize_cols=False
    ),
    "categorical": pd.Categorical.from_codes,
    "labels": _labels,
    "interval": pd.Interval,
    "period": pd.Period,
    "timestamp": _timestamp,
    "timedelta": lambda text: pd.Timedelta(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "decimal": lambda text: decimal.Decimal(text),
    "uuid": lambda text: uuid.UUID(text),
}
