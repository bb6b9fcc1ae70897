"""Columns that enter as numbers, though their values are codes for strata.

If treatment was assigned within strata, a line through their codes does not adjust for them.
With e the fitted propensity score, the sign of that is a mean of D - e that is not zero at
each code.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling
from qotereg.common.variance import independent_terms
from qotereg.data.assignment import Controls
from qotereg.data.formula import MAX_COLUMNS, parse
from qotereg.data.study import Study
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.weighting.propensity import treatment_log_odds

# A column could be codes if its values have so many people on average. Chosen: with fewer, the
# dummies that are the remedy would leave many strata with one arm only.
_PEOPLE_PER_VALUE = 10
# In the formula, a column with more values is taken for a quantity, such as an age, whose bends
# the check of misfit finds. Chosen.
_MOST_CODES_IN_FORMULA = 30
# The tests' level, shared among the columns. Chosen: low, as every fit is tested unasked.
_LEVEL = 0.005
# The root mean square gap that counts, in probability of treatment or in the
# outcome's standard deviations. Chosen, so that a large sample does not count a trifle.
_NOTABLE_GAP = 0.05


def with_strata_as_levels(study: Study, problem: Problem) -> Study:
    """Return the study with C() around each control whose values leave the arms unbalanced.

    Levels adjust rightly for codes, and for a quantity that bends too.
    """
    controls = study.assignment.controls
    if (
        controls is None
        or controls.design is None
        or study.assignment.propensity is not None
    ):
        return study
    if len(controls.design.frame) > len(
        study.y
    ):  # A part of a study that was checked whole.
        return study
    sample = sample_of(study, problem)
    columns = dict(zip(controls.names, controls.matrix.T, strict=True))
    coded = _unbalanced(sample, _possible_codes(study, columns, MAX_COLUMNS, sample))
    design = controls.design
    terms = [term.name() for term in parse(design.formula).rhs_termlist if term.factors]
    if coded.keys().isdisjoint(terms):
        return study
    formula = " + ".join(f"C({term})" if term in coded else term for term in terms)
    controls = Controls.of(design.rewritten(formula, design.frame))
    return replace(study, assignment=replace(study.assignment, controls=controls))


def coded_strata_findings(study: Study, sample: Sample) -> list[Finding]:
    """Return a warning for each such column of a linear model, if the outcome bends with it too."""
    if sample.propensity is not None:
        return []
    columns = dict(zip(sample.names, sample.X.T, strict=True))
    codes = _possible_codes(study, columns, _MOST_CODES_IN_FORMULA, sample)
    return [
        warning("coded_strata", column=name, codes=codes[name].max() + 1, gap=gap)
        for name, gap in _unbalanced(sample, codes).items()
        if _bends_outcome(sample, codes[name])
    ]


def _unbalanced(sample: Sample, columns: dict[str, Ints]) -> dict[str, float]:
    """Return the gap of each column at whose values the share treated departs from the score."""
    if not columns:
        return {}
    e, gaps = expit(treatment_log_odds(sample)), {}
    for name, codes in columns.items():
        gap, p_value = _departure(sample, codes, sample.treated - e, e * (1 - e))
        if gap >= _NOTABLE_GAP and p_value <= _LEVEL / len(columns):
            gaps[name] = gap
    return gaps


def _possible_codes(
    study: Study, columns: dict[str, Floats], most: int, sample: Sample
) -> dict[str, Ints]:
    """Return 0, 1, ... for the values of each of the data's own columns that has 3 to ``most``."""
    most = min(most, int(sample.people.sum()) // _PEOPLE_PER_VALUE)
    quoted = {f"Q({quote}{name}{quote})" for name in study.needed for quote in "'\""}
    numbered = {
        name: pd.factorize(column)[0]
        for name, column in columns.items()
        if name in study.needed or name in quoted
    }
    return {name: codes for name, codes in numbered.items() if 2 <= codes.max() < most}


def _departure(
    sample: Sample, codes: Ints, residuals: Floats, variances: Floats
) -> tuple[float, float]:
    """Return the root mean square of the residuals' means by code, and a p-value for all being 0.

    The weights w sum to 1. Over the rows at code k, of which row i is m_i people, let

        W_k = Σ w_i,    T_k = Σ w_i residuals_i,    V_k = Σ w_i² variances_i / m_i.

    With clusters, V_k is the sum of their squared parts of T_k, where that is larger. Then

        gap = sqrt(Σ (T_k² - V_k) / W_k),    statistic = Σ T_k² / V_k.

    V_k is what noise adds to T_k², so without it any column of many values would have a gap. The
    statistic is compared with chi-squared on as many degrees of freedom as codes, in the manner
    of Hosmer and Lemeshow (1980). That is approximate. None is deducted for the fit, which makes
    it conservative, and a cluster that spans codes is taken to leave the T_k independent.
    """
    weights = sample.weights / sample.weights.sum()
    totals = np.bincount(codes, weights * residuals)
    total_variances = np.bincount(codes, weights**2 * variances / sample.people)
    if sample.clusters is not None:
        first, cell = distinct_rows(codes.astype(float), sample.clusters.astype(float))
        parts = independent_terms(weights * residuals, cell)
        total_variances = np.maximum(
            total_variances, np.bincount(codes[first], parts**2)
        )
    statistic = np.sum(totals**2 / total_variances.clip(1e-300))
    square = np.sum((totals**2 - total_variances) / np.bincount(codes, weights))
    return float(np.sqrt(max(square, 0.0))), float(chdtrc(len(totals), statistic))


def _bends_outcome(sample: Sample, codes: Ints) -> bool:
    """Tell whether the outcome's mean by code departs from a linear model in each arm.

    The standardized outcome's least-squares residuals, of both arms together, go to `_departure`,
    with their squares as variances.
    """
    codes = np.unique(codes[sample.is_seen], return_inverse=True)[1]
    sample = sample.seen_rows()
    X, treated = Scaling.of(sample.X)(sample.X), sample.treated[:, None]
    y = (sample.y - sample.y.mean()) / (sample.y.std() or 1.0)
    columns = np.hstack([X * treated, X * ~treated, treated, ~treated])
    residuals = Regression.of(sample, columns, y).residuals
    gap, p_value = _departure(sample, codes, residuals, residuals**2)
    return gap > _NOTABLE_GAP and p_value < _LEVEL
