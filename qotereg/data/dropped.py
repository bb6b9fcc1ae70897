"""How much of the user's table was dropped as it was read, and which columns tell whom."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import weighted_mean
from qotereg.data.named_columns import NamedColumns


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
    def of(cls, columns: NamedColumns) -> "Dropped":
        """Return the shares of a table's rows."""
        names = {name for side in columns.right_sides for name in side.columns}
        absent = {name: rows for name, rows in columns.absent.items() if name in names}
        for option, column in columns.by_row.items():
            if name := columns.name_in_new_rows(option):
                absent[name] = column.isna().to_numpy()
        absent[""] = ~np.any([columns.is_complete, *absent.values()], axis=0)
        weights = columns.weights
        shares = {name: weighted_mean(rows, weights) for name, rows in absent.items()}
        return cls(
            weighted_mean(~columns.is_complete, weights),
            {name: share for name, share in shares.items() if share},
            columns.name_in_new_rows("weights") or "",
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
