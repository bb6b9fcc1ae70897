"""Missing covariates, which are filled in with a typical value and marked by an indicator.

In a trial that leaves the arms comparable, whatever caused the gaps (White and Thompson, 2005). In
an observational study, treatment must be as good as random given what was recorded.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.data import columns as cols

# A gap is fitted if each arm has so many people with it, and so many without. Chosen: one for each
# of the default folds.
_FEWEST_PEOPLE = 5
# They must be in so many clusters. Chosen: a fit without one of them then still has two.
_FEWEST_CLUSTERS = 3


def indicator_name(variable: str) -> str:
    return f"{variable} is missing"


class _Indicator(patsy.EvalFactor):
    """A column whose name is shown without its Q()."""

    def __init__(self, column: str) -> None:
        super().__init__(f"Q({column!r})")
        self.column = column

    def name(self) -> str:
        return self.column


@dataclass(frozen=True)
class Filling:
    """The ``values`` that stand in for some variables' gaps, and those that are ``marked``.

    A variable that is missing where others are shares their indicators.
    """

    values: dict[str, Any]
    marked: list[str]

    @classmethod
    def of(cls, columns: pd.DataFrame, weights: Floats) -> "Filling | None":
        """Return the filling of every column that has both gaps and values, or None if none has."""
        values = {
            name: typical_value(column, weights)
            for name, column in columns.items()
            if 0 < column.count() < len(column)
        }
        return cls(values, [*values]) if values else None

    @classmethod
    def where_fitted(
        cls,
        columns: pd.DataFrame,
        weights: Floats,
        people: Floats,
        arm: Ints,
        clusters: Ints | None,
    ) -> "Filling | None":
        """Return the filling of the gaps that are common enough to fit in every arm.

        ``people`` is how many each row is. Rows with a rarer gap will be dropped, so do not count.
        """

        def is_enough(rows: Bools) -> bool:
            return all(
                people[own].sum() >= _FEWEST_PEOPLE
                and (clusters is None or len(set(clusters[own])) >= _FEWEST_CLUSTERS)
                for own in (rows & (arm == k) for k in np.unique(arm))
            )

        gaps = {n: c.isna().to_numpy() for n, c in columns.items() if c.hasnans}
        kept = np.ones(len(arm), dtype=bool)
        while rare := [
            name
            for name, gap in gaps.items()
            if not (is_enough(kept & gap) and is_enough(kept & ~gap))
        ]:
            kept &= ~np.any([gaps.pop(name) for name in rare], axis=0)
        if (filling := cls.of(columns.loc[kept, [*gaps]], weights[kept])) is None:
            return None
        indicators = np.column_stack([np.ones(len(arm)), *gaps.values()])[kept]
        distinct = _distinct_columns(indicators, people[kept], arm[kept])
        return cls(filling.values, [filling.marked[j - 1] for j in distinct[1:]])

    @property
    def terms(self) -> list[patsy.Term]:
        return [patsy.Term([_Indicator(indicator_name(name))]) for name in self.marked]

    def among(self, names: Collection[str]) -> "Filling | None":
        """Return the filling of these variables only, or None if it has none of them."""
        values = {name: value for name, value in self.values.items() if name in names}
        marked = [name for name in self.marked if name in names]
        return Filling(values, marked) if values else None

    def applied_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return cleaned rows with their gaps filled, and a column for each indicator."""
        columns = {indicator_name(n): 1.0 * frame[n].isna() for n in self.marked}
        for name, value in self.values.items():
            column = frame[name]
            if hasattr(column, "cat") and value not in column.cat.categories:
                column = column.cat.add_categories([value])  # Its rows were trimmed.
            columns[name] = column.where(column.notna(), value)
        return frame.assign(**columns)


def typical_value(column: pd.Series, weights: Floats, is_category: bool = False) -> Any:
    """Return a value that the column has: its weighted median, or its commonest label."""
    totals = pd.Series(weights).groupby(column.array, observed=True, sort=False).sum()
    if is_category or (cols.is_labels(column) and not cols.is_dates(column)):
        return min(totals.index[totals >= totals.max() * (1 - 1e-12)], key=str)
    below = totals.sort_index().cumsum()
    return (below >= totals.sum() / 2 * (1 - 1e-12)).idxmax()


def _distinct_columns(indicators: Floats, people: Floats, arm: Ints) -> list[int]:
    """Return the first column, and each that those before it leave enough of in every arm.

    What is left is a residual sum of squares, which is about the people in whom the columns differ.
    """
    products = [
        (indicators.T * people * (arm == k)) @ indicators for k in np.unique(arm)
    ]
    kept = [0]
    for j in range(1, indicators.shape[1]):
        left = (
            G[j, j] - G[j, kept] @ np.linalg.solve(G[np.ix_(kept, kept)], G[kept, j])
            for G in products
        )
        if min(left) > (_FEWEST_PEOPLE - 1) / 2:
            kept.append(j)
    return kept
