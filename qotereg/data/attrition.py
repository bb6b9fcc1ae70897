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

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import warn_of_reading
from qotereg.common.findings import REFUSAL_LEVEL, WARNING, Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.common.variance import variance_of_sum
from qotereg.data.design import Design
from qotereg.data.formula import parse
from qotereg.data.named_columns import NamedColumns, Reading
from qotereg.data.sides import Side

# A p-value below this gives a warning. Chosen, for one false alarm in 100 in large samples.
_DOUBTING_LEVEL = 0.01
# The quantiles at which a column's spline bends. Chosen: a few, over most of its range.
_KNOTS = (0.1, 0.35, 0.65, 0.9)
# The splines may add a column for every so many rows. Chosen, so that they cost little power.
_ROWS_PER_KNOT = 10
# They may add so many values in all. Chosen: 160 MB.
_MOST_SPLINE_VALUES = 20_000_000
# A column that x explains but for this share of its sum of squares is not tested. Chosen: far
# above rounding error.
_EXPLAINED = 1e-8


@dataclass(frozen=True)
class Attrition:
    """Each arm's rows that lack a value, untreated first, and the finding on the rows lost.

    The two findings differ only in a file that left open whether the weights count people.
    """

    rows: Ints
    if_sampled: Finding
    if_counted: Finding | None

    @classmethod
    def of(
        cls, columns: NamedColumns, treated: Bools, untreated: Bools
    ) -> "Attrition | None":
        """Return the tests of missing values and of zero weights; None if no row has either.

        The first are among the rows of positive weight, and include the gaps that were filled. The
        second count every row alike. If the weights count people, one of zero is an empty cell, and
        no loss.
        """
        known, weights = treated | untreated, columns.weights
        is_missing = known & (weights > 0) & ~columns.is_complete
        tests = _loss(columns, treated, is_missing, known * weights, "missing")
        if not columns.reading.frequency:
            tests += _loss(
                columns, treated, weights == 0, known.astype(float), "zero_weight"
            )
        tests += _gaps(columns, treated, known * columns.is_complete * weights)
        if not tests:
            return None
        finding = _finding(tests)
        return cls(np.bincount(treated[is_missing], minlength=2), finding, finding)

    def findings(self, is_tallied: bool) -> list[Finding]:
        finding = self.if_counted if is_tallied else self.if_sampled
        return [] if finding is None else [finding]


def refuse_uneven_loss(columns: NamedColumns, arm: Ints, names: list[str]) -> None:
    """Refuse outcomes that a treatment and the control lose at different rates, given covariates.

    ``arm`` numbers every row's arm, the control as 0. A gap that is less sure gets a warning.
    """
    is_unseen = ~columns.outcome.is_complete
    for k in range(1, len(names)):
        weights = np.isin(arm, (0, k)) * columns.weights
        if not (tests := _loss(columns, arm == k, is_unseen, weights, "missing")):
            continue
        test = _finding(tests)
        p_value = (len(names) - 1) * test["p_value"]
        untreated, treated = test["rates"]
        pattern = f", and the gap varies with {test['term']}" * bool(test["term"])
        text = (
            f"The outcome is missing for {treated:.1%} of those with {names[k]}, and for "
            f"{untreated:.1%} with {names[0]}{pattern} (p = {p_value:.2g}). So treatment may "
            f"affect who is seen, which can look like an effect. {_choices(columns.reading)}"
        )
        if p_value < REFUSAL_LEVEL:
            raise ValueError(text)
        # Rows that are dropped have the finding "attrition".
        if p_value < _DOUBTING_LEVEL and is_unseen[columns.is_complete].any():
            warn_of_reading("uneven_loss", text)


def _choices(reading: Reading) -> str:
    """Name the values of ``missing=`` that the design allows."""
    if reading.horizon is not None:
        return "Give those with no follow-up a time and an event of 0, or state missing='drop'."
    if reading.missing == "drop":
        return "This design cannot weight for that. To go on all the same, state missing='drop'."
    return (
        "State what you assume: missing='weight' if outcomes are missing at random given the "
        "covariates, or 'drop'. Without selection=, 'worst-case' assumes nothing, and for one "
        "treatment 'monotone' gives Lee's bounds."
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of one test. ``people`` is their weights if those count people."""

    treated: Floats
    lost: Floats
    weights: Floats
    people: Floats | None
    clusters: Ints | None

    @classmethod
    def of(
        cls,
        columns: NamedColumns,
        treated: Bools,
        weights: Floats,
        chosen: Bools,
        lost: Bools,
    ) -> "_Rows":
        clusters = _clusters(columns)
        return cls(
            treated[chosen].astype(float),
            lost[chosen].astype(float),
            weights[chosen],
            weights[chosen] if columns.reading.frequency else None,
            None if clusters is None else clusters[chosen],
        )


class _Test(NamedTuple):
    """``term`` is that of the interaction which was tested, or "" for the arm itself.

    ``rates`` are the arms' plain rates of loss by the ``cause``, untreated first.
    """

    p_value: float
    is_adjusted: bool
    term: str = ""
    cause: str = ""
    rates: Sequence[float] = ()


def _finding(tests: list[_Test]) -> Finding:
    """Return the test with the least p-value, times the number of tests (Bonferroni).

    Its value is the plain gap between the arms' rates, treated less untreated.
    """
    test = min(tests, key=lambda test: test.p_value)
    test = test._replace(p_value=min(len(tests) * test.p_value, 1.0))
    gap, is_doubted = test.rates[1] - test.rates[0], test.p_value < _DOUBTING_LEVEL
    return measurement("attrition", gap, is_doubted, WARNING, **test._asdict())


def _loss(
    columns: NamedColumns, treated: Bools, is_lost: Bools, weights: Floats, cause: str
) -> list[_Test]:
    """Return the tests of one cause of loss, among the rows of positive weight.

    One compares the plain rates of the lost rows that lack a covariate. The others compare the rest
    of the lost rows, given the covariates.
    """
    among = weights > 0
    if not is_lost[among].any():
        return []
    sides = _adjusted_for(columns)

    rows = partial(_Rows.of, columns, treated, weights)
    tests, described = [], np.all([among, *(s.is_complete for s in sides)], axis=0)
    if (is_undescribed := is_lost & ~described)[among].any():
        tests += _tests(rows(among, is_undescribed), [])
    if is_lost[described].any():
        designs = []
        for side in sides:
            with suppress(
                ValueError
            ):  # A term need not take the rows that were dropped.
                designs.append(side.design_as_given(described))
        tests += _tests(rows(described, is_lost), designs)
    rates = _rates(treated, is_lost, weights)
    return [test._replace(cause=cause, rates=rates) for test in tests]


def _gaps(columns: NamedColumns, treated: Bools, weights: Floats) -> list[_Test]:
    """Return a test of two proportions for each covariate that was filled, named as its ``term``.

    A gap that treatment causes is an outcome, and so must not be a covariate.
    """
    return [
        test._replace(term=name, cause="filled", rates=_rates(treated, gap, weights))
        for name, gap in columns.filled.items()
        for test in _tests(_Rows.of(columns, treated, weights, weights > 0, gap), [])
    ]


def _rates(treated: Bools, is_lost: Bools, weights: Floats) -> list[float]:
    return list(np.bincount(treated, weights * is_lost) / np.bincount(treated, weights))


def _clusters(columns: NamedColumns) -> Ints | None:
    """Number the clusters, or else a panel's units. A row that lacks its own is one by itself."""
    if (groups := columns.by_row.get("cluster", columns.by_row.get("unit"))) is None:
        return None
    clusters = pd.factorize(groups)[0]
    return np.where(clusters < 0, len(clusters) + np.arange(len(clusters)), clusters)


def _adjusted_for(columns: NamedColumns) -> list[Side]:
    """Return the covariates, and any controls, stated score and periods of a panel."""
    sides = columns.right_sides
    for option, formula in ("propensity", "propensity"), ("time", "C(time)"):
        if option in columns.by_row:
            frame = columns.by_row[option].to_frame(option)
            sides.append(Side(formula, parse(formula).rhs_termlist, frame, {}))
    return sides


def _tests(rows: _Rows, designs: list[Design]) -> list[_Test]:
    """Return the test of the arm's coefficient, and that of its most telling interaction.

    The second test's p-value is multiplied by the number of interactions. If the designs' columns
    fix the arm, they are left out.
    """
    weights = rows.weights
    X = np.column_stack([np.ones(len(weights)), *(one.full_matrix for one in designs)])
    terms = ["", *(term for one in designs for term in one.column_terms)]
    X = Scaling.of(X)(X)
    varied = np.flatnonzero(np.ptp(X, axis=0))
    basis = np.column_stack([X, *_splines(X)])
    inverse = np.linalg.pinv((basis.T * weights) @ basis, hermitian=True, rcond=1e-12)

    def unexplained(column: Floats) -> Floats:
        return column - basis @ (inverse @ ((weights * column) @ basis))

    def is_left(residual: Floats, column: Floats) -> bool:
        return bool(weights @ residual**2 > _EXPLAINED * (weights @ column**2))

    arm, residuals = unexplained(rows.treated), unexplained(rows.lost)
    if (is_adjusted := len(varied) > 0) and not is_left(arm, rows.treated):
        return _tests(rows, [])
    tests = [_Test(_p_value(rows, arm, residuals, is_adjusted), is_adjusted)]
    interactions = []
    for place in varied:
        if is_left(tested := unexplained(X[:, place] * arm), arm):
            interactions.append((_p_value(rows, tested, residuals, True), terms[place]))
    if interactions:
        least, term = min(interactions, key=lambda pair: pair[0])
        tests.append(_Test(len(interactions) * least, True, term))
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


def _p_value(
    rows: _Rows, tested: Floats, residuals: Floats, is_adjusted: bool
) -> float:
    """Return the p-value of a column's coefficient.

    ``tested`` and ``residuals`` are that column, z, and ``lost``, each less its fit on x. With
    c = w z / Σ w z², the coefficient is gap = Σ c · lost. If a row is m independent people, who are
    lost at the pooled rate p, then

        variance = p (1 - p) S,    S = Σ c² / m,    statistic = (|gap| - S / 2) / √variance.

    For the arm, with no x and equal weights, S = 1 / n1 + 1 / n0, and S / 2 is Yates's correction.
    With x the rate varies, so the variance is at least Σ (c · residuals)² / m. With G clusters it
    is at least G / (G - 1) Σ_g (Σ_{i in g} c (residuals - gap · z))².
    """
    contrast = rows.weights * tested / (rows.weights @ tested**2)
    gap, pooled = contrast @ residuals, np.average(rows.lost, weights=rows.weights)
    squares = float(variance_of_sum(contrast, None, rows.people))
    variances: list[Any] = [pooled * (1 - pooled) * squares]
    if is_adjusted:
        variances.append(variance_of_sum(contrast * residuals, None, rows.people))
    if rows.clusters is not None:
        errors = residuals - gap * tested
        variances.append(variance_of_sum(contrast * errors, rows.clusters))
    excess = abs(gap) - squares / 2
    return float(2 * ndtr(-excess / np.sqrt(max(variances)))) if excess > 0 else 1.0
