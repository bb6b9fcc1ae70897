"""Tests of whether the arms lose different rows, to missing values or to weights of zero.

A loss that depends only on the covariates and controls x leaves the arms alike given x. So the null
is that being lost, M, is independent of the treatment D given x. Then for any function h,

    E[h(x) (D - E[D | x]) (M - E[M | x])] = 0.

With h = 1 this tests the arm's coefficient in a regression of M on x and D. With h a column of x,
it tests that column's interaction with the arm. Both means are fitted by least squares on linear
splines. The bias is the product of the two fits' errors, so it is zero if either is right.

Rows that lack a covariate cannot be compared given it. For them the test is that of two
proportions, which is the same with no x. A loss that depends on the outcome in the same way in both
arms passes every test.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.common.variance import variance_of_sum

# A p-value below this gives a warning. Chosen, for one false alarm in 100 in large samples.
DOUBTING_LEVEL = 0.01
# The quantiles at which a column's spline bends. Chosen: a few, over most of its range.
_KNOTS = (0.1, 0.35, 0.65, 0.9)
# The splines may add a column for every so many rows. Chosen, so that they cost little power.
_ROWS_PER_KNOT = 10
# They may add so many values in all. Chosen: 160 MB.
_MOST_SPLINE_VALUES = 20_000_000
# A column that x explains but for this share of its sum of squares is not tested. Chosen: far
# above rounding error.
_EXPLAINED = 1e-8


@dataclass(frozen=True, eq=False)
class AllRows:
    """The rows whose arm is known, before any is dropped.

    ``weights`` has zeros, and the mean weight where a row lacks its own. ``is_described`` marks the
    rows that lack no covariate or control. ``columns`` has those rows' covariates and controls, and
    ``terms`` the term that each column comes from.
    """

    treated: Bools
    weights: Floats
    clusters: Ints | None
    is_complete: Bools
    is_described: Bools
    columns: Floats
    terms: list[str]


@dataclass(frozen=True)
class _Test:
    """A p-value if the weights are sampling weights, and one if they count people.

    ``term`` is that of the interaction which was tested, or "" for the arm itself.
    """

    p_values: Floats
    is_adjusted: bool
    term: str = ""


@dataclass(frozen=True)
class Attrition:
    """Each arm's rows that lack a value, untreated first, and the finding on the rows lost.

    That depends on whether the weights count people. If they do, a weight of zero is an empty cell
    and no loss, so ``if_counted`` is None unless values are missing.
    """

    rows: Ints
    if_sampled: Finding
    if_counted: Finding | None

    @classmethod
    def of(cls, whole: AllRows) -> "Attrition | None":
        """Return the tests of missing values and of zero weights; None if no row has either.

        The first are among the rows of positive weight. The second count every row alike.
        """
        is_weighted, everyone = (
            whole.weights > 0,
            np.ones(len(whole.weights), dtype=bool),
        )
        is_missing = is_weighted & ~whole.is_complete
        if is_weighted.all() and not is_missing.any():
            return None
        missing = _loss(whole, is_weighted, is_missing, "missing")
        unweighted = replace(whole, weights=1.0 * everyone)
        zero = _loss(unweighted, everyone, ~is_weighted, "zero_weight")
        return cls(
            np.bincount(whole.treated[is_missing], minlength=2),
            _finding(missing + zero, 0),
            _finding(missing, 1) if missing else None,
        )

    def findings(self, is_tallied: bool) -> list[Finding]:
        finding = self.if_counted if is_tallied else self.if_sampled
        return [] if finding is None else [finding]


def missing_test(whole: AllRows, is_tallied: bool) -> Finding | None:
    """Return the test of the missing values alone; None if no row of positive weight has one."""
    is_weighted = whole.weights > 0
    tests = _loss(whole, is_weighted, is_weighted & ~whole.is_complete, "missing")
    return _finding(tests, int(is_tallied)) if tests else None


# A cause of loss, each arm's rate of it, and one of its tests.
_Tested = tuple[str, Floats, _Test]


def _finding(tests: list[_Tested], reading: int) -> Finding:
    """Return the test with the least p-value, times the number of tests (Bonferroni).

    Its value is the plain gap between the arms' rates, treated less untreated. It is a warning if
    the p-value is below DOUBTING_LEVEL. ``reading`` is a place in `_Test.p_values`.
    """
    cause, rates, test = min(tests, key=lambda tested: tested[2].p_values[reading])
    p_value = min(len(tests) * float(test.p_values[reading]), 1.0)
    return measurement(
        "attrition",
        rates[1] - rates[0],
        p_value < DOUBTING_LEVEL,
        WARNING,
        p_value=p_value,
        rates=rates,
        cause=cause,
        is_adjusted=test.is_adjusted,
        term=test.term,
    )


def _loss(whole: AllRows, among: Bools, is_lost: Bools, cause: str) -> list[_Tested]:
    """Return the tests of one cause of loss among some rows; none if no row is lost.

    One compares the plain rates of the lost rows that lack a covariate. The others compare the rest
    of the lost rows, given the covariates.
    """
    if not is_lost.any():
        return []
    tests, described = [], among & whole.is_described
    if (is_undescribed := is_lost & ~described).any():
        tests += _tests(whole, among, is_undescribed, np.empty((among.sum(), 0)))
    if is_lost[described].any():
        tests += _tests(
            whole, described, is_lost, whole.columns[among[whole.is_described]]
        )
    weights = whole.weights * among
    rates = np.bincount(whole.treated, weights * is_lost) / np.bincount(
        whole.treated, weights
    )
    return [(cause, rates, test) for test in tests]


def _tests(whole: AllRows, rows: Bools, is_lost: Bools, columns: Floats) -> list[_Test]:
    """Return the test of the arm's coefficient, and that of its most telling interaction.

    ``columns`` are those of the ``rows``. The second test's p-value is multiplied by the number of
    interactions. If the columns fix the arm, they are left out.
    """
    weights, treated, lost = (
        whole.weights[rows],
        whole.treated[rows].astype(float),
        is_lost[rows].astype(float),
    )
    clusters = None if whole.clusters is None else whole.clusters[rows]
    X = np.column_stack([np.ones(len(lost)), columns])
    X = Scaling.of(X)(X)
    varied = np.flatnonzero(np.ptp(X, axis=0))
    basis = np.column_stack([X, *_splines(X)])
    inverse = np.linalg.pinv((basis.T * weights) @ basis, hermitian=True, rcond=1e-12)

    def unexplained(column: Floats) -> Floats:
        return column - basis @ (inverse @ ((weights * column) @ basis))

    def is_left(residual: Floats, column: Floats) -> bool:
        return bool(weights @ residual**2 > _EXPLAINED * (weights @ column**2))

    arm, residuals, is_adjusted = (
        unexplained(treated),
        unexplained(lost),
        len(varied) > 0,
    )
    if is_adjusted and not is_left(arm, treated):
        return _tests(whole, rows, is_lost, columns[:, :0])
    tests = [
        _Test(
            _p_values(arm, lost, residuals, weights, clusters, is_adjusted), is_adjusted
        )
    ]
    interactions = {}
    for place in varied:
        if is_left(tested := unexplained(X[:, place] * arm), arm):
            interactions[place] = _p_values(
                tested, lost, residuals, weights, clusters, True
            )
    if interactions:
        place = min(interactions, key=lambda place: interactions[place].min())
        least = np.min(list(interactions.values()), axis=0)
        tests.append(_Test(len(interactions) * least, True, whole.terms[place - 1]))
    return tests


def _splines(X: Floats) -> Iterator[Floats]:
    """Yield max(x - knot, 0) for each column x and each of its inner knots, while there is room."""
    room = min(len(X) // _ROWS_PER_KNOT, _MOST_SPLINE_VALUES // len(X))
    for x in X.T:
        knots = np.unique(np.quantile(x, _KNOTS, method="lower"))
        for knot in knots[(knots > x.min()) & (knots < x.max())]:
            if (room := room - 1) < 0:
                return
            yield np.maximum(x - knot, 0)


def _p_values(
    tested: Floats,
    lost: Floats,
    residuals: Floats,
    weights: Floats,
    clusters: Ints | None,
    is_adjusted: bool,
) -> Floats:
    """Return the p-value of a column's coefficient if each row is one person, and if it is w.

    ``tested`` and ``residuals`` are that column, z, and ``lost``, each less its fit on x. With
    c = w z / Σ w z², the coefficient is gap = Σ c · lost. If a row is m independent people, who are
    lost at the pooled rate p, then

        variance = p (1 - p) S,    S = Σ c² / m,    statistic = (|gap| - S / 2) / √variance.

    For the arm, with no x and equal weights, S = 1 / n1 + 1 / n0, and S / 2 is Yates's correction.
    With x the rate varies, so the variance is at least Σ (c · residuals)² / m. With G clusters it
    is at least G / (G - 1) Σ_g (Σ_{i in g} c (residuals - gap · z))².
    """
    contrast = weights * tested / (weights @ tested**2)
    gap, pooled = contrast @ residuals, np.average(lost, weights=weights)
    clustered = 0.0
    if clusters is not None:
        clustered = float(
            variance_of_sum(contrast * (residuals - gap * tested), clusters)
        )
    p_values = np.ones(2)
    for reading, people in enumerate((None, weights)):
        squares = float(variance_of_sum(contrast, None, people))
        robust = float(variance_of_sum(contrast * residuals, None, people))
        variance = max(pooled * (1 - pooled) * squares, robust * is_adjusted, clustered)
        if (excess := abs(gap) - squares / 2) > 0:
            p_values[reading] = 2 * ndtr(-excess / np.sqrt(variance))
    return p_values
