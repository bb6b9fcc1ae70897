"""Finds a few values that lie far from all the rest, as a code for "missing" does.

These are rules of thumb, and not tests. A code is refused, and any other gets a note.
"""

import ast
import re

import numpy as np

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Bools, Floats
from qotereg.common.findings import Finding, note
from qotereg.data.formula import Usage, expressions, spelled, variable_name
from qotereg.data.named_columns import NamedColumns
from qotereg.data.study import Study

# At most this share of the rows at each end can be far. Chosen: more are a part of the
# distribution.
_FEW_SHARE = 0.05
# In a small sample, this many rows can be, up to a quarter of them. Chosen: a handful.
_FEW_ROWS = 5
# A wide gap is over this many times the span of the middle rows. Chosen: an ordinary tail has
# no such gap.
_GAP_OVER_SPAN = 5.0
# It is also over this many times its own distance from the median. Chosen: the gaps in a heavy
# tail grow with that distance.
_GAP_OVER_DISTANCE = 10.0
# Common codes: numbers near the limits of R's and Stata's integers, and runs of nines.
_CODE = re.compile(r"21474836\d\d|327[4-6]\d|9{2,}[6-9]|99|9{2,}\.9+")
# The distinct values at each end that may be codes. Chosen: surveys use a few, as in 996 to 999.
_MOST_CODES = 5
# A code lies over this many times the other values' range beyond them. Chosen: an age of 99 is
# then no code, but 99 on a scale of 1 to 10 is.
_CODE_RANGES = 3.0
# In a pile of so many rows it need only lie half that range beyond. Chosen: no tail piles up.
_PILE = 10


def far_values(values: Floats) -> Floats:
    """Return the values, one for each row, that lie beyond a wide gap at either end.

    ``span`` is the range without the ``few`` lowest and ``few`` highest rows. At each end, let
    d[0] <= ... <= d[few] be the outermost rows' distances from the median. Gap j is wide if

        d[j + 1] - d[j] > max(_GAP_OVER_SPAN span, _GAP_OVER_DISTANCE d[j]),

    and the rows beyond the innermost wide gap are far. If the span is zero, none is.
    """
    values = np.sort(values[~np.isnan(values)])
    few = min(max(_FEW_ROWS, int(_FEW_SHARE * len(values))), len(values) // 4)
    if not few or not (span := values[-1 - few] - values[few]):
        return values[:0]
    beyond_gaps = []
    for side in (1, -1):
        distances = (side * (values - np.median(values)))[::side][-1 - few :]
        is_wide = np.diff(distances) > np.maximum(
            _GAP_OVER_SPAN * span, _GAP_OVER_DISTANCE * distances[:-1]
        )
        if is_wide.any():
            beyond_gaps.append(values[::side][is_wide.argmax() - few :])
    return np.concatenate([values[:0], *beyond_gaps])


def _codes(values: Floats) -> Floats:
    """Return the values, one for each row, that look like a code and stand apart.

    A code matches _CODE, whatever its sign, and lies over _CODE_RANGES times the range of the
    other values beyond them, or half that range if _PILE rows have it.
    """
    distinct = np.unique(values[~np.isnan(values)])
    ends = {*distinct[:_MOST_CODES], *distinct[-_MOST_CODES:]}
    codes = [end for end in ends if _CODE.fullmatch(str(plain_label(abs(end))))]
    if len(rest := np.setdiff1d(distinct, codes)) < 2:
        return values[:0]
    apart = [
        code
        for code in codes
        if max(code - rest[-1], rest[0] - code) / np.ptp(rest)
        > (_CODE_RANGES if np.sum(values == code) < _PILE else 0.5)
    ]
    return values[np.isin(values, apart)]


def _numbers_in(study: Study) -> dict[str, Floats]:
    """Return the columns that the fit takes as numbers, before any transformation."""
    design = study.design
    labels = {study.treat, study.assignment.cluster_name, study.weights_name}
    columns = {name: study.frame[name] for name in study.needed}
    columns |= dict(design.frame.items())
    return {study.outcome: study.y} | {
        name: column.to_numpy(dtype=float, na_value=np.nan)
        for name, column in columns.items()
        if column.dtype.kind in "iuf" and name not in {*labels, *design.categorical}
    }


def refuse_codes(columns: NamedColumns, used: Bools) -> None:
    """Refuse a code in a numeric column of the formula or the controls.

    I(name) confirms that the values are real, and a formula that has the code provides for it.
    """
    sides = [columns.outcome, *columns.right_sides]
    terms = [term for side in sides for term in side.terms]
    numbers = {name: c for side in sides for name, c in side.columns.items()}
    nodes = [node for tree in expressions(terms) for node in ast.walk(tree)]
    constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
    cleared = Usage.of(terms).as_labels | {
        variable_name(node.args[0])
        for node in nodes
        if isinstance(node, ast.Call) and variable_name(node.func) == "I" and node.args
    }
    for name, column in numbers.items():
        if name in cleared or column.dtype.kind != "f":
            continue
        codes = _codes(column.to_numpy()[used])
        if not set(np.abs(codes)) <= constants:
            shown = listing([plain_label(code) for code in np.unique(codes)])
            raise ValueError(
                f"Column {name!r} is {shown} in {len(codes):,} rows, far from all its other "
                "values. If that is a code for a missing value, set it to NaN. If it is real, "
                f"write I({spelled(name)}) in its place."
            )


def far_value_findings(study: Study) -> list[Finding]:
    """Return a note for each column with far values, which may be real."""
    findings = []
    for name, values in _numbers_in(study).items():
        if len(far := max(_codes(values), far_values(values), key=len)):
            outliers = [plain_label(value) for value in np.unique(far)]
            findings.append(
                note("far_values", column=name, outliers=outliers, rows=len(far))
            )
    return findings
