"""Columns that enter as numbers, though their values are codes for strata."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling
from qotereg.common.variance import independent_terms
from qotereg.data.study import Study
from qotereg.data.terms import MAX_COLUMNS
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.weighting.propensity import treatment_log_odds

# A column could be codes if its values have so many people on average. Chosen: with fewer, the
# dummies that are the remedy would leave many strata with one arm only.
_PEOPLE_PER_VALUE = 10
# In the formula, a column with more values is taken for a quantity, such as an age, whose bends
# the check of misfit finds. Chosen.
_MOST_CODES_IN_FORMULA = 30
# The p-value, shared among the columns, and the root mean square gap that is worth a warning:
# in probability of treatment, or in the outcome's standard deviations. Both are chosen.
_LEVEL = 0.005
_NOTABLE_GAP = 0.05


def coded_strata_findings(
    study: Study, sample: Sample, is_linear: bool
) -> list[Finding]:
    """Return a warning for each numeric column whose values leave the arms unbalanced.

    That is, the share treated at its values departs from the fitted propensity score. For a
    column of the formula the outcome must depart from a line too, or the model adjusts for it.
    """
    if sample.propensity is not None:
        return []
    controls = study.assignment.controls
    columns = {}
    if is_linear:
        own = zip(sample.names, sample.X.T, strict=True)
        columns = _possible_codes(study, dict(own), _MOST_CODES_IN_FORMULA, sample)
    in_formula = set(columns)
    if controls is not None:
        own = zip(controls.names, controls.matrix.T, strict=True)
        columns |= _possible_codes(study, dict(own), MAX_COLUMNS, sample)
    if not columns:
        return []
    e, findings = expit(treatment_log_odds(sample)), []
    for name, codes in columns.items():
        gap, p_value = _departure(sample, codes, sample.treated - e, e * (1 - e))
        if gap < _NOTABLE_GAP or p_value > _LEVEL / len(columns):
            continue
        if name not in in_formula or _bends_outcome(sample, codes):
            findings.append(
                warning(
                    "coded_strata",
                    column=name,
                    codes=codes.max() + 1,
                    gap=gap,
                    in_formula=name in in_formula,
                )
            )
    return findings


def _possible_codes(
    study: Study, columns: dict[str, Floats], most: int, sample: Sample
) -> dict[str, Ints]:
    """Return the numbered values of each column that is one of the data's, and has few."""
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
    """Return the root mean square of the residuals' means by code, and the p-value of none.

    With T_k the weighted total at code k and V_k its variance, Σ T_k² / V_k is compared with
    chi-squared, as in Hosmer and Lemeshow's test. V_k comes from the rows' ``variances``, or
    from the clusters' totals where that is larger. Fitting makes the test conservative.
    """
    weights = sample.weights / sample.weights.sum()
    totals = np.bincount(codes, weights * residuals)
    spread = np.bincount(codes, weights**2 * variances / sample.people)
    if sample.clusters is not None:
        first, cell = distinct_rows(codes.astype(float), sample.clusters.astype(float))
        parts = independent_terms(weights * residuals, cell)
        spread = np.maximum(spread, np.bincount(codes[first], parts**2))
    statistic = np.sum(totals**2 / spread.clip(1e-300))
    gap = np.sqrt(np.sum(totals**2 / np.bincount(codes, weights)))
    return float(gap), float(chdtrc(len(totals), statistic))


def _bends_outcome(sample: Sample, codes: Ints) -> bool:
    """Tell whether the outcome's mean by code departs from each arm's linear model."""
    X, treated = Scaling.of(sample.X)(sample.X), sample.treated[:, None]
    y = (sample.y - sample.y.mean()) / (sample.y.std() or 1.0)
    columns = np.hstack([X * treated, X * ~treated, treated, ~treated])
    residuals = Regression.of(sample, columns, y).residuals
    gap, p_value = _departure(sample, codes, residuals, residuals**2)
    return gap > _NOTABLE_GAP and p_value < _LEVEL
