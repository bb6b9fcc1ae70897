"""The new rows that a sample cannot speak for, which get no bounds and no decision.

Whether a row is one depends on that row alone, and never on the others that come with it.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import warn
from qotereg.common.linear import Scaling
from qotereg.data.design import Design
from qotereg.data.frames import column_of
from qotereg.fit.coverage import Coverage
from qotereg.marginals.estimated import FEW_NEIGHBOURS
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Sample

# The least and the greatest value that each numeric variable may have.
Ranges = dict[str, tuple[float, float]]

# Far outside is past the sample's range by this share of that range. Chosen: a new sample
# often passes the old range a little, and a mistake of units passes it by far.
_FAR = 0.5
# A row is piled up if over this share of an arm's quantiles are at one end of its outcomes.
# Chosen: its median is then there.
_MOSTLY = 0.5


def ranges_of(design: Design) -> Ranges:
    """Return each numeric variable's range, widened on both sides by _FAR of its width.

    The ends are then rounded outward, in steps of an eighth to a quarter of the width, so that a
    file shows no one's own value.
    """
    ranges: Ranges = {}
    for name, column in design.frame.select_dtypes("number").items():
        if name in design.categorical or not column.count():
            continue
        low, high = float(column.min()), float(column.max())
        if width := high - low:
            step = 2.0 ** math.floor(math.log2(width / 4))
            low = step * math.floor((low - _FAR * width) / step)
            high = step * math.ceil((high + _FAR * width) / step)
        ranges[name] = low, high
    return ranges


@dataclass(frozen=True)
class Outside:
    """Which new rows are out of reach, and why, in phrases for the warning."""

    rows: Bools
    reasons: list[str]

    @classmethod
    def where(cls, rows: Bools, reason: str) -> "Outside":
        return cls(rows, [f"{rows.sum():,} {reason}"] if rows.any() else [])

    def __or__(self, other: "Outside") -> "Outside":
        reasons = list(dict.fromkeys(self.reasons + other.reasons))
        return Outside(self.rows | other.rows, reasons)

    def among(self, rows: Bools) -> "Outside":
        """Return it for a longer table, in which ``rows`` marks those that it is of."""
        is_outside = rows.copy()
        is_outside[rows] = self.rows
        return Outside(is_outside, self.reasons)

    def warn(self, extrapolates: bool) -> None:
        if not self.rows.any():
            return
        rows = f"{self.rows.sum():,} of {len(self.rows):,} new rows"
        text = f"{rows} get no decision, as the sample cannot speak for them"
        if extrapolates:
            text = (
                f"This was saved by an earlier release, and answers for {rows} as it did then, "
                "though the sample cannot speak for them"
            )
        warn(f"{text}: {'; '.join(self.reasons)}.")


def far_outside(ranges: Ranges, frame: pd.DataFrame) -> Outside:
    """Return the rows that are beyond the range of any variable that the table has."""
    is_far, names = np.zeros(len(frame), dtype=bool), []
    for name in [name for name in ranges if name in frame.columns]:
        values = pd.to_numeric(column_of(frame, name, "the formula"), errors="coerce")
        values = values.to_numpy(float, na_value=np.nan)
        low, high = ranges[name]
        if (rows := np.isfinite(values) & ((values < low) | (values > high))).any():
            is_far |= rows
            names.append(name)
    return Outside.where(is_far, f"far outside its range of {listing(names)}")


def left_out(coverage: Coverage | None, frame: pd.DataFrame) -> Outside:
    """Return the rows that are known to be like those whom a fit left out."""
    if coverage is None:
        return Outside(np.zeros(len(frame), dtype=bool), [])
    reason = f"like those left out, as the fit describes {coverage.label}"
    return Outside.where(coverage.check(frame) == 0, reason)


def beyond_model(sample: Sample, marginals: Marginals, X: Floats) -> Outside:
    """Return the rows past the sample's edge, where an estimator has run out of outcomes.

    Most cannot go beyond those that were observed. Such a row's bounds would describe the sample's
    extremes, and be pulled toward zero.
    """
    is_past = is_past_edge(sample.X, X)
    X, seen = X[is_past], sample.seen_rows()
    is_beyond = np.zeros(len(X), dtype=bool)
    if len(X):
        is_beyond |= marginals.is_mostly_clipped(seen.y, X)
        is_beyond |= marginals.share_at_end(seen, X) > _MOSTLY
        if (neighbours := marginals.neighbours(X)) is not None:
            is_beyond |= neighbours < FEW_NEIGHBOURS
    reason = "past its edge, where the outcome model has nothing to go on"
    return Outside.where(is_beyond, reason).among(is_past)


def is_past_edge(known: Floats, X: Floats) -> Bools:
    """Mark the rows outside a column's range, or of more leverage z'(Z'Z)⁻¹z than any known row."""
    scaling = Scaling.of(known)
    Z = scaling(known)
    inverse = np.linalg.pinv(Z.T @ Z, hermitian=True)
    leverage, usual = (np.sum((z @ inverse) * z, axis=1) for z in (scaling(X), Z))
    is_outside = (known.min(axis=0) > X) | (known.max(axis=0) < X)
    return is_outside.any(axis=1) | (leverage > usual.max() * (1 + 1e-6))


def warn_of(
    outside: Outside,
    extrapolates: bool,
    coverage: Coverage | None,
    decided: pd.DataFrame,
) -> None:
    """Warn of the rows out of reach, and of the ``decided`` ones that may be."""
    outside.warn(extrapolates)
    if coverage is not None and not coverage.is_nearly_all:
        coverage.binding.warn_if_unchecked(
            decided, "The results need not hold for others."
        )


def warn_of_few_neighbours(marginals: Marginals, X: Floats) -> None:
    neighbours = marginals.neighbours(X) if len(X) else None
    if neighbours is not None and (few := int(np.sum(neighbours < FEW_NEIGHBOURS))):
        warn(
            f"For {few:,} of {len(X):,} new rows, an arm's estimate rests on fewer than "
            f"{FEW_NEIGHBOURS} neighbours, and as few as {neighbours.min():.1f}. Their bounds "
            "are noisy and too narrow. A larger Kernel(bandwidth=) helps."
        )
