"""A checked sample, and the reading of further rows and arguments to match it."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import is_number, listing
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.findings import Finding
from qotereg.data import columns as cols
from qotereg.data.assignment import Assignment
from qotereg.data.attrition import Attrition
from qotereg.data.design import Design
from qotereg.data.dropped import Dropped
from qotereg.data.frames import Label, PerRow, Rows, column_of, per_row
from qotereg.data.labels import EXACT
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


def read_frequency(frequency: object, weights: Floats) -> bool:
    """Return whether the weights count people. Whole weights may or may not, so must say."""
    fractional = np.count_nonzero(weights % 1)
    if frequency is None:
        if not fractional and 1 < weights.max() < EXACT:
            raise ValueError(
                "The weights are whole numbers, which has two readings. If they count people, "
                f"{weights.sum():,.0f} in all, pass frequency=True. If they are sampling weights, "
                f"and each of the {len(weights):,} rows is one person, pass frequency=False."
            )
        return False
    if not isinstance(frequency, bool | np.bool_):
        raise ValueError(
            f"frequency must be True, False or None, not {frequency!r}. A column of counts goes "
            "in weights=, with frequency=True."
        )
    if frequency and fractional:
        raise ValueError(
            f"frequency=True needs whole weights, as they count people, but {fractional:,} are "
            "not. For sampling weights, pass frequency=False or leave it out."
        )
    return bool(frequency)


def read_cost(cost: ArrayLike | None, rows: int) -> Floats:
    """Return a finite cost for each row, from a number or a cleaned column."""
    values = np.broadcast_to(np.asarray(0.0 if cost is None else cost, float), rows)
    cols.check_finite(values, "cost=")
    return values.copy()


def _new_column(
    frame: pd.DataFrame, argument: str, name: str | None, default: float
) -> Floats:
    """Return the costs or weights of new rows: the named column, or else ``default`` for all."""
    if name is None:
        return np.full(len(frame), default)
    if not name:
        raise ValueError(
            f"{argument}= was an array, so its values for new rows are not known. Make it a "
            "column of the data and give its name."
        )
    return cols.clean_numbers(column_of(frame, name, f"{argument}="), name).to_numpy()


@dataclass(frozen=True, eq=False)
class Study:
    """The rows used in a fit. ``used`` marks them among the rows that were given.

    ``weights_name`` and ``cost_name`` are a column's name, "" for values that came
    without one, and None for equal weights and for a single cost.

    ``labels`` are the treatment's values, untreated first. ``needed`` names the columns that
    the fit reads. ``missing`` counts each column's missing values, and ``zero_weight`` the
    complete rows that were dropped for a weight of zero.

    ``seen`` marks the outcomes that are known, and is None if all are. Where one is not, ``y`` is
    the time at which it was censored, or for a missing one a placeholder.
    """

    design: Design
    frame: pd.DataFrame
    used: Bools
    outcome: str
    y: Floats
    treat: str
    labels: tuple[Label, Label]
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
    assignment: Assignment
    frequency: bool = False
    attrition: Attrition | None = None  # None if no row of a known arm was dropped
    dropped: Dropped | None = None  # None if no row was, and in files before format 5
    warned: list[Finding] | None = None  # what was warned of as the data were read
    seen: Bools | None = None
    filled: dict[str, int] | None = None  # the gaps that were filled, by column

    def arm_name(self, treated: int) -> str:
        return f"{self.treat} = {self.labels[treated]}"

    def per_row(
        self, value: PerRow, argument: str, may_miss: bool = False
    ) -> pd.Series:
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

    def numbered(self, name: str | None, argument: str) -> Ints | None:
        """Return each row's label in a column as 0, 1, ... in sorted order; None without a name."""
        if not name:
            return None
        if name in (self.treat, self.outcome):
            raise ValueError(
                f"{argument}= cannot be {name!r}, the treatment or the outcome. treat= is a "
                "column of its own, with the treatment that each row received."
            )
        column = cols.clean(self.per_row(name, argument), name, as_labels=True)
        column = in_order_of_time(column) if argument == "time" else column
        return pd.factorize(column, sort=True)[0]

    def period_labels(self, name: str) -> np.ndarray:
        """Return each row's period. They have the dtype str only if their order is unknown."""
        column = in_order_of_time(self.frame[name])
        is_text = pd.api.types.is_string_dtype(column) and not hasattr(column, "cat")
        return column.to_numpy(dtype=str if is_text else object)

    def with_cost(self, cost: float | PerRow | None) -> "Study":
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

    def take(self, rows: Bools, keeps_design: bool = False) -> "Study":
        """Return the study of some rows. Its design is learned again, unless it is kept."""
        used = self.used.copy()
        used[used] = rows
        design = self.design.at_rows(rows) if keeps_design else self.design.take(rows)
        return replace(
            self,
            design=design,
            frame=self.frame[rows],
            used=used,
            y=self.y[rows],
            seen=None if self.seen is None else self.seen[rows],
            treated=self.treated[rows],
            weights=self.weights[rows],
            cost=self.cost[rows],
            assignment=self.assignment.take(rows),
        )

    def without_unseen(self) -> "Study":
        """Return the study less the rows that lack their outcome, as if they had been dropped."""
        if self.seen is None:
            return self
        missing = self.missing | {self.outcome: int(np.sum(~self.seen))}
        kept = self.take(self.seen)
        return replace(kept, seen=None, missing=missing, attrition=None, dropped=None)

    def keeping(self, more: list[str]) -> "Study":
        """Return the study with only the columns that it needs, and those in ``more``."""
        names = list(dict.fromkeys([*self.needed, *more]))
        for name in more:
            column_of(self.frame, name, "columns=")
        return replace(self, frame=self.frame[names])

    def positions(self, rows: Rows) -> Ints | None:
        """Return the positions, among the rows used, of those that ``rows=`` chooses.

        It is a mask if it is boolean, or if it has a 0 or 1 for every row. Otherwise it holds
        labels of the index.
        """
        if rows is None:
            return None
        if isinstance(rows, slice):
            raise ValueError(
                "rows= takes labels or a mask. For a slice, give df.index[a:b]."
            )
        single = isinstance(rows, tuple) or not pd.api.types.is_list_like(rows)
        labels = [rows] if single else list(cast(Iterable[Hashable], rows))
        given = pd.Series(labels, dtype=object)
        is_per_row = len(given) in (len(self.y), len(self.used))
        is_dummy = is_per_row and given.isin([0, 1]).all()
        if is_dummy or (not single and pd.api.types.infer_dtype(given) == "boolean"):
            positions = np.flatnonzero(self.per_row(rows, "rows").to_numpy(dtype=bool))
        else:
            index = self.frame.index
            if absent := [label for label in given if label not in index]:
                raise ValueError(
                    f"rows= has labels that are not among the rows used: "
                    f"{listing(absent)}. Give labels of the data's index."
                )
            if given.duplicated().any() and index.is_unique:
                raise ValueError(
                    "rows= repeats labels. Give each once, or give a mask."
                )
            positions = index.get_indexer_for(list(dict.fromkeys(given)))
        if not len(positions):
            raise ValueError("rows= chooses no row. Give labels of the data's index.")
        return positions

    def people(self, positions: Ints | slice) -> People:
        """Return rows of the sample."""
        frame = self.frame.iloc[positions]
        arrays = (x[positions] for x in (self.design.matrix, self.cost, self.weights))
        return People(frame, np.ones(len(frame), dtype=bool), *arrays)

    def new_people(
        self, frame: pd.DataFrame, skipped: Bools, with_cost: bool, with_weights: bool
    ) -> tuple[People, Bools]:
        """Return the rows of new data, and which complete ones break a collinear relation.

        Those that are ``skipped``, or lack a cost or a weight, are incomplete.
        """
        has_covariates = ~skipped
        rows, has_covariates[~skipped] = self.design.read(frame[~skipped])
        cost = _new_column(
            frame, "cost", self.cost_name if with_cost else None, self.cost[0]
        )
        weights = self.weights_in(frame) if with_weights else np.ones(len(frame))
        complete = has_covariates & ~np.isnan(cost) & ~np.isnan(weights)
        X, is_broken = self.design.matrix_for(rows[complete[has_covariates]])
        weights = read_weights(pd.Series(weights[complete]), self.weights_name)
        if len(weights) and not weights.any():
            raise ValueError(
                f"All weights in {self.weights_name!r} are zero. Some must be positive."
            )
        cost = read_cost(cost[complete], len(X))
        return People(frame, complete, X, cost, weights), is_broken

    def weights_in(self, frame: pd.DataFrame) -> Floats:
        """Return the weights of new rows. Without the sample's column, each is one person."""
        name = self.weights_name
        return _new_column(
            frame, "weights", name if name and name in frame else None, 1.0
        )

    def text_read_as_numbers(self) -> list[str]:
        """Return the covariates that were stored as text, and enter as numbers."""
        return [
            name
            for name in self.design.frame.columns.intersection(self.frame.columns)
            if name not in self.design.categorical and cols.is_text(self.frame[name])
        ]

    def covariates(self) -> pd.DataFrame:
        """Return the cleaned columns that new rows must have."""
        if not self.cost_name:
            return self.design.frame
        return self.design.frame.assign(**{self.cost_name: self.cost})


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
