"""The rows that a question is asked about."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats


@dataclass(frozen=True)
class People:
    """Rows of the sample or of new data. The arrays hold the complete rows only."""

    index: pd.Index
    complete: Bools
    X: Floats
    cost: Floats
    weights: Floats

    def table(self, **columns: np.ndarray) -> pd.DataFrame:
        """Return a frame for all the rows, in which incomplete ones are missing."""
        return spread_over(self.index, self.complete, columns)


def spread_over(
    index: pd.Index, present: Bools, columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Return a frame with the values in the present rows, and NaN in the others."""
    table = pd.DataFrame(columns, index=np.flatnonzero(present))
    return table.reindex(range(len(index))).set_axis(index)
