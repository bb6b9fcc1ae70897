"""Refuses covariates that determine the outcome, as the outcome in other units does.

Treatment could then have no effect given them, so every bound would be near zero.
"""

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats
from qotereg.common.linear import Scaling
from qotereg.data.study import Study

# A fit is exact if no residual is over this share of the outcome's quartile range. Chosen: far
# above rounding in single precision, and far below any real noise.
_EXACT = 1e-4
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
    """Tell whether y never falls as x rises, or never rises, and that is beyond chance.

    A y of few values must be a step function of x, with _MANY_VALUES rows off its commonest value.
    """
    counts = np.unique(y, return_counts=True)[1]
    if len(np.unique(x)) < _MANY_VALUES or len(y) - counts.max() < _MANY_VALUES:
        return False
    if len(counts) < _MANY_VALUES and len(np.unique(x + 1j * y)) > len(np.unique(x)):
        return False
    return any(np.all(np.diff(z[np.lexsort((z, x))]) >= 0) for z in (y, -y))


def _linear_parts(X: Floats, y: Floats) -> list[int]:
    """Return the columns of an exact linear fit of y, or none if there is no such fit."""
    commonest = np.unique(y, return_counts=True)[1].max()
    if len(y) - commonest < X.shape[1] + _MANY_VALUES:
        return []
    Z = np.column_stack([np.ones(len(y)), X])
    Z, y = Scaling.of(Z)(Z), y - y.mean()
    tolerance = _EXACT * np.ptp(np.quantile(np.unique(y), [0.25, 0.75]))
    slopes = np.linalg.lstsq(Z, y, rcond=None)[0]
    if np.abs(y - Z @ slopes).max() > tolerance:
        return []
    return np.flatnonzero(
        (np.abs(slopes[1:]) > tolerance) & (np.ptp(X, axis=0) > 0)
    ).tolist()
