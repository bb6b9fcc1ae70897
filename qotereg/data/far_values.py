"""Finds a few values that lie far from all the rest, as a code for "missing" does."""

import re

import numpy as np

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, note, warning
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


def far_value_findings(study: Study, codes_only: bool = False) -> list[Finding]:
    """Return a finding for each column with far values.

    They may be real, and get a note. Those that look like codes get a warning.
    """
    findings = []
    for name, values in _numbers_in(study).items():
        codes = _codes(values)
        far = codes if codes_only else max(codes, far_values(values), key=len)
        if len(far):
            make = warning if len(codes) else note
            outliers = [plain_label(value) for value in np.unique(far)]
            findings.append(
                make("far_values", column=name, outliers=outliers, rows=len(far))
            )
    return findings
