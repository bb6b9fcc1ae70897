"""A checked sample, and the reading of further rows and arguments to match it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import is_number, listing
from qotereg.common.storable import storable
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.frames import as_frame, column_of, per_row
from qotereg.data.people import People


def read_weights(column: pd.Series, given: Any) -> Floats:
    """Return weights that are finite and not negative."""
    what = f"The weights column {given!r}" if isinstance(given, str) else "weights="
    weights = column.to_numpy(dtype=float)
    cols.check_finite(weights, what)
    if negative := np.count_nonzero(weights < 0):
        raise ValueError(
            f"{what} is negative in {negative:,} rows. Weights must be zero or more."
        )
    return weights


def read_cost(cost: Any, rows: Any) -> Floats:
    """Return a finite cost for each row, from a number or a cleaned column."""
    values = np.broadcast_to(np.asarray(0.0 if cost is None else cost, float), rows)
    cols.check_finite(values, "cost=")
    return values.copy()


@storable("study")
@dataclass(frozen=True, eq=False)
class Study:
    """The rows used in a fit. ``used`` marks them among the rows that were given.

    ``weights_name`` and ``cost_name`` are a column's name, "" for values that came
    without one, and None for equal weights and for a single cost.
    """

    design: Design
    frame: pd.DataFrame
    used: Bools
    outcome: str
    y: Floats
    treat: str
    labels: tuple[Any, Any]
    treated: Bools
    weights: Floats
    weights_name: str | None
    cost: Floats
    cost_name: str | None
    needed: list[str]
    missing: dict[str, int]
    zero_weight: int
    unused_levels: dict[str, list[Any]]
    is_simulated: bool

    def arm_name(self, treated: int) -> str:
        return f"{self.treat} = {self.labels[treated]}"

    def per_row(self, value: Any, argument: str, may_miss: bool = False) -> pd.Series:
        """Read an argument for the rows used; an array may cover dropped rows too."""
        by_position = not isinstance(value, str) and np.ndim(value) == 1
        if isinstance(value, pd.Series) and len(value) == len(self.used):
            by_position = value.index[self.used].equals(self.frame.index)
        if by_position and len(value) == len(self.used):
            value = pd.Series(value)[self.used].set_axis(self.frame.index)
        column = per_row(value, self.frame, argument)
        if (absent := int(column.isna().sum())) and not may_miss:
            raise ValueError(
                f"{argument}= is missing in {absent:,} of the rows used. Fill those "
                "values in, or drop the rows and fit again."
            )
        return column

    def instrument(self, name: str | None) -> np.ndarray:
        """Return an instrument's values as floats or as text; zeros if there is none."""
        if name is None:
            return np.zeros(len(self.y))
        if name == self.treat or name in self.design.frame.columns:
            raise ValueError(
                f"The instrument {name!r} is also the treatment or a covariate. It must "
                "be a column that the rest of the model leaves out."
            )
        column = cols.clean(self.per_row(name, "instrument").astype(object), name)
        return column.to_numpy(dtype=str if cols.is_labels(column) else float)

    def new_weights(self, newdata: Any, people: People) -> Floats:
        """Return the weights of the complete rows of new data."""
        if self.weights_name is None:
            return np.ones(len(people.X))
        if not self.weights_name:
            raise ValueError(
                "weights= was an array, so the weights of new rows are not known. Make "
                "it a column of the data and give its name."
            )
        column = column_of(as_frame(newdata, "newdata"), self.weights_name, "weights=")
        column = cols.clean_numbers(column, self.weights_name)[people.complete]
        return read_weights(column, self.weights_name)

    def with_cost(self, cost: Any) -> "Study":
        """Return the same study with another cost."""
        name = None
        if not (cost is None or is_number(cost)):
            name = cost if isinstance(cost, str) else ""
            cost = cols.clean_numbers(self.per_row(cost, "cost"), name or "cost=")
        return replace(
            self,
            cost=read_cost(cost, len(self.y)),
            cost_name=name,
            needed=list(dict.fromkeys([*self.needed, name])) if name else self.needed,
        )

    def keeping(self, more: list[str]) -> "Study":
        """Return the study with only the columns that it needs, and these."""
        names = list(dict.fromkeys([*self.needed, *more]))
        for name in more:
            column_of(self.frame, name, "columns=")
        return replace(self, frame=self.frame[names])

    def positions(self, rows: Any) -> Ints:
        """Return where the rows with these labels are, or those that a mask marks."""
        if np.ndim(rows) == 1 and pd.api.types.is_bool_dtype(pd.Series(rows)):
            found = np.flatnonzero(self.per_row(rows, "rows").to_numpy(dtype=bool))
        else:
            single = isinstance(rows, tuple) or not pd.api.types.is_list_like(rows)
            labels = [rows] if single else list(rows)
            index = self.frame.index
            if absent := [label for label in labels if label not in index]:
                raise ValueError(
                    f"rows= has labels that are not among the rows used: "
                    f"{listing(absent)}. Give labels of the data's index."
                )
            found = index.get_indexer_for(labels)
        if not len(found):
            raise ValueError("rows= chooses no row. Give labels of the data's index.")
        return found

    def people(self, positions: Ints | slice) -> People:
        """Return rows of the sample."""
        index = self.frame.index[positions]
        everyone = np.ones(len(index), dtype=bool)
        return People(
            index, everyone, self.design.matrix[positions], self.cost[positions]
        )

    def new_people(self, newdata: Any, with_cost: bool = True) -> People:
        """Return the rows of new data."""
        frame = as_frame(newdata, "newdata")
        rows, complete = self.design.read(frame)
        cost = np.full(len(frame), self.cost[0])
        if with_cost and self.cost_name == "":
            raise ValueError(
                "cost= was an array, so the cost of new rows is not known. Make it a "
                "column of the data and give its name."
            )
        if with_cost and self.cost_name:
            column = column_of(frame, self.cost_name, "cost=")
            cost = cols.clean_numbers(column, self.cost_name).to_numpy()
            rows, complete = rows[~np.isnan(cost[complete])], complete & ~np.isnan(cost)
        X = self.design.matrix_for(rows)
        return People(frame.index, complete, X, read_cost(cost[complete], len(X)))

    def covariates(self) -> pd.DataFrame:
        """Return the cleaned columns that new rows must have."""
        if not self.cost_name:
            return self.design.frame
        return self.design.frame.assign(**{self.cost_name: self.cost})
