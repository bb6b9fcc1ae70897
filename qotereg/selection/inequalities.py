"""A test of what a selection model implies for the observed distributions.

Each implication says that, given the covariates, some event about Y <= y is no likelier in
one set of rows than in another. The two are compared by regression, in the whole sample and
within groups of each covariate. So the test uses no model of the outcome's distribution.

A weighted sum of such events has at most the variance of coin tosses. The p-value takes
Kolmogorov's tail at that variance, or Kuiper's for intervals, and Bonferroni's correction
for the comparisons. It errs on the high side.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows, two_valued
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import design_effect

LEVEL = 0.05
_THRESHOLDS = 200
_MOST_CELLS = _MOST_COLUMNS = 20
_FEWEST_PEOPLE = 10


@dataclass(frozen=True)
class OutcomeEvent:
    """Among ``rows``: Y <= y for those ``counted``, or anything for those who are ``sure``."""

    rows: Ints
    counted: Bools | bool = True
    sure: Bools | bool = False


def check_inequalities(
    sample: Sample,
    terms: Floats,
    y: Floats,
    pairs: Iterable[tuple[OutcomeEvent, OutcomeEvent]],
    violation: str,
    slack: float = 0.0,
    on_intervals: bool = False,
) -> Finding:
    """Test that each pair's first event is no likelier than its second, but for the slack.

    ``terms`` are the assignment's. The finding's value is the p-value, ``gap`` is the size of
    the clearest violation, and ``violation`` names what a failure would mean.
    """
    cuts = np.unique(np.quantile(y, np.linspace(0, 1, _THRESHOLDS + 1), method="lower"))
    values = np.unique(y)
    bins = np.searchsorted(values if len(values) <= _THRESHOLDS else cuts, y)
    columns, groups, people = (
        _columns(sample, terms),
        list(_groups(sample)),
        sample.people,
    )
    found = []
    for first, second in pairs:
        rows = np.concatenate([first.rows, second.rows])
        is_first = np.arange(len(rows)) < len(first.rows)
        counted, sure = (
            np.concatenate(
                [
                    np.broadcast_to(getattr(e, name), len(e.rows))
                    for e in (first, second)
                ]
            )
            for name in ("counted", "sure")
        )
        for group in groups:
            inside = group[rows]
            kept, side = rows[inside], is_first[inside]
            if np.bincount(side, people[kept], 2).min() < _FEWEST_PEOPLE:
                continue
            if (
                contrast := _contrast(columns[kept], side, sample.weights[kept])
            ) is None:
                continue
            steps = np.bincount(bins[kept], contrast * counted[inside])
            gaps = np.append(0.0, np.cumsum(steps)) + contrast @ sure[inside]
            rises = gaps - np.minimum.accumulate(gaps) if on_intervals else gaps
            variance = contrast**2 @ (1 / people[kept])
            if sample.clusters is not None:
                event = sure[inside] | (counted[inside] & (bins[kept] < rises.argmax()))
                errors = (
                    event
                    - (np.bincount(side, event) / np.bincount(side))[side.astype(int)]
                )
                variance *= design_effect(sample.take(kept, False), contrast * errors)
            found.append((max(rises.max() - slack, 0.0) ** 2 / variance, rises.max()))
    square, gap = max(found, default=(0.0, 0.0))
    tail = np.exp(-2 * square) * (max(8 * square - 2, 1.0) if on_intervals else 1.0)
    p_value = min(float(max(len(found), 1) * tail), 1.0)
    return measurement(
        "implications",
        p_value,
        p_value < LEVEL,
        WARNING,
        gap=max(float(gap), 0.0),
        violation=violation,
    )


def _contrast(X: Floats, is_first: Bools, weights: Floats) -> Floats | None:
    """Return the weights by which a regression on X compares two sets of rows, if it can."""
    weights = weights / weights.sum()
    fitted = np.linalg.lstsq(
        (X.T * weights) @ X, X.T @ (weights * is_first), rcond=1e-10
    )[0]
    contrast = weights * (is_first - X @ fitted)
    return contrast / total if (total := contrast @ is_first) > 1e-8 else None


def _columns(sample: Sample, terms: Floats) -> Floats:
    """Return the covariates, powers of the continuous ones, and the assignment's terms."""
    X = Scaling.of(sample.X)(sample.X)
    smooth = X[:, ~two_valued(X)][:, :_MOST_COLUMNS].clip(-3, 3)
    return np.column_stack([np.ones(len(X)), X, smooth**2, smooth**3, terms])


def _groups(sample: Sample) -> Iterator[Bools]:
    """Yield everyone; each cell, if there are few; and each column's lowest and highest third."""
    yield np.ones(len(sample.y), dtype=bool)
    first, cell = distinct_rows(sample.X)
    varying = sample.X.T[np.ptp(sample.X, axis=0) > 0]
    if 1 < len(first) <= _MOST_CELLS:
        yield from (cell == place for place in range(len(first)))
        if len(varying) == 1:
            return
    for column in varying[:_MOST_COLUMNS]:
        low, high = np.quantile(column, [1 / 3, 2 / 3], method="nearest")
        yield (column <= low) & (column < column.max())
        yield (column >= high) & (column > column.min())
