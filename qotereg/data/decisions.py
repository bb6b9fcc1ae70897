"""Decisions that users give, and the lottery that settles ties."""

from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Floats
from qotereg.data import columns as cols
from qotereg.data.labels import label_key


def read_probabilities(
    column: pd.Series, labels: tuple[Any, Any], by_label: bool
) -> Floats:
    """Return probabilities of treatment, from probabilities or from the treatment's labels.

    Numbers are read as labels only if ``by_label``, since 1 may be an untreated code.
    """
    if column.dtype == object:  # It may hold containers, which cannot be factorized.
        column = cols.clean(column, "the decisions", as_labels=True)
    places, distinct = pd.factorize(column, use_na_sentinel=False)
    values = cols.clean(
        pd.Series(distinct, dtype=object), "the decisions", as_labels=True
    )
    keys = values.map(label_key, na_action="ignore")
    meaning: dict[Any, float] = {"withhold": 0.0, "treat": 1.0}
    for probability, label in enumerate(labels):
        if by_label or isinstance(label_key(label), str):
            meaning[_folded(label_key(label))] = float(probability)
    read = {key: meaning.get(_folded(key), key) for key in keys.dropna().unique()}
    if bad := [key for key, p in read.items() if isinstance(p, str) or not 0 <= p <= 1]:
        raise ValueError(
            "Decisions must be 0 or 1, probabilities, or the treatment's labels, but "
            f"include {listing(map(plain_label, bad))}."
        )
    return keys.map(read).to_numpy(dtype=float)[places]


def _folded(key: Any) -> Any:
    return key.strip().casefold() if isinstance(key, str) else key


def lottery_numbers(rows: pd.DataFrame, seed: int, by_label: bool = False) -> Floats:
    """Return a number in [0, 1) for each row, which does not depend on the order of the rows.

    It is the top 53 bits, over 2^53, of a hash of the seed, the row's values and, if
    ``by_label``, its label in the index. Rows that are equal in those are numbered 0, 1, ...
    in the order of their labels, and that number is hashed too.
    """
    labels = pd.util.hash_pandas_object(rows.index).to_numpy()
    values = [_comparable(rows[name]) for name in sorted(rows.columns)]
    parts = pd.DataFrame(dict(enumerate([labels * by_label, *values])))
    content = pd.util.hash_pandas_object(parts, index=False).to_numpy()
    order = np.lexsort((labels, content))
    repeat = np.empty(len(rows), dtype=np.int64)
    first_equal = np.searchsorted(content[order], content[order])
    repeat[order] = np.arange(len(rows)) - first_equal
    keys = pd.util.hash_array(content + pd.util.hash_array(repeat + (seed << 32)))
    return (keys >> np.uint64(11)) / 2.0**53


def digest_of(rows: pd.DataFrame) -> str:
    """Return a checksum of some rows' values, whatever their order."""
    values = pd.DataFrame(
        {k: _comparable(column) for k, (_, column) in enumerate(rows.items())}
    )
    return (
        str(pd.util.hash_pandas_object(values, index=False).sum())
        if values.size
        else ""
    )


def _comparable(column: pd.Series) -> np.ndarray:
    """Return values that do not depend on how the column is stored."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(object).map(str).to_numpy(dtype=object)
