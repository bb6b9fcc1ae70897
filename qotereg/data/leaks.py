"""Refuses covariates that determine the outcome, as the outcome in other units does.

Treatment could then have no effect given them, so every bound would be near zero.
"""

from itertools import combinations

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.data.study import Study

# A fit is exact if no residual is over this share of the outcome's quartile range. Chosen: enough
# for rounding to two decimals, and far below any real noise.
_EXACT = 0.01
# Chosen: so large a share of a copy's values may be mistyped. Real noise disorders half.
_SLIPS = 0.02
# Chosen, for time: products of columns, as in a percent change, are tried among so many columns.
_MOST_FACTORS = 20
# Chosen: with so many distinct values of each, two columns are not in the same order by chance.
_MANY_VALUES = 20
# Chosen, for time: so many rows rule out nearly every column.
_FIRST_ROWS = 2000


def refuse_leaks(study: Study) -> None:
    """Refuse a column that is in the outcome's order, or several that give it linearly."""
    X, terms = study.design.full_matrix, study.design.column_terms
    if (controls := study.assignment.controls) is not None:
        X, terms = np.hstack([X, controls.matrix]), terms + controls.terms
    rows = np.arange(len(X)) if study.seen is None else np.flatnonzero(study.seen)
    for some in (rows[:: 1 + len(rows) // _FIRST_ROWS], rows):
        y, columns = study.y[some], X[some]
        found = [j for j, x in enumerate(columns.T) if _is_in_order(x, y)]
        if not (found := found or _linear_parts(columns, y)):
            return
    raise ValueError(
        f"The outcome {study.outcome!r} is determined by "
        f"{listing(dict.fromkeys(terms[j] for j in found))}, in both arms alike. That would hide "
        "any effect. Use only what was known before treatment; with a dot, as in "
        "'y ~ . - name', take the rest away."
    )


def _is_in_order(x: Floats, y: Floats) -> bool:
    """Tell whether y never falls as x rises, or never rises, but for _SLIPS.

    If either has few values, y must be a function of x, and x have many values or no more than y.
    """
    counts, distinct = np.unique(y, return_counts=True)[1], len(np.unique(x))
    if len(y) - counts.max() < _MANY_VALUES:
        return False
    if (fewest := min(distinct, len(counts))) < _MANY_VALUES:
        is_function = len(np.unique(x + 1j * y)) == distinct
        if not is_function or len(counts) < distinct < _MANY_VALUES:
            return False
    falls = min(np.sum(np.diff(z[np.lexsort((z, x))]) < 0) for z in (y, -y))
    return bool(falls <= _SLIPS * fewest)


def _linear_parts(X: Floats, y: Floats) -> list[int]:
    """Return the columns of an exact fit of y on them and their products, if any."""
    room = len(y) - np.unique(y, return_counts=True)[1].max() - _MANY_VALUES
    varied = np.flatnonzero(np.ptp(X, axis=0)).tolist()
    parts = [[j] for j in varied]
    if len(varied) <= _MOST_FACTORS and len(varied) ** 2 <= room:
        parts += map(list, combinations(varied, 2))
    if not 0 < len(parts) <= room:
        return []
    Z = (X[:, varied] - X[:, varied].mean(axis=0)) / X[:, varied].std(axis=0)
    Z = np.column_stack(
        [Z[:, np.searchsorted(varied, part)].prod(axis=1) for part in parts]
    )
    Z, y = Z - Z.mean(axis=0), y - y.mean()
    tolerance = _EXACT * np.ptp(np.quantile(np.unique(y), [0.25, 0.75]))
    slopes = np.linalg.lstsq(Z, y, rcond=None)[0]
    if np.abs(y - Z @ slopes).max() > tolerance:
        return []
    return [j for k in np.flatnonzero(np.abs(slopes) > tolerance) for j in parts[k]]
