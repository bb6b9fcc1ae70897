"""How much of the user's table was dropped as it was read, and which columns tell whom."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats


@dataclass(frozen=True)
class Dropped:
    """Weighted shares of the rows that lack a value: in any column, and ``by_column``.

    ``by_column`` has the columns that new rows could have before they are treated. Under "" it has
    the rows that lack none of those, but another: the outcome, the treatment, or an array without
    a name. ``weights_column`` is the column of the weights, or "".
    """

    share: float
    by_column: dict[str, float]
    weights_column: str

    @classmethod
    def of(
        cls,
        is_complete: Bools,
        before_treatment: Mapping[str, pd.Series],
        weights: Floats,
        weights_column: str,
    ) -> "Dropped":
        absent = {n: column.isna().to_numpy() for n, column in before_treatment.items()}
        absent[""] = ~np.logical_or.reduce([is_complete, *absent.values()])
        shares = {
            n: float(weights[rows].sum() / weights.sum()) for n, rows in absent.items()
        }
        return cls(
            float(weights[~is_complete].sum() / weights.sum()),
            {name: share for name, share in shares.items() if share},
            weights_column,
        )

    @classmethod
    def from_counts(
        cls,
        missing: Mapping[str, int],
        before_treatment: Collection[str],
        incomplete: int,
        rows: int,
        weights_column: str,
    ) -> "Dropped":
        """Return unweighted shares, for a file of format 4 or earlier, which has only counts.

        The share under "" is then an upper bound.
        """
        counts = {n: count for n, count in missing.items() if n in before_treatment}
        counts[""] = min(
            sum(missing.values()) - sum(counts.values()),
            incomplete - max(counts.values(), default=0),
        )
        shares = {name: count / rows for name, count in counts.items() if count}
        return cls(incomplete / rows, shares, weights_column)
