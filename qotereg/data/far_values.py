"""Finds a few values that lie far from all the rest, as a code for "missing" does."""

import re

import numpy as np

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.data.columns import is_labels
from qotereg.data.study import Study

_FEW_ROWS, _FEW_SHARE = 5, 0.05
# A gap sets values apart if it is so many times the span of the middle, and of its own side.
_SPANS, _HALF_SPANS = 5.0, 10.0
# The limits of R's and Stata's integers, and runs of nines.
_CODE = re.compile(r"21474836\d\d|327[4-6]\d|9{2,}[6-9]")


def far_values(values: Floats) -> Floats:
    """Return the rows' values that a wide gap parts from the others."""
    values = np.sort(values[~np.isnan(values)])
    few = min(max(_FEW_ROWS, int(_FEW_SHARE * len(values))), len(values) // 4)
    if not few or not (span := values[-1 - few] - values[few]):
        return values[:0]
    found = []
    for side in (1, -1):
        outer = (side * (values - np.median(values)))[::side][-1 - few :]
        is_wide = np.diff(outer) > np.maximum(_SPANS * span, _HALF_SPANS * outer[:-1])
        if is_wide.any():
            found.append(values[::side][is_wide.argmax() - few :])
    return np.concatenate([values[:0], *found])


def far_values_in(study: Study) -> dict[str, Floats]:
    """Return them for the outcome, and for each covariate that enters as a number."""
    design = study.design
    columns = {study.outcome: study.y} | {
        name: column.to_numpy()
        for name, column in design.frame.items()
        if not (name in design.categorical or is_labels(column))
    }
    return {
        name: far for name, values in columns.items() if len(far := far_values(values))
    }


def describe_far_values(name: str, far: Floats) -> str:
    return (
        f"{name} is {listing(map(plain_label, np.unique(far)), 3)} in {len(far):,} rows, far "
        "from all its other values. Such rows can decide a mean. If that is a code for a "
        "missing value, set it to NaN."
    )


def warn_of_codes(study: Study) -> None:
    """Far values may be real, and get a note. Those that look like codes get a warning too."""
    for name, far in far_values_in(study).items():
        if any(
            _CODE.fullmatch(str(plain_label(abs(value)))) for value in np.unique(far)
        ):
            warn(describe_far_values(name, far))
