"""The order of periods that are written as text."""

import re

import pandas as pd


def in_order_of_time(column: pd.Series) -> pd.Series:
    """Return text as a Categorical in the order of time, if it tells that; else as it is.

    It does if the labels differ in their numbers alone: in just one, as "wave 9" and "wave 10" do,
    or in several that start with a year, as "2020-12" and "2021-01" do.
    """
    if not pd.api.types.is_string_dtype(column) or hasattr(column, "cat"):
        return column
    labels = list(column.unique())
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    keys = [[number] for number in numbers]
    if numbers.hasnans:
        if len({re.sub(r"\d+", "0", label) for label in labels}) > 1:
            return column
        digits = [re.findall(r"\d+", label) for label in labels]
        varied = sum(len(set(place)) > 1 for place in zip(*digits, strict=True))
        if varied > 1 and any(len(own[0]) != 4 for own in digits):
            return column
        keys = [list(map(int, own)) for own in digits]
    order = [label for _, label in sorted(zip(keys, labels, strict=True))]
    return column.astype(pd.CategoricalDtype(order, ordered=True))
