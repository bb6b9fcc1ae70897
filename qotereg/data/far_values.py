"""Finds a few values that lie far from all the rest, as a code for "missing" does."""

import re

import numpy as np

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.data.study import Study

_FEW_ROWS, _FEW_SHARE = 5, 0.05
# A gap sets values apart if it is so many times the span of the middle, and of its own side.
_SPANS, _HALF_SPANS = 5.0, 10.0
# The limits of R's and Stata's integers, and runs of nines.
_CODE = re.compile(r"21474836\d\d|327[4-6]\d|9{2,}[6-9]|99")
_CODE_RANGES = 3.0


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


def _codes(values: Floats) -> Floats:
    """Return the rows' values that look like a code and stand apart, however many they are."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = {*distinct[:_FEW_ROWS], *distinct[-_FEW_ROWS:]}
    codes = [end for end in ends if _CODE.fullmatch(str(plain_label(abs(end))))]
    if len(rest := np.setdiff1d(distinct, codes)) < 2:
        return values[:0]
    apart = [
        c for c in codes if max(c - rest[-1], rest[0] - c) > _CODE_RANGES * np.ptp(rest)
    ]
    return values[np.isin(values, apart)]


def _numbers_in(study: Study) -> dict[str, Floats]:
    """Return the columns that the fit takes as numbers, before any transformation."""
    design = study.design
    labels = {study.treat, study.assignment.cluster_name, study.weights_name}
    columns = {name: study.frame[name] for name in study.needed} | dict(
        design.frame.items()
    )
    return {study.outcome: study.y} | {
        name: column.to_numpy(dtype=float, na_value=np.nan)
        for name, column in columns.items()
        if column.dtype.kind in "iuf" and name not in {*labels, *design.categorical}
    }


def far_values_in(study: Study) -> dict[str, Floats]:
    found = {
        name: max(_codes(x), far_values(x), key=len)
        for name, x in _numbers_in(study).items()
    }
    return {name: far for name, far in found.items() if len(far)}


def describe_far_values(name: str, far: Floats) -> str:
    return (
        f"{name} is {listing(map(plain_label, np.unique(far)), 3)} in {len(far):,} rows, far "
        "from all its other values. Such rows can decide a mean. If that is a code for a "
        "missing value, set it to NaN."
    )


def warn_of_codes(study: Study) -> None:
    """Far values may be real, and get a note. Those that look like codes get a warning too."""
    for name, values in _numbers_in(study).items():
        if len(codes := _codes(values)):
            warn(describe_far_values(name, codes))
