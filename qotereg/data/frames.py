"""Tables of any kind as pandas frames, and arguments that give a value for each row."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import did_you_mean, listing, quoted


class SupportsToPandas(Protocol):
    """A polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the table as a pandas frame."""


Table: TypeAlias = pd.DataFrame | SupportsToPandas | Mapping[str, ArrayLike]
# A column's name, or a value for each row.
PerRow: TypeAlias = str | pd.Series | np.ndarray | Sequence[Any]
# A label of the index, several, or a mask.
Rows: TypeAlias = Hashable | Iterable[Hashable] | pd.Series
Label: TypeAlias = str | int | float

# The remedy when cluster= is given several columns.
_TWO_CLUSTERS = (
    " Two-way clustering is not offered. If one is nested in the other, give the coarser. If "
    "they cross, give the one by which treatment was assigned."
)


def as_frame(data: Table, argument: str = "data") -> pd.DataFrame:
    """Return a pandas, polars or Arrow table, or a dict of columns, as a frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # One row, as df.loc[label] gives it.
        return data.to_frame().T
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which is optional.
            return pd.DataFrame(cast(Any, data).to_dict(as_series=False))
    if hasattr(data, "map_partitions"):
        raise ValueError(
            f"{argument} is a Dask data frame, and must be a table in memory. To fit, take a "
            "sample with .sample(frac=0.01).compute(). To score every row, call "
            ".map_partitions(res.predict, meta=res.predict(a_few_rows).head(0))."
        )
    is_records = isinstance(data, np.ndarray) and data.dtype.names
    is_rows = isinstance(data, list) and all(isinstance(r, Mapping) for r in data)
    if not (isinstance(data, Mapping) or is_records or is_rows):
        raise ValueError(
            f"{argument} must be a table with named columns (a pandas, polars or "
            f"Arrow table, or a dict of arrays), not {type(data).__name__}."
        )
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        data = [dict(data)] if one_row else dict(data)
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise ValueError(
            f"{argument} is not a table ({error}). Give columns of equal length."
        ) from None


def column_of(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """Return one column, or explain why there is none."""
    if not pd.api.types.is_hashable(name) or name not in frame.columns:
        raise ValueError(
            f"The data have no column {quoted(name)}, which is needed for {role}."
            f"{did_you_mean(name, frame.columns)} The columns are "
            f"{listing(frame.columns, most=12)}."
        )
    column = frame[name]
    if column.ndim != 1:
        raise ValueError(
            f"The data have {column.shape[1]} columns named {name!r}. Rename or drop "
            "all but one."
        )
    return column


def per_row(value: PerRow, frame: pd.DataFrame, argument: str) -> pd.Series:
    """Read an argument that is a column's name, or that has a value for each row.

    A Series is matched by its index, and anything else by position.
    """
    if isinstance(value, str):
        words = set(re.findall(r"\w+", value))
        if value in frame.columns or len(words & set(frame.columns)) < 2:
            return column_of(frame, value, f"{argument}=")
    elif isinstance(value, pd.Series):
        if value.index.equals(frame.index):
            return value
        if value.index.is_unique and frame.index.isin(value.index).all():
            return value.reindex(frame.index)
        raise ValueError(
            f"{argument}= is a Series whose index does not match the data's. Give it "
            "the same index, or pass its .to_numpy() to match rows by position."
        )
    elif np.shape(value) == (len(frame),):
        return pd.Series(value).set_axis(frame.index)
    given = quoted(value) if np.ndim(value) == 0 else f"the shape {np.shape(value)}"
    raise ValueError(
        f"{argument}= takes one column: its name alone, or a value for each of the "
        f"{len(frame):,} rows. It got {given}.{_TWO_CLUSTERS * (argument == 'cluster')}"
    )
