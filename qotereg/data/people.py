"""The rows for which bounds or decisions are wanted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats


@dataclass(frozen=True)
class People:
    """Rows of the sample or of new data.

    ``frame`` has them all, as given. ``X``, ``cost`` and ``weights`` have only those that
    ``complete`` marks.
    """

    frame: pd.DataFrame
    complete: Bools
    X: Floats
    cost: Floats
    weights: Floats

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def keeping(self, names: Iterable[str]) -> "People":
        """Return the people with only these of their columns, for a result to hold."""
        return replace(
            self, frame=self.frame[[n for n in names if n in self.frame.columns]]
        )

    def without(self, rows: Bools) -> "People":
        """Return the people, with these rows of the frame made incomplete."""
        kept = ~rows[self.complete]
        arrays = (part[kept] for part in (self.X, self.cost, self.weights))
        return People(self.frame, self.complete & ~rows, *arrays)

    def columns(self, names: Iterable[str]) -> pd.DataFrame:
        """Return the complete rows of the named columns. Names that the frame lacks are skipped."""
        present = [name for name in names if name in self.frame.columns]
        return self.frame[present].iloc[np.flatnonzero(self.complete)]

    def table(self, **columns: np.ndarray) -> pd.DataFrame:
        """Return a frame of all the rows, with these values in the complete ones only."""
        table = pd.DataFrame(columns, index=np.flatnonzero(self.complete))
        # pandas cannot tell that an empty column is text, and a partition may be empty.
        text = [
            n
            for n, values in columns.items()
            if values.dtype == object and not len(values)
        ]
        table = table.astype(dict.fromkeys(text, pd.Series([""]).dtype))
        return table.reindex(range(len(self.frame))).set_axis(self.index)

    def series(self, name: str, values: np.ndarray) -> pd.Series:
        return self.table(**{name: values})[name]
