"""A test of the inequalities that a selection model implies for the observed distributions.

Null: for each pair of events (A, B), and at every y and x,

    P(A(y) | x, the first set of rows) <= P(B(y) | x, the second set of rows).

Statistic: stack the two sets of rows, and let E_i(y) indicate row i's own event. Regress E(y) on a
dummy for the first set and on the covariates. The dummy's coefficient is gap(y) = Σ c_i E_i(y),
with weights c that do not depend on y. If row i is m_i people, then

    T = max(0, max over y of gap(y) - slack) / sqrt(Σ c_i² / m_i).

Without covariates or weights, this is the one-sided two-sample Kolmogorov-Smirnov statistic. It is
found for each pair, in the whole sample and within groups of each covariate: K comparisons in all.

P-value: an indicator's variance is at most 1/4. So, in large samples and where the inequality
binds, P(T > t) is at most exp(-2 t²), the tail of a Brownian bridge's maximum. For events about
intervals of Y, the largest rise of gap(y) replaces its maximum. That is at most its range, whose
tail is Kuiper's, with the leading term (8 t² - 2) exp(-2 t²). Bonferroni's p-value is K times the
tail at the largest T.

Threshold: the null is rejected if p < LEVEL.

The p-value is conservative only under two conditions:

- The regression adjusts for x. If the chance of being in the first set is linear in its columns,
  gap(y) estimates an average of the gaps at each x, with positive weights (Angrist, 1998). If
  neither that chance nor the events' is linear, a true model can be rejected at any sample size.
- Clusters, if there are any, are many. The variance is multiplied by a design effect that is
  estimated at one y, and is taken as known.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import (
    Bools,
    Floats,
    distinct_rows,
    two_valued,
    weighted_quantiles,
)
from qotereg.common.findings import ERROR, REFUSAL_LEVEL, WARNING, Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import design_effect

# Chosen: the usual level of a test.
LEVEL = 0.05
# Chosen: an outcome with more values is compared at this many quantiles, half a percent apart.
_THRESHOLDS = 200
# Chosen: the most distinct rows of X that are each a group. Every group raises Bonferroni's K.
_MOST_CELLS = 20
# Chosen: the most columns that get groups, and the most that get powers. It limits K and the time.
_MOST_COLUMNS = 20
# Chosen: a comparison needs this many people in each set, as its tail is a large-sample one.
_FEWEST_PEOPLE = 10
# Chosen: columns are held within so many standard deviations before they are squared and cubed,
# so that outliers do not get all the leverage.
_LARGEST_SCORE = 3
# Chosen: if the covariates leave the dummy less variance than this, they separate the two sets.
_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class OutcomeEvent:
    """The event E(y) = (``counted`` and Y <= y) or ``sure``, among ``rows``. No row is both.

    Each is a mask of the whole sample. The two events of a pair have no row in common.
    """

    rows: Bools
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
    """Return the finding of the module's test, whose value is the p-value.

    ``terms`` are further columns to adjust for, from `assignment_terms`. With ``on_intervals``, the
    events are about y < Y <= y', and their gap is gap(y') - gap(y). The finding's ``gap`` is that
    of the comparison with the largest T, and ``violation`` names what a rejection would mean.
    """
    places = np.floor(np.linspace(0, 1, _THRESHOLDS + 1) * (sample.people.sum() - 1))
    cuts = np.unique(_order_statistics(y, sample.people, places))
    values = np.unique(y)
    bins = np.searchsorted(values if len(values) <= _THRESHOLDS else cuts, y)
    columns, groups = _columns(sample, terms), list(_groups(sample))
    comparisons, all_people = [], sample.people
    for first, second in pairs:
        rows = np.flatnonzero(first.rows | second.rows)
        counted = np.where(first.rows, first.counted, second.counted)
        sure = np.where(first.rows, first.sure, second.sure)
        for group in groups:
            kept = rows[group[rows]]
            side, people = first.rows[kept], all_people[kept]
            sizes = np.bincount(side, people, 2)
            if sizes.min() < _FEWEST_PEOPLE:
                continue
            contrast = _contrast(columns[kept], side, sample.weights[kept])
            if contrast is None:
                continue
            # gaps[j] = Σ c_i E_i, where Y <= y means a bin below j.
            steps = np.bincount(bins[kept], contrast * counted[kept])
            gaps = np.append(0.0, np.cumsum(steps)) + contrast @ sure[kept]
            violations = gaps - np.minimum.accumulate(gaps) if on_intervals else gaps
            variance = contrast**2 @ (1 / people)
            if sample.clusters is not None:
                # The design effect of the half-line that ends at the largest violation.
                event = sure[kept] | counted[kept] & (bins[kept] < violations.argmax())
                errors = event - (np.bincount(side, people * event) / sizes)[1 * side]
                variance *= design_effect(sample.take(kept, False), contrast * errors)
            gap = violations.max()
            comparisons.append((max(gap - slack, 0.0) ** 2 / variance, gap))
    t_squared, gap = max(comparisons, default=(0.0, 0.0))
    # Kuiper's leading term is no tail at small t, so its factor is held at 1 or more.
    tail = np.exp(-2 * t_squared) * (
        max(8 * t_squared - 2, 1.0) if on_intervals else 1.0
    )
    p_value = min(float(max(len(comparisons), 1) * tail), 1.0)
    # Bounds that cross are left blank. The other models have no such way to show their failure.
    is_refused = p_value < REFUSAL_LEVEL and violation != "crossing"
    return measurement(
        "implications",
        p_value,
        p_value < LEVEL,
        ERROR if is_refused else WARNING,
        gap=max(float(gap), 0.0),
        violation=violation,
    )


def _contrast(X: Floats, is_first: Bools, weights: Floats) -> Floats | None:
    """Return c such that c'E is the coefficient of ``is_first`` in a regression of E on it and X.

    With w the weights and r the residual of ``is_first`` on X, the Frisch-Waugh-Lovell theorem
    gives c = w r / Σ w r is_first. The result is None if X separates the two sets.
    """
    weights = weights / weights.sum()
    fitted = np.linalg.lstsq(
        (X.T * weights) @ X, X.T @ (weights * is_first), rcond=1e-10
    )[0]
    contrast = weights * (is_first - X @ fitted)
    return (
        contrast / total if (total := contrast @ is_first) > _LEAST_VARIANCE else None
    )


def _columns(sample: Sample, terms: Floats) -> Floats:
    """Return a constant, the covariates, the continuous ones' squares and cubes, and ``terms``."""
    X = Scaling.of(sample.X)(sample.X)
    continuous = X[:, ~two_valued(X)][:, :_MOST_COLUMNS].clip(
        -_LARGEST_SCORE, _LARGEST_SCORE
    )
    return np.column_stack([np.ones(len(X)), X, continuous**2, continuous**3, terms])


def _groups(sample: Sample) -> Iterator[Bools]:
    """Yield everyone; each cell, if there are few; and each column's lowest and highest third.

    The thirds are of the people, whatever their sampling weights.
    """
    yield np.ones(len(sample.y), dtype=bool)
    first, cell = distinct_rows(sample.X)
    varying = sample.X.T[np.ptp(sample.X, axis=0) > 0]
    if 1 < len(first) <= _MOST_CELLS:
        yield from (cell == place for place in range(len(first)))
        if len(varying) == 1:
            return
    thirds = np.round(np.array([1 / 3, 2 / 3]) * (sample.people.sum() - 1))
    for column in varying[:_MOST_COLUMNS]:
        low, high = _order_statistics(column, sample.people, thirds)
        yield (column <= low) & (column < column.max())
        yield (column >= high) & (column > column.min())


def _order_statistics(values: Floats, people: Floats, places: Floats) -> Floats:
    """Return the values at these places, from 0, in a sorted list with an entry for each person."""
    return weighted_quantiles(values, people, (places + 0.5) / people.sum())
