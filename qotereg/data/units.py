"""Units, such as schools, that are treated as a whole."""

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats, Ints
from qotereg.data.frames import column_of
from qotereg.data.named_columns import clean_labels

# The significant digits of a mean that are kept. Chosen: far more than data have, and few enough
# that the order of a sum makes no two units differ.
MEAN_DIGITS = 12


def read_units(frame: pd.DataFrame, name: str) -> Ints:
    """Number each row's unit, with -1 where it is missing."""
    if name not in frame.columns:
        raise ValueError(
            f"Each {name} is treated or not as a whole, so the data need the column {name!r}. Add "
            "it, or to decide for each person, give unit=False."
        )
    return pd.factorize(clean_labels(column_of(frame, name, "unit="), name))[0]


def unit_means(values: Floats, units: Ints, weights: Floats | None = None) -> Floats:
    """Return the weighted means of some columns, as units by columns. An empty unit has zeros."""
    weights = np.ones(len(units)) if weights is None else weights
    totals = np.bincount(units, weights)
    sums = np.zeros((len(totals), values.shape[1]))
    with np.errstate(invalid="ignore"):  # Opposite infinities cancel.
        np.add.at(
            sums, units, np.where(weights[:, None] > 0, weights[:, None] * values, 0)
        )
    return np.where(np.isnan(sums), 0.0, sums) / np.where(totals, totals, 1.0)[:, None]


def rounded(means: Floats) -> Floats:
    """Return means to MEAN_DIGITS, so that 3 / 25 is the number that a rule prints as 0.12."""
    return np.reshape(
        [float(f"{mean:.{MEAN_DIGITS}g}") for mean in means.flat], means.shape
    )
